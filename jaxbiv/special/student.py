"""Student's t distribution in one and two dimensions, on the log scale in every tail.

A point is given by its angle a = asinh(t/sqrt(df)). Its density is in proportion to cosh(a)^-df,
which is log-concave, and no tail overflows.
"""

import math
from functools import cache, partial

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.parameters import Real
from jaxbiv.special import normal
from jaxbiv.special.logscale import LOG_HALF, log1mexp, log_failure, log_hazard, logaddexp
from jaxbiv.special.quadrature import legendre

# A factor of exp(-36) is lost beside 1.
_DROP = 36.0
_LOG_TWO = math.log(2)


def _size(a: Real) -> Real:
    return jnp.where(a < 0, -a, a)


def log_cosh(a: Real) -> Real:
    return _size(a) + jnp.log1p(jnp.exp(-2 * _size(a))) - _LOG_TWO


def _scaled_sinh(a: Real, log_scale: Real) -> Real:
    """sinh(a) exp(-log_scale)."""
    return 0.5 * (jnp.exp(a - log_scale) - jnp.exp(-a - log_scale))


def asinh(value: Real, log_scale: Real = 0.0) -> Real:
    """asinh(value exp(log_scale))."""
    sign, kept = jnp.where(value < 0, -1.0, 1.0), jnp.where(log_scale > 100, 100.0, log_scale)
    v = sign * value * jnp.exp(kept)
    return sign * (jnp.log1p(v + v * v / (1 + jnp.sqrt(1 + v * v))) + (log_scale - kept))


def _log_constant(df: int) -> float:
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(math.pi)


def log_density(df: int, a: Real) -> Real:
    return _log_constant(df) - df * log_cosh(a)


