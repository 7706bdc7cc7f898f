"""The summed log-likelihood of many samples, with its gradient and Hessian in the coordinates.

Each row is differentiated in a few local variables only: the coordinates that are not coefficients,
each linear predictor, and each predictor's value at the mean row. The design matrices then carry
those derivatives to the coefficients, so the graph does not grow with the number of covariates.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.coordinates import Coordinates, Frame
from jaxbiv.estimation.starts import starting_point
from jaxbiv.estimation.status import Status
from jaxbiv.models.likelihood import Rows, invalid_rows, log_rows, prepare
from jaxbiv.models.structure import Triple
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime import forward, jets
from jaxbiv.runtime.plan import TILE
from jaxbiv.runtime.sums import row_sums


class Table(NamedTuple):
    """Everything with one entry per row. The second axis runs over rows."""

    rows: Rows
    weight: Real
    #: For each predictor: its scaled columns, and the part that fixed coefficients give.
    columns: dict[int, tuple[Real, Real]]


class Problem(NamedTuple):
    """Samples ready for the solver. Every array has a leading replicate axis."""

    table: Table
    frame: Frame
    #: For each predictor, the mean row of `Table.columns`.
    means: dict[int, tuple[Real, Real]]
    #: What each free coefficient is multiplied by to give its coordinate.
    spread: Real


class Point(NamedTuple):
    """A value with its derivatives. The last axis runs over replicates."""

    value: Real
    gradient: Real
    hessian: Real


def _positions(coordinates: Coordinates, k: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """A predictor's columns as a map onto its free coefficients, its fixed ones, and positions."""
    model, names = coordinates.model, coordinates.model.coefficients[k]
    leaders = [model.leaders[name] for name in names]
    used = [i for i, name in enumerate(model.free) if name in leaders]
    merge = np.array([[leader == model.free[i] for i in used] for leader in leaders], float)
    return merge, np.array([model.constants.get(name, 0.0) for name in names]), used


def _scaled_columns(
    coordinates: Coordinates, design: Triple, weight: Real
) -> tuple[Any, Any, Real]:
    share = weight / weight.sum(axis=1, keepdims=True)
    merged, means = {}, {}
    squares = jnp.zeros((len(weight), len(coordinates.model.free)))
    for k, matrix in enumerate(design):
        if matrix is not None:
            merge, constants, used = _positions(coordinates, k)
            merged[k] = (matrix @ merge, matrix @ constants)
            mean = jnp.einsum("rn,rnk->rk", share, merged[k][0])[:, None]
            means[k] = (mean, jnp.sum(share * merged[k][1], axis=1, keepdims=True))
            variance = jnp.einsum("rn,rnk->rk", share, (merged[k][0] - mean) ** 2)
            # A column that is constant on each side can still differ between the sides.
            size = jnp.where(variance > 1e-24 * mean[:, 0] ** 2, variance, mean[:, 0] ** 2)
            squares = squares.at[:, np.array(used, int)].max(size)
    spread = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))

    def scaled(parts: dict[int, tuple[Real, Real]]) -> dict[int, tuple[Real, Real]]:
        return {
            k: (free / spread[:, None, np.array(_positions(coordinates, k)[2], int)], fixed)
            for k, (free, fixed) in parts.items()
        }

    return scaled(merged), scaled(means), spread


def _predictors(coordinates: Coordinates, columns: dict[int, tuple[Real, Real]], z: Real) -> Any:
    return {
        k: jnp.einsum("rnk,kr->rn", free, z[np.array(_positions(coordinates, k)[2], int)]) + fixed
        for k, (free, fixed) in columns.items()
    }


def _triple(values: dict[int, Real]) -> Triple:
    return tuple(values.get(k) for k in range(3))


def _stacked(values: list[Real], replicates: int) -> Real:
    columns = [jnp.broadcast_to(value, (replicates, 1))[:, 0] for value in values]
    return jnp.stack(columns) if columns else jnp.zeros((0, replicates))


