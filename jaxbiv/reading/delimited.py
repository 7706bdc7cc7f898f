"""Reading delimited text, as people really save it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, islice, pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.reading.cells import Table
from jaxbiv.reading.numerals import joined, table_of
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
# How many rows are split at a time. More would set off Python's garbage collector.
_BLOCK = 256
_DELIMITERS = ",;\t| "
# Some whole lines. A stream of all the text would take four bytes for each character.
_PAGE = re.compile(r".{1,16000}[^\n]*\n?", re.DOTALL)
_QUOTED = re.compile(r'"[^"]*"')
_POINT = re.compile(r",-?\d*\.\d+(?:e[+-]?\d+)?(?:,|\r|$)", re.MULTILINE)
_DECIMALS = "If commas mark decimals, quote those numbers or save with semicolons."


class _Block(NamedTuple):
    #: The number of each row's first line.
    lines: np.ndarray
    rows: list[list[str]]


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

    def blocks(self) -> Iterator[_Block]:
        """The rows below the header."""
        return _split(self.text, self.delimiter, _BLOCK, skip=self.header.position + 1)

    def table(self, blocks: Iterable[_Block]) -> Table:
        """Cells beyond the header's width are left out."""
        positions, lines = self.header.positions, [np.zeros(0, int)]
        parts = {name: io.BytesIO() for name in positions}
        row_labels: list[str] = []
        for block in (block for block in blocks if block.rows):
            lines.append(block.lines)
            columns = list(zip(*block.rows, strict=False))
            row_labels += () if self.header.names[0] else columns[0]
            for name, i in positions.items():
                parts[name].write(joined(columns[i]))
        texts = {name: part.getvalue() for name, part in parts.items()}
        places = Places("line", np.concatenate(lines))
        table = table_of(texts, places, self.delimiter, self.decimal, self.header.roles)
        table.index = np.array(row_labels, object) if row_labels else None
        return table

    def miscounted(self, row: Row, cure: str) -> InputError:
        counts = f"has {len(row.cells)} cells, and the header has {self.width}"
        return InputError(f"Line {row.line} {counts}. {cure}")


def read_text(
    text: str, delimiter: str | None, decimal: str | None, options: Options
) -> PairColumns:
    source = _Text(text, *_layout(text, delimiter, options), decimal)
    table = _table(source, options)
    _refuse_swallowed_rows(source, table)
    return read_table(table, source.header.roles, options)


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
            found = find_header(_rows(_split(text[:_TITLE_CHARACTERS], mark, 1)), options)
        except InputError as error:
            found = NoHeader(error, 1)
        if isinstance(found, Header):
            return mark, found
        if mark == " ":
            # Spaces split any title into many words, which says nothing of the table.
            found = NoHeader(found.error, min(found.width, 2))
        failures.append(found)
    raise likeliest_error(failures)


def _lines(text: str, delimiter: str) -> Iterator[str]:
    pages = (io.StringIO(page[0], newline=None) for page in _PAGE.finditer(text))
    lines = chain.from_iterable(pages)
    return (line.strip() + "\n" for line in lines) if delimiter == " " else lines


def _split(text: str, delimiter: str, count: int, skip: int = 0) -> Iterator[_Block]:
    """All but the first `skip` rows, `count` at a time."""
    reader = csv.reader(_lines(text, delimiter), delimiter=delimiter, skipinitialspace=True)
    # The same lines again, which are read only as far as a row has to be checked.
    again, checked = _lines(text, delimiter), 0
    list(islice(reader, skip))
    line = reader.line_num + 1
    try:
        while rows := list(islice(reader, count)):
            lines = np.arange(line, reader.line_num + 1)
            if len(lines) > len(rows):
                spans = np.array([1 + "".join(cells).count("\n") for cells in rows])
                lines = line + np.cumsum(spans) - spans
                for i in np.flatnonzero(spans > 1):
                    if any("\n" in cell and delimiter in cell for cell in rows[i]):
                        start = lines[i] - 1 - checked
                        _check_quotes(list(islice(again, start, start + spans[i])), delimiter)
                        checked += start + spans[i]
            yield _Block(lines, rows)
            line = reader.line_num + 1
    except csv.Error as error:
        if count > 1:
            # One row at a time, the same error is raised with the line at which that row starts.
            all(_split(text, delimiter, 1, skip))
        raise InputError(
            f"Line {line} cannot be split into cells: {error}. Check its quotes."
        ) from None


