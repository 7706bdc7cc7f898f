"""Splitting a regular delimited file with pandas' C parser.

The table that results reads as the one split row by row does, or is refused. It has lost the text
of its numbers and keeps rows of empty cells, so its errors are not for the user.
"""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbiv.reading.cells import Table, whole_if_possible
from jaxbiv.reading.record import Places
from jaxbiv.reading.roles import Roles
from jaxbiv.reading.tables import time_columns

# The rows from which the decimal mark and the columns of text are guessed.
_SAMPLE = 200
# Rows or bytes to work on at a time, so that temporary arrays stay in the processor's cache.
_BLOCK = 2**16
_MISSING = ("", "NA", "N/A", "NaN", "nan", "NULL")
_QUOTE, _NEWLINE, _ZERO, _NINE = b'"\n09'
_SWAP_BYTES, _SWAP_TEXT = bytes.maketrans(b".,", b",."), str.maketrans(".,", ",.")
# From 3.1 on, pandas always rounds correctly and deprecates the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_ROUNDING = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class Irregular(Exception):
    """The file must be split row by row."""


class Heading(NamedTuple):
    #: The position of each column that has a name.
    positions: Mapping[str, int]
    width: int
    roles: Roles
    #: The number of the line below the header.
    first_line: int


@dataclass(frozen=True)
class _Grid:
    """Lines of UTF-8 that each hold `width` cells, after the newline at `start`."""

    content: bytes
    start: int
    delimiter: str
    width: int
    #: Where each delimiter and newline is, counting from `start`.
    edges: np.ndarray
    #: Whether points and commas have changed places. pandas' own `decimal` lets points through.
    swapped: bool = False
    #: The columns of covariates, where #N/A is a missing value and not an error.
    lenient: frozenset[int] = frozenset()

    @classmethod
    def of(cls, content: bytes, start: int, delimiter: str, width: int) -> "_Grid":
        data = np.frombuffer(content, np.uint8, offset=start)
        ends = data == _NEWLINE
        rows = np.count_nonzero(ends) - 1
        for i in range(0, len(data), _BLOCK):
            ends[i : i + _BLOCK] |= data[i : i + _BLOCK] == ord(delimiter)
        if content.find(_QUOTE, start) >= 0:
            ends[_quoted(data, ends)] = False
        edges = np.flatnonzero(ends)
        if not rows or len(edges) != rows * width + 1 or np.any(data[edges[::width]] != _NEWLINE):
            raise Irregular
        if np.diff(edges[::width]).max() > csv.field_size_limit():
            raise Irregular
        return cls(content, start, delimiter, width, edges)

    @property
    def rows(self) -> int:
        return len(self.edges) // self.width

    def with_decimal_points(self) -> "_Grid":
        content, delimiter = self.content.translate(_SWAP_BYTES), self.delimiter
        return replace(
            self, content=content, delimiter=delimiter.translate(_SWAP_TEXT), swapped=True
        )

    def read(
        self, numbers: Iterable[int] = (), texts: Iterable[int] = (), rows: int | None = None
    ) -> dict[int, np.ndarray]:
        """These columns. Those that are asked for as numbers have whatever type pandas infers."""
        missing = {i: (*_MISSING, "#N/A") if i in self.lenient else _MISSING for i in numbers}
        types = dict.fromkeys(texts, object)
        rows = min(rows or self.rows, self.rows)
        stream = io.BytesIO(self.content)
        stream.seek(self.start + 1)
        with pd.read_csv(
            stream,
            nrows=rows,
            chunksize=_BLOCK,
            sep=self.delimiter,
            header=None,
            usecols=[*missing, *types],
            dtype=types,
            na_values=missing,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_ROUNDING,
        ) as reader:
            frames = list(reader)
        if sum(map(len, frames)) != rows:
            raise Irregular
        columns = {i: _joined([frame[i].to_numpy() for frame in frames]) for i in frames[0]}
        if self.swapped:
            columns |= {i: _swapped_back(columns[i]) for i in types}
        return columns

    def spelling(self, column: int, rows: np.ndarray | slice) -> tuple[np.ndarray, ...]:
        """The first byte, the last byte and the length of these cells, inside any quotes."""
        data = np.frombuffer(self.content, np.uint8, offset=self.start)
        first = self.edges[column : -1 : self.width][rows] + 1
        last = self.edges[column + 1 :: self.width][rows] - 1
        quoted = data[first] == _QUOTE
        first += quoted
        last -= quoted
        return data[first], data[last], last - first + 1


