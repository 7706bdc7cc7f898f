"""Rows that sum up other rows, such as totals, subtotals and means."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

FAULT = "holds a total or another summary of other rows"
CURE = "Remove such rows."

_Statistic = Callable[[np.ndarray], Any]
#: The words that label a summary, and what its cells may then be.
_WORDS: dict[str, tuple[_Statistic, ...]] = {
    "(?:sub)?totals?|totale|sums?|summe|somme|suma|gesamt": (np.sum, np.mean),
    "means?|averages?|avg|mittelwert|moyenne|media|promedio": (np.mean,),
    "all|overall": (np.sum, np.mean, np.median),
    "median": (np.median,),
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
    "sd|std|stdev": (np.std, partial(np.std, ddof=1)),
}
#: A label that holds one of these words.
LABEL = re.compile(rf"\b(?:{'|'.join(_WORDS)})\b")
#: A label that is nobody's identifier.
PLAIN_LABEL = re.compile(
    r"(?:(?:(?:grand|sub)[ -]?)?totals?|sum|summe|gesamt|mean|average|median|overall)(?: ?\(.*\))?"
)
# A row with no label is a summary if an observation would match the other rows this seldom.
_CHANCE = 2e-5
# A few times do not show the grid that they lie on, which may be this share of their sum.
_FINEST = 1e-3
# How often one observation has more decimals than all the others.
_ODD_DECIMALS = 0.02
_MOST_DECIMALS = 8
# A time this many times the longest of the others, under the label of a total, is one.
_HUGE = 3
# Summaries follow one another at either end of a table, as a mean and a total do.
_END_ROWS = 3
# How many of the rows that are near a running total to look at closely.
_MOST_CANDIDATES = 10


def _unit(values: np.ndarray | float) -> float:
    """The place of the last decimal, such as 0.01; or 0 for numbers that are not rounded."""
    # The first value alone rules out most places.
    parts = (np.ravel(values)[:1], values)
    for decimals in range(_MOST_DECIMALS):
        if all(np.allclose(np.round(part, decimals), part, 1e-13, 0) for part in parts):
            return 10.0**-decimals
    return 0.0


def _tolerance(value: float, others: np.ndarray, statistic: _Statistic) -> float:
    """A summary may be rounded, and may have been worked out before the other rows were."""
    own, theirs = _unit(value), _unit(others)
    hidden = theirs * np.sqrt(len(others)) if statistic is np.sum else theirs / np.sqrt(len(others))
    # Whole numbers are counts of days or cycles, and hide no decimals.
    return own / 2 + hidden * (theirs < 1) + 1e-7 * abs(value)


def _cells(
    columns: Iterable[np.ndarray], row: int, scope: np.ndarray | slice
) -> Iterator[tuple[float, np.ndarray]]:
    """For each column, the row's value and those in the scope. Open bounds are left out."""
    for column in columns:
        others = column[scope]
        if np.isfinite(column[row]) and len(others := others[np.isfinite(others)]) > 1:
            yield column[row], others


def _matches(
    columns: Iterable[np.ndarray], row: int, scope: np.ndarray | slice, statistic: _Statistic
) -> bool:
    found = False
    for value, others in _cells(columns, row, scope):
        miss = abs(value - statistic(others))
        if miss > 0.05 * abs(value) or miss > _tolerance(value, others, statistic):
            return False
        found = True
    return found


def _step(value: float, others: np.ndarray) -> float:
    """The spacing of a grid on which all these lie, such as 1/365.25; or 0 if there is none."""
    distinct = np.unique(others)
    if len(distinct) < 2:
        return np.inf
    step = np.diff(distinct).min()
    steps = (np.append(distinct, value) - distinct[0]) / step
    return step if np.allclose(steps, np.round(steps), 0, 1e-4) else 0.0


def _chance(
    columns: Sequence[np.ndarray], row: int, scope: np.ndarray | slice, statistic: _Statistic
) -> float:
    """Roughly how often an observation would lie this near to the others' sum, or their mean."""
    chance = 1.0 if statistic is np.sum else float(len(columns[0]))
    for value, others in _cells(columns, row, scope):
        width = max(2 * _tolerance(value, others, statistic), _step(value, others))
        if statistic is np.sum and value > 0:
            # Only under a long tail is one time as large as all the others together.
            chance *= np.clip(width / value, _FINEST, 1) * min(others.max() / value, 1) ** 2
        # The middle of evenly spaced times is their mean, as it is their median.
        elif statistic is np.mean and not np.isclose(value, np.median(others), 1e-9, 0):
            chance *= min(width / others.std(), 1)
            chance *= _ODD_DECIMALS if _unit(value) < _unit(others) else 1
    return chance


