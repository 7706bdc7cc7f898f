"""Simulated lifetimes, observed as the data's own pairs were.

What the data show of a pair's follow-up is kept. What its event hid is drawn from the other pairs',
given what was seen (Davison and Hinkley 1997, 3.5). None of it depends on the simulated lifetime.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxbiv.data.construction import kinds_of
from jaxbiv.data.observation import Feature, direction, has
from jaxbiv.data.pairs import Pairs
from jaxbiv.data.risks import FirstEvents
from jaxbiv.inference.product_limit import observed, product_limit, shares_censoring
from jaxbiv.models.form import Form
from jaxbiv.parameters import Real

# A step to 0 counts as one to this share, so that units which enter after it still have a curve.
_LEAST_SHARE = 1e-30
# Ranks are taken among about this many simulated times.
_RANKED = 100_000
# An interval that holds a smaller share of them is as good as an exact time.
_FINEST = 0.01


class _Followed(NamedTuple):
    """Units that were followed until `time`, and unless `event` holds, no further."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None = None

    def limits(self, u: np.ndarray) -> np.ndarray:
        """Censoring times, from their Kaplan-Meier estimate given that none is before `time`."""
        steps = product_limit(self.time, ~self.event, np.ones(len(self.time)), self.entry)
        hazard = -np.cumsum(np.log(np.maximum(1 - steps.events / steps.at_risk, _LEAST_SHARE)))
        before = np.r_[0.0, hazard][np.searchsorted(steps.times, self.time)]
        drawn = np.r_[steps.times, np.inf][np.searchsorted(hazard, before - np.log(u), "right")]
        return np.where(self.event, drawn, self.time)


def _limits(first: _Followed, second: _Followed, u: np.ndarray) -> list[np.ndarray]:
    """Each side's censoring times, which are the pair's wherever the data allow that."""
    if not shares_censoring(*first[:2], *second[:2]):
        return [first.limits(u[:, 0]), second.limits(u[:, 1])]
    entries = [side.entry for side in (first, second) if side.entry is not None]
    time, event = np.maximum(first.time, second.time), first.event & second.event
    return [
        _Followed(time, event, np.max(entries, axis=0) if entries else None).limits(u[:, 0])
    ] * 2


def _right_censored(t: np.ndarray, limit: np.ndarray) -> list[np.ndarray]:
    return [np.minimum(t, limit), np.where(t > limit, np.inf, t)]


