"""The pure sampler: NumPyro's NUTS, or random-walk Metropolis, on the shared likelihood.

Chains move in the solver's unit-free coordinates, on their link scales. Newton's method first finds
the posterior's mode there, and its curvature whitens the space, so the warm-up has little to learn.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp
from numpyro.distributions import Distribution
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from jaxbiv.bayes.priors import Centred, log_default
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation import linalg, newton, objective
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.objective import Point
from jaxbiv.estimation.problem import Problem, pose, shifts_at, to_parameters
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Parameter, Real
from jaxbiv.runtime.kernels import as_one_kernel
from jaxbiv.runtime.plan import Plan
from jaxbiv.runtime.programs import program

Priors: TypeAlias = dict[str, Distribution]
#: Iterations in one compiled call, between which the host shows progress.
SEGMENT = 50
# A first state is given an energy far above the mode's, and at least this, so that any first move
# is taken and the true energy need not be compiled a second time.
_UNSET = 1e9
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Recipe:
    """All that the sampler's programs are traced for, and the model's own numbers."""

    model: Structure
    narrowed: tuple[Parameter, ...] = field(metadata=_STATIC)
    centred: tuple[tuple[str, Centred], ...] = field(metadata=_STATIC)
    sampler: str = field(metadata=_STATIC)
    warmup: int = field(metadata=_STATIC)
    thin: int = field(metadata=_STATIC)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.model, self.narrowed)


class Target(NamedTuple):
    """One posterior, in arrays with a leading axis of length 1."""

    problem: Problem
    centres: Real


class Whitening(NamedTuple):
    mode: Real
    root: Real


class Prepared(NamedTuple):
    """For each replicate, all that its chains start from."""

    targets: Target
    white: Whitening
    #: The log density at the mode, which is not finite if the data are impossible.
    peak: Real
    #: The status of data that cannot be used, and otherwise -1.
    refused: Real
    start: Real


def _to_solver(coordinates: Coordinates, problem: Problem, s: Real) -> Real:
    """The solver's coordinates. They differ only for a coefficient whose prior is bounded."""
    for i, parameter in enumerate(coordinates.working):
        if parameter.name in coordinates.coefficients and not parameter.is_real:
            s = s.at[i].set(parameter.unlink(s[i]) * problem.spread[0, i])
    return s[:, None]


def _parameters(coordinates: Coordinates, problem: Problem, s: Real) -> dict[str, Real]:
    p = to_parameters(coordinates, problem, _to_solver(coordinates, problem, s))
    return {name: jnp.reshape(value, ()) for name, value in p.items()}


def _log_prior(recipe: Recipe, priors: Priors, target: Target, s: Real) -> Real:
    """The log prior density of `s`. The map to the parameters has a triangular Jacobian."""
    model, coordinates = recipe.model, recipe.coordinates
    p, total = _parameters(coordinates, target.problem, s), 0.0
    priors = priors | {n: c.at(target.centres[0, model.free.index(n)]) for n, c in recipe.centred}
    shifts = shifts_at(
        coordinates, target.problem.means, _to_solver(coordinates, target.problem, s)
    )
    shifts = {name: value.reshape(()) for name, value in shifts.items()}
    floors = coordinates.floors(model.shifted(p, shifts), shifts)
    for i, working in enumerate(coordinates.working):
        name = working.name
        if name not in priors:
            bounded = name in coordinates.thresholds or name in coordinates.rises
            total += log_default(
                working if bounded else model.parameters[name],
                s[i],
                name in coordinates.coefficients,
            )
            continue
        scaled = name not in coordinates.direct
        value = p[name] - floors.get(name, 0.0)
        if name in coordinates.thresholds and scaled and working.upper == 1:
            value = working.unlink(s[i])
        total += priors[name].log_prob(p[name]) - jnp.log(working.link_slope(value))
    return total