def _candidates(column: np.ndarray) -> Iterator[tuple[int, np.ndarray | slice, _Statistic]]:
    """The rows that could be summaries by this column, each with the rows that it would sum up."""
    finite = np.isfinite(column)
    values, count = np.where(finite, column, 0.0), len(column)
    above = np.cumsum(values) - values
    mean = values.sum() / max(finite.sum(), 1)
    largest, central = int(values.argmax()), int(np.abs(values - mean).argmin())
    yield largest, np.arange(count) != largest, np.sum
    yield central, np.arange(count) != central, np.mean
    # The first subtotal sums all the rows above it, or the last all those below it.
    for row in np.flatnonzero(np.abs(values - above) < 0.05 * values)[:_MOST_CANDIDATES]:
        yield int(row), slice(row), np.sum
    below = values.sum() - above - values
    for row in np.flatnonzero(np.abs(values - below) < 0.05 * values)[-_MOST_CANDIDATES:]:
        yield int(row), slice(row + 1, None), np.sum
    for row in range(1, min(_END_ROWS, count)):
        yield count - 1 - row, slice(count - 1 - row), np.mean
    for row in range(_END_ROWS):
        if row < count:
            yield row, slice(_END_ROWS, None), np.mean


def _distinct(columns: Iterable[np.ndarray]) -> list[np.ndarray]:
    """A column that repeats another wherever both are finite is no further evidence."""
    kept: list[np.ndarray] = []
    for column in columns:
        open_end = ~np.isfinite(column)
        if not any(np.all((column == other) | open_end) for other in kept):
            kept.append(column)
    return kept


@np.errstate(all="ignore")
def unlabelled(times: Iterable[np.ndarray]) -> np.ndarray:
    """Which row, if any, is the sum or the mean of other rows in all these columns of times."""
    columns = _distinct(times)
    found = np.zeros(len(columns[0]), bool)
    for row, scope, statistic in _candidates(columns[0]):
        own = (columns, row, scope, statistic)
        if _matches(*own) and _chance(*own) < _CHANCE:
            found[row] = True
            break
    return found


@np.errstate(all="ignore")
def labelled(
    times: Sequence[np.ndarray], labels: dict[int, str], groups: Sequence[np.ndarray]
) -> np.ndarray:
    """Which of the labelled rows hold what their labels say. "total" may also be an operation.

    `labels` is by row, and `groups` are the columns by whose values rows may have been summed up.
    """
    plain = np.ones(len(times[0]), bool)
    plain[list(labels)] = False
    runs = np.cumsum(~plain)
    found = np.zeros(len(plain), bool)

    def scopes(row: int) -> Iterator[np.ndarray]:
        yield plain
        for run in (runs[:row][plain[:row]][-1:], runs[row:][plain[row:]][:1]):
            yield plain & np.isin(runs, run)
        for group in groups:
            yield plain & np.asarray(group == group[row])

    for words, statistics in _WORDS.items():
        pattern = re.compile(rf"\b(?:{words})\b")
        rows = [row for row, label in labels.items() if pattern.search(label)]
        match = all(
            any(_matches(times, row, scope, own) for scope in scopes(row) for own in statistics)
            for row in rows[:_MOST_CANDIDATES]
        )
        found[rows] |= match or (np.sum in statistics and _are_totals(times, rows, plain))
    return found


def _are_totals(times: Sequence[np.ndarray], rows: list[int], plain: np.ndarray) -> bool:
    """Whether these are subtotals in any order, perhaps with a grand total, or dwarf the others.

    A total does not match a table from which some rows have been filtered out.
    """
    if not 0 < 2 * len(rows) <= plain.sum():
        return False
    finite = [np.where(np.isfinite(column), column, 0.0) for column in times]
    ratios = [column[rows].sum() / column[plain].sum() for column in finite]
    huge = all(column[rows].min() > _HUGE * column[plain].max() for column in finite)
    return huge or np.allclose(ratios, 1, 1e-4) or np.allclose(ratios, 2, 1e-4)
