"""Reading an Excel workbook, with each cell as the sheet shows it."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbiv.errors import InputError, check_names, optional
from jaxbiv.reading.cells import RECALCULATE, Table
from jaxbiv.reading.labels import composed
from jaxbiv.reading.record import PairColumns, Places
from jaxbiv.reading.roles import Options
from jaxbiv.reading.rows import (
    TITLE_ROWS,
    Header,
    NoHeader,
    Row,
    find_header,
    holds_data,
    is_blank,
    likeliest_error,
)
from jaxbiv.reading.sheets import Merge, Outline, outline
from jaxbiv.reading.tables import read_table

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
# The roles that one cell may be merged across: an exact time, and an entry of the whole pair.
_MERGEABLE = (("lower", "upper"), ("lower1", "upper1"), ("lower2", "upper2"), ("entry1", "entry2"))
_UNMERGE = "Unmerge them, and give each cell its own value."
# An empty cell takes no room in a file, and this many bytes in a table.
_CELL_BYTES = 8


class _Sheet(NamedTuple):
    page: "Worksheet"
    outline: Outline


class _Formula(NamedTuple):
    """Stands in a cell whose formula has no stored result."""

    text: str


def read_workbook(
    content: bytes, sheet: str | None, decimal: str | None, options: Options, limit: int
) -> PairColumns:
    optional("openpyxl", "excel")
    with _decoding():
        chosen, header = _choose(_open(content, sheet, limit), options)
        header = _widened(header, chosen.outline.merges)
        rows = _body(chosen, header, limit)
    return read_table(_table(rows, header, chosen.outline.merges, decimal), header.roles, options)


@contextmanager
def _decoding() -> Iterator[None]:
    """A damaged workbook can raise anything, and openpyxl warns of features that it drops."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"This is not an .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from None


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"Unpacked, it holds {size:,} bytes or more, and the limit is {limit:,}. "
            "Remove unused columns, raise max_bytes, or pass a data frame."
        )


def _open(content: bytes, sheet: str | None, limit: int) -> dict[str, _Sheet]:
    from openpyxl.reader.excel import ExcelReader

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(item.file_size for item in archive.infolist()), limit)
    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    reader.read()
    stale = bool(_STALE.search(reader.archive.read(reader.parser.workbook_part_name)))
    parts = {entry.name: relation.target for entry, relation in reader.parser.find_sheets()}
    pages = {composed(page.title): page for page in reader.wb.worksheets}
    if sheet:
        check_names("sheet", [name := composed(str(sheet))], pages)
        pages = {name: pages[name]}
    sheets = {}
    for name, page in pages.items():
        page.reset_dimensions()
        with reader.archive.open(parts[page.title]) as source:
            sheets[name] = _Sheet(page, outline(source, stale))
    return sheets


def _choose(sheets: dict[str, _Sheet], options: Options) -> tuple[_Sheet, Header]:
    found = {name: find_header(_top(sheet), options) for name, sheet in sheets.items()}
    headers = {name: header for name, header in found.items() if isinstance(header, Header)}
    if not headers:
        raise likeliest_error([each for each in found.values() if isinstance(each, NoHeader)])
    if len(headers) > 1:
        raise InputError(
            f"The sheets {list(headers)} each hold a table of pairs. Choose one with sheet=."
        )
    name, header = headers.popitem()
    if formulas := sheets[name].outline.uncalculated.get(header.position + 1):
        shown = f"The header in row {header.position + 1} has {next(iter(formulas.values()))!r}."
        raise InputError(f"{shown} {RECALCULATE}")
    return sheets[name], header


def _top(sheet: _Sheet) -> Iterator[Row]:
    """The rows that may be the header. In one of two rows, a name may be merged down."""
    merges = [merge for merge in sheet.outline.merges if merge.rows.start <= TITLE_ROWS]
    above: dict[int, object] = {}
    for line, values in enumerate(sheet.page.iter_rows(max_row=TITLE_ROWS, values_only=True), 1):
        cells = dict(enumerate(values))
        for merge in merges:
            if line in merge.rows[1:]:
                cells[merge.columns.start] = above.get(merge.columns.start)
        yield Row(line, [cells.get(i) for i in range(max(cells, default=-1) + 1)])
        above = cells


