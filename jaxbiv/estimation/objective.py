"""The summed log-likelihood of many samples, with its gradient and Hessian in the coordinates.

Each row is differentiated in a few local variables only: the coordinates that are not coefficients,
each predictor's value at the mean row, and each linear predictor. The design matrices then carry
those derivatives to the coefficients, so the graph does not grow with the number of covariates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.problem import (
    Placing,
    Problem,
    Table,
    by_target,
    linear_predictors,
    placing,
    stacked,
)
from jaxbiv.models.likelihood import Rows, log_rows
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime import forward, jets
from jaxbiv.runtime.plan import TILE, Plan
from jaxbiv.runtime.sums import row_sums, separate_row_sums


class Point(NamedTuple):
    """A value with its derivatives. The last axis runs over replicates."""

    value: Real
    gradient: Real
    hessian: Real


def _propagate(
    coordinates: Coordinates,
    problem: Problem,
    z: Real,
    function: Callable[[Params, list[Real], Any], Real],
    moving: list[Real],
    data: object,
    order: int = 2,
    native: bool = True,
) -> list[jets.Jet]:
    """Jets of `function(params, moving, data)` in the base coordinates, the shifts and `moving`."""
    base = [z[i][:, None] for i in range(len(coordinates.base))]
    variables = (base, linear_predictors(coordinates, problem.means, z), moving)
    leaves, structure = jax.tree.flatten((variables, problem.frame, data))
    count = len(jax.tree.leaves(variables))

    def flat(*values: Real) -> Real:
        (base, shifts, moving), frame, data = jax.tree.unflatten(structure, values)
        return function(
            coordinates.natural(base, by_target(coordinates, shifts), frame), moving, data
        )

    seeds = [jets.variable(v, i) if i < count else jets.constant(v) for i, v in enumerate(leaves)]
    return forward.propagate(flat, seeds, order=order, native=native)


def _placings(coordinates: Coordinates) -> list[Placing]:
    return [placing(coordinates.model, own) for own in coordinates.model.acting]


def _carrier(coordinates: Coordinates, problem: Problem) -> Real:
    """The Jacobian of the base coordinates and the shifts: (variables, coordinates, replicates)."""
    identity = np.eye(len(coordinates.base), len(coordinates.model.free))[..., None]
    shifts = [
        own.embedded(mean.free[:, 0].T, 0)[None]
        for mean, own in zip(problem.means, _placings(coordinates), strict=True)
    ]
    return jnp.concatenate([identity * jnp.ones((1, 1, len(problem.spread))), *shifts])


def _dense(jet: jets.Jet, count: int, reduce: Callable[[list[Real]], Real]) -> Point:
    """A jet's derivatives in its first `count` variables, as arrays."""
    first = [i for i in jet.first if i < count]
    second = [pair for pair in jet.second if pair[1] < count]
    terms = reduce([jet.value, *(jet.first[i] for i in first), *(jet.second[k] for k in second)])
    terms = jnp.concatenate([terms, jnp.zeros_like(terms[:1])])
    gradient, hessian = np.full(count, len(terms) - 1), np.full((count, count), len(terms) - 1)
    gradient[first] = 1 + np.arange(len(first))
    for place, (i, j) in enumerate(second, 1 + len(first)):
        hessian[i, j] = hessian[j, i] = place
    return Point(terms[0], terms[gradient], terms[hessian])


def _carried(point: Point, coordinates: Coordinates, problem: Problem) -> Point:
    if not problem.means:
        return point
    carrier = _carrier(coordinates, problem)
    gradient = jnp.einsum("cr,cpr->pr", point.gradient, carrier)
    return Point(
        point.value, gradient, jnp.einsum("cdr,cpr,dqr->pqr", point.hessian, carrier, carrier)
    )


def of_parameters(
    coordinates: Coordinates,
    problem: Problem,
    z: Real,
    function: Callable[[Params, Any], Real],
    data: object,
) -> Point:
    """`function(p, data)` with its derivatives, where p lacks the coefficients."""
    (jet,) = _propagate(coordinates, problem, z, lambda p, _, own: function(p, own), [], data)
    count = len(coordinates.base) + len(problem.means)
    point = _dense(jet, count, lambda terms: stacked(terms, z.shape[1]))
    return _carried(point, coordinates, problem)


