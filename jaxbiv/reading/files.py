"""Reading a file of pairs, whatever its format."""

import codecs
from dataclasses import replace
from pathlib import Path

from jaxbiv.errors import InputError, warn
from jaxbiv.reading.delimited import read_text
from jaxbiv.reading.record import PairColumns, in_file
from jaxbiv.reading.roles import Options
from jaxbiv.reading.workbooks import read_workbook

#: The largest file, or unpacked workbook, that is read. Reading takes up to 25 times its size.
MAX_BYTES = 500_000_000


def read_file(
    path: Path,
    options: Options,
    *,
    sheet: str | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    max_bytes: int,
) -> PairColumns:
    size = path.stat().st_size
    _check_size(size, max_bytes, path)
    with path.open("rb") as stream:
        # A pipe has the size 0, whatever it holds.
        content = stream.read((size or max_bytes) + 1)
    _check_size(len(content), max_bytes, path)
    try:
        if content.startswith(b"PK\x03\x04"):
            columns = read_workbook(content, sheet, decimal, options, max_bytes)
        else:
            text = _text(content, encoding)
            del content
            columns = read_text(text, delimiter, decimal, options)
    except InputError as error:
        raise in_file(path, error) from None
    for doubt in columns.doubts:
        warn(f"{path}: {doubt}")
    return replace(columns, path=path)


def _text(content: bytes, encoding: str | None) -> str:
    from bs4 import UnicodeDammit

    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if content.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ")):
        raise InputError("This file is compressed. Unpack it first.")
    if not content.removeprefix(codecs.BOM_UTF8):
        raise InputError("The file is empty.")
    cure = "Save it as UTF-8 CSV, or name its encoding with encoding=."
    if encoding:
        try:
            text = content.decode(encoding)
        except (ValueError, LookupError) as error:
            raise InputError(f"This is not text in {encoding!r} ({error}). {cure}") from None
    else:
        decoded = UnicodeDammit(content, user_encodings=["utf-8", "cp1252"])
        text = decoded.unicode_markup or ""
        if text and decoded.contains_replacement_characters:
            # Different labels could have become one.
            raise InputError(f"This is not text in a known encoding. {cure}")
    if "\0" in text:
        line = max(text.count(end, 0, text.index("\0")) for end in "\n\r") + 1
        raise InputError(
            f"This is not text in a known encoding: line {line} has a zero byte. {cure}"
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _check_size(size: int, limit: int, path: Path) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size:,} bytes or more, and the limit is {limit:,}. "
            "Remove unused columns, raise max_bytes, or pass a data frame."
        )
