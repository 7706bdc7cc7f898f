"""Samples made ready for the solver, and the map between its coordinates and the parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.coordinates import Coordinates, Frame, Shifts
from jaxbiv.estimation.starts import starting_point
from jaxbiv.estimation.status import Status
from jaxbiv.models.likelihood import Rows, invalid_rows, prepare
from jaxbiv.models.predictors import Matrices, Predictor
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.sums import row_sums
from jaxbiv.runtime.tracing import arrays_for


class Columns(NamedTuple):
    """One predictor's design matrix, as the solver sees it."""

    #: A scaled column for each free coefficient.
    free: Real
    #: The part of the predictor that fixed coefficients give.
    fixed: Real


class Table(NamedTuple):
    """Everything with one entry per row. The second axis runs over rows."""

    rows: Rows
    weight: Real
    #: In the order of `model.acting`.
    columns: list[Columns]


class Problem(NamedTuple):
    """Samples ready for the solver. Every array has a leading replicate axis."""

    table: Table
    frame: Frame
    #: The mean row of each of `Table.columns`.
    means: list[Columns]
    #: What each free coefficient is multiplied by to give its coordinate.
    spread: Real


class Posed(NamedTuple):
    problem: Problem
    #: The starting coordinates.
    z: Real
    #: Each replicate's status where it cannot be solved, and otherwise -1.
    refused: Real


class Placing(NamedTuple):
    """How a predictor's columns map onto the coefficients."""

    #: Adds up the columns whose coefficients are one free parameter.
    merge: np.ndarray
    #: Where its free coefficients stand in `model.free`.
    positions: np.ndarray
    #: How many free parameters the model has.
    size: int

    def embedded(self, values: Real, axis: int) -> Real:
        """With that axis over all free parameters, and zeros for those of other predictors."""
        shape = (*values.shape[:axis], self.size, *values.shape[axis + 1 :])
        total, breaks = jnp.zeros(shape), np.flatnonzero(np.diff(self.positions) > 1) + 1
        for run in filter(len, np.split(np.arange(len(self.positions)), breaks)):
            first, last = self.positions[run[[0, -1]]].tolist()
            padding = [(0, 0, 0)] * values.ndim
            padding[axis] = (first, self.size - 1 - last, 0)
            part = lax.slice_in_dim(values, int(run[0]), int(run[-1]) + 1, axis=axis)
            total = total + lax.pad(part, np.float64(0), padding)
        return total


def placing(model: Structure, predictor: Predictor) -> Placing:
    leaders = np.array([model.leaders[name] for name in predictor.coefficients])
    positions = np.flatnonzero(np.isin(model.free, leaders))
    merge = 1.0 * (leaders[:, None] == np.array(model.free)[positions])
    return Placing(merge, positions, len(model.free))


def on_coefficients(model: Structure, predictor: Predictor, matrix: Real) -> Columns:
    """A design matrix with a column for each of the model's free coefficients, unscaled."""
    leaders = np.array([model.leaders[name] for name in predictor.coefficients])
    free = np.array([name for name in model.free if name not in model.declared], str)
    constants = [model.constants.get(name, 0.0) for name in predictor.coefficients]
    return Columns(
        matrix @ (1.0 * (leaders[:, None] == free)),
        matrix @ arrays_for(constants).asarray(constants),
    )


def _scaled_columns(
    model: Structure, matrices: Matrices, weight: Real
) -> tuple[list[Columns], list[Columns], Real]:
    """The fields `columns`, `means` and `spread`."""
    share = weight / weight.sum(axis=1, keepdims=True)
    placings = [placing(model, predictor) for predictor in model.acting]
    merged, means = [], []
    squares = jnp.zeros((len(weight), len(model.free)))
    for predictor, own in zip(model.acting, placings, strict=True):
        matrix = matrices[predictor.target]
        constants = [model.constants.get(name, 0.0) for name in predictor.coefficients]
        free, fixed = matrix @ own.merge, matrix @ arrays_for(constants).asarray(constants)
        mean = jnp.einsum("rn,rnk->rk", share, free)
        merged.append(Columns(free, fixed))
        means.append(Columns(mean[:, None], jnp.sum(share * fixed, axis=1, keepdims=True)))
        variance = jnp.einsum("rn,rnk->rk", share, (free - mean[:, None]) ** 2)
        # A column that is constant on each side can still differ between the sides.
        size = jnp.where(variance > 1e-24 * mean**2, variance, mean**2)
        squares = squares.at[:, own.positions].max(size)
    spread = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))

    def scaled(parts: list[Columns]) -> list[Columns]:
        return [
            Columns(part.free / spread[:, None, own.positions], part.fixed)
            for part, own in zip(parts, placings, strict=True)
        ]

    return scaled(merged), scaled(means), spread


def linear_predictors(coordinates: Coordinates, columns: list[Columns], z: Real) -> list[Real]:
    model = coordinates.model
    return [
        jnp.einsum("rnk,kr->rn", own.free, z[placing(model, predictor).positions]) + own.fixed
        for predictor, own in zip(model.acting, columns, strict=True)
    ]


def by_target(coordinates: Coordinates, values: list[Real]) -> Shifts:
    return dict(zip(coordinates.targets, values, strict=True))


