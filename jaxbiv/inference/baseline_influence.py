"""Standard errors of functions of Cox's baselines and the parameters.

A variance is the sum of squares of the influences of independent units: pairs, or clusters. With
the coefficients held, a member's influence on the baseline at t is its martingale residual,
weighted by 1 over the risk set. That is a constant once its own time has passed, and until then its
risk times a function of t. So every sum is a running sum, and costs the rows plus the pairs.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.estimation import scores
from jaxbiv.estimation.cox import Stages
from jaxbiv.estimation.cox_margins import CoxMargins
from jaxbiv.inference.quadrants import sums_below
from jaxbiv.models.predictors import SIDES

# Sums over couples of members of one cluster, at two times, hold at most about so many terms.
_MOST_COUPLES = 2**20


class Slope(NamedTuple):
    """For each row, the slope in the log of a stratum's baseline at the time t."""

    stratum: int
    t: np.ndarray
    size: np.ndarray


class _Term(NamedTuple):
    """A unit's part in row i is factor[i] times the sum of its `steps` up to place[i]."""

    #: A sparse matrix of (places, units).
    steps: Any
    place: np.ndarray
    factor: np.ndarray


def _sum_of_products(first: _Term, second: _Term) -> np.ndarray:
    couples = (first.steps @ second.steps.T).tocoo()
    sums = sums_below(couples.row, couples.col, couples.data, first.place, second.place)
    return first.factor * second.factor * sums


@dataclass(frozen=True)
class BaselineInfluence:
    """Of one sample."""

    stages: Stages
    first: CoxMargins

    @cached_property
    def _on_parameters(self) -> np.ndarray:
        """Each unit's influence on them."""
        influence = np.nan_to_num(np.asarray(self.stages.influence))
        return scores.independent_parts(influence[None], self.stages.record.data)[0]

    @cached_property
    def _cov(self) -> np.ndarray:
        return self._on_parameters.T @ self._on_parameters

    @cached_property
    def _excess(self) -> np.ndarray:
        """What the jackknife adds to that covariance, where the units are few."""
        excess = self.stages.record.arrays.cov[0] - self._cov
        return np.where(np.isfinite(excess), excess, 0.0)

    @property
    def most_rows(self) -> int | None:
        """A limit on the rows of one call, where large clusters have too many couples."""
        data = self.stages.record.data
        couples = 0 if data.cluster is None else np.sum(np.bincount(data.cluster) ** 2)
        return int(_MOST_COUPLES**0.5) // 2 if couples > max(_MOST_COUPLES, 16 * data.n) else None

    def _terms(self, slope: Slope) -> tuple[list[_Term], np.ndarray]:
        """The influence with the coefficients held, and the slopes in them."""
        from scipy.sparse import csr_array

        data, own, s = self.stages.record.data, self.first, slope.stratum
        members, point = own.members, own.found.point
        time, risk = members.time[0, s], point.risk[0, s]
        jump, mean, gain, loss = (a[0, s] for a in point.baseline)
        times, place = np.unique(slope.t, return_inverse=True)
        passed_at, size = np.searchsorted(times, time), len(times) + 1

        def until_t(values: np.ndarray) -> np.ndarray:
            members_by_time = csr_array(
                (np.ones(len(time)), (passed_at, np.arange(len(time)))), (size, len(time))
            )
            return np.cumsum(members_by_time @ values, axis=0)[place]

        hazard = until_t(jump)
        factor = slope.size / np.where(hazard > 0, hazard, 1.0)
        through = (
            factor[:, None] * until_t(jump[:, None] * mean) + slope.size[:, None] * own.means[0, s]
        )
        pair = members.order[0, s] % data.n
        units = scores.units_of(data)
        unit = units.codes[0, pair]
        weight = units.weights[0, pair] * np.sqrt(units.copies[0, unit])
        expected = members.from_earlier(point.baseline.loss)[0, s]
        residual, shape = gain - risk * expected, (size, len(self._on_parameters))
        passed = csr_array((weight * residual, (passed_at, unit)), shape)
        # Those still at risk are counted from the latest time back.
        at_risk = csr_array((weight * risk, (size - 1 - passed_at, unit)), shape)
        terms = [
            _Term(passed, place, factor),
            _Term(at_risk, size - 2 - place, -factor * until_t(loss)),
        ]
        return terms, -through * own.spread[0]

    def stderr(self, jacobian: np.ndarray, slopes: list[Slope]) -> np.ndarray:
        """`jacobian` has each row's slopes in the free parameters, with the baselines held."""
        model = self.stages.record.model
        of_sides = np.array([model.roles[name].target in SIDES for name in model.free], bool)
        # The square of a tiny chance's slope would underflow.
        scale = np.abs(np.column_stack([jacobian, *(own.size for own in slopes)])).max(axis=1)
        scale = np.maximum(scale, 1e-300)
        jacobian, terms = jacobian / scale[:, None], []
        for slope in slopes:
            own, through = self._terms(slope._replace(size=slope.size / scale))
            jacobian[:, of_sides] += through
            terms += own
        variance = np.sum(jacobian @ self._cov * jacobian, axis=1)
        variance += np.maximum(np.sum(jacobian @ self._excess * jacobian, axis=1), 0.0)
        for steps, place, factor in terms:
            with_parameters = np.cumsum(steps @ self._on_parameters, axis=0)[place]
            variance += 2 * factor * np.sum(with_parameters * jacobian, axis=1)
        for a, b in combinations_with_replacement(terms, 2):
            variance += (1 if a is b else 2) * _sum_of_products(a, b)
        # Every row has a slight slope in each coefficient, through the baseline. A row rests on one
        # if it lies at least half way from the mean of that column to its furthest value.
        slight = np.zeros(jacobian.shape)
        sizes = np.abs([slope.size / scale for slope in slopes])
        slight[:, of_sides] = sizes.min(axis=0)[:, None] * self.first.spread[0] / 2
        unknown = (np.abs(jacobian) > slight) & np.isinf(self.stages.record.arrays.stderr[0])
        return np.where(unknown.any(axis=1), np.inf, scale * np.sqrt(np.maximum(variance, 0.0)))
