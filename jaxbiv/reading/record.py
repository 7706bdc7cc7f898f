"""What reading gives: checked columns with one value per pair, and where each came from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxbiv.checks import RowError
from jaxbiv.errors import InputError, listing
from jaxbiv.reading.columns import Values


class Places(NamedTuple):
    """What to quote for each row, such as "line" and its number in the file."""

    noun: str
    numbers: np.ndarray

    def at(self, rows: np.ndarray | list[int]) -> "Places":
        """The places at these positions, or where this mask holds."""
        return Places(self.noun, self.numbers[rows])

    def message(self, header: str, fault: str, cure: str) -> str:
        return f"Column {header!r} {fault} in {self.noun} {listing(self.numbers.tolist())}. {cure}"

    def error(self, header: str, fault: str, cure: str) -> InputError:
        return InputError(self.message(header, fault, cure))


class Origin(NamedTuple):
    """The table's own name for a column, and the place of each pair's value."""

    header: str
    places: Places
    #: What to add to an error about it.
    hint: str = ""


class SideColumns(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray | None


@dataclass(frozen=True)
class PairColumns:
    """A table's pairs. Every cell has been understood; `Pairs` checks that the values agree."""

    first: SideColumns
    second: SideColumns
    weights: np.ndarray | None
    #: A column for the pair, or a tuple with one for each side.
    covariates: dict[str, "Values | tuple[Values, Values]"]
    #: The censoring that the table's flags stand for, if it has flags.
    flagged: Literal["right", "left"] | None
    signed: bool
    #: By the names that `Pairs.intervals` gives its arguments.
    origins: dict[str, Origin]
    risks: str | None = None
    cluster: "Values | None" = None
    exchangeable: bool = False
    #: Which member of a long table each side is.
    members: tuple[str, str] | None = None
    ids: np.ndarray | None = None
    path: Path | None = None
    #: What to warn of. A table may be read more than once, so reading itself never warns.
    doubts: tuple[str, ...] = ()

    def restated(self, error: RowError) -> InputError:
        """An error about these columns, with the table's own names and line numbers."""
        header, places, hint = self.origins[error.column]
        # A member of a cluster is in several pairs.
        own = Places(
            places.noun, np.array([*dict.fromkeys(places.numbers[np.array(error.rows)].tolist())])
        )
        restated = own.error(header, error.fault, error.cure + hint)
        return restated if self.path is None else in_file(self.path, restated)


def in_file(path: Path, error: InputError) -> InputError:
    return InputError(f"{path}: {error}")
