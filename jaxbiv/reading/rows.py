"""What delimited files and workbooks share: rows of cells, and a header somewhere among them."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from jaxbiv.errors import InputError
from jaxbiv.reading.columns import distinct_names
from jaxbiv.reading.labels import is_error, visible
from jaxbiv.reading.roles import Options, Roles, find_roles

#: How far down to look for the header.
TITLE_ROWS = 100


class Row(NamedTuple):
    line: int
    #: Text from a delimited file, and any value or None from a workbook.
    cells: Sequence[object]


class Header(NamedTuple):
    #: How many rows are above it.
    position: int
    roles: Roles
    #: Up to the last column that has a name.
    names: list[str]

    @property
    def positions(self) -> dict[str, int]:
        """Of each column that has a name."""
        return {name: i for i, name in enumerate(distinct_names(self.names)) if self.names[i]}


class NoHeader(NamedTuple):
    """Why the widest row, which is the likeliest to be meant as the header, is not one."""

    error: InputError
    width: int


def find_header(rows: Iterable[Row], options: Options) -> Header | NoHeader:
    failure = NoHeader(InputError("The file is empty."), 0)
    for position, row in enumerate(islice(rows, TITLE_ROWS)):
        names = ["" if cell is None else visible(str(cell)) for cell in row.cells]
        while names and not names[-1]:
            names.pop()
        try:
            return Header(position, find_roles(names, options), names)
        except InputError as error:
            width = sum(1 for name in names if name)
            if width > failure.width:
                failure = NoHeader(error, width)
    return failure


def likeliest_error(failures: list[NoHeader]) -> InputError:
    return max(failures, key=lambda failure: failure.width).error


def is_blank(cells: Sequence[object]) -> bool:
    return all(cell is None or (isinstance(cell, str) and not cell.strip()) for cell in cells)


def holds_data(cells: Sequence[object]) -> bool:
    """Whether a row is neither empty nor a comment."""
    if is_blank(cells):
        return False
    return not (str(cells[0]).startswith("#") and is_blank(cells[1:]) and not is_error(cells[0]))
