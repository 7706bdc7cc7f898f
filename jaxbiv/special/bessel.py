"""Modified Bessel functions and Marcum's Q, on the log scale, at a fixed cost.

All are written in squared arguments, in which they are smooth at zero. With z = 2 sqrt(w), a power
series serves below z = 25. Above it, Gauss-Hermite quadrature of the integral over an angle does,
after the substitution u = sqrt(2z) sin(angle/2).
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.parameters import Real
from jaxbiv.runtime.vectorised import polynomial
from jaxbiv.special.normal import erfcx

_SWITCH = 12.5**2
_BESSEL_TERMS = 38
_MARCUM_TERMS = 46


@cache
def _hermite() -> list[tuple[float, float]]:
    """Squared nodes and weights for the integral of exp(-u^2) f(u^2)/pi over u > 0."""
    nodes, weights = np.polynomial.hermite.hermgauss(14)
    return [
        (float(u * u), float(w / math.pi)) for u, w in zip(nodes, weights, strict=True) if u > 0
    ]


def _series(order: int, w: Real) -> Real:
    terms = [1 / (math.factorial(m) * math.factorial(m + order)) for m in range(_BESSEL_TERMS)]
    return polynomial(terms, w)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def log_bessel(order: int, w: Real) -> Real:
    """log(I_order(2 sqrt w)/w^(order/2)), for w >= 0. Its slope is the next order's ratio to it."""
    small = w < _SWITCH
    root = jnp.sqrt(jnp.where(small, _SWITCH, w))
    # Hankel's expansion, whose first 17 terms are exact to float64 above z = 25.
    terms = [1.0]
    for j in range(1, 17):
        terms.append(terms[-1] * ((2 * j - 1) ** 2 - 4 * order**2) / (16 * j))
    large = polynomial(terms, 1 / root) / (jnp.sqrt(4 * math.pi * root) * root**order)
    body = jnp.where(small, _series(order, jnp.where(small, w, 0.0)), large)
    return jnp.log(body) + jnp.where(small, 0.0, 2 * root)


@log_bessel.defjvp
def _bessel_slope(order: int, primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
    value = log_bessel(order, primals[0])
    return value, tangents[0] * jnp.exp(log_bessel(order + 1, primals[0]) - value)


class _Tail(NamedTuple):
    """A probability as factor * exp(power): 1 - Q where `lower` holds, and Q elsewhere."""

    lower: Real
    factor: Real
    power: Real


def _smaller_tail(a: Real, b: Real) -> _Tail:
    lower = (b < a) | (b < 1)
    small = a * b < _SWITCH
    # The sum over m >= 0 and k >= 1 of w^m s^k/(m! (m + k)!), by Horner's rule in both.
    w, s = jnp.where(small, a * b, 0.0), jnp.where(small, jnp.where(lower, b, a), 0.0)
    leading = jnp.where(lower, 0.0, 1.0)
    rest = total = jnp.zeros_like(w)
    for m in range(_MARCUM_TERMS, 0, -1):
        step = s * (1 / m)
        rest = step + step * rest
        total = (rest + leading) + (w * (1 / m**2)) * total
    root_a, root_b = jnp.sqrt(jnp.where(small, 13.0, a)), jnp.sqrt(jnp.where(small, 13.0, b))
    both = root_a + root_b
    gap = jnp.where(small, 0.0, jnp.abs(a - b)) / both
    large = 0.5 * erfcx(gap)
    for square, weight in _hermite():
        q = jnp.sqrt(4 * root_a * root_b - square)
        large = large + weight * (gap + (2 * leading - 1) * (both + q)) / (q * (both + q))
    return _Tail(lower, jnp.where(small, total, large), jnp.where(small, -a - b, -gap * gap))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _log_tail(upper: bool, a: Real, b: Real) -> Real:
    lower, factor, power = _smaller_tail(a, b)
    other = jnp.log1p(-factor * jnp.exp(power))
    return jnp.where(lower == upper, other, jnp.log(factor) + power)


@_log_tail.defjvp
def _tail_slope(
    upper: bool, primals: tuple[Real, Real], tangents: tuple[Real, Real]
) -> tuple[Real, Real]:
    a, b = primals
    value = _log_tail(upper, a, b)
    by_a = b * jnp.exp(log_bessel(1, a * b) - a - b - value)
    by_b = jnp.exp(log_bessel(0, a * b) - a - b - value)
    change = tangents[0] * by_a - tangents[1] * by_b
    return value, change if upper else -change


def log_marcum_q(a: Real, b: Real) -> Real:
    """log Q1(sqrt(2a), sqrt(2b)): the chance that Poisson(b) does not exceed Poisson(a)."""
    return _log_tail(True, *jnp.broadcast_arrays(a + 0.0, b + 0.0))


def log_marcum_p(a: Real, b: Real) -> Real:
    """log(1 - Q1(sqrt(2a), sqrt(2b)))."""
    return _log_tail(False, *jnp.broadcast_arrays(a + 0.0, b + 0.0))
