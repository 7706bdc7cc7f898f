"""The normal distribution in one and two dimensions, on the log scale in every tail."""

import math
from functools import cache

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.parameters import Real
from jaxbiv.runtime.vectorised import polynomial
from jaxbiv.special.logscale import LOG_HALF, log1mexp, log_failure, log_hazard, logaddexp
from jaxbiv.special.quadrature import legendre

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Shepherd and Laframboise (1981): (1 + 2t) erfcx(t) is nearly polynomial in (t - K)/(t + K).
_K = 3.75
# A factor of exp(-36) is lost beside 1.
_DROP = 36.0
# Within about this distance of the middle, the nodes of `log_ndtr2` are dense.
_WIDTH = 12.0


@cache
def _erfcx_coefficients() -> list[float]:
    from scipy import special

    def smooth(s: Real) -> Real:
        t = _K * (1 + s) / (1 - s)
        return (1 + 2 * t) * special.erfcx(t)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, 23)).tolist()


def erfcx(t: Real) -> Real:
    """exp(t^2) erfc(t), for t >= 0."""
    return polynomial(_erfcx_coefficients(), (t - _K) / (t + _K)) / (1 + 2 * t)


def log_density(z: Real) -> Real:
    return -0.5 * z * z - _LOG_ROOT_TWO_PI


@jax.custom_jvp
@jax.jit
def log_ndtr(z: Real) -> Real:
    """log Phi(z)."""
    half, power = 0.5 * erfcx(jnp.abs(z) * math.sqrt(0.5)), -0.5 * z * z
    return jnp.where(z < 0, jnp.log(half) + power, jnp.log1p(-half * jnp.exp(power)))


@log_ndtr.defjvp
def _log_ndtr_slope(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
    value = log_ndtr(primals[0])
    return value, tangents[0] * jnp.exp(log_density(primals[0]) - value)


def log_cumulative_hazard(z: Real) -> Real:
    """log(-log(1 - Phi(z)))."""
    low = z < 0
    tail = log_ndtr(jnp.where(low, z, -z))
    return jnp.where(low, log_hazard(tail), jnp.log(-tail))


@jax.custom_jvp
@jax.jit
def quantile(log_h: Real) -> Real:
    """The z at which the normal law's cumulative hazard is exp(log_h)."""
    h = jnp.exp(log_h)
    upper = -h < LOG_HALF
    log_p = jnp.where(upper, -h, log_failure(log_h))
    # Abramowitz and Stegun 26.2.23 is within 4.5e-4, and two of Halley's steps finish it.
    t = jnp.sqrt(-2 * log_p)
    above = polynomial([2.515517, 0.802853, 0.010328], t)
    z = above / polynomial([1.0, 1.432788, 0.189269, 0.001308], t) - t
    for _ in range(2):
        mills = erfcx(-z * math.sqrt(0.5)) * math.sqrt(math.pi / 2)
        miss = jnp.log(mills) + log_density(z) - log_p
        z = z - miss * mills / (1 + 0.5 * miss * (z * mills + 1))
    return jnp.where(upper, -z, z)


@quantile.defjvp
def _quantile_slope(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
    (log_h,) = primals
    z = quantile(log_h)
    return z, tangents[0] * jnp.exp(log_h - jnp.exp(log_h) - log_density(z))


def _squeezed(distance: Real) -> Real:
    """The u in (-1, 1) at which _WIDTH u/(1 - u^2) is this distance."""
    return 2 * distance / (_WIDTH + jnp.sqrt(_WIDTH**2 + 4 * distance * distance))


def over_correlations(begin: Real, end: Real, points: int = 64) -> tuple[Real, Real]:
    """On a last axis: exp(s) at the nodes of a rule for s between these ends, and its weights."""
    middle = jnp.minimum(end, 0.0)
    low, high = (_squeezed(s - middle)[..., None] for s in (begin, end))
    nodes, weights = (own[(None,) * end.ndim] for own in legendre(points))
    u = low + (high - low) * nodes
    stretch = 1 / (1 - u * u)
    slope = _WIDTH * (high - low) * (1 + u * u) * stretch * stretch
    return jnp.exp(middle[..., None] + _WIDTH * u * stretch), weights * slope


@jax.custom_jvp
@jax.jit
def log_ndtr2(h: Real, k: Real, rho: Real) -> Real:
    """log P(Z1 <= h, Z2 <= k) for standard normals with correlation rho.

    Plackett's identity integrates the density over the correlation, here from -1, so that nothing
    is subtracted. With correlation tanh(s), the integrand exp(-a e^(-2s) - b e^(2s))/cosh(s) is
    log-concave. A Gauss-Legendre rule covers the window in which it is not negligible, with few
    nodes in its long, smooth tail.
    """
    h, k, rho = jnp.broadcast_arrays(h, k, rho)
    a, b = (h + k) ** 2 / 8 + 1e-60, (h - k) ** 2 / 8 + 1e-60
    top = 0.5 * jnp.log((1 + rho) / (1 - rho))
    peak = jnp.minimum(0.25 * jnp.log(a / b), top)
    least = a * jnp.exp(-2 * peak) + b * jnp.exp(2 * peak)
    level = least + _DROP
    root = level + jnp.sqrt(level * level - 4 * a * b)
    end = jnp.minimum(0.5 * jnp.log(root / (2 * b)), top)
    begin = jnp.maximum(0.5 * jnp.log(2 * a / root), jnp.minimum(end, 0.0) - 0.8 * _DROP)
    e, weights = over_correlations(begin, end)
    inverse = 1 / (e * e * (1 + e * e))
    power = least[..., None] - a[..., None] * (1 + e * e) * inverse - b[..., None] * e * e
    total = jnp.sum(weights * jnp.exp(power) * e**3 * inverse, axis=-1)
    gained = jnp.log(total / math.pi) - least - (h * h + k * k) / 4
    # At a correlation of -1 the probability is Phi(h) - Phi(-k), where that is positive.
    low, high = log_ndtr(jnp.minimum(h, k)), log_ndtr(-jnp.maximum(h, k))
    base = low + log1mexp(jnp.where(high < low, high - low, -1.0))
    return jnp.where(high < low, logaddexp(base, gained), gained)


@log_ndtr2.defjvp
def _log_ndtr2_slope(primals: tuple[Real, ...], tangents: tuple[Real, ...]) -> tuple[Real, Real]:
    h, k, rho = primals
    value = log_ndtr2(h, k, rho)
    spread = jnp.sqrt((1 - rho) * (1 + rho))
    given_h, given_k = (k - rho * h) / spread, (h - rho * k) / spread
    return value, (
        tangents[0] * jnp.exp(log_density(h) + log_ndtr(given_h) - value)
        + tangents[1] * jnp.exp(log_density(k) + log_ndtr(given_k) - value)
        + tangents[2] * (jnp.exp(log_density(h) + log_density(given_h) - value) / spread)
    )
