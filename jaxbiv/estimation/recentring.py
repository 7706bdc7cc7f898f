"""A second fit with the covariates measured from their means, where their zero is out of reach.

With calendar years, a parameter's value at the year 0 may be no float, while that at the mean year
is an ordinary one. A study never does this, since its true values are those at zero.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.record import Record
from jaxbiv.models import origins
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices, Predictor

T = TypeVar("T")
# On a link scale: from the first, a parameter near a bound such as 1 starts to lose its digits, and
# from the second, the squares of its slopes leave float64's range.
_FAR, _EXTREME = 12.0, 100.0
# One replicate must not change what a batch's parameters mean, unless zero is this many standard
# deviations from a covariate's mean.
_REMOTE = 30.0


def _reach(model: Model, predictor: Predictor) -> float:
    """How large the predictor may be for all pairs alike, in a fit that has converged."""
    if predictor.on_a_side:
        # A margin's own parameters are worked out in logs, and are right if they are floats at all.
        return _EXTREME if model.law.clock_rates else np.inf
    parameter = model.parameters[predictor.target]
    return _FAR if {abs(parameter.lower), abs(parameter.upper)} - {0, np.inf} else _EXTREME


def _is_out_of_reach(record: Record, predictor: Predictor) -> bool:
    model, x = record.model, record.matrices[predictor.target]
    p = model.fill(dict(zip(model.free, record.arrays.last.T, strict=True)))
    b = np.stack(np.broadcast_arrays(*(p[name] for name in predictor.coefficients)), axis=-1)
    with np.errstate(all="ignore"):
        sums = (x @ b[..., None])[..., 0]
        least = np.maximum(sums.min(axis=-1), -sums.max(axis=-1))
    limit = np.where(record.solution.converged, _reach(model, predictor), _FAR)
    if not np.any(least > limit):
        return False
    distances = origins.distances(model, predictor, record.matrices, record.data)
    return record.single or distances.max() > _REMOTE


def within_reach(found: T, record_of: Callable[[T], Record], refit: Callable[[Model], T]) -> T:
    """An estimator's result, or its `refit` from the means if a remote origin has harmed it."""
    # A failure in the margins can hide a remote origin in the dependence, until it is mended.
    for _ in range(2):
        record = record_of(found)
        far = [p.target for p in record.model.acting if _is_out_of_reach(record, p)]
        moved = far and origins.centred(record.model, record.matrices, record.data, far)[0]
        if not moved or moved == record.model:
            break
        again = refit(moved)
        before, after = (np.sum(own.solution.converged) for own in (record, record_of(again)))
        if after < max(before, 1):
            break
        found = again
    return found


def from_means_if_remote(model: Model, matrices: Matrices, data: Pairs) -> tuple[Model, Matrices]:
    """For fits whose intercepts are not reported, where the origin is no part of the model."""
    remote = [
        p.target
        for p in model.acting
        if origins.distances(model, p, matrices, data).max() > _REMOTE
        and model.effect not in model.margins[model.side_of(p) or 0].unabsorbed_effects
    ]
    return origins.centred(model, matrices, data, remote)
