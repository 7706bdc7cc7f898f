"""Maxima at which a formula puts some of the pairs on a closed bound of their parameter.

A formula acts on a link scale, where the bound lies at infinity. The solver follows such a group
until about 1e-6 of log-likelihood is left to gain, and stops. That point stands for the maximum:
its group is on the bound for every purpose, and unlike an infinite coefficient it keeps the other
groups' values. The covariance holds the group there.
"""

from typing import NamedTuple

import numpy as np
from jax import numpy as jnp

from jaxbiv.estimation import linalg, newton
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.problem import (
    Problem,
    base_parameters,
    by_target,
    free_values,
    linear_predictors,
    shifts_at,
    to_coordinates,
)
from jaxbiv.estimation.status import Status
from jaxbiv.parameters import Real

# A coordinate with less information than this, given those before it, is on its way to a bound.
_NO_INFORMATION = 1e-3
# From here on a link scale, a pair counts as near the end of the range.
_NEAR = 2.5
# The way to the bound may move all else by this share, in squares, of what it moves those pairs.
_LEAK = 1e-3
# A parameter is infinite on its link scale if that way moves it by more than this.
_MOVED = 0.05


class Edge(NamedTuple):
    """Arrays of the shape (coordinates, replicates)."""

    #: Enough coordinates to keep every such group where it is.
    held: Real
    #: The parameters whose values depend on how near the bound the solver went.
    infinite: Real


def _at_zero(coordinates: Coordinates, problem: Problem, z: Real) -> Real:
    """The coordinates, with those that describe the mean row taken to covariates of zero."""
    shifts = shifts_at(coordinates, problem.means, z)
    for name in sorted(coordinates.centred):
        z = z.at[coordinates.base.index(name)].add(-shifts[name][:, 0])
    return z


def _links(coordinates: Coordinates, problem: Problem, at_zero: Real) -> dict[str, Real]:
    """Each pair's value, on the link scale, of what a formula can take to a bound."""
    model, columns = coordinates.model, problem.table.columns
    predictors = by_target(coordinates, linear_predictors(coordinates, columns, at_zero))
    own = model.fill(
        {name: at_zero[i][:, None] for i, name in enumerate(coordinates.base)}
        | dict.fromkeys(coordinates.coefficients)
    )
    return {
        name: predictors[name]
        + (model.parameters[name].link(own[name]) if name in model.constants else own[name])
        for name in model.closed_targets
    }


def settled(
    coordinates: Coordinates, problem: Problem, outcome: newton.Outcome, frozen: Real, metric: Real
) -> tuple[newton.Outcome, Edge]:
    """Call converged each replicate whose only way up takes pairs on to a closed bound."""
    model, (z, point, status, _) = coordinates.model, outcome
    may_run = model.may_be_infinite[:, None]
    lower, upper = coordinates.lower[:, None], coordinates.upper[:, None]
    free = ~frozen & (z > lower) & (z < upper)
    pivots, decrement = linalg.eliminated(-point.hessian, point.gradient, free)
    held = free & may_run & (pivots < _NO_INFORMATION)
    inverse, definite = linalg.invert(-point.hessian, free & ~held)

    # The held coordinates move by unrelated amounts, so that no two cancel, and the rest follow.
    way = jnp.where(held, np.sqrt(np.pi + np.arange(len(z)))[:, None], 0.0)
    way = way + linalg.product(inverse, linalg.product(point.hessian, way))
    # A frozen parameter's coordinate is not in use, so it is worked out from the value.
    values = free_values(coordinates, problem, z, base_parameters(coordinates, problem, z))
    here = _at_zero(coordinates, problem, to_coordinates(coordinates, problem, values))
    change = _at_zero(coordinates, problem, z + way) - _at_zero(coordinates, problem, z)
    change = jnp.where(frozen, 0.0, change)
    before, after = (_links(coordinates, problem, at) for at in (here, here + change))
    share = problem.table.weight / problem.table.weight.sum(axis=1, keepdims=True)
    elsewhere = jnp.sum(jnp.where(may_run, 0.0, way) ** 2, axis=0)
    at_bounds = jnp.zeros_like(elsewhere)
    for name, link in before.items():
        parameter, squares = model.parameters[name], share * (after[name] - link) ** 2
        near = (link < -_NEAR) & (parameter.lower in parameter.closed_ends)
        near |= (link > _NEAR) & (parameter.upper in parameter.closed_ends)
        at_bounds += jnp.sum(jnp.where(near, squares, 0.0), axis=1)
        elsewhere += jnp.sum(jnp.where(near, 0.0, squares), axis=1)

    # On a link scale, curving down towards the bound means that the score points out of the range.
    good = definite & (pivots > 0).all(axis=0)
    good &= ~newton.is_flat(inverse, metric, z, coordinates.open_below()[:, None])
    good &= (decrement < 2e-6 + 1e-10 * jnp.abs(point.value)) & (elsewhere < _LEAK * at_bounds)
    late = good & (status != Status.CONVERGED.value)
    step = jnp.where(late[None], linalg.product(inverse, point.gradient), 0.0)
    # Where the score falls off exponentially, the whole decrement is still to gain.
    gain = jnp.where(late, decrement - 0.5 * jnp.sum(step * point.gradient, axis=0), 0.0)
    outcome = outcome._replace(
        z=jnp.where(late[None], jnp.clip(z + step, lower, upper), z),
        point=point._replace(value=point.value + gain),
        status=jnp.where(good, Status.CONVERGED.value, status),
    )
    return outcome, Edge(held & good[None], may_run & (jnp.abs(change) > _MOVED) & good[None])