def _rows(blocks: Iterable[_Block]) -> Iterator[Row]:
    return chain.from_iterable(map(Row, block.lines.tolist(), block.rows) for block in blocks)


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """A quote that does not close at the end of a cell would swallow the rows after it."""
    unpadded = lines if delimiter == " " else [re.sub('" +', '"', line) for line in lines]
    try:
        list(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise csv.Error("a quoted cell runs on over other rows") from None


def _table(source: _Text, options: Options) -> Table:
    size = source.width
    lengths: set[int] = set()
    overflows = False

    def checked(block: _Block) -> _Block:
        nonlocal overflows
        block = _of_data(block)
        lengths.update(map(len, block.rows))
        if min(lengths, default=size) < size:
            short = next(row for row in _rows([block]) if len(row.cells) < size)
            raise source.miscounted(short, "Complete or remove it.")
        if max(lengths, default=size) > size:
            extras = map(itemgetter(slice(size, None)), block.rows)
            overflows |= bool("".join(chain.from_iterable(extras)).strip())
        return block

    table = source.table(map(checked, source.blocks()))
    if not overflows and len(lengths) < 2:
        return table
    rows = [row for row in _rows(map(_of_data, source.blocks())) if len(row.cells) > size]
    if overflows:
        return _without_row_names(source, table, rows, options)
    if source.delimiter == ",":
        _refuse_shifted_rows(source, rows, min(lengths))
    return table


def _of_data(block: _Block) -> _Block:
    """Without empty rows and comments."""
    # Those have nothing in their second cell, so most blocks need no closer look.
    if min(map(len, block.rows)) > 1 and all(map(str.strip, map(itemgetter(1), block.rows))):
        return block
    kept = [bool("".join(cells[1:]).strip()) or holds_data(cells) for cells in block.rows]
    return _Block(block.lines[kept], list(compress(block.rows, kept)))


def _may_split_a_number(cells: Sequence[object]) -> bool:
    """Whether two cells in a row could be the halves of a number with a decimal comma."""
    texts = [str(cell).rstrip() for cell in cells]
    return any(a.lstrip("<>=+-").isdigit() and b[:1].isdigit() for a, b in pairwise(texts))


def _refuse_shifted_rows(source: _Text, padded: list[Row], fewest: int) -> None:
    """Where the last column is often empty, a decimal comma pushes only an empty cell off a row."""
    if source.decimal == ".":
        return
    last = source.width - 1
    suspects = [
        row
        for row in padded
        if len(row.cells) > fewest
        and str(row.cells[last]).strip().isdigit()
        and _may_split_a_number(row.cells)
    ]
    others = (cells for _, cells in _rows(source.blocks()) if len(cells) == fewest)
    if suspects and any(holds_data(cells) and is_blank(cells[last:]) for cells in others):
        raise source.miscounted(suspects[0], f"{_DECIMALS} Otherwise remove the last comma.")


def _without_row_names(source: _Text, unshifted: Table, rows: list[Row], options: Options) -> Table:
    """R's write.table puts a name before each row and none above them. Nothing else may fit."""
    longer = next(row for row in rows if not is_blank(row.cells[source.width :]))
    lines = unshifted.places.numbers
    if len(rows) < len(lines) or not _start_with_names(rows, source.width):
        raise source.miscounted(longer, _DECIMALS)
    quoted = source.text.rstrip().rsplit("\n", 1)[-1].rsplit("\r", 1)[-1].startswith('"')
    cure = "If the first cells are row names, add a name for their column to the header."
    if source.delimiter == ",":
        points = source.decimal == "." or _POINT.search(_QUOTED.sub('""', source.text))
        halves = all(_may_split_a_number(row.cells[1:]) for row in rows)
        if not quoted or (halves and not points):
            raise source.miscounted(longer, f"{_DECIMALS} {cure}")
    if not quoted and _is_readable(unshifted, source.header.roles, options):
        raise source.miscounted(longer, f"{cure} Otherwise name the last column.")
    shifted = [list(map(str, row.cells[1:])) for row in rows]
    table = source.table([_Block(lines, shifted)])
    table.index = np.array([row.cells[0] for row in rows], object)
    return table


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


def _refuse_swallowed_rows(source: _Text, table: Table) -> None:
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
        if rows := [row for row in spanning if "\n" in str(column[row]) and holds_rows(row)]:
            fault = "has a quoted cell over several lines, which look like rows of data,"
            cure = "If they are rows, remove the quotes. Otherwise remove the cell's line breaks."
            raise table.places.at(rows).error(name, fault, cure)
