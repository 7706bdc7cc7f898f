"""Rows that sum up other rows, such as totals, subtotals and means."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np

FAULT = "holds a total or another summary of other rows"
CURE = "Remove such rows."

_Statistic = Callable[[np.ndarray], Any]
_SD = partial(np.std, ddof=1)
_TOTAL = (
    "(?:sub)?totals?|totaal|totale|totalt|summe|gesamt(?:ergebnis|summe)?|razem|celkem|toplam"
    "|yhteensä|összesen|итого?|всего|合计|总计|合計|総計|합계"
)
_MEAN = (
    "means?|averages?|mittelwert|durchschnitt|moyenne|promedio|gemiddelde?|średnia|ortalama"
    "|среднее|平均[值値]?|평균"
)
#: The words that label a summary, and what its cells may then be.
_WORDS: dict[str, tuple[_Statistic, ...]] = {
    f"{_TOTAL}|sums?|somm?[ae]?|summ?a": (np.sum, np.mean),
    f"{_MEAN}|avg|m[eé]dia|medel": (np.mean,),
    "all|overall": (np.sum, np.mean, np.median),
    "m[eé]diaa?n[ae]?": (np.median,),
    "geometric|geomean": (lambda x: np.exp(np.log(x).mean()),),
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
    "range": (np.ptp,),
    r"s\.?d|std|std?\.?devp?|deviation|standardabweichung|[eé]cart|desviación": (np.std, _SD),
    r"^s\.?e(?=\.?$)|s\.?e\.?m|stderr|error": (lambda x: _SD(x) / np.sqrt(len(x)),),
    "varp?|variance|varianza?": (np.var, partial(np.var, ddof=1)),
    "^n$|count|anzahl|aantal": (len,),
}
#: A label that holds one of these words.
LABEL = re.compile(rf"\b(?:{'|'.join(_WORDS)})\b", re.MULTILINE)
#: A label that is nobody's identifier.
PLAIN_LABEL = re.compile(
    rf"(?:(?:grand|sub|geometric)[ -]?)?(?:{_TOTAL}|{_MEAN}|sum|median|overall|minimum|maximum"
    r"|variance|standard (?:deviation|error))(?: ?\(.*\))?"
)
# Words that are also levels of factors. Where one has this share of a factor's rows, it marks
# summaries only if observations would match them this seldom.
_LEVEL = re.compile("(?:sub)?total|average|all|media|min(?:imum)?|max(?:imum)?|n|s[de]|error")
_COMMON, _LEVEL_CHANCE = 0.05, 1e-4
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
# In a smaller group, one time is too often the sum of the others.
_SMALLEST_GROUP = 4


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
        # A time that all the others share, such as the end of a study, summarises nothing.
        found |= bool(np.any(others != value))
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
    """Roughly how often an observation would lie this near to the others' sum or mean, else 1."""
    chance = 1.0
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


class _Candidate(NamedTuple):
    row: int
    #: The rows that it would sum up.
    scope: np.ndarray | slice
    statistic: _Statistic
    #: Among how many it was picked, each of which could have matched by chance.
    choices: int = 1


def _by_value(columns: Sequence[np.ndarray]) -> Iterator[_Candidate]:
    """The rows that could be summaries, whatever the order of the rows."""
    finite = np.isfinite(columns)
    values, count = np.where(finite, columns, 0.0), len(columns[0])
    total, sizes = values.sum(1), np.maximum(finite.sum(1), 1)

    def nearest(target: np.ndarray) -> int:
        return int(np.abs(values - target[:, None]).sum(0).argmin())

    def without(*rows: int) -> np.ndarray:
        return ~np.isin(np.arange(count), rows)

    largest, central = int(values[0].argmax()), nearest(total / sizes)
    yield _Candidate(largest, without(largest), np.sum)
    yield _Candidate(central, without(central), np.mean, count)
    top = values[:, largest]
    if 4 * top[0] > total[0] and count > _SMALLEST_GROUP + 2:
        # Other summaries make the rest exceed their sum: any one, or the mean and one more.
        excess, mean = total - 2 * top, nearest(top / (sizes - 3))
        yield _Candidate(largest, without(largest, nearest(excess)), np.sum, count)
        third = nearest(excess - values[:, mean])
        yield _Candidate(largest, without(largest, mean, third), np.sum, count)


def _by_position(column: np.ndarray) -> Iterator[_Candidate]:
    values, count = np.where(np.isfinite(column), column, 0.0), len(column)
    above = np.cumsum(values) - values
    # The first subtotal sums all the rows above it, or the last all those below it.
    for row in np.flatnonzero(np.abs(values - above) < 0.05 * values)[:_MOST_CANDIDATES]:
        yield _Candidate(int(row), slice(row), np.sum)
    below = values.sum() - above - values
    for row in np.flatnonzero(np.abs(values - below) < 0.05 * values)[-_MOST_CANDIDATES:]:
        yield _Candidate(int(row), slice(row + 1, None), np.sum)
    for row in range(1, min(_END_ROWS, count)):
        yield _Candidate(count - 1 - row, slice(count - 1 - row), np.mean, count)
    for row in range(min(_END_ROWS, count)):
        yield _Candidate(row, slice(_END_ROWS, None), np.mean, count)


