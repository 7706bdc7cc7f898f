"""Cox's partial likelihood with Breslow's ties, for many samples at once.

Arrays have the shape (replicates, strata, members), and then any columns. Members are sorted once,
from the latest time to the earliest, so every sum over a risk set is a running sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxbiv.estimation import scores
from jaxbiv.estimation.status import Status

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

    @classmethod
    def of(cls, time: np.ndarray, *others: np.ndarray) -> "Members":
        starts = np.arange(0, time.size, time.shape[2]).reshape(*time.shape[:2], 1)
        order = np.argsort(-time, axis=2) + starts
        return cls(*(_picked(own, order) for own in (time, *others)), order=order)  # type: ignore[misc]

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


class Point(NamedTuple):
    """The partial likelihood at some coefficients, with each member's part in it."""

    loglik: np.ndarray
    score: np.ndarray
    information: np.ndarray
    #: exp of the linear predictor.
    risk: np.ndarray
    #: 1 over the total risk of those still at risk, and their mean columns.
    share: np.ndarray
    mean: np.ndarray
    #: The member's part in the baseline's jump, and the baseline after that jump.
    jump: np.ndarray
    hazard: np.ndarray


def times(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each row times its replicate's matrix. For one column, `@` is several times slower."""
    matrices = matrices[:, None]
    return values * matrices if values.shape[3] == 1 else values @ matrices


def _total(weight: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The weighted sum of outer products, over strata and members."""
    return ((weight[..., None] * first).swapaxes(2, 3) @ second).sum(axis=1)


def evaluate(own: Members, b: np.ndarray) -> Point:
    eta = np.einsum("rsmk,rk->rsm", own.columns, b) + own.fixed
    risk, counted = np.exp(eta), own.counted
    weighted = own.weight * risk
    total = own.from_later(weighted)
    share = 1 / (total + (total == 0))
    mean = own.from_later(weighted[..., None] * own.columns)
    mean *= share[..., None]
    hazard = own.from_earlier(jump := counted * share)
    information = _total(weighted * hazard, own.columns, own.columns) - _total(counted, mean, mean)
    score = (counted[:, :, None] @ (own.columns - mean)).sum(axis=(1, 2))
    loglik = np.einsum("rsm,rsm->r", counted, eta + np.log(share))
    return Point(loglik, score, information, risk, share, mean, jump, hazard)


class Maximum(NamedTuple):
    b: np.ndarray
    point: Point
    bread: np.ndarray
    status: np.ndarray


@np.errstate(all="ignore")
def maximum(own: Members) -> Maximum:
    """Newton's method from zero, which halves a step that loses. The likelihood is concave."""
    b = step = np.zeros(own.columns.shape[::3])
    status, best = np.full(len(b), -1), np.full(len(b), -np.inf)
    events = own.counted.sum(axis=(1, 2))
    for turn in range(_TURNS):
        point = evaluate(own, b)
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


def residuals(own: Members, point: Point, values: np.ndarray) -> np.ndarray:
    """Each member's integral of a function of time against its martingale residual. `values` has
    that function at the members' times.
    """
    expected = own.from_earlier(point.jump[..., None] * values)
    expected *= -point.risk[..., None]
    return np.add(expected, values, out=expected, where=own.event[..., None])


def influence(own: Members, found: Maximum) -> np.ndarray:
    """Each member's influence on the coefficients (Lin and Wei 1989)."""
    point = found.point
    shortfall = residuals(own, point, point.mean)
    shortfall -= (own.event - point.risk * point.hazard)[..., None] * own.columns
    return times(shortfall, -found.bread)


def on_baseline(own: Members, point: Point, on_b: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each member's influence on the sum of `values` times the baseline's jumps, directly and
    through the coefficients.
    """
    through = _total(point.jump, point.mean, values)
    return residuals(own, point, point.share[..., None] * values) - times(on_b, through)
