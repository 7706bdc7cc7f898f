"""Reading a file of pairs, whatever its format."""

from dataclasses import replace
from pathlib import Path

from jaxbiv.errors import InputError, warn
from jaxbiv.reading.decoding import decode
from jaxbiv.reading.delimited import read_text
from jaxbiv.reading.record import PairColumns, in_file
from jaxbiv.reading.roles import Options
from jaxbiv.reading.workbooks import read_workbook

#: The largest file, or unpacked workbook, that is read. Reading takes up to 20 times its size.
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
            decoded = decode(content, encoding)
            del content
            columns = read_text(decoded, delimiter, decimal, options)
    except InputError as error:
        raise in_file(path, error) from None
    for doubt in columns.doubts:
        warn(f"{path}: {doubt}")
    return replace(columns, path=path)


def _check_size(size: int, limit: int, path: Path) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size:,} bytes or more, and the limit is {limit:,}. "
            "Remove unused columns, raise max_bytes, or pass a data frame."
        )