def _matching(
    columns: Sequence[np.ndarray], candidates: Iterable[_Candidate]
) -> Iterator[tuple[float, int]]:
    """The chance and the row of each candidate that holds its statistic."""
    for row, scope, statistic, choices in candidates:
        if _matches(columns, row, scope, statistic):
            yield choices * _chance(columns, row, scope, statistic), row


def _of_each_group(columns: Sequence[np.ndarray], codes: np.ndarray) -> list[int]:
    """The groups' own summaries, if each has one. A row with the code -1 is in no group."""
    found, chance = [], 1.0
    for code in np.flatnonzero(np.bincount(codes + 1)[1:] >= _SMALLEST_GROUP):
        rows = np.flatnonzero(codes == code)
        own = [column[rows] for column in columns]
        best = min(_matching(own, _by_value(own)), default=None)
        if best is None:
            return []
        found.append(int(rows[best[1]]))
        chance *= min(best[0], 1)
        if len(found) == _MOST_CANDIDATES:
            break
    return found if chance < _CHANCE else []


def _distinct(columns: Iterable[np.ndarray]) -> list[np.ndarray]:
    """A column that repeats another wherever both are finite is no further evidence."""
    kept: list[np.ndarray] = []
    for column in columns:
        open_end = ~np.isfinite(column)
        if not any(np.all((column == other) | open_end) for other in kept):
            kept.append(column)
    return kept


@np.errstate(all="ignore")
def unlabelled(times: Iterable[np.ndarray], groupings: Iterable[np.ndarray] = ()) -> np.ndarray:
    """Which rows, if any, are the sum or the mean of other rows in all these columns of times.

    Each of `groupings` numbers the groups by which rows may have been summed up.
    """
    columns = _distinct(times)
    matching = _matching(columns, chain(_by_value(columns), _by_position(columns[0])))
    alone = ([row] for chance, row in matching if chance < _CHANCE)
    grouped = (_of_each_group(columns, codes) for codes in groupings)
    found = np.zeros(len(columns[0]), bool)
    found[next(filter(None, chain(alone, grouped)), [])] = True
    return found


def _phrases(label: str) -> list[str]:
    """Each run of a label's words, such as the "Site A" of "Mean (Site A)"."""
    words = re.findall(r"[^\s():,]+", label)[:_MOST_CANDIDATES]
    return [" ".join(words[i:j]) for i, j in combinations(range(len(words) + 1), 2)]


@np.errstate(all="ignore")
def labelled(
    times: Sequence[np.ndarray],
    codes: np.ndarray,
    labels: Sequence[str],
    groups: Sequence[np.ndarray],
    censored: np.ndarray,
    of_factor: bool,
) -> np.ndarray:
    """Which of the labelled rows hold what their labels say. "total" may also be an operation.

    `codes` has each row's place in `labels`, or -1. `groups` are the columns by whose values rows
    may have been summed up. `of_factor` says that the labels' column holds no identifiers.
    """
    import pandas as pd

    plain = codes < 0
    runs = np.cumsum(~plain)
    found = np.zeros(len(plain), bool)

    def scopes(row: int) -> Iterator[np.ndarray]:
        yield plain
        for run in (runs[:row][plain[:row]][-1:], runs[row:][plain[row:]][:1]):
            yield plain & np.isin(runs, run)
        own = [plain & np.asarray(group == group[row]) for group in groups]
        yield from own
        for group in (group for group in groups if group.dtype.kind == "O"):
            named = plain & pd.Series(group).isin(_phrases(labels[codes[row]])).to_numpy()
            # A long table has such a row for each member.
            yield from (named & scope for scope in (plain, *own) if named.any())

    def chance(row: int, statistics: Sequence[_Statistic]) -> float:
        """NaN if the row holds none of these statistics."""
        both = ((scope, own) for scope in scopes(row) for own in statistics)
        return next(
            (_chance(times, row, *own) for own in both if _matches(times, row, *own)), np.nan
        )

    for words, statistics in _WORDS.items():
        pattern = re.compile(rf"\b(?:{words})\b")
        has_word = np.array([*(bool(pattern.search(own.lower())) for own in labels), False])[codes]
        # All who are censored at the end of a study have the longest time.
        rows = np.flatnonzero(has_word & ~censored if np.max in statistics else has_word)
        first = rows[:_MOST_CANDIDATES]
        match = not any(np.isnan(chance(row, statistics)) for row in first)
        is_level = all(_LEVEL.fullmatch(labels[code].lower()) for code in codes[first])
        if match and of_factor and is_level and has_word.mean() > _COMMON:
            match = bool(np.prod([chance(row, statistics) for row in first]) < _LEVEL_CHANCE)
        found[rows] |= match or (np.sum in statistics and _are_totals(times, rows, plain))
    return found


def _are_totals(times: Sequence[np.ndarray], rows: np.ndarray, plain: np.ndarray) -> bool:
    """Whether these are subtotals in any order, perhaps with a grand total, or dwarf the others.

    A total does not match a table from which some rows have been filtered out.
    """
    if not 0 < 2 * len(rows) <= plain.sum():
        return False
    finite = [np.where(np.isfinite(column), column, 0.0) for column in times]
    ratios = [column[rows].sum() / column[plain].sum() for column in finite]
    huge = all(column[rows].min() > _HUGE * column[plain].max() for column in finite)
    return huge or np.allclose(ratios, 1, 1e-4) or np.allclose(ratios, 2, 1e-4)
