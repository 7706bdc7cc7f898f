"""Reading pairs from delimited text and Excel files, as people really save them."""

import codecs
import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import FitWarning, InputError, check_names, optional
from jaxbiv.reading.cells import Table
from jaxbiv.reading.tables import find_roles, pairs_from_frame, pairs_from_table, split_options

#: The largest file, or unpacked workbook, that is read. Reading takes up to 20 times its size.
MAX_BYTES = 500_000_000
# How far down to look for the header.
_TITLE_ROWS = 100
_DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has no long run of accented letters, and none of the pairs that UTF-8 turns into.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{3,}|[\xc2\xc3][\x80-\xbf]")
#: A row's line number, and its cells.
Row = tuple[int, list[Any]]


def read_pairs(
    source: Any,
    *,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
    **options: Any,
) -> Pairs:
    """Read a CSV, TSV or Excel file, or a pandas or Polars data frame.

    A wide table has the columns t1, event1, t2, event2, or lower1, upper1, lower2, upper2, and may
    have entry1, entry2 and weights. A long one has id and time, event, or lower, upper, and may
    have member, entry and weights. An option of the same name gives a column's own header, as in
    `t1="age"`. All other columns become covariates.

    Args:
        sheet, delimiter, decimal, encoding: These are detected, unless the file is ambiguous.
        **options: Besides the columns: `event_value` and `censored_value`, the flags' values;
            `censored="left"`, for flags that mean left censoring; `complete=True`, for times with
            no flags; `covariates`, the columns to keep; and `signed=True`, for times <= 0.
    """
    check_names("decimal mark", [decimal] if decimal else [], ".,")
    if not isinstance(source, str | os.PathLike):
        return pairs_from_frame(source, decimal=decimal, **options)
    named, rest = split_options(options)
    path = Path(source)
    _check_size(path.stat().st_size, max_bytes, path)
    with path.open("rb") as stream:
        content = stream.read(min(max_bytes, path.stat().st_size or max_bytes) + 1)
    _check_size(len(content), max_bytes, path)
    try:
        row_names = False
        if content.startswith(b"PK\x03\x04"):
            delimiter, (rows, roles) = "", _sheet(content, sheet, named, max_bytes, path)
        else:
            text = _decode(content, encoding)
            delimiter, rows, roles = _text(text, delimiter, named)
            # Between commas an extra cell may be half of a decimal, unless it is quoted as R does.
            row_names = delimiter != "," or text.rstrip()[-100_000:].splitlines()[-1].startswith(
                '"'
            )
        del content
        columns, places = _columns(rows, ragged=not delimiter, row_names=row_names)
        table = Table(columns, places, "line" if delimiter else "row", delimiter, decimal)
        return pairs_from_table(table, roles, rest)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_size(size: int, limit: int, path: Path) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size:,} bytes or more, and the limit is {limit:,}. "
            "Remove unused columns, raise max_bytes, or pass a data frame."
        )


def _decode(content: bytes, encoding: str | None) -> str:
    head = content[:4096]
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if head.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ")):
        raise InputError("This file is compressed. Unpack it first.")
    guesses = [name for mark, name in _MARKS if head.startswith(mark)][:1]
    if not guesses and head.count(0) > len(head) // 4:
        guesses = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for name in [encoding] if encoding else guesses or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name)
        except (UnicodeError, LookupError):
            continue
        if not (encoding or guesses) and name != "utf-8" and (odd := _NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            message = (
                f"The file is not UTF-8, and as Windows-1252 line {line} reads {odd[0]!r}. "
                "Numbers are not affected. For the right labels, name its code page with encoding=."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        "This is not text in a known encoding. Save it as UTF-8 CSV, or pass encoding=."
    )


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that never closes would swallow the rows after it.
            if reader.line_num > line and any(
                c.count(delimiter) >= len(cells) - 1 > 0 and "\n" in c for c in cells
            ):
                raise csv.Error("a quoted cell runs on over other rows")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split into cells: {error}. Check its quotes."
        ) from None


def _header(rows: Iterable[Row], named: Mapping[str, str]) -> tuple[int, Any, int]:
    """The header's position and roles; or -1, the error of the widest row, and its width."""
    failure, width = InputError("The file is empty."), 0
    for position, (_, cells) in enumerate(islice(rows, _TITLE_ROWS)):
        names = _names(cells)
        try:
            return position, find_roles(names, named), len(names)
        except InputError as error:
            if (count := sum(map(bool, names))) > width:
                failure, width = error, count
    return -1, failure, width


