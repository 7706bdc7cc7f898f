"""Profile likelihood limits by Newton's method, for the limit and the other parameters together.

A limit is where a parameter is extreme on a contour of the likelihood (Venzon and Moolgavkar 1988).
Finding that point takes about as many turns as one fit.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation import newton, objective
from jaxbiv.estimation.batch import as_batch, pad
from jaxbiv.estimation.by_level import ByLevel
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.footprint import breadth
from jaxbiv.estimation.linalg import outer
from jaxbiv.estimation.objective import Point
from jaxbiv.estimation.problem import (
    Problem,
    base_parameters,
    free_values,
    metric,
    pose,
    rows_of,
    to_coordinates,
)
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.choice import TURNS
from jaxbiv.runtime.chunks import in_chunks
from jaxbiv.runtime.forward import with_fast_math
from jaxbiv.runtime.plan import Plan, padded_size, pass_work, power_below
from jaxbiv.runtime.programs import program

_MAX_TURNS = 60
# How much more a step minds its distance from the contour than its place along it.
_STIFFNESS = 400.0
# Scales the equations, and so the test of convergence. The last step then leaves an error of about
# a millionth of a standard error.
_SLACK = 0.01
# The share of the first step that is taken in the parameters. The rest goes straight on in the
# solver's coordinates, where the likelihood is nearer to quadratic.
_NUDGE = 1e-6


class Sought(NamedTuple):
    """The limits that one call looks for, each with an entry on the first axis."""

    replicate: Real
    column: Real
    #: The root deviance on the contour.
    cutoff: Real
    #: All the parameters, a little way from the estimates towards the limit.
    nudged: Real


def _parameter(coordinates: Coordinates, problem: Problem, z: Real, column: Real) -> Point:
    """Each lane's own parameter with its derivatives, up to an increasing function."""

    def chosen(p: Params, marks: list[Real]) -> Real:
        total = 0.0 * marks[0]
        for name, mark in zip(coordinates.base, marks, strict=False):
            parameter = coordinates.model.parameters[name]
            value = p[name] if parameter.closed_ends else parameter.link(p[name])
            total = total + jnp.where(mark > 0, value, 0.0)
        return total

    marks = 1.0 * (column[None] == np.arange(len(z))[:, None])
    count = len(coordinates.base)
    columns = [marks[i][:, None] for i in range(max(count, 1))]
    point = objective.of_parameters(coordinates, problem, z, chosen, columns)
    is_coefficient = (np.arange(len(z)) >= count)[:, None]
    return point._replace(gradient=point.gradient + jnp.where(is_coefficient, marks, 0.0))


def _equations(
    coordinates: Coordinates, z: Real, moved: Real, sought: Sought, drop: Point, parameter: Point
) -> Point:
    """A point whose Newton step is that of Lagrange's equations for the limit.

    `drop` is the log-likelihood less its maximum, and `moved` is z less the estimates. The search
    also ends once the parameter is on a closed bound, inside the contour.
    """
    is_sought = sought.column[None] == np.arange(len(z))[:, None]
    on_bound = (z == coordinates.lower[:, None]) | (z == coordinates.upper[:, None])
    along = jnp.where(on_bound & ~is_sought, 0.0, moved)
    multiplier = -jnp.sum(along * drop.gradient, 0) / jnp.sum(along * parameter.gradient, 0)
    root = jnp.sqrt(jnp.maximum(-2 * drop.value, 1e-6))
    inward = drop.gradient / root[None]
    gradient = drop.gradient + multiplier[None] * parameter.gradient
    gradient = gradient + _STIFFNESS * (root - sought.cutoff)[None] * inward
    hessian = drop.hessian + multiplier[None, None] * parameter.hessian - _STIFFNESS * outer(inward)
    closed = np.array(
        [[bool(p.closed_ends) and p.name not in coordinates.rises] for p in coordinates.working]
    )
    has_ended = jnp.any(is_sought & on_bound & closed & (moved != 0), 0) & (root < sought.cutoff)
    return Point(
        # Any step is taken, unless it ends far outside the contour and further than it began.
        -jnp.maximum(root, sought.cutoff + 0.5),
        jnp.where(has_ended[None], 0.0, _SLACK * gradient),
        jnp.where(has_ended[None, None], -np.eye(len(z))[..., None], _SLACK * hessian),
    )


