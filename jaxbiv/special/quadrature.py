"""Fixed quadrature rules, and root finding."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.parameters import Real


class Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray


class LogRule(NamedTuple):
    log_nodes: np.ndarray
    log_weights: np.ndarray


class _Bracket(NamedTuple):
    low: Real
    high: Real


@cache
def legendre(points: int, panels: int = 1) -> Rule:
    """Nodes and weights of the composite Gauss-Legendre rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    spread = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return Rule(spread.ravel(), np.tile(weights / (2 * panels), panels))


@cache
def half_line(step: float) -> LogRule:
    """Logs of the nodes and weights of the exp-sinh rule, from exp(-300) to 600."""
    s = np.arange(-5.95, 2.12, step)
    log_nodes = np.pi / 2 * np.sinh(s)
    return LogRule(log_nodes, log_nodes + np.log(step * np.pi / 2 * np.cosh(s)))


@cache
def unit_interval(step: float, singular: bool = True) -> LogRule:
    """Logs of the nodes and weights of the tanh-sinh rule on (0, 1), which crowd at both ends.

    They reach down to exp(-300) if the integrand may be `singular` at 0, and otherwise to exp(-35).
    """
    s = np.arange(-5.25, 2.9, step) if singular else np.arange(-3.1, 3.1, step)
    z = np.pi * np.sinh(s)
    log_nodes = -np.logaddexp(0, -z)
    return LogRule(log_nodes, log_nodes - np.logaddexp(0, z) + np.log(step * np.pi * np.cosh(s)))


def bisect(rising: Callable[[Real], Real], low: Real, high: Real, steps: int = 64) -> Real:
    """The zero of an increasing elementwise function. NaN counts as above zero."""

    def halve(_: int, ends: _Bracket) -> _Bracket:
        middle = 0.5 * (ends.low + ends.high)
        below = lax.stop_gradient(rising(middle)) < 0
        return _Bracket(jnp.where(below, middle, ends.low), jnp.where(below, ends.high, middle))

    shape = jax.eval_shape(rising, 0.5 * (low + high)).shape
    ends = _Bracket(jnp.broadcast_to(low + 0.0, shape), jnp.broadcast_to(high + 0.0, shape))
    low, high = lax.fori_loop(0, steps, halve, lax.stop_gradient(ends))
    return lax.stop_gradient(0.5 * (low + high))


def convex_root(
    miss_and_slope: Callable[[Real], tuple[Real, Real]], above: Real, steps: int = 7
) -> Real:
    """The zero of a rising, convex function, by Newton's method from a point not far above it."""
    for _ in range(steps):
        above = lax.stop_gradient(above)
        miss, slope = miss_and_slope(above)
        above = above - miss / lax.stop_gradient(slope)
    return above


class _Newton(NamedTuple):
    point: Real
    moving: Real
    turns: Real


def newton_root(miss_and_slope: Callable[[Real], tuple[Real, Real]], start: Real) -> Real:
    """The zero of a rising function that is convex or concave, where each value costs much.

    Each element stops by itself. The last step squares its error, and gives first derivatives.
    """

    def step(point: Real) -> Real:
        miss, slope = miss_and_slope(point)
        return miss / lax.stop_gradient(slope)

    def turn(state: _Newton) -> _Newton:
        change = jnp.where(state.moving, lax.stop_gradient(step(state.point)), 0.0)
        moving = jnp.abs(change) > 1e-4 * (1 + 1e-6 * jnp.abs(state.point))
        return _Newton(state.point - change, moving, state.turns + 1)

    first = _Newton(lax.stop_gradient(start), jnp.ones(start.shape, bool), 0)
    point = lax.while_loop(lambda state: state.moving.any() & (state.turns < 60), turn, first).point
    return point - step(point)


def solve(rising: Callable[[Real], Real], low: Real, high: Real, steps: int = 64) -> Real:
    """As `bisect`, with the first derivatives that the implicit function theorem gives."""
    root = bisect(rising, low, high, steps)
    miss, slope = jax.jvp(rising, (root,), (jnp.ones_like(root),))
    usable = jnp.isfinite(miss) & (slope > 0)
    change = jnp.where(usable, miss - lax.stop_gradient(miss), 0.0)
    return root - change / lax.stop_gradient(jnp.where(usable, slope, 1.0))
