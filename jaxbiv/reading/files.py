"""Reading delimited text and Excel files, as people really save them."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbiv.errors import InputError, check_names, optional, warn
from jaxbiv.reading.bulk import Heading, Irregular, split_in_bulk
from jaxbiv.reading.cells import Table
from jaxbiv.reading.record import PairColumns, Places, in_file
from jaxbiv.reading.roles import Options, Roles, find_roles
from jaxbiv.reading.tables import read_table

#: The largest file, or unpacked workbook, that is read. Reading takes up to 20 times its size.
MAX_BYTES = 500_000_000
# How far down to look for the header.
_TITLE_ROWS = 100
_TITLE_CHARACTERS = 1_000_000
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


class _Row(NamedTuple):
    line: int
    #: Text from a delimited file, and any value or None from a workbook.
    cells: Sequence[object]


class _Header(NamedTuple):
    position: int
    roles: Roles


class _NoHeader(NamedTuple):
    """Why the widest row, which is the likeliest to be meant as the header, is not one."""

    error: InputError
    width: int


class _Body(NamedTuple):
    """A table's rows, from its header on."""

    rows: Iterator[_Row]
    roles: Roles
    #: Empty for a workbook.
    delimiter: str = ""
    #: Whether an extra cell on every row may be a row name.
    row_names: bool = False
    #: The whole of a delimited file, and how many of its rows are above the header.
    text: str = ""
    titles: int = 0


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
            body = _sheet(content, sheet, options.named, max_bytes, path)
        else:
            body = _text(_decode(content, encoding), delimiter, options.named)
        del content
        columns = _read_in_bulk(body, decimal, options) if body.delimiter else None
        columns = columns or read_table(_table(body, decimal), body.roles, options)
        return replace(columns, path=path)
    except InputError as error:
        raise in_file(path, error) from None


def _read_in_bulk(body: _Body, decimal: str | None, options: Options) -> PairColumns | None:
    """None for a file that is irregular or wrong, which reading row by row then explains."""
    try:
        top = _split(body.text[:_TITLE_CHARACTERS], body.delimiter)
        header, below = islice(top, body.titles, body.titles + 2)
        names = _header_names(header)
        heading = Heading(_positions(names), len(names), body.roles, below.line)
        table = split_in_bulk(body.text, body.delimiter, heading, decimal)
        return read_table(table, body.roles, options)
    except (Irregular, ValueError, OverflowError):
        return None


def _check_size(size: int, limit: int, path: Path) -> None:
    if size > limit:
        raise InputError(
            f"{path} holds {size:,} bytes or more, and the limit is {limit:,}. "
            "Remove unused columns, raise max_bytes, or pass a data frame."
        )


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that a byte order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) <= len(head) // 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _decode(content: bytes, encoding: str | None) -> str:
    head = content[:4096]
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if head.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ")):
        raise InputError("This file is compressed. Unpack it first.")
    known = encoding or _evident_encoding(head)
    for name in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(name)
        except (UnicodeError, LookupError):
            continue
        if not known and name != "utf-8" and (odd := _NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            message = (
                f"The file is not UTF-8, and as Windows-1252 line {line} reads {odd[0]!r}. "
                "Numbers are not affected. For the right labels, name its code page with encoding=."
            )
            warn(message)
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        "This is not text in a known encoding. Save it as UTF-8 CSV, or pass encoding=."
    )


def _split(text: str, delimiter: str) -> Iterator[_Row]:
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
            yield _Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split into cells: {error}. Check its quotes."
        ) from None


def _header(rows: Iterable[_Row], named: Roles) -> _Header | _NoHeader:
    failure = _NoHeader(InputError("The file is empty."), 0)
    for position, row in enumerate(islice(rows, _TITLE_ROWS)):
        names = _names(row.cells)
        try:
            return _Header(position, find_roles(names, named))
        except InputError as error:
            width = sum(1 for name in names if name)
            if width > failure.width:
                failure = _NoHeader(error, width)
    return failure


def _likeliest_error(failures: list[_NoHeader]) -> InputError:
    return max(failures, key=lambda failure: failure.width).error


def _names(cells: Sequence[object]) -> list[str]:
    return ["" if cell is None else " ".join(str(cell).split()) for cell in cells]


