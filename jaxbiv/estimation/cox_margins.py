"""The first of two stages: Cox's model for a batch's members, and the clocks that it gives them."""

from typing import Literal, NamedTuple

import numpy as np

from jaxbiv.data import clusters, equal_times
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation import grouped_times, partial
from jaxbiv.estimation.batch import Batch
from jaxbiv.estimation.partial import Baseline, Maximum, Members
from jaxbiv.estimation.problem import Columns, placing
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES

Untied = Literal["left", "left but first", "step"]
# A step of less than this share of the baseline is a point to any law, but for the rounding error
# of a difference across it.
_NARROW = 1e-3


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


def _copies(members: Members, data: Pairs) -> np.ndarray:
    """How many individuals each member stands for: a count's worth, or for a survey's weight, one.

    A member of a cluster of m appears in m - 1 pairs, and those rows together are one individual.
    """
    if data.weights is None:
        return members.weight
    are_counts = ~clusters.are_survey_weights(data.weights)[:, None, None]
    if data.exchangeable:
        totals = members.at_same_time(members.counted)
        are_counts = (np.abs(totals - np.rint(totals)) < 1e-9).all(axis=(1, 2), keepdims=True)
    single = (members.weight > 0) * 1.0
    if data.exchangeable and data.cluster is not None:
        codes = np.broadcast_to(data.cluster, (len(single), data.n))
        rows = np.take_along_axis(
            clusters.totals(codes, np.ones((*codes.shape, 1)))[..., 0], codes, 1
        )
        single *= members.as_sorted(
            np.tile(2 / (np.sqrt(1 + 8 * rows) - 1), 2).reshape(single.shape)
        )
    return np.where(are_counts, members.weight, single)


class Positions(NamedTuple):
    """Where each member lies on the baseline, as shares of the step at its time."""

    lower: np.ndarray
    upper: np.ndarray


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
    #: The baseline that the copula sees, its value before each member's time, and its step there.
    curve: Baseline
    before: np.ndarray
    step: np.ndarray
    #: The members that the copula knows only to have come so far along that curve.
    censored: np.ndarray
    #: How many individuals each member stands for.
    copies: np.ndarray
    efron: bool

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, batch: Batch, data: Pairs, strata: int, efron: bool) -> "CoxMargins":
        """`data` are the batch's, with their clusters."""
        given, times = _columns(model, batch), batch.data
        shape = (times.shape[0], strata, 2 * data.n // strata)
        time, upper = (np.stack(times.bounds[end::2], axis=1).reshape(shape) for end in (0, 1))
        weight = np.tile(times.weights, 2).reshape(shape)
        columns, fixed = given.free.reshape(*shape, given.free.shape[3]), given.fixed.reshape(shape)
        share = weight / weight.sum(axis=2, keepdims=True)
        means, centre = share[:, :, None] @ columns, np.sum(share * fixed, axis=2, keepdims=True)
        # The columns are the largest arrays here, so they are scaled in place and not kept.
        columns -= means
        spread = np.abs(columns).max(axis=(1, 2), keepdims=True)
        # A column that varies by rounding alone becomes 0, and so singular.
        spread[spread <= 1e-13 * np.abs(means).max(axis=1, keepdims=True)] = np.inf
        columns /= spread
        members = Members.of(
            equal_times.joined(time), upper < np.inf, weight, columns, fixed - centre
        )
        del columns, given
        copies = _copies(members, data)
        members = members.with_efrons_ties(copies) if efron else members
        found, means = partial.maximum(members), means / spread
        centre = centre + (means @ found.b[:, None, :, None])[..., 0]
        influence = partial.influence(members, found)
        curve, ends = partial.product_limit(members, found.point)
        steps = members.from_earlier(curve.jump, own=False), members.at_same_time(curve.jump)
        censored = ~members.event | ends
        return cls(
            members,
            found,
            spread[:, 0, 0],
            means,
            centre,
            influence,
            curve,
            *steps,
            censored,
            copies,
            efron,
        )

    def by_side(self, values: np.ndarray) -> np.ndarray:
        """From the members to (replicates, sides, pairs, ...)."""
        count, strata, size = values.shape[:3]
        return self.members.as_given(values).reshape(
            count, 2, strata * size // 2, *values.shape[3:]
        )

    @property
    def on_coefficients(self) -> np.ndarray:
        """Each pair's influence on them."""
        return self.by_side(self.influence).sum(axis=1) / self.spread[:, None]

    def bias(self) -> tuple[np.ndarray, np.ndarray]:
        """That of the coefficients under coarse ties, and how much larger errors are without it."""
        scale = self.members.weight.sum(axis=(1, 2)) / self.copies.sum(axis=(1, 2))
        bias, inflation = grouped_times.bias(self.members, self.found, self.curve, scale)
        return bias / self.spread, inflation

    def effective(self, weights: np.ndarray) -> np.ndarray:
        """How many members have these weights: their sum for counts, or else Kish's number."""
        squares = np.sum(weights**2 / np.where(weights > 0, self.copies, 1.0), axis=(1, 2))
        return weights.sum(axis=(1, 2)) ** 2 / squares

    @property
    def fewest_steps(self) -> np.ndarray:
        """For each replicate, the number of steps in the baseline that has fewest."""
        is_new = np.diff(self.members.time, axis=2, prepend=np.inf) != 0
        return np.sum(is_new & (self.step > 0), axis=2).min(axis=1)

    def positions(self, untied: Untied) -> Positions:
        """`untied` says where an event lies that is alone at its time: at the baseline's left limit
        (but the first half way up its step), or anywhere in its step.

        Under Efron's ties, tied events lie anywhere in their step, and the censored beyond theirs.
        """
        event = self.members.event
        halved = (self.before == 0) & (untied == "left but first")
        lower = np.where(event, 0.5 * halved, self.efron)
        if self.members.tied is None and untied != "step":
            return Positions(lower, lower)
        spans = event & (untied == "step")
        if self.members.tied is not None:
            spans[self.members.tied.places] = True
        narrow = 0.5 * (self.step < _NARROW * self.before)
        return Positions(np.where(spans, narrow, lower), np.where(spans, 1 - narrow, lower))

    def baseline_at(self, position: np.ndarray) -> np.ndarray:
        return self.before + position * self.step

    @np.errstate(all="ignore")
    def on_baseline(self, slopes: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Each member's influence on the sum of `slopes` times the logs of the baseline there."""
        members, curve, level = self.members, self.curve, self.baseline_at(position)[..., None]
        relative = np.where(level > 0, slopes / level, 0.0)
        by_jump = members.from_later(relative, own=False)
        by_jump += members.at_same_time(relative * position[..., None])
        lost = members.from_earlier(curve.loss[..., None] * by_jump)
        direct = curve.gain[..., None] * by_jump - self.found.point.risk[..., None] * lost
        return direct - partial.times(
            self.influence, partial.total(curve.jump, curve.mean, by_jump)
        )

    def on_risks(self, slopes: np.ndarray) -> np.ndarray:
        """As `on_baseline`, for the members' linear predictors."""
        by_coefficient = (self.members.columns.swapaxes(2, 3) @ slopes).sum(axis=1)
        return partial.times(self.influence, by_coefficient)
