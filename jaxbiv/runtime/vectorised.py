"""Logarithms and exponentials in plain arithmetic, which XLA vectorises on a CPU.

XLA's own float64 versions are several times slower. These agree with them to the rounding of the
argument, also if the compiler reorders sums. They carry no derivative rules:
`jaxbiv.runtime.forward` substitutes them for JAX's primitives, and differentiates those.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jax import numpy as jnp
from numpy.polynomial.chebyshev import chebpts1

from jaxbiv.parameters import Real

_ONE, _SQRT_HALF, _SHIFTER = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)
_MANTISSA_BITS, _MANTISSA = np.uint64(52), np.uint64(2**52 - 1)


def _economised(series: list[float], terms: int, low: float, high: float) -> list[float]:
    """Fewer coefficients for the same accuracy on a range, by Chebyshev's polynomials."""
    kept = np.array(series)
    while len(kept) > terms:
        roots = (low + high + (high - low) * chebpts1(len(kept) - 1)) / 2
        kept = (kept - kept[-1] * np.poly(roots)[::-1])[:-1]
    return kept.tolist()


# (exp(r) - 1)/r, to float64 precision for |r| < 0.347.
_EXPREL = _economised([1 / math.factorial(j) for j in range(1, 16)], 11, -0.347, 0.347)
# 2 atanh(s)/s in s^2, to float64 precision for |s| < 0.172.
_ATANH = _economised([2 / (2 * j + 1) for j in range(12)], 8, 0, 0.172**2)


def polynomial(coefficients: Sequence[Real], x: Real) -> Real:
    """The polynomial with these coefficients, the constant first.

    Estrin's scheme has a shorter chain of dependent operations than Horner's.
    """
    terms = list(coefficients)
    while len(terms) > 1:
        odd = terms[-1:] if len(terms) % 2 else []
        terms = [a + lax.mul(x, b) for a, b in zip(terms[::2], terms[1::2], strict=False)] + odd
        x = lax.mul(x, x)
    return terms[0]


def _log(x: Array, excess: Array | None) -> Array:
    """Write x = 2^k m with m near 1; then log m = 2 atanh((m - 1)/(m + 1))."""
    bits = lax.bitcast_convert_type(x, np.uint64) + (_ONE - _SQRT_HALF)
    biased = lax.bitcast_convert_type((bits >> _MANTISSA_BITS) | _SHIFTER, np.float64)
    m = lax.bitcast_convert_type((bits & _MANTISSA) + _SQRT_HALF, np.float64)
    # The maximum changes nothing, but keeps a reordering compiler from splitting the difference.
    k = lax.max(biased - (2.0**52 + 1023), np.float64(-1023))
    above_one = m - 1.0 if excess is None else lax.select(k == 0, excess, m - 1.0)
    s = above_one / (m + 1.0)
    value = k * math.log(2) + s * polynomial(_ATANH, s * s)
    edge = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    return lax.select((x > 0) & (x < np.inf), value, edge)


def log(x: Array) -> Array:
    return _log(x, None)


def log1p(x: Array) -> Array:
    return _log(1.0 + x, x)


class _Reduced(NamedTuple):
    """With x = k log 2 + r, these are 2^(k - 1) and exp(r) - 1."""

    half_power: Array
    rest: Array


def _reduced(x: Array) -> _Reduced:
    x = lax.clamp(np.float64(-709), x, np.float64(710))
    k = lax.floor(x * (1 / math.log(2)) + 0.5)
    biased = lax.bitcast_convert_type(k + (2.0**52 + 1022), np.uint64)
    half_power = lax.bitcast_convert_type(biased << _MANTISSA_BITS, np.float64)
    r = x - k * math.log(2)
    half_power = lax.select(k < -1021, lax.full_like(x, 0), half_power)
    return _Reduced(half_power, r * polynomial(_EXPREL, r))


def exp(x: Array) -> Array:
    half_power, rest = _reduced(x)
    return (2.0 * rest + 2.0) * half_power


def expm1(x: Array) -> Array:
    half_power, rest = _reduced(x)
    return lax.select(half_power == 0.5, rest, (2.0 * rest + 2.0) * half_power - 1.0)