def shifts_at(coordinates: Coordinates, means: list[Columns], z: Real) -> Shifts:
    return by_target(coordinates, linear_predictors(coordinates, means, z))


def stacked(values: list[Real], replicates: int) -> Real:
    columns = [jnp.broadcast_to(value, (replicates, 1))[:, 0] for value in values]
    return jnp.stack(columns) if columns else jnp.zeros((0, replicates))


def pose(coordinates: Coordinates, data: Pairs, matrices: Matrices) -> Posed:
    model, replicates = coordinates.model, data.shape[0]
    rows = prepare(model, data)
    weight = jnp.ones(data.shape) if data.weights is None else data.weights
    columns, means, spread = _scaled_columns(model, matrices, weight)
    zeros = jnp.zeros((len(model.free), replicates))
    shifts = shifts_at(coordinates, means, zeros)
    frame, base = starting_point(coordinates, data, rows, weight, shifts)
    z = jnp.concatenate([stacked(base, replicates), zeros[len(base) :]])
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
    return Posed(Problem(Table(rows, weight, columns), frame, means, spread), z, status[:, 0])


def to_coordinates(coordinates: Coordinates, problem: Problem, values: Real) -> Real:
    """The coordinates of the free parameters' values. Both have replicates on the last axis."""
    count, replicates = len(coordinates.base), len(problem.spread)
    own = {name: values[i][:, None] for i, name in enumerate(coordinates.base)}
    p = coordinates.model.fill(own | dict.fromkeys(coordinates.coefficients))
    z = values * problem.spread.T
    shifts = shifts_at(coordinates, problem.means, z)
    base = stacked(coordinates.from_natural(p, shifts, problem.frame), replicates)
    return jnp.clip(z.at[:count].set(base), coordinates.lower[:, None], coordinates.upper[:, None])


def base_parameters(coordinates: Coordinates, problem: Problem, z: Real) -> dict[str, Real]:
    """Every parameter but the coefficients, as an array of shape (replicates, 1) or a constant."""
    base = [z[i][:, None] for i in range(len(coordinates.base))]
    return coordinates.natural(base, shifts_at(coordinates, problem.means, z), problem.frame)


def free_values(coordinates: Coordinates, problem: Problem, z: Real, p: Params) -> Real:
    """The free parameters, laid out as z. `p` is from `base_parameters`.

    The coefficients stay in one array, so that a program does not grow with their number.
    """
    base = stacked([p[name] for name in coordinates.base], len(problem.spread))
    return jnp.concatenate([base, (z / problem.spread.T)[len(base) :]])


def to_parameters(coordinates: Coordinates, problem: Problem, z: Real) -> dict[str, Real]:
    """As `base_parameters`, with the coefficients."""
    own = base_parameters(coordinates, problem, z)
    for i, name in enumerate(coordinates.coefficients, len(coordinates.base)):
        own[name] = (z[i] / problem.spread[:, i])[:, None]
    return coordinates.model.fill(own)


def metric(coordinates: Coordinates, problem: Problem) -> Real:
    """What the coefficients do together: the covariance of their columns, or of a spline's basis.

    Measured by this, a step or a standard error is the same in every basis. The shape is
    (coordinates, coordinates, replicates), with zeros for the coordinates that stand alone.
    """
    model, blocks = coordinates.model, []
    share = problem.table.weight
    for k in set(coordinates.sides) - set(coordinates.rising):
        linear = {p.name for p in coordinates.working if p.is_real or p.linear}
        if names := model.curve_names(k):
            places = np.array([[n == free and n in linear for free in model.free] for n in names])
            blocks.append(
                (1.0 * places.T @ model.margins[k].rising_curve.gram() @ (1.0 * places))[None]
            )
    if len(coordinates.coefficients) > 1:
        total: Real = 0.0
        for predictor, own, mean in zip(
            model.acting, problem.table.columns, problem.means, strict=True
        ):
            centred, placed = own.free - mean.free, placing(model, predictor)
            gram = jnp.einsum("rnk,rnl->rkl", share[..., None] * centred, centred)
            total = (
                total
                + placed.embedded(placed.embedded(gram, 1), 2) / share.sum(axis=1)[:, None, None]
            )
        # A column that is constant on each side has a spread, and no variance.
        wanted = np.diag(np.isin(model.free, coordinates.coefficients))
        blocks.append(jnp.where(wanted, jnp.maximum(total, 1.0), total))
    if not blocks:
        return None
    return jnp.moveaxis(sum(blocks) + jnp.zeros((len(share), 1, 1)), 0, -1)


def is_monotone(coordinates: Coordinates, problem: Problem, z: Real, p: Params) -> Real:
    """For each replicate, whether no row's survival curve rises."""
    predictors = linear_predictors(coordinates, problem.table.columns, z)
    local = coordinates.model.shifted(p, by_target(coordinates, predictors))
    good = coordinates.model.is_monotone(local.p)
    return jnp.broadcast_to(good, problem.table.weight.shape).all(axis=1)


def rows_of(tree: Real, index: Real) -> Real:
    """These rows of every array in a problem, or in any other pytree."""
    return jax.tree.map(lambda a: a.at[index].get(mode="promise_in_bounds"), tree)