def pose(coordinates: Coordinates, data: Pairs, design: Triple) -> tuple[Problem, Real, Real]:
    """The problem, its starting coordinates, and a status where it cannot be solved (else -1)."""
    model, replicates = coordinates.model, data.shape[0]
    rows = prepare(model, data)
    weight = jnp.ones(data.shape) if data.weights is None else data.weights
    columns, means, spread = _scaled_columns(coordinates, design, weight)
    zeros = jnp.zeros((len(model.free), replicates))
    shifts = _triple(_predictors(coordinates, means, zeros))
    frame, base = starting_point(coordinates, data, rows, weight, shifts)
    z = _stacked(base + [0.0] * len(coordinates.coefficients), replicates)
    start = model.margins[0].origin
    informative = [
        data.upper1 < jnp.inf,
        data.upper2 < jnp.inf,
        data.lower1 > start,
        data.lower2 > start,
    ]
    bad, *counts = row_sums(
        jnp.where(invalid_rows(model, data), 1.0, 0.0),
        *(jnp.where(i, weight, 0.0) for i in informative),
    )
    empty = jnp.min(jnp.stack(counts), axis=0) == 0
    status = jnp.where(
        bad > 0, Status.INVALID_INPUT.value, jnp.where(empty, Status.NO_EVENTS.value, -1)
    )
    return Problem(Table(rows, weight, columns), frame, means, spread), z, status[:, 0]


def to_coordinates(coordinates: Coordinates, problem: Problem, p: Params) -> Real:
    """The coordinates of parameters given as arrays of shape (replicates, 1)."""
    count, replicates = len(coordinates.base), len(problem.spread)
    z = _stacked([0.0] * count + [p[name] for name in coordinates.coefficients], replicates)
    z = z * problem.spread.T
    shifts = _triple(_predictors(coordinates, problem.means, z))
    base = _stacked(coordinates.from_natural(p, shifts, problem.frame), replicates)
    return jnp.clip(z.at[:count].set(base), coordinates.lower[:, None], coordinates.upper[:, None])


def to_parameters(coordinates: Coordinates, problem: Problem, z: Real) -> dict[str, Real]:
    """Every parameter, as an array of shape (replicates, 1) or a constant."""
    count = len(coordinates.base)
    shifts = _triple(_predictors(coordinates, problem.means, z))
    own = coordinates.natural([z[i][:, None] for i in range(count)], shifts, problem.frame)
    for i, name in enumerate(coordinates.coefficients, count):
        own[name] = (z[i] / problem.spread[:, i])[:, None]
    return coordinates.model.fill(own)


def _propagate(
    coordinates: Coordinates,
    problem: Problem,
    z: Real,
    function: Any,
    moving: Any,
    data: Any,
    **options: Any,
) -> list[jets.Jet]:
    """Jets of `function(params, moving, data)` in the base coordinates, the shifts and `moving`."""
    base = [z[i][:, None] for i in range(len(coordinates.base))]
    variables = (base, _predictors(coordinates, problem.means, z), moving)
    leaves, structure = jax.tree.flatten((variables, problem.frame, data))
    count = len(jax.tree.leaves(variables))

    def flat(*values: Real) -> Any:
        (base, shifts, moving), frame, data = jax.tree.unflatten(structure, values)
        return function(coordinates.natural(base, _triple(shifts), frame), moving, data)

    seeds = [jets.variable(v, i) if i < count else jets.constant(v) for i, v in enumerate(leaves)]
    return forward.propagate(flat, seeds, **options)


def _embedding(coordinates: Coordinates, k: int) -> np.ndarray:
    return np.eye(len(coordinates.model.free))[_positions(coordinates, k)[2]]


def _carrier(coordinates: Coordinates, problem: Problem) -> Real:
    """The Jacobian of the base coordinates and the shifts: (variables, coordinates, replicates)."""
    identity = np.eye(len(coordinates.base), len(coordinates.model.free))[..., None]
    shifts = [
        (mean[:, 0] @ _embedding(coordinates, k)).T[None] for k, (mean, _) in problem.means.items()
    ]
    return jnp.concatenate([identity * jnp.ones((1, 1, len(problem.spread))), *shifts])