def split_in_bulk(text: str, delimiter: str, heading: Heading, decimal: str | None) -> Table:
    """The rows below the header, with numbers in place of text where nothing is lost by that."""
    if delimiter not in ",;\t|":
        raise Irregular
    content = _encoded(text)
    grid = _Grid.of(
        content, _end_of_line(content, heading.first_line - 1), delimiter, heading.width
    )
    others = (i for name, i in heading.positions.items() if name not in heading.roles.values())
    grid = replace(grid, lenient=frozenset(others))
    places = Places("line", heading.first_line + np.arange(grid.rows))

    def table(columns: Mapping[int, np.ndarray]) -> Table:
        named = {name: columns[i] for name, i in heading.positions.items()}
        return Table(named, places, delimiter, decimal)

    def mark_of(columns: Mapping[int, np.ndarray]) -> str | None:
        trial = table(columns)
        trial.settle_decimal(time_columns(heading.roles))
        return trial.decimal

    sample = grid.read(texts=heading.positions.values(), rows=_SAMPLE)
    mark = mark_of(sample)
    if mark == ",":
        grid = grid.with_decimal_points()
    ids = heading.positions[heading.roles["id"]] if "id" in heading.roles else None
    columns = _columns(grid, list(sample), ids)
    # Below the sample, only a column that was not read as numbers can show another mark.
    for i, cells in columns.items():
        if cells.dtype == object and _have_marks(cells):
            sample[i] = pd.unique(cells)
    if mark_of(sample) != mark:
        raise Irregular
    result = table(columns)
    result.decimal = mark
    return result


def _encoded(text: str) -> bytes:
    """UTF-8 whose lines all end in a newline, without empty ones at the end."""
    content = text.encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if content.endswith(b"\n\n") or not content.endswith(b"\n"):
        return content.rstrip(b"\n") + b"\n"
    return content


def _end_of_line(content: bytes, line: int) -> int:
    position = -1
    for _ in range(line):
        position = content.index(b"\n", position + 1)
    # pandas would drop a byte order mark from the cell that follows.
    if content.startswith("\ufeff".encode(), position + 1):
        raise Irregular
    return position


def _quoted(data: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Which of the ends are inside quotes, provided that quotes only enclose whole cells."""
    marks = np.flatnonzero(ends | (data == _QUOTE))
    quotes = data[marks] == _QUOTE
    inside = np.logical_xor.accumulate(quotes)
    apart = np.diff(marks) > 1
    opens, closes = quotes & inside, quotes & ~inside
    if inside[-1] or np.any(apart & (opens[1:] | closes[:-1])):
        raise Irregular
    return marks[inside & ~quotes]


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    # NumPy would turn a block of truth values into numbers.
    numeric = all(block.dtype.kind in "if" for block in blocks)
    return np.concatenate(blocks, dtype=None if numeric else object)


def _have_marks(cells: np.ndarray) -> bool:
    joined = "".join(cells.tolist())
    return "." in joined or "," in joined


def _swapped_back(cells: np.ndarray) -> np.ndarray:
    if not _have_marks(cells):
        return cells
    codes, distinct = pd.factorize(cells)
    return np.array([cell.translate(_SWAP_TEXT) for cell in distinct], object)[codes]


def _columns(grid: _Grid, wanted: list[int], ids: int | None) -> dict[int, np.ndarray]:
    sample = grid.read(numbers=wanted, rows=_SAMPLE)
    numbers = [i for i in wanted if sample[i].dtype.kind in ("i" if i == ids else "if")]
    columns = grid.read(numbers, texts=[i for i in wanted if i not in numbers])
    doubtful = []
    for i in numbers:
        if columns[i].dtype == object or (i == ids and not _are_plain_ids(grid, i, columns[i])):
            doubtful.append(i)
            continue
        columns[i] = whole_if_possible(columns[i])
        if not _are_exact(grid, i, columns[i]):
            doubtful.append(i)
    return columns | grid.read(texts=doubtful) if doubtful else columns


def _are_exact(grid: _Grid, column: int, values: np.ndarray) -> bool:
    """As integers, -0 loses its sign, and the lowest of them stands for a missing value."""
    if b"-" not in grid.content:
        return True
    first, _, _ = grid.spelling(column, np.flatnonzero((values == 0) & ~np.signbit(values)))
    _, _, lengths = grid.spelling(column, np.flatnonzero(np.isnan(values)))
    return bool(np.all(first == _ZERO) and np.all(lengths < len(str(-(2**63)))))


def _are_plain_ids(grid: _Grid, column: int, values: np.ndarray) -> bool:
    """Whether ids are equal as numbers only where they are equal as text, unlike 007 and 7."""
    if values.dtype.kind != "i" or values.max() >= 2**53:
        return False
    first, last, lengths = grid.spelling(column, slice(None))
    digits = all(ends.min() >= _ZERO and ends.max() <= _NINE for ends in (first, last))
    padded = np.any((first == _ZERO) & (lengths > 1))
    return digits and (not padded or lengths.min() == lengths.max())
