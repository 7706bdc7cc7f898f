"""The pure solver: arrays in, arrays and a status out, with no callback and every loop capped."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.errors import InputError, check_count, check_names
from jaxbiv.estimation import edges, lbfgs, linalg, newton, objective, search
from jaxbiv.estimation.coordinates import Coordinates, Held
from jaxbiv.estimation.problem import (
    Problem,
    base_parameters,
    free_values,
    is_monotone,
    metric,
    pose,
    rows_of,
    to_coordinates,
)
from jaxbiv.estimation.status import Status
from jaxbiv.models.binding import bind_data
from jaxbiv.models.likelihood import counted_only
from jaxbiv.models.model import Model, check_model
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import EventRate, Params, Real
from jaxbiv.runtime.choice import ONCE, TURNS
from jaxbiv.runtime.devices import as_results
from jaxbiv.runtime.forward import with_fast_math
from jaxbiv.runtime.plan import Plan, pass_work
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.tracing import arrays_for, is_traced

#: The default of `max_iterations`, and its limit.
MAX_ITERATIONS, MOST_ITERATIONS = 100, 100_000
METHODS = ("newton", "lbfgs")


class Arrays(NamedTuple):
    """The solver's results. Rows are replicates, and columns follow `model.free`."""

    #: Where the solver stopped, which is an estimate only if it converged.
    last: Real
    stderr: Real
    #: Kept apart from the errors, since the variance of a scale of 1e176 is no float.
    correlation: Real
    on_bound: Real
    loglik: Real
    status: Real
    iterations: Real
    #: The change in each parameter per unit of its coordinate: its natural size.
    unit: Real = None
    #: Student's degrees of freedom, where the errors come from a sandwich or a jackknife.
    df: Real = None
    #: An estimate of each estimate's bias, for which the default interval allows.
    bias: Real = None
    #: For each replicate, the ratio of the unbiased estimates' errors to `stderr`.
    inflation: Real = None

    @property
    def cov(self) -> Real:
        """The covariance, to be shown. Arithmetic takes `scaled_cov`, which does not overflow."""
        return self.scaled_cov(1.0)

    def scaled_cov(self, factors: Real) -> Real:
        """The covariance of the parameters, each multiplied by its factor."""
        if not self.correlation.size:
            return self.correlation
        with np.errstate(over="ignore", invalid="ignore"):
            errors = self.stderr * factors
            return self.correlation * errors[..., :, None] * errors[..., None, :]

    def with_cov(self, cov: np.ndarray, sizes: Real = 1.0) -> Arrays:
        """With `cov` as the covariance of the parameters, each divided by its size."""
        errors = np.sqrt(np.einsum("rii->ri", cov))
        return self._replace(stderr=errors * sizes, correlation=correlation_of(cov, errors))


