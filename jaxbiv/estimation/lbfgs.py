"""Optax's L-BFGS, which needs no Hessian, as a way to bring a fit near its maximum.

It knows no bounds and has no status. So closed bounds are folded away by a square or a sine, and
Newton's method then takes the last steps, applies the score test and gives the information.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.estimation.newton import Box
from jaxbiv.estimation.objective import Point
from jaxbiv.parameters import Real

_MAX_STEPS = 300


class _Search(NamedTuple):
    at: Real
    #: Optax's own state.
    inner: Any
    steps: Real
    steepness: Real
    best: Real
    lowest: Real


def approach(
    evaluate: Callable[[Real], Point], z: Real, frozen: Real, box: Box, size: Real
) -> Real:
    """One replicate's coordinates near its maximum. `size` is its number of pairs."""
    import optax

    floor, both = np.isfinite(box.lower), np.isfinite(box.upper)
    lower = np.where(floor, box.lower, 0.0)
    width = np.where(both, box.upper, lower + 1) - lower

    def unfold(s: Real) -> Real:
        moved = jnp.where(floor, lower + width * jnp.where(both, jnp.sin(s), s) ** 2, s)
        return jnp.where(frozen, z, moved)

    @jax.custom_jvp
    def cost(at: Real) -> Real:
        return cost_and_slope((at,), (at,))[0]

    @cost.defjvp
    def cost_and_slope(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
        point = evaluate(primals[0][:, None])
        value, slope = -point.value[0] / size, -point.gradient[:, 0] / size
        usable = jnp.isfinite(value + slope.sum())
        return jnp.where(usable, value, jnp.inf), jnp.where(usable, slope, 0.0) @ tangents[0]

    def objective(s: Real) -> Real:
        return cost(unfold(s))

    optimiser, cached = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(search: _Search) -> _Search:
        value, slope = cached(search.at, state=search.inner)
        best = jnp.where(value < search.lowest, search.at, search.best)
        change, inner = optimiser.update(
            slope, search.inner, search.at, value=value, grad=slope, value_fn=objective
        )
        steepness, lowest = jnp.max(jnp.abs(slope)), jnp.fmin(value, search.lowest)
        return _Search(search.at + change, inner, search.steps + 1, steepness, best, lowest)

    def unfinished(search: _Search) -> Real:
        inside = jnp.all(jnp.abs(unfold(search.at)) < box.limit)
        return (search.steps < _MAX_STEPS) & (search.steepness > 1e-7) & inside

    root = jnp.sqrt(jnp.maximum((z - lower) / width, 1e-3))
    s = jnp.where(floor, jnp.where(both, jnp.arcsin(jnp.minimum(root, 0.999)), root), z)
    first = _Search(s, optimiser.init(s), 0, jnp.inf, s, jnp.inf)
    return unfold(lax.while_loop(unfinished, step, first).best)
