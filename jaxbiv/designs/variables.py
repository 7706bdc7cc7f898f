"""The type of each column that a formula reads, and other columns converted to it."""

import re
from dataclasses import dataclass, replace
from numbers import Number
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxbiv.data.covariates import Column
from jaxbiv.designs.layout import Layout
from jaxbiv.errors import InputError, listing
from jaxbiv.reading import labels
from jaxbiv.runtime.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd

#: A factor's level, as JSON can hold it.
Level = str | int | float | bool
Kind = Literal["number", "integer", "text", "category", "date", "duration"]
# Text that pandas would read by a guess: a count as nanoseconds, and 01/02/2021 as in January.
_AMBIGUOUS = {
    "date": re.compile(r"\s*\d\d?[/.-]\d\d?[/.-]\d"),
    "duration": re.compile(r"\s*[-+]?[\d.]+\s*$"),
}
_EXAMPLES = {"date": "2021-02-01", "duration": "5 days"}


def as_level(value: object) -> Level:
    """Numbers and text as they are; anything else, such as a band from pd.cut, by its label."""
    if isinstance(value, np.number | np.bool_ | np.str_) and not isinstance(value, np.timedelta64):
        value = value.item()
    return value if isinstance(value, str | int | float) else str(value)


def levels_of(values: "pd.Series", unused: bool) -> tuple[Level, ...]:
    """A categorical column's levels in its own order, and any other's in sorted order."""
    coded = values.astype("category").array
    return tuple(map(as_level, (coded if unused else coded.remove_unused_categories()).categories))


def _in_float32(value: Level, levels: tuple[Level, ...]) -> int:
    """The place of the one level that is this fraction in float32, or the reverse; else -1."""
    if not isinstance(value, float) or value % 1 == 0:
        return -1
    numbers = np.array([level if isinstance(level, float) else np.nan for level in levels])
    with np.errstate(over="ignore"):
        rounded, own = numbers.astype(np.float32).astype(float), float(np.float32(value))
    found = np.flatnonzero((rounded == value) | (numbers == own))
    return int(found[0]) if len(found) == 1 else -1


def coded(
    values: "pd.Series", levels: tuple[Level, ...], subject: str, layout: Layout
) -> "pd.Categorical":
    """The values as these levels. 2, 2.0 and "2" are one level, as is 0.1 in any precision."""
    import pandas as pd

    positions: dict[Level, int] = {str(level): i for i, level in enumerate(levels)}
    positions |= {level: i for i, level in enumerate(levels)}
    codes, distinct = pd.factorize(values)
    layout.refuse(codes < 0, subject, "is missing", "Check the range of its transform.")
    given = [as_level(value) for value in distinct]
    places = np.array([positions.get(v, positions.get(str(v), -1)) for v in given], int)
    for i in np.flatnonzero(places < 0):
        places[i] = _in_float32(given[i], levels)
    unseen = [value for value, place in zip(given, places, strict=True) if place < 0]
    fault = f"has the unseen level {labels.legible(unseen)}"
    if unseen:
        cure = f"The fitted levels are {labels.legible(levels)}."
        layout.refuse(places[codes] < 0, subject, fault, cure)
    return pd.Categorical.from_codes(places[codes], pd.Index(levels, dtype=object))


def _refuse_errors(values: "pd.Series", subject: str, layout: Layout) -> None:
    if errors := list(filter(labels.is_error, values.unique())):
        fault = f"has the spreadsheet error {listing(errors)}"
        layout.refuse(values.isin(errors), subject, fault, "Correct it, or remove the pair.")