def _text(text: str, delimiter: str | None, named: Roles) -> _Body:
    if delimiter in ("\\t", "tab"):
        delimiter = "\t"
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    if stated := re.match(r'"?sep=(.)"?\s*[\r\n]', text):
        delimiter = delimiter or stated[1]
    failures = []
    for mark in delimiter or _DELIMITERS:
        try:
            found = _header(_split(text[:_TITLE_CHARACTERS], mark), named)
        except InputError as error:
            found = _NoHeader(error, 1)
        if isinstance(found, _Header):
            rows = islice(_split(text, mark), found.position, None)
            # Between commas an extra cell may be half of a decimal, unless it is quoted as R does.
            row_names = mark != "," or _last_line(text).startswith('"')
            return _Body(rows, found.roles, mark, row_names, text, found.position)
        if mark == " ":
            # Spaces split any title into many words, which says nothing of the table.
            found = _NoHeader(found.error, min(found.width, 2))
        failures.append(found)
    raise _likeliest_error(failures)


def _last_line(text: str) -> str:
    end = len(text)
    while text[end - 1].isspace():
        end -= 1
    return text[max(end - 100_000, 0) : end].splitlines()[-1]


def _sheet(content: bytes, sheet: str | None, named: Roles, limit: int, path: Path) -> _Body:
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

    def rows(name: str) -> Iterator[_Row]:
        for source in (book, formulas):
            source[name].reset_dimensions()
        pairs = zip(book[name].values, formulas[name].values, strict=False)
        for number, (values, written) in enumerate(pairs, 1):
            # A formula that was never calculated has no value, and must not pass for empty.
            cells = [w if v is None else v for v, w in zip(values, written, strict=False)]
            yield _Row(number, cells)

    names = [page.title for page in book.worksheets]
    if sheet:
        check_names("sheet", [sheet], names)
        names = [sheet]
    headers, failures = {}, []
    for name in names:
        found = _header(rows(name), named)
        if isinstance(found, _Header):
            headers[name] = found
        else:
            failures.append(found)
    if not headers:
        raise _likeliest_error(failures)
    if len(headers) > 1:
        raise InputError(
            f"The sheets {list(headers)} each hold a table of pairs. Choose one with sheet=."
        )
    name, header = headers.popitem()
    return _Body(islice(rows(name), header.position, None), header.roles)


def _is_blank(cells: Sequence[object]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def _header_names(row: _Row) -> list[str]:
    header = _names(row.cells)
    while not header[-1]:
        header.pop()
    return header


def _positions(header: list[str]) -> dict[str, int]:
    return {
        name if header.count(name) == 1 else f"{name} (column {i + 1})": i
        for i, name in enumerate(header)
        if name
    }


def _table(body: _Body, decimal: str | None) -> Table:
    """The cells by header. In a workbook, rows may stop short or run on."""
    workbook = not body.delimiter
    header = _header_names(next(body.rows))
    size = len(header)
    flat: list[object] = []
    lines, longer = [], []
    for row in body.rows:
        line, cells = row
        if _is_blank(cells) or (str(cells[0]).startswith("#") and _is_blank(cells[1:])):
            continue
        if len(cells) < size and not workbook:
            raise InputError(
                f"Line {line} has {len(cells)} cells, and the header has {size}. "
                "Complete or remove it."
            )
        if len(cells) > size and not _is_blank(cells[size:]):
            longer.append(row)
        flat += cells[:size]
        flat += [None] * (size - len(cells))
        lines.append(line)
    if longer and not workbook:
        if not (body.row_names and len(longer) == len(lines) and _have_row_names(longer, size)):
            line, cells = longer[0]
            raise InputError(
                f"Line {line} has {len(cells)} cells, and the header has {size}. If commas mark "
                "decimals, quote those numbers or save with semicolons."
            )
        flat = [cell for row in longer for cell in row.cells[1:]]
    grid = np.array(flat, object).reshape(-1, size)
    columns = {name: grid[:, i] for name, i in _positions(header).items()}
    places = Places("row" if workbook else "line", np.array(lines, int))
    return Table(columns, places, body.delimiter, decimal)


def _have_row_names(rows: list[_Row], size: int) -> bool:
    """R's write.table puts a rising number or a label before each row, and nothing above those."""
    if any(len(row.cells) != size + 1 for row in rows):
        return False
    names = [str(row.cells[0]) for row in rows]
    if all(name.isdigit() for name in names):
        return bool(np.all(np.diff(np.array(names, float)) > 0))
    numeric = any(name.strip(" +-.").isdigit() for name in names)
    return not numeric and len(set(names)) == len(names)