def _names(cells: list[Any]) -> list[str]:
    return ["" if cell is None else " ".join(str(cell).split()) for cell in cells]


def _text(
    text: str, delimiter: str | None, named: Mapping[str, str]
) -> tuple[str, Iterator[Row], Any]:
    if (
        delimiter is not None
        and len(delimiter := {"\\t": "\t", "tab": "\t"}.get(delimiter, delimiter)) != 1
    ):
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    if stated := re.match(r'"?sep=(.)"?\s*[\r\n]', text):
        delimiter = delimiter or stated[1]
    failures: list[tuple[int, int, InputError]] = []
    for mark in delimiter or _DELIMITERS:
        try:
            position, roles, width = _header(_split(text[:1_000_000], mark), named)
        except InputError as error:
            position, roles, width = -1, error, 1
        if position >= 0:
            return mark, islice(_split(text, mark), position, None), roles
        # Spaces split any title into many words, which says nothing of the table.
        failures.append((width if mark != " " else min(width, 2), -len(failures), roles))
    raise max(failures)[2]


def _sheet(
    content: bytes, sheet: str | None, named: Mapping[str, str], limit: int, path: Path
) -> tuple[Iterator[Row], Any]:
    openpyxl = optional("openpyxl", "excel")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()), limit, path)
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
            for values in (True, False)
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"This is not an .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None

    def rows(name: str) -> Iterator[Row]:
        for source in (book, formulas):
            source[name].reset_dimensions()
        pairs = zip(book[name].values, formulas[name].values, strict=False)
        for number, (values, written) in enumerate(pairs, 1):
            # A formula that was never calculated has no value, and must not pass for empty.
            yield number, [w if v is None else v for v, w in zip(values, written, strict=False)]

    names = [page.title for page in book.worksheets]
    check_names("sheet", [sheet] if sheet else [], names)
    found = {name: _header(rows(name), named) for name in ([sheet] if sheet else names)}
    suited = [name for name, (position, _, _) in found.items() if position >= 0]
    if len(suited) > 1:
        raise InputError(f"The sheets {suited} each hold a table of pairs. Choose one with sheet=.")
    if not suited:
        raise max(found.values(), key=lambda result: result[2])[1]
    position, roles, _ = found[suited[0]]
    return islice(rows(suited[0]), position, None), roles


def _is_blank(cells: list[Any]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def _columns(
    rows: Iterator[Row], ragged: bool, row_names: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The cells by header. In a workbook, rows may stop short."""
    header = _names(next(rows)[1])
    while not header[-1]:
        header.pop()
    size, flat, lines, longer = len(header), [], [], []
    for line, cells in rows:
        if _is_blank(cells) or (str(cells[0]).startswith("#") and _is_blank(cells[1:])):
            continue
        if len(cells) < size and not ragged:
            raise InputError(
                f"Line {line} has {len(cells)} cells, and the header has {size}. "
                "Complete or remove it."
            )
        if len(cells) > size and not _is_blank(cells[size:]):
            longer.append((line, cells))
        flat += cells[:size] + [None] * (size - len(cells))
        lines.append(line)
    if longer and not ragged:
        # R's write.table puts a name before each row, and nothing above those names.
        numbers = [cells[0] for _, cells in longer]
        rising = all(n.isdigit() for n in numbers) and np.all(np.diff(np.array(numbers, float)) > 0)
        labels = len(set(numbers)) == len(numbers) and not any(
            n.strip(" +-.").isdigit() for n in numbers
        )
        if (
            not row_names
            or len(longer) < len(lines)
            or {len(cells) for _, cells in longer} != {size + 1}
            or not (rising or labels)
        ):
            line, cells = longer[0]
            raise InputError(
                f"Line {line} has {len(cells)} cells, and the header has {size}. If commas mark "
                "decimals, quote those numbers or save with semicolons."
            )
        flat = [cell for _, cells in longer for cell in cells[1:]]
    grid = np.array(flat, object).reshape(-1, size)
    columns: dict[str, np.ndarray] = {}
    for i, name in enumerate(header):
        if name:
            columns[name if header.count(name) == 1 else f"{name} (column {i + 1})"] = grid[:, i]
    return columns, np.array(lines, int)