def correlation_of(cov: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """A parameter with no error has zeros. A covariance that left float64's range gives NaN."""
    divisor = np.where(stderr == 0, 1.0, stderr)
    found = cov / divisor[:, :, None] / divisor[:, None]
    on_diagonal = np.eye(stderr.shape[1], dtype=bool) & (stderr > 0)[:, None]
    return np.where(on_diagonal, 1.0, np.where(np.isinf(found), np.nan, found))


class Extras(NamedTuple):
    """Optional inputs, with rows and columns as in `Arrays`. NaN means not given."""

    start: Real
    #: Values to hold parameters at, with no new program for each.
    held: Real = None


class Solution(NamedTuple):
    """What `maximize` returns: a pytree of JAX arrays. For a batch, each has a leading axis.

    Unless a fit converged, its estimates, errors and log-likelihood are NaN.

    Attributes:
        params: The estimates by name, the fixed and the tied parameters included.
        stderr: Their standard errors by name, from the observed information. A fixed one has 0.
        cov: The covariance of the free parameters, in the order of `model.free`.
        loglik: The log-likelihood at the maximum.
        status: The number of a `Status`.
        iterations: How many Newton iterations were taken.
        on_bound: For each name, whether the estimate lies on an end of its range.
    """

    params: dict[str, Real]
    stderr: dict[str, Real]
    cov: Real
    loglik: Real
    status: Real
    iterations: Real
    on_bound: dict[str, Real]

    @property
    def converged(self) -> Real:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


def is_infinite(model: Structure, arrays: Arrays) -> Real:
    """Which estimates only stand for infinity on a link scale, as a group lies on a bound."""
    return arrays.on_bound & model.may_be_infinite


def named(model: Structure, arrays: Arrays, xp: ModuleType = jnp) -> Solution:
    """The results by parameter name, with fixed and tied parameters filled in."""
    good = arrays.status == Status.CONVERGED.value
    if model.closed_targets:
        arrays = arrays._replace(stderr=xp.where(is_infinite(model, arrays), np.nan, arrays.stderr))

    def by_name(values: Real, constant: float | None, failed: float) -> dict[str, Real]:
        free = model.fill({name: values[..., i] for i, name in enumerate(model.free)})
        free |= {} if constant is None else dict.fromkeys(model.constants, constant)
        return {name: xp.where(good, value, failed) for name, value in free.items()}

    return Solution(
        by_name(arrays.last, None, np.nan),
        by_name(arrays.stderr, 0.0, np.nan),
        xp.where(good[..., None, None], arrays.cov, np.nan),
        xp.where(good, arrays.loglik, np.nan),
        arrays.status,
        arrays.iterations,
        by_name(arrays.on_bound, False, False),
    )


def _covariance(
    coordinates: Coordinates, problem: Problem, outcome: newton.Outcome, frozen: Real, held: Real
) -> dict[str, Real]:
    """The fields of `Arrays` that come from the curvature, with replicates on the last axis.

    The `held` coordinates, if any, have no standard error, and the others' are given theirs.
    """
    z, point = outcome.z, outcome.point
    on_bound = ((z == coordinates.lower[:, None]) | (z == coordinates.upper[:, None])) & ~frozen
    if (rates := np.array([[isinstance(p, EventRate)] for p in coordinates.working])).any():
        # With no event, the likelihood is about linear in a rate, and its curvature says nothing.
        held = on_bound & rates | (False if held is None else held)
    free = ~frozen if held is None else ~frozen & ~held
    # On a bound the score is not zero, so the coordinates' own curvature must be taken out.
    scores = jnp.where(on_bound, point.gradient, 0.0)
    jacobian, bend = objective.parameter_derivatives(coordinates, problem, z, scores)
    inverse, definite = linalg.invert(bend - point.hessian, free)
    inverse = lax.cond(
        jnp.all(definite | ~on_bound.any(axis=0)),
        lambda: inverse,
        lambda: jnp.where(
            definite[None, None], inverse, linalg.invert(-point.hessian, free & ~on_bound)[0]
        ),
    )
    # Rates can be so small that their squares underflow, so each row is scaled first.
    size = jnp.maximum(jnp.max(jnp.abs(jacobian), axis=1), 1e-300)
    scaled = linalg.sandwiched(jacobian / size[:, None], inverse)
    errors = jnp.sqrt(linalg.diagonal(scaled))
    unit = jnp.abs(linalg.diagonal(jacobian))
    if rates.any():
        unit = jnp.where(on_bound & rates, unit / jnp.abs(point.gradient), unit)
    unknown = on_bound & ~definite[None]
    return {
        "stderr": jnp.where(unknown if held is None else unknown | held, jnp.nan, size * errors),
        "correlation": scaled / linalg.outer(jnp.where(errors > 0, errors, 1.0)),
        "on_bound": on_bound,
        "unit": unit,
    }


def _start(
    coordinates: Coordinates, problem: Problem, z: Real, extras: Extras
) -> tuple[Problem, Real, Real]:
    """Apply the caller's start values, and hold what is to be held."""
    free = coordinates.model.free
    own = free_values(coordinates, problem, z, base_parameters(coordinates, problem, z))
    given = extras.start.T
    moved = to_coordinates(coordinates, problem, jnp.where(jnp.isnan(given), own, given))
    z = jnp.where(jnp.isnan(extras.start).all(axis=1)[None], z, moved)
    if extras.held is None:
        return problem, z, jnp.zeros(z.shape, bool)
    frozen = ~jnp.isnan(extras.held)
    held = {
        n: Held(frozen[:, i : i + 1], extras.held[:, i : i + 1])
        for i, n in enumerate(coordinates.base)
    }
    coefficient = (np.arange(len(free)) >= len(coordinates.base))[:, None]
    z = jnp.where(frozen.T & coefficient, (extras.held * problem.spread).T, z)
    return problem._replace(frame=problem.frame._replace(held=held)), z, frozen.T


@program("the solver", 2)
def solve(
    method: str,
    plan: Plan,
    model: Structure,
    data: Pairs,
    matrices: Matrices,
    extras: Extras | None,
    count: Real,
    max_iterations: Real,
) -> Arrays:
    """Fit the first `count` replicates of data with the shape (replicates, pairs)."""
    coordinates, native = Coordinates(model), plan.native
    replicates, n = data.shape
    problem, z, refused = with_fast_math(partial(pose, coordinates), data, matrices, native=native)
    frozen = jnp.zeros(z.shape, bool)
    if extras is not None:
        problem, z, frozen = _start(coordinates, problem, z, extras)
    box = newton.Box(
        coordinates.lower, coordinates.upper, coordinates.limits(), coordinates.open_below()
    )
    evaluate = partial(objective.evaluate, coordinates, plan=plan)

    def approach(i: Real) -> Real:
        one = rows_of(problem, i[None])
        slopes = partial(evaluate, one, order=1)
        return lbfgs.approach(slopes, z[:, i], frozen[:, i], box, one.table.weight.sum())

    if method == "lbfgs":
        z = lax.fori_loop(0, count, lambda i, found: found.at[:, i].set(approach(i)), z)
    width = plan.lanes(n, replicates)
    measure = metric(coordinates, problem)
    settled = jax.jit(partial(edges.settled, coordinates))

    def ascend(start: Real, still: Real, turns: Real) -> newton.Outcome:
        found = newton.ascend(
            # With a lane for every replicate, none is ever refilled.
            lambda index, at: evaluate(
                problem if width == replicates else rows_of(problem, index), at
            ),
            jnp.where(refused[None] < 0, start, jnp.nan),
            still,
            box,
            width=width,
            count=count,
            max_turns=turns,
            metric=measure,
            scatters=plan.is_wide,
        )
        return settled(problem, found, still, measure)[0] if model.closed_targets else found

    given = False if extras is None else (~jnp.isnan(extras.start.T) & ~frozen).any(axis=0)
    first = search.First(z, frozen, given, max_iterations)
    outcome = search.highest(ascend, coordinates, problem, data, first, count)
    edge = edges.Edge(None, None)
    if model.closed_targets:
        edge = settled(problem, outcome, frozen, measure)[1]
    curvature = _covariance(coordinates, problem, outcome, frozen, edge.held)
    p = base_parameters(coordinates, problem, outcome.z)
    last = free_values(coordinates, problem, outcome.z, p).T
    # In extreme units a rate can leave the range of float64, though its log is fine.
    lost = (outcome.status == 0) & ~jnp.broadcast_to(model.in_range(p), (replicates, 1))[:, 0]
    status = jnp.where(lost, Status.INVALID_INPUT.value, outcome.status)
    excluded = np.array([[not parameter.closed_ends] for parameter in coordinates.working])
    status = jnp.where(
        (curvature["on_bound"] & excluded).any(axis=0), Status.UNBOUNDED.value, status
    )
    if model.closed_targets:
        curvature["on_bound"] |= edge.infinite
    if any(margin.curve_names for margin in model.margins):
        falls = (status == 0) & ~is_monotone(coordinates, problem, outcome.z, p)
        status = jnp.where(falls, Status.NOT_MONOTONE.value, status)
    status = jnp.where(refused < 0, status, refused)
    fields = {name: jnp.moveaxis(values, -1, 0) for name, values in curvature.items()}
    return Arrays(
        last, loglik=outcome.point.value, status=status, iterations=outcome.turns, **fields
    )


def plan_for(
    model: Structure, data: Pairs, n: int, replicates: int, one_by_one: bool, once: bool = False
) -> Plan:
    """The plan for fitting so many samples, which are like `data` and padded to n pairs."""
    key = (solve, jax.tree.structure((model.bare, data)), n, one_by_one)
    work = TURNS * pass_work(n, replicates, one_by_one)
    return Plan.choose().for_work(work * ONCE if once else work, key)


def check_fittable(model: Structure, matrices: Matrices) -> None:
    if not model.free:
        raise InputError("Every parameter is fixed, so there is nothing to fit: use model.loglik.")
    if model.has_effects:
        model.check_effect([k for k in (0, 1) if SIDES[k] in model.formulas])
    first, second = (matrices.get(side) for side in SIDES)
    if first is not second or (first is not None and not model.shared):
        model.law.check_effects_by_side()


def start_values(
    model: Structure, start: Params | None, replicates: int, xp: ModuleType = np
) -> Extras | None:
    """A dict of some or all start values as `Extras`, or None without it."""
    if start is None:
        return None
    if not isinstance(start, Mapping):
        raise InputError(
            f"start is a dict of values, such as an earlier fit.params, not {type(start).__name__}."
        )
    check_names("parameter", start, model.parameters)
    model.check_ranges(start)
    columns = [
        xp.broadcast_to(xp.asarray(start.get(n, np.nan), float), (replicates,)) for n in model.free
    ]
    return Extras(xp.stack(columns, axis=1))


@under_standard_settings
def maximize(
    model: Model,
    data: Pairs,
    *,
    start: Params | None = None,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Maximum likelihood as a pure function, for use under your own `jit` and `vmap`.

    It raises nothing about the data's values, and does not warn: read `status`. Its result has no
    derivative. Outside `jit`, use `fit`, or `fit_batch`, which on a CPU is several times faster.

    Args:
        model: A model from `jaxbiv.model`.
        data: One sample or a batch, without clusters.
        start: Starting values for some or all parameters, by name. The rest come from the data.
        method: "newton", or "lbfgs", which approaches by L-BFGS and finishes by Newton's method.
        max_iterations: The most Newton iterations that a fit may take, up to 100,000.

    Returns:
        A `Solution`, with `params`, `stderr`, `cov`, `loglik`, `status` and `converged`.

    Example:
        >>> found = jb.maximize(jb.model("clayton", "weibull"), jb.datasets.diabetic())
        >>> print(found.converged, f"{found.params['theta']:.3f}")
        True 0.894
    """
    check_model(model)
    check_pairs(data)
    check_names("method", [method], METHODS)
    if not is_traced(max_iterations):
        check_count("max_iterations", max_iterations, 1, MOST_ITERATIONS)
    if data.cluster is not None:
        raise InputError("The pure solver gives no sandwich over clusters: use fit or fit_batch.")
    model, matrices = bind_data(model, data)
    check_fittable(model, matrices)
    batch, xp = data.shape[:-1] or (1,), arrays_for(data.times_only, matrices, start)
    times = jax.tree.map(lambda a: xp.broadcast_to(a, (*batch, data.n)), data.times_only)
    matrices = jax.tree.map(lambda a: xp.broadcast_to(a, (*batch, data.n, a.shape[-1])), matrices)
    times, matrices = counted_only(times, matrices)
    plan = plan_for(model, times, data.n, batch[0], False)
    extras = start_values(model, start, batch[0], xp)
    arrays = solve(method, plan, model.bare, times, matrices, extras, batch[0], max_iterations)
    if is_traced(arrays):
        return named(model, arrays if data.shape[:-1] else jax.tree.map(lambda a: a[0], arrays))
    rows = slice(None) if data.shape[:-1] else 0
    return as_results(named(model, jax.tree.map(lambda a: np.asarray(a)[rows], arrays), np))