def _potential(
    plan: Plan, recipe: Recipe, priors: Priors, target: Target, white: Whitening, w: Real
) -> Real:
    s = white.mode + jnp.sum(white.root * w[None], axis=1)
    z = _to_solver(recipe.coordinates, target.problem, s)
    # The likelihood brings its own gradient, from one pass over the rows.
    point = objective.evaluate(
        recipe.coordinates, target.problem, lax.stop_gradient(z), plan=plan, order=1
    )
    loglik = point.value[0] + jnp.sum(point.gradient * (z - lax.stop_gradient(z)))
    log_prior = partial(_log_prior, recipe, priors, target)
    if recipe.model.acting and (priors or recipe.centred):
        # Reverse mode would scatter into the coefficients, which XLA cannot put in one kernel.
        at = lax.stop_gradient(s)
        value = -loglik - log_prior(at) - jnp.sum(jax.jacfwd(log_prior)(at) * (s - at))
    else:
        value = -loglik - log_prior(s)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def _first_guess(coordinates: Coordinates, problem: Problem, z: Real) -> Real:
    """The solver's start, moved inside the ranges."""
    plain = Coordinates(coordinates.model, ())
    p = to_parameters(plain, problem, jnp.nan_to_num(z))
    s = jnp.nan_to_num(z[:, 0])
    for i, parameter in enumerate(coordinates.working):
        if parameter.name in coordinates.direct:
            own = parameter.link(jnp.reshape(p[parameter.name], ()))
            s = s.at[i].set(jnp.where(jnp.isfinite(own), own, 0.0))
    return s


def _laplace(
    plan: Plan, recipe: Recipe, priors: Priors, target: Target, start: Real
) -> tuple[Whitening, Real]:
    coordinates, size = recipe.coordinates, len(start)

    def evaluate(_: Real, at: Real) -> Point:
        z = _to_solver(coordinates, target.problem, at[:, 0])
        point = objective.evaluate(coordinates, target.problem, z, plan=plan)

        def local(s: Real) -> Real:
            step = _to_solver(coordinates, target.problem, s) - z
            change = point.gradient + 0.5 * linalg.product(point.hessian, step)
            return point.value[0] + jnp.sum(step * change) + _log_prior(recipe, priors, target, s)

        (value, gradient), slopes = jax.linearize(jax.value_and_grad(local), at[:, 0])
        return Point(value[None], gradient[:, None], jax.vmap(slopes)(np.eye(size))[1][..., None])

    box = newton.Box.unbounded(size, 1e4)
    free = jnp.ones((size, 1), bool)
    found = newton.ascend(evaluate, start[:, None], ~free, box, width=1, count=1, max_turns=60)
    # Any positive definite matrix leaves the sampler exact, so a repaired one serves here.
    cov = linalg.invert(0.01 * np.eye(size)[..., None] - found.point.hessian, free)[0][..., 0]
    return Whitening(found.z[:, 0], jnp.linalg.cholesky(cov)), found.point.value[0]


@program("the search for the posterior's mode", 1, large="latency")
def prepare(
    plan: Plan, recipe: Recipe, priors: Priors, data: Pairs, matrices: Matrices, centres: Real
) -> Prepared:
    coordinates = recipe.coordinates
    problem, z, refused = pose(Coordinates(recipe.model, ()), data, matrices)
    targets = jax.tree.map(lambda a: a[:, None], Target(problem, centres))

    def one(target: Target, z: Real) -> tuple[Whitening, Real, Real]:
        start = _first_guess(coordinates, target.problem, z[:, None])
        p = _parameters(coordinates, target.problem, start)
        return *_laplace(plan, recipe, priors, target, start), jnp.stack(
            [p[n] for n in recipe.model.free]
        )

    white, peak, start = lax.map(lambda each: one(*each), (targets, z.T))
    return Prepared(targets, white, peak, refused, start)


class _Walk(NamedTuple):
    z: Real
    potential_energy: Real
    log_step: Real
    i: Real
    rng_key: Real
    diverging: Real