@program("the profile's limits", 1)
def _solve(
    plan: Plan,
    model: Structure,
    data: Pairs,
    matrices: Matrices,
    estimates: Real,
    loglik: Real,
    sought: Sought,
    count: Real,
) -> Real:
    """The first `count` of the limits sought; NaN where the search fails."""
    coordinates, size = ByLevel(model), len(sought.column)
    posing = partial(pose, Coordinates(model))
    problem = with_fast_math(posing, data, matrices, native=plan.native).problem
    problem = problem._replace(frame=coordinates.at_events(problem.frame, data))
    no_table: Real = None
    per_limit = rows_of(problem._replace(table=no_table), sought.replicate)
    centre = to_coordinates(coordinates, problem, estimates.T)[:, sought.replicate]
    first = (to_coordinates(coordinates, per_limit, sought.nudged.T) - centre) / _NUDGE
    first = first / jnp.maximum(jnp.abs(first).max(axis=0, keepdims=True) / 3, 1.0)
    box = newton.Box(
        coordinates.lower, coordinates.upper, coordinates.limits(), coordinates.open_below()
    )
    # A start keeps clear of the bounds, where the data can be impossible.
    room = (0.8 * (end[:, None] - centre) for end in (box.lower, box.upper))
    start = centre + jnp.clip(first, *room)

    def evaluate(index: Real, z: Real) -> Point:
        wanted = rows_of(sought._replace(nudged=None), index)
        rows = rows_of(problem, wanted.replicate)
        point = objective.evaluate(coordinates, rows, z, plan=plan)
        drop = point._replace(value=point.value - loglik[wanted.replicate])
        parameter = _parameter(coordinates, rows, z, wanted.column)
        return _equations(coordinates, z, z - centre[:, index], wanted, drop, parameter)

    measure = metric(coordinates, problem)
    outcome = newton.ascend(
        evaluate,
        start,
        jnp.zeros(centre.shape, bool),
        box,
        width=plan.lanes(data.n, size),
        count=count,
        max_turns=_MAX_TURNS,
        metric=None if measure is None else measure[:, :, sought.replicate],
        scatters=plan.is_wide,
    )
    p = base_parameters(coordinates, per_limit, outcome.z)
    limits = free_values(coordinates, per_limit, outcome.z, p)[sought.column, np.arange(size)]
    return jnp.where(outcome.status == Status.CONVERGED.value, limits, jnp.nan)


def _nudged(record: Record, which: np.ndarray, column: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Towards Wald's limit at `reach` errors. The other parameters follow their regression."""
    arrays, tasks = record.arrays, np.arange(len(which))
    step = np.nan_to_num(arrays.correlation[which, column] * arrays.stderr[which])
    step[tasks, column] = np.where(
        step[tasks, column] > 0, step[tasks, column], 0.1 * arrays.unit[which, column]
    )
    return arrays.last[which] + _NUDGE * reach[:, None] * step


def limits_on_contour(record: Record, cutoffs: np.ndarray) -> np.ndarray:
    """The limits where the root deviance is `cutoffs`, of shape (2, replicates, parameters).

    A limit is NaN where its cutoff is, and where Newton's method does not settle on the right side
    of the estimate.
    """
    model, found = record.model, np.full(cutoffs.shape, np.nan)
    needed = np.flatnonzero(~np.isnan(cutoffs).all(axis=(0, 2)))
    rising = Coordinates(model).rising
    # Other coordinates than a spline's rises would let the search pass to a curve that falls.
    if not len(needed) or any(
        model.curve_names(k) and k not in rising for k in model.law.distinct_sides
    ):
        return found
    batch, most = as_batch(record.data, record.matrices), 2 * len(model.free)
    n = padded_size(record.data.n, batch=True)
    key = (_solve, jax.tree.structure((model.bare, batch.data)), n, record.single)
    work = TURNS * pass_work(n, int(np.sum(cutoffs > 0)), False)
    plan = Plan.choose().for_work(work, key)

    def search(rows: slice, chunk: int, device: jax.Device) -> np.ndarray:
        replicates, arrays = needed[rows], record.arrays
        place, end, column = np.nonzero(cutoffs[:, replicates].swapaxes(0, 1) > 0)
        which = replicates[place]
        cutoff = cutoffs[end, which, column]
        nudged = _nudged(record, which, column, (2 * end - 1) * cutoff)
        sought = Sought(*(_filled(a, chunk * most) for a in (place, column, cutoff, nudged)))
        part = pad(batch, replicates, chunk, n)
        maxima = (_filled(a[replicates], chunk) for a in (arrays.last, arrays.loglik))
        arguments = (model.bare, *part, *maxima, sought, np.int64(len(place)))
        values = jax.device_get(_solve(plan, *plan.placed(arguments, device)))
        limits = np.full((len(replicates), 2, most // 2), np.nan)
        limits[place, end, column] = values[: len(place)]
        return limits

    chunk = plan.chunk(n, len(needed), parts=breadth(model, n))
    chunk = 1 if record.single else max(chunk // power_below(most // 2), 1)
    found[:, needed] = in_chunks(search, len(needed), chunk, plan.workers()).swapaxes(0, 1)
    beyond = (found - record.values) * np.array([-1, 1])[:, None, None] > 0
    return np.where(beyond, found, np.nan)


def _filled(values: np.ndarray, size: int) -> np.ndarray:
    """With the first entry repeated up to this size."""
    return np.concatenate([values, np.repeat(values[:1], size - len(values), axis=0)])
