"""Reading delimited text, as people really save it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np

from jaxbiv.errors import InputError, listing, warn
from jaxbiv.reading.bulk import Heading, Irregular, split_in_bulk
from jaxbiv.reading.cells import Table
from jaxbiv.reading.decoding import STRAY, Decoded
from jaxbiv.reading.record import PairColumns, Places
from jaxbiv.reading.roles import Options, Roles
from jaxbiv.reading.rows import (
    Header,
    NoHeader,
    Row,
    find_header,
    holds_data,
    is_blank,
    likeliest_error,
)
from jaxbiv.reading.tables import read_table, time_columns

# How far down to look for the header.
_TITLE_CHARACTERS = 1_000_000
_DELIMITERS = ",;\t| "
_QUOTED = re.compile(r'"[^"]*"')
_POINT = re.compile(r",-?\d*\.\d+(?:e[+-]?\d+)?(?:,|\r|$)", re.MULTILINE)
_DECIMALS = "If commas mark decimals, quote those numbers or save with semicolons."


@dataclass(frozen=True)
class _Text:
    """The whole of a file, and how its table is laid out."""

    text: str
    delimiter: str
    header: Header
    decimal: str | None

    @property
    def width(self) -> int:
        return len(self.header.names)

    def rows(self) -> Iterator[Row]:
        """Those below the header."""
        return islice(_split(self.text, self.delimiter), self.header.position + 1, None)

    def table(self, lines: list[int], flat: list[object]) -> Table:
        grid = np.array(flat, object).reshape(-1, self.width)
        columns = {name: grid[:, i] for name, i in self.header.positions.items()}
        return Table(columns, Places("line", np.array(lines, int)), self.delimiter, self.decimal)

    def miscounted(self, row: Row, cure: str) -> InputError:
        counts = f"has {len(row.cells)} cells, and the header has {self.width}"
        return InputError(f"Line {row.line} {counts}. {cure}")


def read_text(
    decoded: Decoded, delimiter: str | None, decimal: str | None, options: Options
) -> PairColumns:
    mark, header = _layout(decoded.text, delimiter, options)
    source = _Text(decoded.text, mark, header, decimal)
    if decoded.marked:
        _warn_of_strays(source, decoded.marked)
    return _read_in_bulk(source, options) or _read_by_row(source, options)


def _layout(text: str, delimiter: str | None, options: Options) -> tuple[str, Header]:
    """The delimiter that gives a header, and that header."""
    if delimiter in ("\\t", "tab"):
        delimiter = "\t"
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character between cells, not {delimiter!r}.")
    if stated := re.match(r'"?sep=([^"\r\n])"?\s*[\r\n]', text):
        delimiter = delimiter or stated[1]
    failures = []
    for mark in delimiter or _DELIMITERS:
        try:
            found = find_header(_split(text[:_TITLE_CHARACTERS], mark), options)
        except InputError as error:
            found = NoHeader(error, 1)
        if isinstance(found, Header):
            return mark, found
        if mark == " ":
            # Spaces split any title into many words, which says nothing of the table.
            found = NoHeader(found.error, min(found.width, 2))
        failures.append(found)
    raise likeliest_error(failures)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            taken.append(line.strip() + "\n" if delimiter == " " else line)
            yield taken[-1]

    line = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1 and any("\n" in cell and delimiter in cell for cell in cells):
                _check_quotes(taken, delimiter)
            yield Row(line, cells)
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split into cells: {error}. Check its quotes."
        ) from None


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """A quote that does not close at the end of a cell would swallow the rows after it."""
    unpadded = lines if delimiter == " " else [re.sub('" +', '"', line) for line in lines]
    try:
        list(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise csv.Error("a quoted cell runs on over other rows") from None


def _warn_of_strays(source: _Text, marked: str) -> None:
    names, found = source.header.names, []
    for row, clean in zip(
        _split(marked, source.delimiter), _split(source.text, source.delimiter), strict=False
    ):
        for i, cell in enumerate(row.cells):
            if STRAY.search(str(cell)):
                column = repr(names[i]) if i < len(names) and names[i] else i + 1
                found.append(f"line {row.line}, column {column} (read as {clean.cells[i]!r})")
    warn(f"The file is UTF-8, but for a stray byte in {listing(found)}. Check the spelling there.")


def _read_in_bulk(source: _Text, options: Options) -> PairColumns | None:
    """None for a file that is irregular or wrong, which reading row by row then explains."""
    header = source.header
    try:
        (below,) = islice(replace(source, text=source.text[:_TITLE_CHARACTERS]).rows(), 1)
        heading = Heading(header.positions, source.width, header.roles, below.line)
        table = split_in_bulk(source.text, source.delimiter, heading, source.decimal)
        return read_table(table, header.roles, options)
    except (Irregular, ValueError, OverflowError):
        return None


def _read_by_row(source: _Text, options: Options) -> PairColumns:
    size, roles = source.width, source.header.roles
    flat: list[object] = []
    lines: list[int] = []
    longer: list[Row] = []
    padded: list[Row] = []
    for row in source.rows():
        line, cells = row
        if not holds_data(cells):
            continue
        if len(cells) < size:
            raise source.miscounted(row, "Complete or remove it.")
        if len(cells) > size:
            (padded if is_blank(cells[size:]) else longer).append(row)
        flat += cells[:size]
        lines.append(line)
    table = source.table(lines, flat)
    if longer:
        table = _without_row_names(source, table, longer, padded, options)
    elif source.delimiter == ",":
        _refuse_shifted_rows(source, padded, len(lines))
    columns = read_table(table, roles, options)
    return replace(columns, doubts=(*_swallowed_rows(source, table), *columns.doubts))


def _may_split_a_number(cells: Sequence[object]) -> bool:
    """Whether two cells in a row could be the halves of a number with a decimal comma."""
    texts = [str(cell).rstrip() for cell in cells]
    return any(a.lstrip("<>=+-").isdigit() and b[:1].isdigit() for a, b in pairwise(texts))


def _refuse_shifted_rows(source: _Text, padded: list[Row], count: int) -> None:
    """Where the last column is often empty, a decimal comma pushes only an empty cell off a row."""
    if not padded or source.decimal == ".":
        return
    fewest = min(len(row.cells) for row in padded) if len(padded) == count else source.width
    last = source.width - 1
    suspects = [
        row
        for row in padded
        if len(row.cells) > fewest
        and str(row.cells[last]).strip().isdigit()
        and _may_split_a_number(row.cells)
    ]
    others = (row.cells for row in source.rows() if len(row.cells) == fewest)
    if suspects and any(holds_data(cells) and is_blank(cells[last:]) for cells in others):
        raise source.miscounted(suspects[0], f"{_DECIMALS} Otherwise remove the last comma.")


def _without_row_names(
    source: _Text, unshifted: Table, longer: list[Row], padded: list[Row], options: Options
) -> Table:
    """R's write.table puts a name before each row and none above them. Nothing else may fit."""
    rows, lines = sorted(longer + padded), unshifted.places.numbers.tolist()
    if len(rows) < len(lines) or not _start_with_names(rows, source.width):
        raise source.miscounted(longer[0], _DECIMALS)
    quoted = source.text.rstrip().rsplit("\n", 1)[-1].rsplit("\r", 1)[-1].startswith('"')
    cure = "If the first cells are row names, add a name for their column to the header."
    if source.delimiter == ",":
        points = source.decimal == "." or _POINT.search(_QUOTED.sub('""', source.text))
        halves = all(_may_split_a_number(row.cells[1:]) for row in rows)
        if not quoted or (halves and not points):
            raise source.miscounted(longer[0], f"{_DECIMALS} {cure}")
    if not quoted and _is_readable(unshifted, source.header.roles, options):
        raise source.miscounted(longer[0], f"{cure} Otherwise name the last column.")
    return source.table(lines, [cell for row in rows for cell in row.cells[1:]])