def parameter_derivatives(
    coordinates: Coordinates, problem: Problem, z: Real, multipliers: Real
) -> tuple[Real, Real]:
    """The Jacobian of the free parameters, and the sum of their Hessians times `multipliers`,
    each of which is first divided by its parameter's own slope.
    """
    size, replicates = z.shape
    count = len(coordinates.base) + len(problem.means)

    def free(p: Params, *_: object) -> list[Real]:
        return [p[name] for name in coordinates.base]

    rows, bend = [], jnp.zeros((size, size, replicates))
    for i, jet in enumerate(_propagate(coordinates, problem, z, free, [], None)):
        own = coordinates.base[i] not in coordinates.rises
        bounded = own and np.isfinite(coordinates.lower[i]) and jet.second
        point = _dense(
            jet if bounded else jet._replace(second={}), count, lambda t: stacked(t, replicates)
        )
        point = _carried(point, coordinates, problem)
        rows.append(point.gradient[None])
        if bounded:
            bend = (
                bend
                + jnp.where(multipliers[i] == 0, 0.0, multipliers[i] / point.gradient[i])[
                    None, None
                ]
                * point.hessian
            )
    if coordinates.coefficients:
        rows.append(
            jnp.where(
                np.eye(size, dtype=bool)[len(rows) :, :, None], 1 / problem.spread.T[None], 0.0
            )
        )
    return jnp.concatenate(rows) if rows else bend, bend


def _tile(
    coordinates: Coordinates, problem: Problem, table: Table, z: Real, order: int, plan: Plan
) -> Point:
    def weighted(p: Params, predictors: list[Real], data: tuple[Rows, Real]) -> Real:
        rows, weight = data
        local = coordinates.model.shifted(p, by_target(coordinates, predictors))
        value = weight * log_rows(coordinates.model.form, local, rows)
        # The solver may pass through a spline that falls, but a sampler may not.
        valid = coordinates.model.is_monotone(local.p) if coordinates.interior else True
        return value if valid is True else jnp.where(valid, value, -jnp.inf)

    predictors = linear_predictors(coordinates, table.columns, z)
    (jet,) = _propagate(
        coordinates,
        problem,
        z,
        weighted,
        predictors,
        (table.rows, table.weight),
        order,
        plan.native,
    )
    count = len(coordinates.base) + len(problem.means)
    # With intervals the terms share so much work that separate sums would spill far more than one.
    has_intervals = any(side.far is not None for side in table.rows.sides)
    sums = separate_row_sums if plan.is_wide and not has_intervals else row_sums
    point = _dense(jet, count, lambda terms: jnp.stack(sums(*terms))[..., 0])
    value, gradient, hessian = _carried(point, coordinates, problem)
    groups = [
        (count + i, table.columns[i].free, own) for i, own in enumerate(_placings(coordinates))
    ]

    def term(derivatives: dict[Any, Real], key: Any) -> Real:
        return jets.filled(derivatives.get(key, 0.0), table.weight)

    for i, columns, own in groups:
        gradient = gradient + own.embedded(jnp.einsum("rn,rnk->kr", term(jet.first, i), columns), 0)
        if order < 2:
            continue
        mixed = jnp.stack([term(jet.second, (c, i)) for c in range(count)], axis=1) @ columns
        half = jnp.einsum("rck,cpr->kpr", mixed, _carrier(coordinates, problem))
        for j, others, other in groups[i - count :]:
            bent = term(jet.second, (i, j))[..., None] * (0.5 if i == j else 1.0) * columns
            half = half + other.embedded(jnp.einsum("rnk,rnl->klr", bent, others), 1)
        half = own.embedded(half, 0)
        hessian = hessian + half + half.swapaxes(0, 1)
    return Point(value, gradient, hessian)


def evaluate(
    coordinates: Coordinates, problem: Problem, z: Real, *, plan: Plan, order: int = 2
) -> Point:
    """The log-likelihood at `z`, of shape (coordinates, replicates). Order 1 skips the Hessian."""
    n = problem.table.weight.shape[1]
    if n <= TILE or n % TILE or plan.is_wide:
        return _tile(coordinates, problem, problem.table, z, order, plan)

    def add(index: Real, total: Point) -> Point:
        table = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, index * TILE, TILE, 1), problem.table
        )
        return jax.tree.map(jnp.add, total, _tile(coordinates, problem, table, z, order, plan))

    return lax.fori_loop(0, n // TILE, add, Point(0 * z[0], 0 * z, 0 * z[None] * z[:, None]))