def _are_numbers(values: np.ndarray) -> bool:
    import pandas as pd

    return bool(pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").notna().all())


def _zone_name(zone: object) -> str:
    """As pandas reads it back. dateutil's zones print as tzfile('/path/Europe/Paris')."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    return found[1] if found else str(zone).replace("tzutc()", "UTC")


@dataclass(frozen=True)
class Variable:
    """A column's type when a design was learned. A category also has its declared levels."""

    name: str
    kind: Kind
    levels: tuple[Level, ...] = ()
    ordered: bool = False
    #: A date's time zone.
    zone: str | None = None
    #: The resolution of a date or a duration, such as "ns", which a cast to integers counts in.
    unit: str | None = None

    @classmethod
    def of(cls, name: str, column: Column, layout: Layout) -> "Variable":
        if is_traced(column):
            return cls(name, "number")
        if all(hasattr(values, "categories") for values in column):
            levels = dict.fromkeys(as_level(v) for values in column for v in values.categories)
            return cls(name, "category", tuple(levels), bool(column[0].ordered))
        values = layout.flat(column)
        kinds: dict[str, Kind] = {"i": "integer", "u": "integer", "M": "date", "m": "duration"}
        if values.dtype.kind != "O":
            zone = getattr(values.dtype, "tz", None)
            unit = values.dt.unit if values.dtype.kind in "mM" else None
            kind = kinds.get(values.dtype.kind, "number")
            return cls(name, kind, zone=zone and _zone_name(zone), unit=unit)
        distinct = values.dropna().unique()
        if all(isinstance(value, Number) for value in distinct):
            return cls(name, "number")
        if any(isinstance(value, str) for value in distinct):
            # A word in a row of weight 0 is all that kept a file's column from being numbers.
            every_row = replace(layout, replaced=None).flat(column).dropna().unique()
            is_number = _are_numbers(distinct) and not _are_numbers(every_row)
            return cls(name, "number" if is_number else "text")
        return cls(name, "category", levels_of(values, unused=False))

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "integer")

    def converted(self, column: Column, layout: Layout) -> "pd.Series":
        """The flat column in this type. Numbers are float64, if that holds them exactly."""
        import pandas as pd

        values, subject = layout.flat(column), f"Covariate {self.name!r}"
        cure = "Fill in the value, or remove the pair: no row is dropped for you."
        layout.refuse(values.isna(), subject, "is missing", cure)
        if values.dtype.kind == "O":
            _refuse_errors(values, subject, layout)
        if self.kind == "text":
            return values.astype(str)
        if self.kind == "category":
            found = coded(values, self.levels, subject, layout)
            return pd.Series(found.as_ordered() if self.ordered else found)
        if not self.is_numeric:
            return self._as_times(values, subject, layout)
        found = pd.to_numeric(values, errors="coerce")
        # pandas would read a date as a count of nanoseconds.
        unread = found.isna() | (values.dtype.kind in "mMc")
        layout.refuse(unread, subject, "is not a number", "The model takes it as a number.")
        # Whole numbers that float64 would merge may be the levels of a factor.
        if not (found.dtype.kind in "iu" and found.abs().max() >= 2**53):
            found = found.astype(float)
            layout.refuse(np.isinf(found), subject, "is infinite", cure)
        return found

    def _time(self, value: Any) -> Any:
        """One date or duration, or NaT. A date with no time zone is in the fitted dates' zone."""
        import pandas as pd

        guessed = isinstance(value, str) and _AMBIGUOUS[self.kind].match(value)
        if guessed or (isinstance(value, Number) and not isinstance(value, np.timedelta64)):
            return pd.NaT
        try:
            if self.kind == "duration":
                return pd.Timedelta(value)
            date = pd.Timestamp(str(value) if isinstance(value, str) else value)
        except (TypeError, ValueError):
            return pd.NaT
        if date.tz is None:
            return date.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        return date.tz_convert(self.zone) if self.zone else pd.NaT

    def _as_times(self, values: "pd.Series", subject: str, layout: Layout) -> "pd.Series":
        """Dates or durations, in the zone and the resolution of those that were fitted."""
        import pandas as pd

        found, zone = values, getattr(values.dtype, "tz", None)
        if values.dtype.kind != {"date": "M", "duration": "m"}[self.kind] or str(zone) != str(
            self.zone
        ):
            codes, distinct = pd.factorize(values)
            found = pd.Series([self._time(v) for v in distinct]).take(codes).reset_index(drop=True)
        where = f" in the time zone {self.zone}" if self.zone else " with no time zone"
        wanted = self.kind + where * (self.kind == "date")
        cure = f"The model takes it as one. As text, write it like {_EXAMPLES[self.kind]!r}."
        layout.refuse(found.isna(), subject, f"is not a {wanted}", cure)
        if self.unit is None:
            return found
        cure = f"The fitted values were counted in the unit {self.unit!r}"
        try:
            counted = found.dt.as_unit(self.unit)
        except ValueError:
            raise InputError(f"{subject} is out of range. {cure}, which cannot hold it.") from None
        cure += f": use .dt.round({self.unit!r})."
        layout.refuse(counted != found, subject, "is too finely resolved", cure)
        return counted

    def refuse_typing_errors(self, values: "pd.Series", layout: Layout) -> None:
        """Text that is mostly numbers is more likely a slip than a factor."""
        import pandas as pd

        if self.kind == "text":
            codes, texts = pd.factorize(values)
            found, shown = labels.strays(list(texts), np.bincount(codes, layout.row_weights))
            name = self.name if self.name.isidentifier() else f"`{self.name}`"
            cure = f"Write {shown} plainly, as -0.4, or if the column is a factor, C({name})."
            layout.refuse(found[codes], f"Covariate {self.name!r}", "is text among numbers", cure)