def _start_with_names(rows: list[Row], size: int) -> bool:
    """Whether each row has one cell too many, and the first are rising numbers or labels."""
    if any(len(row.cells) != size + 1 for row in rows):
        return False
    names = [str(row.cells[0]) for row in rows]
    if all(name.isdecimal() for name in names):
        return all(float(first) < float(second) for first, second in pairwise(names))
    numeric = any(name.strip(" +-.").isdigit() for name in names)
    return not numeric and len(set(names)) == len(names)


def _is_readable(table: Table, roles: Roles, options: Options) -> bool:
    try:
        read_table(table, roles, options)
    except InputError:
        return False
    return True


def _swallowed_rows(source: _Text, table: Table) -> Iterable[str]:
    """Two stray quotes in a column, such as ditto marks, make one cell of all between them."""
    positions = source.header.positions
    times = [positions[name] for name in time_columns(source.header.roles)]
    # A row over several lines leaves a gap in their numbers, unless it is the last.
    spanning = np.flatnonzero(np.diff(table.places.numbers, append=0) != 1).tolist()

    def holds_rows(row: int) -> bool:
        cells = {i: str(table.columns[other][row]) for other, i in positions.items()}
        joined = source.delimiter.join(cells.get(i, "") for i in range(source.width))
        parts = [line.split(source.delimiter) for line in joined.split("\n")]
        whole = [part for part in parts if len(part) == source.width]
        return sum(any(part[i].strip()[:1].isdigit() for i in times) for part in whole) > 1

    for name, column in table.columns.items():
        if rows := [row for row in spanning if "\n" in column[row] and holds_rows(row)]:
            fault = "has a quoted cell over several lines, which look like rows of data,"
            cure = "They are read as its text. If they are rows, remove the quotes."
            yield table.places.at(rows).message(name, fault, cure)