def _metropolis(potential: Callable[[Real], Real], warmup: int, state: _Walk) -> _Walk:
    """A normal random walk, whose step is tuned during the warm-up to accept about 27%."""
    key, move, accept = jax.random.split(state.rng_key, 3)
    trial = state.z + jnp.exp(state.log_step) * jax.random.normal(move, state.z.shape)
    energy = potential(trial)
    chance = jnp.exp(jnp.minimum(state.potential_energy - energy, 0.0))
    taken = jax.random.uniform(accept) < chance
    tuning = jnp.where(state.i < warmup, (chance - 0.27) / jnp.sqrt(state.i + 10.0), 0.0)
    z, energy = jnp.where(taken, trial, state.z), jnp.where(taken, energy, state.potential_energy)
    return _Walk(z, energy, state.log_step + tuning, state.i + 1, key, state.diverging)


def _kernel(
    recipe: Recipe, potential: Callable[[Real], Real], key: Real, accept: Real, energy: Real
) -> tuple[Any, Any]:
    """A chain's first state, and the function that takes one step."""
    size, warmup = len(recipe.model.free), recipe.warmup * recipe.thin
    key, spread = jax.random.split(key)
    w = jax.random.normal(spread, (size,))
    if recipe.sampler == "metropolis":
        step_size, zero = jnp.log(2.38 / np.sqrt(size)), jnp.zeros((), int)
        return _Walk(w, energy, step_size, zero, key, zero > 0), partial(
            _metropolis, potential, warmup
        )
    begin, step = hmc(potential, algo="NUTS")
    first = ParamInfo(w, energy, w)
    options = {"step_size": 0.6, "max_tree_depth": 9, "trajectory_length": None}
    return begin(first, warmup, rng_key=key, target_accept_prob=accept, **options), step


@program("the chains' first states", large="latency", steady=True)
def begin(recipe: Recipe, key: Real, indices: Real, chains: Real, peaks: Real, accept: Real) -> Any:
    """The first states of the chains `chains` of the replicates `indices`."""

    def first(index: Real, chain: Real, peak: Real) -> Any:
        own = jax.random.fold_in(jax.random.fold_in(key, index), chain)
        state = _kernel(recipe, jnp.sum, own, accept, jnp.fmax(_UNSET, -2 * peak))[0]
        return jax.tree.map(lambda a: a.astype(a.dtype) if a.weak_type else a, state)

    return jax.vmap(first)(indices, chains, peaks)


@program("the posterior's sampler", 1)
def advance(
    plan: Plan,
    recipe: Recipe,
    priors: Priors,
    targets: Target,
    white: Whitening,
    accept: Real,
    states: Any,
) -> tuple[Any, Real, Real]:
    """`SEGMENT` more draws of each chain, as (chains, draws, parameters), and which diverged."""

    def chain(target: Target, white: Whitening, state: Any) -> tuple[Any, Real, Real]:
        potential = jax.jit(partial(_potential, plan, recipe, priors, target, white))
        step = _kernel(recipe, potential, state.rng_key, accept, state.potential_energy)[1]

        def draw(state: Any, _: None) -> tuple[Any, Any]:
            def once(_: Real, carry: tuple[Any, Real]) -> tuple[Any, Real]:
                moved = step(carry[0])
                return moved, carry[1] | moved.diverging

            state, diverged = lax.fori_loop(0, recipe.thin, once, (state, jnp.zeros((), bool)))
            return state, (state.z, diverged)

        state, (w, diverged) = lax.scan(draw, state, length=SEGMENT)
        natural = partial(_parameters, recipe.coordinates, target.problem)
        p = jax.vmap(natural)(white.mode[None] + w @ white.root.T)
        return state, jnp.stack([p[name] for name in recipe.model.free], axis=-1), diverged

    if len(states.z) > 1:
        return jax.vmap(chain)(targets, white, states)
    # On a CPU each thread runs one chain, which then waits for no other's deeper tree.
    one = as_one_kernel(chain, *jax.tree.map(lambda a: a[0], (targets, white, states)))
    return jax.tree.map(lambda a: a[None], one)
