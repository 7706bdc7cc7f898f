"""The first of two stages: Cox's model for a batch's members, and the clocks that it gives them."""

from typing import NamedTuple

import numpy as np

from jaxbiv.estimation import partial
from jaxbiv.estimation.batch import Batch
from jaxbiv.estimation.partial import Maximum, Members
from jaxbiv.estimation.problem import Columns, placing
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES


def _columns(model: Model, batch: Batch) -> Columns:
    """Of the sides' free coefficients, with the axes (replicates, sides, pairs)."""
    count, n = batch.data.shape
    names = [name for name in model.free if model.roles[name].target in SIDES]
    found = Columns(np.zeros((count, 2, n, len(names))), np.zeros((count, 2, n)))
    for predictor in (own for own in model.acting if own.on_a_side):
        k, matrix = SIDES.index(predictor.target), batch.matrices[predictor.target]
        merge, positions, _ = placing(model, predictor)
        found.free[:, k][..., [names.index(model.free[i]) for i in positions]] = matrix @ merge
        found.fixed[:, k] = matrix @ [model.constants.get(c, 0.0) for c in predictor.coefficients]
    return found


class CoxMargins(NamedTuple):
    """Arrays with a value for each member are laid out as `members` are."""

    members: Members
    found: Maximum
    #: What each coefficient is multiplied by in `found`.
    spread: np.ndarray
    #: The centres of the columns, in the units of `members`, and that of the linear predictor.
    means: np.ndarray
    centre: np.ndarray
    #: On the coefficients in `found`.
    influence: np.ndarray
    #: The baseline that each member's clock takes, and whether that is half way up a jump.
    before: np.ndarray
    halved: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, batch: Batch, strata: int, halve: bool) -> "CoxMargins":
        """With `halve`, the first failure's clock does not show 0."""
        data, given = batch.data, _columns(model, batch)
        shape = (data.shape[0], strata, 2 * data.n // strata)
        time, upper = (np.stack(data.bounds[end::2], axis=1).reshape(shape) for end in (0, 1))
        weight = np.tile(data.weights, 2).reshape(shape)
        columns, fixed = given.free.reshape(*shape, given.free.shape[3]), given.fixed.reshape(shape)
        share = weight / weight.sum(axis=2, keepdims=True)
        means, centre = share[:, :, None] @ columns, np.sum(share * fixed, axis=2, keepdims=True)
        # The columns are the largest arrays here, so they are scaled in place and not kept.
        columns -= means
        spread = np.abs(columns).max(axis=(1, 2), keepdims=True)
        # A column that varies by rounding alone becomes 0, and so singular.
        spread[spread <= 1e-13 * np.abs(means).max(axis=1, keepdims=True)] = np.inf
        columns /= spread
        members = Members.of(time, upper < np.inf, weight, columns, fixed - centre)
        del columns, given
        found, means = partial.maximum(members), means / spread
        before = members.from_earlier(found.point.jump, own=False)
        halved = (before == 0) & members.event & halve
        before = np.where(halved, found.point.hazard / 2, before)
        centre = centre + (means @ found.b[:, None, :, None])[..., 0]
        influence = partial.influence(members, found)
        return cls(members, found, spread[:, 0, 0], means, centre, influence, before, halved)

    def by_side(self, values: np.ndarray) -> np.ndarray:
        """From the members to (replicates, sides, pairs, ...)."""
        count, strata, size = values.shape[:3]
        return self.members.as_given(values).reshape(
            count, 2, strata * size // 2, *values.shape[3:]
        )

    @property
    def tied_share(self) -> float:
        """The chance that two of a stratum's events are tied, in the first sample."""
        own, tied, couples = self.members, 0, 0
        for time, counted in zip(own.time[0], own.event[0] & (own.weight[0] > 0), strict=True):
            counts = np.unique(time[counted], return_counts=True)[1]
            tied, couples = tied + int(counts @ (counts - 1)), couples + counts.sum() ** 2
        return tied / max(couples, 1)

    @property
    def clocks(self) -> np.ndarray:
        return self.by_side(self.before * self.found.point.risk)

    @property
    def on_coefficients(self) -> np.ndarray:
        """Each pair's influence on them."""
        return self.by_side(self.influence).sum(axis=1) / self.spread[:, None]

    @np.errstate(all="ignore")
    def on_clocks(self, slopes: np.ndarray) -> np.ndarray:
        """Each pair's influence on the sum of `slopes` times the logs of the clocks."""
        own = self.members
        slopes = own.as_sorted(slopes.reshape(*self.before.shape, -1))
        relative = np.where(self.before[..., None] > 0, slopes / self.before[..., None], 0.0)
        half = relative * (0.5 * self.halved[..., None])
        values = own.from_later(relative - half, own=False) + own.from_later(half)
        direct = (own.columns.swapaxes(2, 3) @ slopes).sum(axis=1)
        found = partial.on_baseline(own, self.found.point, self.influence, values)
        return self.by_side(found + partial.times(self.influence, direct)).sum(axis=1)