@dataclass(frozen=True)
class _Visits:
    """One side under any censoring. A unit has a first and a last visit, and between those it is
    watched all the time, or seen at intervals.
    """

    lower: np.ndarray
    upper: np.ndarray
    #: Each unit's entry time, or the start of time.
    floor: np.ndarray

    @property
    def late(self) -> np.ndarray:
        return self.upper == np.inf

    @property
    def early(self) -> np.ndarray:
        return (self.lower <= self.floor) & ~self.late

    @property
    def between(self) -> np.ndarray:
        return ~(self.early | self.late)

    def followed(self, sign: int) -> _Followed:
        """Forward to the last visit, or with a sign of -1, back in time to the first."""
        middle = (self.lower + self.upper) / 2
        if sign > 0:
            time = np.where(self.early, np.nextafter(self.upper, -np.inf), middle)
            return _Followed(np.where(self.late, self.lower, time), ~self.late, self.floor)
        time = np.where(self.late, np.nextafter(self.lower, np.inf), middle)
        return _Followed(-np.where(self.early, self.upper, time), ~self.early)

    def _schedule(self) -> np.ndarray | None:
        """The times of the visits, if all units that were seen at intervals share them."""
        closed = self.between & (self.lower < self.upper)
        starts, ends = np.sort(self.lower[closed]), np.sort(self.upper[closed])

        def inside(t: np.ndarray) -> np.ndarray:
            return np.searchsorted(starts, t) > np.searchsorted(ends, t, "right")

        if inside(np.r_[starts, ends]).any():
            return None
        seen = np.r_[-np.inf, starts, ends, self.lower[self.late], self.upper[self.early], np.inf]
        return np.unique(seen[~inside(seen)])

    def _around(self, t: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
        """The visits on both sides of t. A unit keeps its own spacing, or takes another's."""
        widths = self.upper - self.lower
        width = np.where(self.between, widths, random.choice(widths[self.between], t.shape))
        if (schedule := self._schedule()) is not None:
            place = np.searchsorted(schedule, t)
            lower, upper = schedule[place - 1], schedule[place]
        else:
            visit = np.where(self.late, self.lower, self.upper)
            upper = visit + np.ceil((t - visit) / width) * width
            lower = upper - width
        return [
            np.where(width > 0, np.fmin(lower, t), t),
            np.where(width > 0, np.fmax(upper, t), t),
        ]

    def _detail(self, lower: np.ndarray, upper: np.ndarray, ordered: np.ndarray) -> float:
        """The mean surprise of the intervals that lie between two visits, among these times."""
        lower, upper = (
            np.atleast_2d(own)[: max(_RANKED // len(self.lower), 1)] for own in (lower, upper)
        )
        count = np.searchsorted(ordered, upper, "right") - np.searchsorted(ordered, lower, "right")
        surprise = -np.log(np.maximum(count / len(ordered), _FINEST))
        return float(np.mean(surprise * ((lower > self.floor) & (upper < np.inf))))

    def seen(
        self,
        t: np.ndarray,
        first: np.ndarray,
        last: np.ndarray,
        coin: np.ndarray,
        random: np.random.Generator,
    ) -> list[np.ndarray]:
        earliest = np.where(self.early, self.upper, self.lower)
        latest = np.where(self.late, self.lower, self.upper)
        cases = [t > latest, t <= earliest]
        known: Real = (
            np.select(cases, [latest, self.floor], earliest),
            np.select(cases, [np.inf, earliest], latest),
        )
        if not self.between.any():
            # Current status: each unit has one visit.
            return list(known)
        first, last = np.maximum(np.minimum(first, earliest), self.floor), np.maximum(last, latest)
        lower, upper = self._around(t, random)
        cases = [t > last, t <= first]
        filled = (
            np.select(cases, [last, self.floor], np.maximum(lower, first)),
            np.select(cases, [np.inf, first], np.minimum(upper, last)),
        )
        if self._schedule() is not None and np.any(self.between & (self.lower < self.upper)):
            return list(filled)
        # If the added visits tell more than the data do, a share of the units goes without them.
        known = tuple(np.where(self.lower == self.upper, filled, known))
        ordered = np.sort(t[: max(_RANKED // t.shape[1], 1)], axis=None)
        ways = (known, (self.lower, self.upper), filled)
        least, wanted, most = (self._detail(a, b, ordered) for a, b in ways)
        return list(np.where(coin * (most - least) < most - wanted, known, filled))


def _under_risks(data: Pairs, times: np.ndarray, u: np.ndarray, end: float) -> list[np.ndarray]:
    (t1, d1), (t2, d2), entry = observed(data, 1, 1), observed(data, 2, 1), data.entries
    if data.risks == "competing":
        limit = _Followed(t2, FirstEvents.of(data.bounds).event, entry[1]).limits(u[:, 0])
        limit = own = np.minimum(np.minimum(limit, end), times.min(axis=0))
    else:
        limit = np.minimum(np.minimum(_Followed(t2, d2, entry[1]).limits(u[:, 0]), end), times[1])
        # The search for progression may end before the follow-up for death does.
        own = np.minimum(limit, _Followed(t1, d1 | (t1 >= t2), entry[0]).limits(u[:, 1]))
    return _right_censored(times[0], own) + _right_censored(times[1], limit)


def _one_way(
    data: Pairs, times: np.ndarray, u: np.ndarray, end: float, sign: int
) -> list[np.ndarray]:
    first, second = (_Followed(*observed(data, k + 1, sign), data.entries[k]) for k in (0, 1))
    bounds: list[np.ndarray] = []
    for t, limit in zip(sign * times, _limits(first, second, u), strict=True):
        bounds += [sign * bound for bound in _right_censored(t, np.minimum(limit, end))[::sign]]
    return bounds


@np.errstate(invalid="ignore", divide="ignore")
def _at_visits(
    data: Pairs,
    times: np.ndarray,
    u: np.ndarray,
    end: float,
    origin: float,
    random: np.random.Generator,
) -> list[np.ndarray]:
    a, b = (_Visits(*data.side(k + 1), np.maximum(data.entries[k], origin)) for k in (0, 1))
    lasts = _limits(a.followed(1), b.followed(1), u)
    firsts = _limits(a.followed(-1), b.followed(-1), 1 - random.random(u.shape))
    coin = random.random(times.shape[1:])
    return [
        bound
        for k, side in enumerate((a, b))
        for bound in side.seen(times[k], -firsts[k], np.minimum(lasts[k], end), coin, random)
    ]


def way(model: Form, data: Pairs) -> int | None:
    """As `direction`. Time cannot be read backwards to an entry, or from a cure."""
    sign = direction(data, 1, 2)
    return None if sign == -1 and (model.any_cure or has(data, Feature.ENTRY)) else sign


def observed_like(
    model: Form, data: Pairs, times: np.ndarray, random: np.random.Generator
) -> Pairs:
    """`times` has the shape (2, replicates, pairs)."""
    u, sign = 1 - random.random((times.shape[1], 2, data.n)), way(model, data)
    end = np.inf
    if model.any_cure:
        # Units that never fail are followed no further than any in the data.
        end = np.max(data.bounds, where=np.isfinite(data.bounds), initial=-np.inf)
    kinds = frozenset({"left" if sign == -1 else "right"})
    if data.risks:
        bounds = _under_risks(data, times, u, end)
    elif sign:
        bounds = _one_way(data, times, u, end, sign)
    else:
        bounds = _at_visits(data, times, u, end, model.margins[0].origin, random)
        kinds = data.kinds | kinds_of(*bounds)
    whole = jax.tree.map(lambda a: np.broadcast_to(a, times.shape[1:]), data.times_only)
    lower1, upper1, lower2, upper2 = bounds
    return replace(whole, lower1=lower1, upper1=upper1, lower2=lower2, upper2=upper2, kinds=kinds)