@cache
def _mills_coefficients(df: int) -> list[float]:
    """Of the log of the tail beyond a over the density there, in 2 exp(-2a) - 1."""
    v, weights = legendre(32, 1 + df // 8)

    def smooth(s: Real) -> Real:
        y = (1 + s[:, None]) / 2
        return np.log((v ** (df - 1) * ((1 + y) / (1 + y * v * v)) ** df) @ weights)

    # The ratio has a layer of width 1/sqrt(df) at a = 0, which takes more terms to follow.
    count = 22 + round(3 * math.sqrt(df))
    return np.polynomial.chebyshev.chebinterpolate(smooth, count).tolist()


def _log_mills(df: int, size: Real) -> Real:
    s, terms = 2 * jnp.exp(-2 * size) - 1, _mills_coefficients(df)
    last: Real = terms[-1]
    before: Real = 0.0
    for term in terms[-2:0:-1]:
        last, before = term + 2 * s * last - before, last
    return terms[0] + s * last - before


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def log_sf(df: int, a: Real) -> Real:
    tail = _log_mills(df, _size(a)) + log_density(df, a)
    return jnp.where(a > 0, tail, jnp.log1p(-jnp.exp(tail)))


@log_sf.defjvp
def _log_sf_slope(df: int, primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
    value = log_sf(df, primals[0])
    return value, -tangents[0] * jnp.exp(log_density(df, primals[0]) - value)


def log_cumulative_hazard(df: int, a: Real) -> Real:
    tail = log_sf(df, _size(a))
    return jnp.where(a < 0, log_hazard(tail), jnp.log(-tail))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def quantile(df: int, log_h: Real) -> Real:
    """The angle at which the cumulative hazard is exp(log_h)."""
    upper = -jnp.exp(log_h) < LOG_HALF
    log_p = jnp.where(upper, -jnp.exp(log_h), log_failure(log_h))
    # The tail is about cosh(a)^-df times the normal's ratio of tail to exp(-z^2/2).
    z = normal.quantile(log_h)
    level = jnp.minimum(0.5 * z * z / (df - 0.5), (_DROP - log_p) / df)
    a = level + jnp.log1p(jnp.sqrt(-jnp.expm1(-2 * level)))
    for _ in range(3):
        log_mills = _log_mills(df, a)
        miss, mills = log_mills + log_density(df, a) - log_p, jnp.exp(log_mills)
        # Halley's step.
        tanh = -jnp.expm1(-2 * a) / (1 + jnp.exp(-2 * a))
        a = a + miss * mills / (1 + 0.5 * miss * (1 - df * tanh * mills))
    return jnp.where(upper, a, -a)


@quantile.defjvp
def _quantile_slope(df: int, primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
    (log_h,) = primals
    a = quantile(df, log_h)
    return a, tangents[0] * jnp.exp(log_h - jnp.exp(log_h) - log_density(df, a))


def given(a: Real, b: Real, rho: Real) -> Real:
    """The angle of the second variable given the first. It has one more degree of freedom."""
    scale = log_cosh(a)
    lead = jnp.where(_size(b) > scale, _size(b) - scale, 0.0)
    gap = _scaled_sinh(b, scale + lead) - rho * _scaled_sinh(a, scale + lead)
    return asinh(gap / jnp.sqrt((1 - rho) * (1 + rho)), lead)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def log_sf2(df: int, a: Real, b: Real, rho: Real) -> Real:
    """The log chance that both of a bivariate t lie beyond these angles.

    As for the normal, this is an integral over the correlation tanh(s) from -1, here of
    (c + p e^(-2s) + m e^(2s))^(-df/2)/(2 pi cosh(s)) (Genz 2004).
    """
    a, b, rho = jnp.broadcast_arrays(a, b, rho)
    scale = jnp.maximum(_size(a), _size(b))
    h, k = _scaled_sinh(a, scale), _scaled_sinh(b, scale)
    p, m = (h + k) ** 2 / 4 + 1e-60, (h - k) ** 2 / 4 + 1e-60
    c, top = jnp.exp(-2 * scale) + p + m, 0.5 * jnp.log((1 + rho) / (1 - rho))
    peak = jnp.minimum(0.25 * jnp.log(p / m), top)
    least = c + p * jnp.exp(-2 * peak) + m * jnp.exp(2 * peak)
    level = least * math.exp(2 * _DROP / (df + 0.5)) - c
    root = level + jnp.sqrt(level * level - 4 * p * m)
    end = jnp.minimum(0.5 * jnp.log(root / (2 * m)), top)
    begin = jnp.maximum(0.5 * jnp.log(2 * p / root), jnp.minimum(end, 0.0) - 0.8 * _DROP)
    e, weights = normal.over_correlations(begin, end)
    ratio = least[..., None] / (c[..., None] + p[..., None] / (e * e) + m[..., None] * e * e)
    power = ratio ** (df // 2) * (jnp.sqrt(ratio) if df % 2 else 1.0)
    total = jnp.sum(weights * power * e / (1 + e * e), axis=-1)
    gained = jnp.log(total / math.pi) - df * (scale + 0.5 * jnp.log(least))
    # At a correlation of -1 the chance is that of lying between one angle and minus the other.
    near, far = log_sf(df, jnp.maximum(a, b)), log_sf(df, -jnp.minimum(a, b))
    base = near + log1mexp(jnp.where(far < near, far - near, -1.0))
    return jnp.where(far < near, logaddexp(base, gained), gained)


@log_sf2.defjvp
def _log_sf2_slope(
    df: int, primals: tuple[Real, ...], tangents: tuple[Real, ...]
) -> tuple[Real, Real]:
    a, b, rho = primals
    value, later = log_sf2(df, a, b, rho), given(a, b, rho)
    by_rho = jnp.exp(-df * (log_cosh(a) + log_cosh(later)) - value) / (2 * math.pi)
    return value, (
        tangents[2] * (by_rho / jnp.sqrt((1 - rho) * (1 + rho)))
        - tangents[0] * jnp.exp(log_density(df, a) + log_sf(df + 1, later) - value)
        - tangents[1] * jnp.exp(log_density(df, b) + log_sf(df + 1, given(b, a, rho)) - value)
    )
