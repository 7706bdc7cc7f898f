"""Errors from independent units: the sandwich where they are many, and else the jackknife.

The jackknife's covariance is the sum of the outer products of the estimates' changes as each unit
is left out (Mancl and DeRouen 2001; MacKinnon, Nielsen and Webb 2023). It goes with Student's t
(Bell and McCaffrey 2002). It is centred on the estimate, and has no factor (G - 1)/G.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation import scores
from jaxbiv.estimation.batch import Batch, as_batch, pad
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.footprint import breadth
from jaxbiv.estimation.leverage import (
    MANY_UNITS,
    leverage,
    unidentified,
    with_fewer_for_dispersions,
)
from jaxbiv.estimation.problem import base_parameters, free_values, pose, to_coordinates
from jaxbiv.estimation.solver import Arrays
from jaxbiv.estimation.status import Status
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real
from jaxbiv.progress import waiting
from jaxbiv.runtime.chunks import in_chunks, padded
from jaxbiv.runtime.plan import Plan, padded_size, pass_work
from jaxbiv.runtime.programs import program

#: Estimates a batch of samples with no clusters, given where the samples they came from stand.
Refit = Callable[[Batch, np.ndarray], Arrays]
# Refits are made in blocks of this many numbers.
_BLOCK = 2**22
# A unit with this share of a parameter may be all that identifies it.
_DOMINANT = 0.4
_NOT_FITTED = (Status.NO_EVENTS, Status.INVALID_INPUT)


@program("the jackknife", 1)
def _tangents(plan: Plan, model: Structure, batch: Batch, estimates: Real, refits: Real) -> Real:
    coordinates = Coordinates(model)
    problem = pose(coordinates, *batch).problem
    z, moved = (to_coordinates(coordinates, problem, values.T) for values in (estimates, refits))

    def parameters(at: Real) -> Real:
        return free_values(coordinates, problem, at, base_parameters(coordinates, problem, at))

    return jax.jvp(parameters, (z,), (z - moved,))[1].T


def _changes(
    model: Structure, batch: Batch, estimates: np.ndarray, refits: np.ndarray
) -> np.ndarray:
    """The estimates less their refits, measured in the solver's coordinates and mapped linearly.

    A plain difference would make the errors depend on the unit of time and the covariates' origin.
    """
    count, n = len(estimates), padded_size(batch.data.n, True)
    key = (_tangents, jax.tree.structure((model.bare, batch.data)), n)
    plan = Plan.choose().for_work(pass_work(n, count, False), key)

    def work(rows: slice, chunk: int, device: jax.Device) -> Real:
        values = [padded(a[rows], chunk, a.shape[1]) for a in (estimates, refits)]
        part = pad(batch, rows, chunk, n)
        return _tangents(plan, *plan.placed((model.bare, part, *values), device))

    return in_chunks(work, count, plan.chunk(n, count, parts=breadth(model, n)), plan.workers())


def _left_out(largest: np.ndarray) -> np.ndarray:
    """The units to refit without: those with most leverage. Equal ones are treated alike."""
    if largest.shape[1] <= MANY_UNITS:
        return largest > 0
    next_largest = np.partition(largest, -MANY_UNITS - 1, axis=1)[:, -MANY_UNITS - 1, None]
    return largest > np.minimum(next_largest * (1 + 1e-6), _DOMINANT)


@waiting("Working out the errors")
def with_errors(
    model: Structure,
    data: Pairs,
    matrices: Matrices,
    arrays: Arrays,
    influence: np.ndarray,
    refit: Refit,
    wanted: Real = True,
) -> Arrays:
    """`arrays` with the errors of the `wanted` replicates, and their degrees of freedom.

    `influence` is each pair's first-order effect on the estimates for a unit of its weight, as
    (replicates, pairs, parameters). It is NaN for a parameter that is held.

    A parameter that the other units cannot identify rests on one unit, whose spread nothing
    measures: its error is infinite. A refit that runs off counts where it stopped.
    """
    batch, held = as_batch(data, matrices), np.isnan(influence).all(axis=1)
    units = scores.units_of(data)
    terms = units.totals(np.where(units.weights[..., None] > 0, influence, 0.0))
    few, df, largest = leverage(model, batch, units, held & ~arrays.on_bound)
    few = few & wanted & (arrays.status == Status.CONVERGED)
    df = with_fewer_for_dispersions(model, data, model.free, df) if few.any() else df
    refitted = _left_out(largest) & few[:, None]
    # The other units have little leverage, so one step reaches their refits.
    terms /= 1 - np.where(few[:, None] & ~refitted, largest, 0.0)[..., None]
    replicates, omitted = np.nonzero(refitted)
    infinite = np.zeros(held.shape, bool)
    size = max(_BLOCK // (data.n * breadth(model, data.n)), 1)
    for first in range(0, len(replicates), size):
        r, g = replicates[first : first + size], omitted[first : first + size]
        whole = jax.tree.map(lambda a, r=r: a[r], batch)
        weights = whole.data.weights - units.weights[r] * (units.codes[r] == g[:, None])
        found = refit(whole._replace(data=whole.data.with_weights(weights)), r)
        lost = unidentified(model, whole, weights, held[r])
        changes = _changes(model, whole, arrays.last[r], found.last)
        failed = np.isin(found.status, _NOT_FITTED) | lost.any(axis=1)
        failed |= ~np.isfinite(changes).all(axis=1)
        # A bound cuts a change short, which would leave an estimate near it with no error.
        cut = (found.on_bound | arrays.on_bound[r]) & (abs(changes) < abs(terms[r, g]))
        terms[r, g] = np.where(failed[:, None] | cut | held[r], terms[r, g], changes)
        np.logical_or.at(infinite, r, lost)
    found = arrays.with_cov(terms.swapaxes(1, 2) @ (terms * units.copies[..., None]))
    errors = np.where(infinite, np.inf, found.stderr)
    others = np.reshape(np.logical_not(wanted), (-1, 1))
    if others.any():
        errors = np.where(others, arrays.stderr, errors)
        found = found._replace(
            correlation=np.where(others[..., None], arrays.correlation, found.correlation)
        )
    return found._replace(stderr=errors, df=np.where(few[:, None], df, np.inf))