def _dense(jet: jets.Jet, count: int, reduce: Any) -> Point:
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


def parameter_derivatives(
    coordinates: Coordinates, problem: Problem, z: Real, multipliers: Real
) -> tuple[Real, Real]:
    """The Jacobian of the free parameters, and the sum of their Hessians times `multipliers`,
    each of which is first divided by its parameter's own slope.
    """
    size, replicates = z.shape
    count = len(coordinates.base) + len(problem.means)

    def free(p: Params, *_: Any) -> list[Real]:
        return [p[name] for name in coordinates.base]

    rows, bend = [], jnp.zeros((size, size, replicates))
    for i, jet in enumerate(_propagate(coordinates, problem, z, free, {}, None)):
        bounded = np.isfinite(coordinates.lower[i]) and jet.second
        point = _dense(
            jet if bounded else jet._replace(second={}), count, lambda t: _stacked(t, replicates)
        )
        point = _carried(point, coordinates, problem)
        rows.append(point.gradient)
        if bounded:
            bend = (
                bend
                + jnp.where(multipliers[i] == 0, 0.0, multipliers[i] / rows[i][i])[None, None]
                * point.hessian
            )
    rows += [np.eye(size)[i][:, None] / problem.spread.T for i in range(len(rows), size)]
    return jnp.stack(rows) if rows else bend, bend


def _tile(
    coordinates: Coordinates, problem: Problem, table: Table, z: Real, order: int, native: bool
) -> Point:
    def weighted(p: Params, predictors: dict[int, Real], data: tuple[Rows, Real]) -> Real:
        return data[1] * log_rows(coordinates.model, p, data[0], _triple(predictors))

    predictors = _predictors(coordinates, table.columns, z)
    (jet,) = _propagate(
        coordinates, problem, z, weighted, predictors, table[:2], order=order, native=native
    )
    count = len(coordinates.base) + len(problem.means)
    point = _dense(jet, count, lambda terms: jnp.stack(row_sums(*terms))[..., 0])
    value, gradient, hessian = _carried(point, coordinates, problem)
    groups = [
        (count + i, free, _embedding(coordinates, k))
        for i, (k, (free, _)) in enumerate(table.columns.items())
    ]

    def term(derivatives: dict[Any, Real], key: Any) -> Real:
        return jets.filled(derivatives.get(key, 0.0), table.weight)

    for i, columns, embedding in groups:
        gradient = gradient + jnp.einsum("rn,rnk,kp->pr", term(jet.first, i), columns, embedding)
        if order < 2:
            continue
        mixed = jnp.stack([term(jet.second, (c, i)) for c in range(count)], axis=1) @ columns
        half = jnp.einsum("rck,cpr,kq->pqr", mixed, _carrier(coordinates, problem), embedding)
        for j, others, placing in (group for group in groups if group[0] >= i):
            bent = term(jet.second, (i, j))[..., None] * (0.5 if i == j else 1.0) * columns
            block = jnp.einsum("rnk,rnl->rkl", bent, others)
            half = half + jnp.einsum("rkl,kp,lq->pqr", block, embedding, placing)
        hessian = hessian + half + half.swapaxes(0, 1)
    return Point(value, gradient, hessian)


def evaluate(
    coordinates: Coordinates, problem: Problem, z: Real, *, order: int = 2, native: bool = True
) -> Point:
    """The log-likelihood at `z`, of shape (coordinates, replicates). Order 1 skips the Hessian."""
    n = problem.table.weight.shape[1]
    if n <= TILE or n % TILE or native:
        return _tile(coordinates, problem, problem.table, z, order, native)

    def add(index: Real, total: Point) -> Point:
        table = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, index * TILE, TILE, 1), problem.table
        )
        return jax.tree.map(jnp.add, total, _tile(coordinates, problem, table, z, order, native))

    return lax.fori_loop(0, n // TILE, add, Point(0 * z[0], 0 * z, 0 * z[None] * z[:, None]))