def _across_header(header: Header, merges: list[Merge]) -> list[Merge]:
    return [
        merge
        for merge in merges
        if header.position + 1 in merge.rows
        and len(merge.columns) > 1
        and any(header.names[merge.columns.start :][:1])
    ]


def _widened(header: Header, merges: list[Merge]) -> Header:
    """The header as far as its last name is merged, since values may stand under any part."""
    width = max((merge.columns.stop for merge in _across_header(header, merges)), default=0)
    return header._replace(names=header.names + [""] * (width - len(header.names)))


def _body(sheet: _Sheet, header: Header, limit: int) -> list[Row]:
    """The rows that show something of their own. One that is wholly merged upwards does not."""
    first, width, rows = header.position + 2, len(header.names), []
    found = sheet.page.iter_rows(min_row=first, max_col=width, values_only=True)
    for line, values in enumerate(found, first):
        formulas = sheet.outline.uncalculated.get(line, {})
        if not formulas and values.count(None) == width:
            continue
        cells = [_Formula(formulas[i]) if i in formulas else v for i, v in enumerate(values)]
        if holds_data(cells):
            rows.append(Row(line, cells))
            _check_size(len(rows) * width * _CELL_BYTES, limit)
    return rows


def _table(rows: list[Row], header: Header, merges: list[Merge], decimal: str | None) -> Table:
    lines = [row.line for row in rows]
    cells = (cell for row in rows for cell in row.cells)
    grid = np.fromiter(cells, object).reshape(-1, len(header.names))
    places = Places("row", np.array(lines, int))
    _fill_merges(grid, lines, header, merges)
    for merge in _across_header(header, merges):
        grid[:, merge.columns.start] = _under_one_name(grid, places, header, merge)
    columns = {name: grid[:, i] for name, i in header.positions.items()}
    uncalculated = {}
    for name, column in columns.items():
        formulas = {i: cell.text for i, cell in enumerate(column) if isinstance(cell, _Formula)}
        column[list(formulas)], uncalculated[name] = None, formulas
    index = None if header.names[0] else grid[:, 0]
    return Table(columns, places, "", decimal, uncalculated=uncalculated, index=index)


def _fill_merges(grid: np.ndarray, lines: list[int], header: Header, merges: list[Merge]) -> None:
    """Give each cell of a merged range the value that the range shows."""
    positions = header.positions
    roles = {role: positions[name] for role, name in header.roles.items()}
    taken, from_above = np.zeros((2, *grid.shape), bool)
    for merge in merges:
        top, bottom = (bisect_left(lines, end) for end in (merge.rows.start, merge.rows.stop))
        block = slice(top, bottom), slice(merge.columns.start, merge.columns.stop)
        if not grid[block].size:
            continue
        value = grid[top, merge.columns.start] if lines[top] == merge.rows.start else None
        covered = {role for role, column in roles.items() if column in merge.columns}
        across = sum(column in merge.columns for column in positions.values()) > 1
        meant = not (across and covered) or any(covered == set(pair) for pair in _MERGEABLE)
        from_header = merge.rows.start <= header.position + 1
        if taken[block].any() or (from_header and covered) or not (meant or is_blank([value])):
            raise InputError(f"The cells {merge.name} are merged, which is ambiguous. {_UNMERGE}")
        grid[block].fill(value)
        taken[block] = True
        from_above[top + 1 : bottom, block[1]] = True
    repeated = np.flatnonzero(from_above[:, list(roles.values())].all(axis=1))
    if len(repeated):
        raise InputError(
            f"The times of row {lines[repeated[0]]} are all in cells merged with the row above, so "
            f"it may or may not be another unit. {_UNMERGE}"
        )


def _under_one_name(grid: np.ndarray, places: Places, header: Header, merge: Merge) -> np.ndarray:
    """Each row's one value among the columns that a name is merged across."""
    name, found = header.names[merge.columns.start], np.empty(len(grid), object)
    for row, cells in enumerate(grid[:, merge.columns.start : merge.columns.stop]):
        values = list(dict.fromkeys(cell for cell in cells if not is_blank([cell])))
        if len(values) > 1:
            fault = f"is merged across {merge.name}, and has several values"
            raise places.at([row]).error(name, fault, "Give each column its own name.")
        found[row] = values[0] if values else None
    return found
