"""Cox's partial likelihood with Efron's or Breslow's ties, for many samples at once.

Arrays have the shape (replicates, strata, members), and then any columns. Members are sorted once,
from the latest time to the earliest, so every sum over a risk set is a running sum.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxbiv.estimation import scores
from jaxbiv.estimation.status import Status
from jaxbiv.estimation.tied_events import TiedEvents

_TURNS, _TOLERANCE = 60, 1e-11
# With nothing left to gain, a step this long in the linear predictor is on its way to infinity.
_RUNNING = 0.05
# So is a linear predictor that has come this far and is still climbing.
_FAR = 50.0


def _picked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` count through all replicates and strata."""
    return values.reshape(places.size, *values.shape[3:]).take(places, axis=0)


@dataclass(frozen=True)
class Members:
    time: np.ndarray
    event: np.ndarray
    weight: np.ndarray
    #: The columns of the free coefficients, centred, and divided by `spread`.
    columns: np.ndarray
    #: The part of the linear predictor that fixed coefficients give, centred.
    fixed: np.ndarray
    #: Where each stood in the data.
    order: np.ndarray
    #: The events that Efron's method applies to. Without them, ties are Breslow's.
    tied: TiedEvents | None = None

    @classmethod
    def of(cls, time: np.ndarray, *others: np.ndarray) -> "Members":
        starts = np.arange(0, time.size, time.shape[2]).reshape(*time.shape[:2], 1)
        order = np.argsort(-time, axis=2) + starts
        time, event, weight, columns, fixed = (_picked(own, order) for own in (time, *others))
        return cls(time, event, weight, columns, fixed, order)

    def with_efrons_ties(self, copies: np.ndarray) -> "Members":
        """`copies` says how many individuals each member stands for."""
        sizes = np.rint(self.at_same_time(copies * self.event))
        places = np.nonzero((sizes > 1) & (self.counted > 0))
        if not places[0].size:
            return self
        keys = np.array([*places[:2], self.time[places]])
        starts = np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)]
        tied = TiedEvents(places, self.weight[places], starts.cumsum() - 1, sizes[places][starts])
        return replace(self, tied=tied)

    @cached_property
    def counted(self) -> np.ndarray:
        return self.weight * self.event

    def as_given(self, values: np.ndarray) -> np.ndarray:
        out = np.empty((self.order.size, *values.shape[3:]))
        out[self.order] = values
        return out.reshape(values.shape)

    def as_sorted(self, values: np.ndarray) -> np.ndarray:
        return _picked(values, self.order)

    @cached_property
    def _ties(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The first and the last member at each one's time, unless all times differ."""
        starts = np.ones(self.time.shape, bool)
        starts[..., 1:] = self.time[..., 1:] != self.time[..., :-1]
        if starts.all():
            return None
        first, group = np.flatnonzero(starts), np.cumsum(starts).reshape(starts.shape) - 1
        return first[group], np.r_[first[1:], starts.size][group] - 1

    def at_same_time(self, values: np.ndarray) -> np.ndarray:
        """The sum over those at each member's time."""
        if self._ties is None:
            return values
        first = self._ties[0]
        flat = values.reshape(first.size, -1).T
        sums = np.stack([np.bincount(first.ravel(), column)[first] for column in flat], -1)
        return sums.reshape(values.shape)

    def from_later(self, values: np.ndarray, own: bool = True) -> np.ndarray:
        """The sum over those at a later time, and with `own` also at the same one."""
        return self._running(np.cumsum(values, axis=2), 1, own)

    def from_earlier(self, values: np.ndarray, own: bool = True) -> np.ndarray:
        return self._running(np.cumsum(values[:, :, ::-1], axis=2)[:, :, ::-1], 0, own)

    def _running(self, sums: np.ndarray, later: int, own: bool) -> np.ndarray:
        if not own:
            sums = np.roll(sums, 1 if later else -1, axis=2)
            sums[:, :, 0 if later else -1] = 0
        return (
            sums if self._ties is None else _picked(sums, self._ties[later if own else 1 - later])
        )


class Baseline(NamedTuple):
    """An estimate of the cumulative hazard, as each member's part in its jumps and their slopes."""

    jump: np.ndarray
    #: The slope of the log of that jump in the coefficients, negated.
    mean: np.ndarray
    #: What a unit of the member's weight adds to the jump at its time, by being an event there.
    gain: np.ndarray
    #: The member's part in what a unit of risk at its time takes from the jump.
    loss: np.ndarray


class Point(NamedTuple):
    """The partial likelihood at some coefficients, with each member's part in it."""

    loglik: np.ndarray
    score: np.ndarray
    information: np.ndarray
    #: exp of the linear predictor.
    risk: np.ndarray
    #: The cumulative hazard that the member was exposed to.
    exposure: np.ndarray
    #: The mean columns of the risk set that an event met, and of the jumps that it was spared.
    met: np.ndarray
    spared: np.ndarray | None
    baseline: Baseline


def times(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each row times its replicate's matrix. For one column, `@` is several times slower."""
    matrices = matrices[:, None]
    return values * matrices if values.shape[3] == 1 else values @ matrices


def total(weight: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The weighted sum of outer products, over strata and members."""
    return ((weight[..., None] * first).swapaxes(2, 3) @ second).sum(axis=1)


def evaluate(members: Members, b: np.ndarray) -> Point:
    columns, counted = members.columns, members.counted
    eta = np.einsum("rsmk,rk->rsm", columns, b) + members.fixed
    risk = np.exp(eta)
    weighted = members.weight * risk
    at_risk = members.from_later(weighted)
    share = 1 / (at_risk + (at_risk == 0))
    met = members.from_later(weighted[..., None] * columns)
    met *= share[..., None]
    terms, jump = eta + np.log(share), counted * share
    baseline, spared = Baseline(jump, met, members.event * share, jump * share), None
    if (tied := members.tied) is None:
        exposure = members.from_earlier(jump)
        squares = total(counted, met, met)
    else:
        at = tied.places
        their_risk = tied.total(weighted[at])
        excess, mean = tied.excess(their_risk * share[at]), met[at]
        g, g2 = excess.mean[:, None], excess.square[:, None]
        # The k-th event meets a risk set whose mean columns are `mean` plus its own g times `gap`.
        gap = mean - tied.total(weighted[at][:, None] * columns[at]) / their_risk[:, None]
        terms[at] += excess.log
        jump[at] *= 1 + excess.mean
        # An event is at risk for only a part of its time's jump.
        per_risk = tied.total(tied.weight) / their_risk
        exposure = members.from_earlier(jump)
        exposure[at] -= per_risk * excess.mean
        spared = per_risk[:, None] * (g * mean + g2 * gap)
        baseline.gain[at] *= 1 + excess.mean + risk[at] * per_risk * (excess.mean + excess.square)
        baseline.loss[at] *= 1 + 2 * excess.mean + excess.square
        baseline.mean[at] += (g + g2) / (1 + g) * gap
        met, gaps = met.copy(), np.zeros(met.shape)
        met[at], gaps[at] = mean + g * gap, gap
        variance = np.zeros(risk.shape)
        variance[at] = excess.square - excess.mean**2
        squares = total(counted, met, met) + total(counted * variance, gaps, gaps)
    information = total(weighted * exposure, columns, columns) - squares
    score = (counted[:, :, None] @ (columns - met)).sum(axis=(1, 2))
    loglik = np.einsum("rsm,rsm->r", counted, terms)
    return Point(loglik, score, information, risk, exposure, met, spared, baseline)


class Maximum(NamedTuple):
    b: np.ndarray
    point: Point
    bread: np.ndarray
    status: np.ndarray


@np.errstate(all="ignore")
def maximum(members: Members) -> Maximum:
    """Newton's method from zero, which halves a step that loses. The likelihood is concave."""
    b = step = np.zeros(members.columns.shape[::3])
    status, best = np.full(len(b), -1), np.full(len(b), -np.inf)
    events = members.counted.sum(axis=(1, 2))
    for turn in range(_TURNS):
        point = evaluate(members, b)
        bread = (
            scores.inverse(point.information, np.ones(b.shape, bool))
            if b.size
            else point.information
        )
        ahead = (bread @ point.score[..., None])[..., 0]
        lost = ~(point.loglik >= best - 1e-12 * np.abs(best))
        flat = np.isnan(ahead).any(axis=1) | np.any(
            np.einsum("rii->ri", point.information) < 1e-13 * events[:, None], axis=1
        )
        length = np.abs(ahead).max(axis=1, initial=0)
        level = np.sum(ahead * point.score, axis=1) < _TOLERANCE * events
        ended = np.select(
            [lost, flat, level & (length > _RUNNING), level & (length < 1e-8)],
            [-1, Status.UNBOUNDED if turn else Status.SINGULAR, Status.UNBOUNDED, Status.CONVERGED],
            -1,
        )
        status = np.where(status < 0, ended, status)
        if status.min() >= 0:
            break
        step = np.where(lost[:, None], step / 2, ahead / np.maximum(length / 5, 1)[:, None])
        b = b + np.where(status[:, None] < 0, np.where(lost[:, None], -step, step), 0.0)
        best = np.where(lost, best, point.loglik)
    far = np.abs(b).max(axis=1, initial=0) > _FAR
    unsettled = np.where(far, Status.UNBOUNDED, Status.ITERATION_LIMIT)
    return Maximum(b, point, bread, np.where(status < 0, unsettled, status))


def influence(members: Members, found: Maximum) -> np.ndarray:
    """Each member's influence on the coefficients (Lin and Wei 1989)."""
    point = found.point
    residuals = members.from_earlier(point.baseline.jump[..., None] * point.baseline.mean)
    if members.tied is not None:
        residuals[members.tied.places] -= point.spared
    residuals *= point.risk[..., None]
    np.subtract(residuals, point.met, out=residuals, where=members.event[..., None])
    residuals += (members.event - point.risk * point.exposure)[..., None] * members.columns
    return times(residuals, found.bread)


def product_limit(members: Members, point: Point) -> tuple[Baseline, np.ndarray]:
    """The baseline with the product-limit curve's steps at tied events, and where that curve ends.

    It ends at a time whose events are all who were left at risk. That infinite step is left out.
    """
    ends = np.zeros(members.time.shape, bool)
    if (tied := members.tied) is None:
        return point.baseline, ends
    at, weighted = tied.places, members.weight * point.risk
    risk, columns = point.risk[at], members.columns[at]

    def surviving(values: np.ndarray) -> np.ndarray:
        censored = (values.T * ~members.event.T).T
        return members.from_later(values, own=False)[at] + members.at_same_time(censored)[at]

    left = surviving(weighted)
    ends[at] = left == 0
    step = tied.product_limit_step(risk, np.where(ends[at], 1.0, left))
    odds = risk / np.expm1(risk * step)
    curvature = odds * (odds + risk)
    per_risk = ~ends[at] / tied.total(tied.weight * curvature)
    part = tied.weight / tied.total(tied.weight)
    baseline = Baseline(*map(np.copy, point.baseline))
    baseline.jump[at] = part * step * ~ends[at]
    baseline.gain[at], baseline.loss[at] = (odds + risk) * per_risk, part * per_risk
    if columns.size:
        of_events = tied.total((tied.weight * (odds - step * curvature))[:, None] * columns)
        of_survivors = surviving(weighted[..., None] * members.columns)
        baseline.mean[at] = (of_survivors - of_events) * (per_risk / step)[:, None]
    return baseline, ends
