"""Arithmetic on the log scale, accurate in both tails and twice differentiable.

Each `where` gives its unused branch a harmless argument, so that gradients stay finite.
"""

import math

from jax import numpy as jnp

from jaxbiv.parameters import Real
from jaxbiv.runtime.forward import inner
from jaxbiv.runtime.vectorised import polynomial

LOG_HALF = math.log(0.5)
# Below this, exp(z) is lost beside 1.
_NEGLIGIBLE = -40.0
# Below this a short series is exact, and the closed form's second derivative is not.
_SERIES = 0.02


@inner
def log1mexp(z: Real) -> Real:
    """log(1 - exp(z)), for z <= 0."""
    near = z > LOG_HALF
    small = jnp.log(-jnp.expm1(jnp.where(near, z, -1.0)))
    return jnp.where(near, small, jnp.log1p(-jnp.exp(jnp.where(near, -1.0, z))))


@inner
def softplus(z: Real) -> Real:
    """log(1 + exp(z))."""
    positive = z > 0
    return jnp.where(positive, z, 0.0) + jnp.log1p(jnp.exp(jnp.where(positive, -z, z)))


def logaddexp(a: Real, b: Real) -> Real:
    """log(exp(a) + exp(b)), for finite a and b."""
    return jnp.where(a > b, a, b) + jnp.log1p(jnp.exp(jnp.where(a > b, b - a, a - b)))


@inner
def log_softplus(z: Real) -> Real:
    """log(log(1 + exp(z)))."""
    tiny = z < _NEGLIGIBLE
    return jnp.where(tiny, z, jnp.log(softplus(jnp.where(tiny, 0.0, z))))


@inner
def exprel(z: Real) -> Real:
    """(exp(z) - 1)/z, which is 1 at 0."""
    near = jnp.abs(z) < _SERIES
    series = polynomial([1 / math.factorial(j) for j in range(1, 10)], jnp.where(near, z, 0.0))
    far = jnp.where(near, 1.0, z)
    return jnp.where(near, series, (jnp.exp(far) - 1) / far)


@inner
def log_exprel(z: Real) -> Real:
    """log((exp(z) - 1)/z), without overflow."""
    positive = z > 0
    return jnp.where(positive, z, 0.0) + jnp.log(exprel(jnp.where(positive, -z, z)))


@inner
def log1prel(z: Real) -> Real:
    """log(1 + z)/z, which is 1 at 0."""
    near = jnp.abs(z) < _SERIES
    series = polynomial([(-1) ** j / (j + 1) for j in range(11)], jnp.where(near, z, 0.0))
    far = jnp.where(near, 1.0, z)
    return jnp.where(near, series, jnp.log1p(far) / far)


@inner
def log_failure(log_h: Real) -> Real:
    """log(1 - exp(-H)), from log H."""
    tiny = log_h < _NEGLIGIBLE
    return jnp.where(tiny, log_h, log1mexp(-jnp.exp(jnp.where(tiny, 0.0, log_h))))


@inner
def log_hazard(log_f: Real) -> Real:
    """log(-log(1 - F)), from log F: the inverse of `log_failure`."""
    tiny = log_f < _NEGLIGIBLE
    return jnp.where(tiny, log_f, jnp.log(-log1mexp(jnp.where(tiny, -1.0, log_f))))


@inner
def reflect(log_h: Real) -> Real:
    """log(-log F), from log H = log(-log(1 - F)). It is its own inverse."""
    tiny = log_h < _NEGLIGIBLE
    ordinary = log_hazard(-jnp.exp(jnp.where(tiny, 0.0, log_h)))
    return jnp.where(tiny, jnp.log(-jnp.where(tiny, log_h, -1.0)), ordinary)


@inner
def log_odds(log_h: Real) -> Real:
    """log(exp(H) - 1), from log H: the inverse of `log_softplus`."""
    return jnp.exp(log_h) + log_failure(log_h)


def log_one_plus(excess: Real, total: Real) -> Real:
    """log(total), where total = 1 + excess and each was worked out without cancellation."""
    near = jnp.abs(excess) < 0.5
    return jnp.where(
        near, jnp.log1p(jnp.where(near, excess, 0.0)), jnp.log(jnp.where(near, 1.0, total))
    )


def sharpened(log_p: Real, complement: Real, use: Real = True) -> Real:
    """log p, taken from 1 - p where `use` holds and p is near 1, to keep its relative accuracy."""
    near = use & (complement < 0.5)
    return jnp.where(near, jnp.log1p(-jnp.where(near, complement, 0.0)), log_p)


def by_flags(d1: Real, d2: Real, neither: Real, first: Real, second: Real, both: Real) -> Real:
    """Choose among four values by two 0/1 flags."""
    return jnp.where(d1 > 0, jnp.where(d2 > 0, both, first), jnp.where(d2 > 0, second, neither))
