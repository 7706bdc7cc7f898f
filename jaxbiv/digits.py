"""How many decimals a number is shown with, in text, HTML and LaTeX alike.

Each output has its usual decimals, and a number gets more where those would mislead: an estimate
must differ from its limits, a small number from 0, and a number just below 1 from 1. A negative
count of decimals rounds to tens, hundreds and so on.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

#: The decimals that a finite number has where nothing asks for more.
Usual: TypeAlias = Callable[[float], int]
#: From this power of ten on, a number with fixed decimals is shown with an exponent.
LARGE = 7
# Numbers that agree in more digits than this differ by rounding error.
_MOST_DIGITS = 13
_ESTIMATE = re.compile(r"\b(?:estimate|ratio|mean|median|truth)\b")
_LIMIT = re.compile(r"lower|upper|^[\d.]+%$")
_ERROR = re.compile(r"\b(?:stderr|sd|se)\b")


def exponent(value: float) -> int:
    return Decimal(repr(float(value))).adjusted() if value and math.isfinite(value) else 0


def exact_decimals(value: float) -> int:
    """Those of the shortest text that reads back as this number."""
    return -int(Decimal(repr(float(value))).normalize().as_tuple().exponent)


def four_digits(value: float) -> int:
    return 3 - exponent(value)


def fixed(decimals: int) -> Usual:
    """So many decimals, but two digits of a small number; and so many after a large one's first."""

    def usual(value: float) -> int:
        if exponent(value) >= LARGE:
            return max(decimals, 1) - exponent(value)
        return max(decimals, min(1 - exponent(value), exact_decimals(value)))

    return usual


def decimals_of(value: float, usual: Usual, least: Iterable[int] = ()) -> int:
    """For one number, with at least the decimals that its neighbours ask for."""
    if not math.isfinite(value):
        return 0
    needed = [*least]
    if 0.9 < abs(value) < 1 - 10.0**-_MOST_DIGITS:
        needed.append(min(-exponent(1 - abs(value)), exact_decimals(value)))
    return max([usual(value), *(min(own, _MOST_DIGITS - exponent(value)) for own in needed)])


def to_part(values: Iterable[float], usual: Usual) -> Iterator[int]:
    """For any two of these that would blur, the decimals that show two digits of their gap."""
    for low, high in pairwise(sorted(filter(math.isfinite, values))):
        size, gap = max(abs(low), abs(high)), high - low
        if size * 10.0**-_MOST_DIGITS < gap < 2 * 10.0 ** -usual(size):
            yield 1 - exponent(gap)


class _Roles(NamedTuple):
    """The positions of a table's columns that their names give a meaning."""

    estimates: list[int]
    limits: list[int]
    errors: list[int]

    @classmethod
    def of(cls, names: Iterable[object]) -> _Roles:
        words = [str(name).lower().replace("_", " ") for name in names]
        patterns = _ESTIMATE, _LIMIT, _ERROR
        return cls(*([i for i, own in enumerate(words) if p.search(own)] for p in patterns))


def _floats(table: pd.DataFrame) -> np.ndarray:
    cells = table.astype(object).to_numpy().ravel()
    floats = [cell if isinstance(cell, float) else math.nan for cell in cells]
    return np.reshape(floats, table.shape)


def _of_row(row: list[float], roles: _Roles, usual: Usual) -> list[int]:
    # Where tables of several kinds are stacked, each row fills only its own columns.
    estimates, limits, errors = ([row[i] for i in own if not math.isnan(row[i])] for own in roles)
    least = [*to_part(estimates[:1] + limits[:2], usual)]
    if estimates and errors:
        least += to_part([estimates[0], estimates[0] + errors[0]], usual)
    placed = {*roles.estimates, *roles.limits}
    return [decimals_of(v, usual, least if i in placed else ()) for i, v in enumerate(row)]


def decimals_in(table: pd.DataFrame, usual: Usual, labels: int = 0) -> np.ndarray:
    """For each cell. The first `labels` columns label the rows, as do all before an estimate."""
    roles, values = _Roles.of(table.columns), _floats(table)
    if not any(roles) and any(_Roles.of(table.iloc[:, labels - 1]) if labels else []):
        # The table is transposed, as a single row of one is.
        turned = table.iloc[:, labels:].T.set_axis(table.iloc[:, labels - 1], axis=1)
        beside = decimals_in(table.iloc[:, :labels], usual)
        return np.hstack([beside, decimals_in(turned, usual).T])
    found = np.array([_of_row(row, roles, usual) for row in values.tolist()], int)
    found = found.reshape(table.shape)
    for i in range(max([labels, *roles.estimates[:1]])):
        column = values[:, i].tolist()
        for least in sorted(to_part(column, usual))[-1:]:
            for row in np.flatnonzero(np.isfinite(column)):
                own = min(least, exact_decimals(column[row]))
                found[row, i] = max(found[row, i], decimals_of(column[row], usual, [own]))
    return found
