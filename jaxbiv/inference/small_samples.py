"""When a sample is too small for Wald's limits, and the likelihood ratio's cutoff there."""

import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxbiv.data.deferred import deferred
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.record import Record
from jaxbiv.inference.wald import normal_cutoff
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES
from jaxbiv.parameters import Real
from jaxbiv.runtime.plan import Plan
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.tracing import arrays_for

#: Wald's limits need so many events on each side, and in each level of a factor.
SIDE_EVENTS, LEVEL_EVENTS = 45, 10
#: So many pairs are enough for any number of parameters.
AMPLE_PAIRS = 180
# Profiles cost the fourth power of the number of parameters. Beyond this many, a level with few
# events would keep the table of a large sample waiting for minutes.
_MOST_PARAMETERS = 60


def _bounded(data: Pairs, origin: float) -> Real:
    """Each pair's weight where its time has an upper bound, and where it has a lower one.

    The shape is (those two, sides, replicates, pairs).
    """
    xp = arrays_for(data)
    bounded = [
        [data.upper1 < np.inf, data.upper2 < np.inf],
        [data.lower1 > origin, data.lower2 > origin],
    ]
    found = xp.asarray(bounded).reshape(2, 2, -1, data.n)
    return found if data.weights is None else xp.where(found, data.weights, 0.0)


def _count(bounded: Real) -> Real:
    """Events are the times with an upper bound, or under left censoring those with a lower one."""
    return bounded.sum(axis=-1).min(axis=0)


@program("the counts of events", 2)
def _events_on_device(plan: Plan, origin: float, data: Pairs) -> Real:
    return _count(_bounded(data, origin))[..., None]


def _events(record: Record) -> np.ndarray:
    """As (sides, replicates). A study's samples are counted where they were drawn."""
    origin = record.model.margins[0].origin
    if drawn := deferred(record.data):
        count = partial(_events_on_device, Plan.choose(), origin)
        if (found := drawn.joined(lambda part: count(part.pairs))) is not None:
            return found[..., 0]
    return _count(_bounded(record.data.unclustered, origin))


def _sizes(record: Record, events: np.ndarray) -> np.ndarray:
    """The size of a complete sample that is as far from the limit as each side is.

    Censored units count for less. After r failures of very many, a Weibull shape's estimate has
    the law of a normal variance's from 2 r observations, and it is less biased if r is random.
    """
    data = record.data
    pairs = data.n if data.weights is None else np.sum(data.weights, axis=-1)
    return np.minimum(pairs, 3 * events)


def _sides_of(model: Model, name: str) -> set[int]:
    """The sides whose margins a free parameter acts on. The dependence acts on neither."""
    tied, sides = set(model.tied_to(name)), set[int]()
    targets = [p.target for p in model.acting if tied & set(p.coefficients)] or tied
    for target in targets:
        sides.update([SIDES.index(target)] if target in SIDES else model.roles[target].sides)
    return sides


def parameters_per_side(model: Model) -> float:
    """How many free parameters the side with more of them has. One of both sides counts half."""
    sides = [_sides_of(model, name) for name in model.free]
    return max(sum(1 / len(of) for of in sides if k in of) for k in (0, 1))


def enough_pairs(model: Model) -> float:
    """The size from which Wald's limits hold their level.

    With k parameters in a normal regression, the mean square of Wald's statistic for the log of
    the variance is about 1 + k (k + 2) / (2 n). Up to 1.1, a 95% interval covers 93.8%.
    """
    k = parameters_per_side(model)
    return min(5 * k * (k + 2), AMPLE_PAIRS)


def _terms(record: Record) -> Iterator[tuple[list[int], np.ndarray]]:
    """For each term of each formula: the sides that it acts on, and its columns."""
    model = record.model
    for predictor in model.acting:
        terms = np.array([re.sub(r"\[.*\]", "", column) for column in predictor.columns])
        free = np.array([model.leaders[name] in model.free for name in predictor.coefficients])
        for term in set(terms[free]):
            here = free & (terms == term)
            leader = model.leaders[predictor.coefficients[np.argmax(here)]]
            sides = sorted(_sides_of(model, leader)) or [0, 1]
            yield sides, np.asarray(record.matrices[predictor.target])[..., here]


def _has_small_level(record: Record) -> np.ndarray:
    """Whether a factor has a level with few events. A term is a factor if its rows take at most
    one value more than it has columns.
    """
    data, found = record.data, np.zeros(len(record.values), bool)
    if not record.model.acting or len(record.model.free) > _MOST_PARAMETERS:
        return found
    bounded = _bounded(data.unclustered, record.model.margins[0].origin)
    counted = np.broadcast_to(1 if data.weights is None else data.weights, bounded.shape[2:]) > 0
    for sides, columns in _terms(record):
        width = columns.shape[-1]
        codes = np.broadcast_to((columns / (np.pi + np.arange(width))).sum(axis=-1), counted.shape)
        left, levels = counted, []
        for _ in range(width + 1):
            first = np.take_along_axis(codes, left.argmax(axis=1)[:, None], 1)
            levels.append(left & (codes == first))
            left = left & ~levels[-1]
        if (is_factor := ~left.any(axis=1)).any():
            pooled = bounded[:, sides].sum(axis=1)
            for level in levels:
                found |= is_factor & level.any(axis=1) & (_count(pooled * level) < LEVEL_EVENTS)
    return found


def needs_profile(record: Record) -> np.ndarray:
    """For each replicate, whether it has too few pairs or events for Wald's limits.

    It is false where no profile applies: for a failed fit, a sandwich, or another estimator.
    """
    possible = record.solution.converged & ~record.is_sandwich & record.is_maximum
    if not possible.any():
        return possible
    events = _events(record)
    few = (events < SIDE_EVENTS) | (_sizes(record, events) < enough_pairs(record.model))
    return possible & (few.any(axis=0) | _has_small_level(record))


def bartlett_factors(record: Record, names: Sequence[str]) -> np.ndarray:
    """What the deviance is divided by, as (replicates, names); 1 where the sample is large.

    These are Bartlett's (1937) factors of a normal regression with k parameters, to first order.
    A margin's parameter takes the variance's, 1 + k^2 / (2 (n - k)), and the law's count themselves
    in k. A coefficient takes 1 + 2 k / (n - k): dependence ties it to both sides' parameters.
    """
    model, small = record.model, needs_profile(record)
    factors = np.ones((len(small), len(names)))
    if not small.any():
        return factors
    sizes, k = _sizes(record, _events(record))[:, small], parameters_per_side(model)
    for place, name in enumerate(names):
        sides = sorted(_sides_of(model, name))
        size = sizes[sides].max(axis=0) if sides else sizes.min(axis=0)
        kind = model.roles[name].kind
        count = k + 1 if kind == "law" else k
        excess = 2 * count if kind == "coefficient" else count**2 / 2
        factors[small, place] += excess / np.maximum(size - count, size / 2)
    return factors


def likelihood_cutoff(record: Record, tail: float, names: Sequence[str]) -> np.ndarray:
    """Each replicate's cutoff for the root deviance of a function of these free parameters."""
    factors = bartlett_factors(record, names)
    return normal_cutoff(tail) * np.sqrt(factors.max(axis=1, initial=1.0))
