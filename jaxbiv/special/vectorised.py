"""Logarithms and `expm1` in plain arithmetic, which XLA vectorises on a CPU.

XLA's own float64 `log` and `log1p` call the C library once per element. These agree with it within
a few units in the last place, also if the compiler reorders sums. They carry no derivative rules:
`jaxbiv.special.jets` substitutes them for JAX's primitives, and differentiates those.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax
from jax import numpy as jnp

_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_MANTISSA_BITS = np.int64(52)
# The series of 2 atanh(s)/s in s^2, to float64 precision for |s| < 0.172.
_ATANH = [2 / (2 * j + 1) for j in range(10)]


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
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
    bits = lax.bitcast_convert_type(x, np.int64)
    k = lax.shift_right_arithmetic(lax.sub(bits, _SQRT_HALF_BITS), _MANTISSA_BITS)
    m = lax.bitcast_convert_type(lax.sub(bits, lax.shift_left(k, _MANTISSA_BITS)), np.float64)
    exponent = lax.convert_element_type(lax.convert_element_type(k, np.int32), np.float64)
    s = (m - 1.0 if excess is None else lax.select(exponent == 0, excess, m - 1.0)) / (m + 1.0)
    value = exponent * math.log(2) + s * polynomial(_ATANH, s * s)
    edge = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    return lax.select((x > 0) & (x < np.inf), value, edge)


def log(x: Array) -> Array:
    return _log(x, None)


def log1p(x: Array) -> Array:
    return _log(1.0 + x, x)


def expm1(x: Array) -> Array:
    series = x * polynomial([1 / math.factorial(j) for j in range(1, 13)], x)
    return lax.select(lax.abs(x) < 0.25, series, lax.exp(x) - 1.0)
