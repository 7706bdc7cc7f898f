"""Times that were rounded to a grid, and the fits that cannot take them as exact.

A fine grid does no harm. A coarse one biases every fit, and any grid makes ties by chance, which a
singular law would take for common shocks. Intervals describe such data exactly.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.deferred import deferred
from jaxbiv.data.equal_times import are_equal, joined
from jaxbiv.data.pairs import Pairs
from jaxbiv.laws import Law
from jaxbiv.models.form import Form
from jaxbiv.models.ties import on_line

# A batch shows no grid if its replicates, sampled up to this many pairs in all, show none.
_PROBED = 2**15
# A grid is coarse if one time holds the first share of a side's events and lies within _EARLY steps
# of 0, or holds the second anywhere. In simulations, the first share biased a Weibull shape and the
# dependence by 15 to 35%. Far from 0, rounding changes the spread of the times much less.
_CROWDED, _EARLY, _CROWDED_ANYWHERE = 1 / 6, 10, 0.4
# Fewer events at one time than this show nothing.
_FEWEST = 10
# How many of the pairs that come closest to a tie show the chance of one.
_CLOSEST = 10
# Ties are shocks if chance gives so many less often than this. Even so, those that it does give
# may be at most this share of them, or half the standard error of their count.
_CHANCE, _NEGLIGIBLE = 1e-3, 0.1
# Chance gives a correlation of this many standard errors as rarely.
_EVIDENT = 3.29


class _Rounded(NamedTuple):
    """One sample on a grid. The arrays of both sides have the shape (2, pairs)."""

    times: np.ndarray
    exact: np.ndarray
    failed: np.ndarray
    weight: np.ndarray
    step: float


def _suspects(data: Pairs, rows: slice, singular: bool) -> np.ndarray:
    """For each of these replicates, whether its exact times repeat enough to need a closer look."""
    # A table of counts by time and cause repeats no event's time.
    found = np.array(data.weights is not None and data.risks == "competing")
    for side in (1, 2):
        lower, upper = (np.atleast_2d(bound)[rows] for bound in data.side(side))
        times = np.sort(np.where(lower == upper, lower, np.nan))
        repeats = are_equal(times[:, :-1], times[:, 1:])
        if singular or data.weights is not None or not repeats.any():
            found = found | repeats.any(axis=1)
            continue
        place = np.arange(1, data.n)
        most = 1 + np.max(place - np.maximum.accumulate(place * ~repeats, axis=1), axis=1)
        found = found | (most >= np.maximum(_CROWDED * np.sum(upper < np.inf, axis=1), _FEWEST))
    return found


def _rounded(data: Pairs) -> _Rounded | None:
    """None unless pairs that differ share a time. Rows that are merely repeated show no grid."""
    weight = np.ones(data.n) if data.weights is None else np.asarray(data.weights)
    lower, upper = np.array(data.bounds[::2]), np.array(data.bounds[1::2])
    times = joined(np.where(upper < np.inf, upper, lower).ravel()).reshape(2, -1)
    exact, failed = (lower == upper) & (weight > 0), upper < np.inf
    values, codes = np.unique(times, return_inverse=True)
    first, second = 2 * codes.reshape(2, -1) + exact
    distinct = np.divmod(np.unique((first * 2 * len(values) + second)[weight > 0]), 2 * len(values))
    shared = (np.bincount(side // 2)[side[side % 2 == 1] // 2] > 1 for side in distinct)
    if not any(side.any() for side in shared) or len(events := np.unique(times[exact])) < 2:
        return None
    if np.any(weight % 1) and not data.exchangeable:
        # Weights that are not counts have no scale.
        weight = weight / weight[weight > 0].mean()
    return _Rounded(times, exact, failed, weight, np.diff(events).min())


def _on_grids(data: Pairs, singular: bool) -> Iterator[tuple[int, Pairs, _Rounded]]:
    """The replicates whose grid may matter, and their positions."""
    probed = slice(None, None, 1 + math.prod(data.shape) // _PROBED)
    if deferred(data) or not _suspects(data, probed, singular).any():
        return
    for i in np.flatnonzero(_suspects(data, slice(None), singular)).tolist():
        sample = data if len(data.shape) == 1 else data.times_only.replicate(i)
        if (found := _rounded(sample)) is not None:
            yield i, sample, found


def _crowded(sample: _Rounded, k: int) -> np.ndarray:
    """The events of a side that share a time with too many others, beyond sampling error."""
    exact = sample.exact[k]
    values, place = np.unique(sample.times[k][exact], return_inverse=True)
    counts = np.bincount(place, sample.weight[exact], len(values))
    share = np.where(np.abs(values) <= (_EARLY + 0.5) * sample.step, _CROWDED, _CROWDED_ANYWHERE)
    crowded = counts - np.sqrt(counts) > share * (sample.weight @ sample.failed[k])
    return exact & np.isin(sample.times[k], values[crowded & (counts >= _FEWEST)])


def _is_correlated(sample: _Rounded) -> bool:
    """Whether Spearman's correlation is evident."""
    ranks = []
    for times in sample.times:
        place = np.unique(times, return_inverse=True)[1]
        counts = np.bincount(place, sample.weight)
        ranks.append((np.cumsum(counts) - counts / 2)[place])
    cov = np.cov(ranks, aweights=sample.weight, ddof=0)
    return bool(sample.weight.sum() * cov[0, 1] ** 2 >= _EVIDENT**2 * cov[0, 0] * cov[1, 1])


def _ties_by_chance(sample: _Rounded, tied: np.ndarray, slope: float) -> float:
    """How many ties to expect with no common shock: the larger of two estimates.

    One pairs each time with those of other pairs, and suits any grid. The other takes a tie to be
    as likely as a miss by a few steps, and suits any dependence and censoring.
    """
    times, weight = sample.times * np.array([[slope], [1.0]]), sample.weight
    values, codes = np.unique(joined(times.ravel()), return_inverse=True)
    first, second = (
        np.bincount(code, weight * exact, len(values))
        for code, exact in zip(codes.reshape(2, -1), sample.exact, strict=True)
    )
    # Only a pair that no common shock struck can tie by chance.
    across = (
        (first @ second - weight @ tied) / (weight.sum() - 1) * np.average(~tied, weights=weight)
    )
    apart = sample.exact.all(axis=0) & ~tied
    steps = np.maximum(np.round(np.abs(times[1] - times[0])[apart] / sample.step), 1)
    order = np.argsort(steps)
    enough = int(np.searchsorted(np.cumsum(weight[apart][order]), _CLOSEST))
    reach = steps[order[min(enough, len(steps) - 1)]] if len(steps) else 1.0
    return max(across, weight[apart] @ (steps <= reach) / (2 * reach))


def _intervals(data: Pairs, step: float) -> str:
    risks = " Censor the partner of such an event at the middle of that interval."
    return (
        "Give each event as the interval that it was rounded from. For times rounded up to steps "
        f"of {step:.6g}, that is jb.Pairs.intervals(t1 - {step:.6g}, t1, t2 - {step:.6g}, t2), "
        f"with the bounds t and inf for a time censored at t.{risks if data.risks else ''}"
    )


def _in_replicate(data: Pairs, i: int, rows: np.ndarray) -> np.ndarray:
    """These rows with the data's shape, so that an error names their replicate."""
    if not rows.any():
        return rows
    bad = np.zeros(data.shape, bool)
    np.atleast_2d(bad)[i] = rows
    return bad


def _check_coarseness(model: Form, data: Pairs, i: int, sample: _Rounded) -> None:
    # Rates between cuts can stand for the grid's own hazards, so only a dependence goes wrong.
    if all(margin.has_jumps for margin in model.margins) and not _is_correlated(sample):
        return
    cure = (
        "The times lie on a grid so coarse that taking them as exact would bias the fit. "
        f"{_intervals(data, sample.step)}"
    )
    for k in (0, 1):
        rows = _crowded(sample, k)
        refuse(_in_replicate(data, i, rows), f"t{k + 1}", "is a time that many pairs share", cure)


def _check_shocks(law: Law, data: Pairs, i: int, sample: _Rounded, tied: np.ndarray) -> None:
    from scipy.special import gammainc

    if not (seen := sample.weight @ tied):
        return
    expected = _ties_by_chance(sample, tied, law.line_slope)
    # The incomplete gamma function is the upper tail of the Poisson distribution.
    if gammainc(seen, expected) > _CHANCE or expected > max(_NEGLIGIBLE * seen, np.sqrt(seen) / 2):
        cure = (
            f"The times lie on a grid, where chance alone would tie about {expected:.2g} pairs, "
            f"and {law.name} takes every tie for a common shock. {_intervals(data, sample.step)}"
        )
        refuse(_in_replicate(data, i, tied), "t1", "ties with t2", cure)


def check_grid(model: Form, data: Pairs) -> None:
    """Refuse times whose rounding would mislead this model, if it took them as exact."""
    for i, pairs, sample in _on_grids(data, model.law.is_singular):
        _check_coarseness(model, data, i, sample)
        if model.law.is_singular:
            _check_shocks(model.law, data, i, sample, on_line(model.law, pairs))
