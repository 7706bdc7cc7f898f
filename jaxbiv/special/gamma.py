"""The incomplete gamma function, in Prentice's (1974) form, which is smooth through q = 0.

With a = 1/q^2, a exp(q W) is Gamma(a). W has the density exp(-w^2 bend(q w) - constant), which is
log-concave with its mode at 0, and at q = 0 is the normal. One fixed quadrature gives the tail that
lies beyond w, away from the mode. So it has every derivative in q, and keeps its relative accuracy.
"""

import math

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.parameters import Real
from jaxbiv.runtime.forward import inner
from jaxbiv.runtime.vectorised import polynomial
from jaxbiv.special import normal
from jaxbiv.special.logscale import exprel, log1prel, log_hazard, reflect
from jaxbiv.special.quadrature import legendre, newton_root

# A factor of exp(-36) is lost beside 1.
_DROP = 36.0
# Beyond this q w, the log of the tail grows just as exp(q w) does.
_STRAIGHT = 200.0
_NODES = 40
# Stirling's series in 1/a, which is exact to float64 from this a on.
_LARGE = 10
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]


def _bends(z: Real, count: int) -> list[Real]:
    """(exp(z) - 1 - z)/z^2, which is 1/2 at 0, and its derivatives: `count` of them in all."""
    near = jnp.abs(z) < 0.1
    small, far = jnp.where(near, z, 0.0), jnp.where(near, 1.0, z)
    inverse, grown = 1 / far, jnp.exp(far) - 1
    value = (grown - far) * inverse * inverse
    slope = (grown * inverse - 2 * value) * inverse
    closed = [value, slope, (((grown + 1) - 2 * value) * inverse - 4 * slope) * inverse]
    return [
        jnp.where(
            near,
            polynomial([math.perm(j + k, k) / math.factorial(j + k + 2) for j in range(9)], small),
            closed[k],
        )
        for k in range(count)
    ]


@inner
def _bend(z: Real) -> Real:
    return _bends(z, 1)[0]


@inner
def _log_constant(q: Real) -> Real:
    """log sqrt(2 pi), plus the error of Stirling's formula for log Gamma(1/q^2)."""
    shifted = q * q > 1 / _LARGE
    a = 1 / jnp.where(shifted, q * q, 1.0)
    x = jnp.where(shifted, 1 / (a + _LARGE), q * q)
    rising = math.prod(a + j for j in range(_LARGE))
    rest = (a + _LARGE - 0.5) * jnp.log(a + _LARGE) - (a - 0.5) * jnp.log(a) - jnp.log(rising)
    series = x * polynomial(_STIRLING, x * x)
    return 0.5 * math.log(2 * math.pi) + series + jnp.where(shifted, rest - _LARGE, 0.0)


def _reach(q: Real, r: Real) -> Real:
    """An s at which s^2 bend(q s) is a little above r^2/2."""
    base = r + 0.5 * jnp.abs(q) * r * r
    return base * log1prel(jnp.maximum(q, 0.0) * base)


def _rule(w: Real, q: Real) -> tuple[Real, Real]:
    """On a last axis: points beyond w >= 0, and the mass at each over the density at w."""
    slope, curve = w * exprel(q * w), jnp.exp(q * w)
    end = jnp.minimum(_reach(q, jnp.sqrt(2 * _DROP / (curve + 1e-100))), _DROP / (slope + 1e-100))
    # With q < 0 the integrand turns into an exponential. Two of Laguerre's nodes take that part.
    end = jnp.minimum(end, _DROP / jnp.maximum(-q, 1e-100))
    scale = 1 / (slope + curve * end * exprel(q * end))
    end, scale = (lax.stop_gradient(own)[..., None] for own in (end, scale))
    w, q, slope, curve = (own[..., None] for own in (w, q, slope, curve))
    (nodes, weights), (late, masses) = legendre(_NODES), np.polynomial.laguerre.laggauss(2)

    def joined(inside: Real, at_end: float, beyond: Real) -> Real:
        first, second = np.r_[inside, at_end, at_end], np.r_[0 * inside, beyond]
        return end * first[(None,) * (w.ndim - 1)] + scale * second[(None,) * (w.ndim - 1)]

    s = joined(nodes, 1.0, late)
    height = jnp.exp(-s * (slope + curve * s * _bend(q * s)))
    return w + s, height * joined(weights, 0.0, masses * np.exp(late))


def _by_q(w: Real, q: Real) -> tuple[Real, Real]:
    """The first two derivatives in q of w^2 bend(q w)."""
    _, first, second = _bends(q * w, 3)
    return w * w * w * first, w * w * w * w * second


@jax.jit
def _moments(w: Real, q: Real) -> tuple[Real, Real, Real]:
    """`_log_mills`, and its first two derivatives in q, which are means over the tail."""
    points, mass = _rule(w, q)
    ends = zip(_by_q(points, q[..., None]), _by_q(w, q), strict=True)
    first, second = (start[..., None] - own for own, start in ends)
    total = jnp.sum(mass, axis=-1)
    slope, square = (
        jnp.sum(mass * own, axis=-1) / total for own in (first, first * first + second)
    )
    return jnp.log(total), slope, square - slope * slope


@jax.custom_jvp
@jax.jit
def _log_mills(w: Real, q: Real) -> Real:
    """The log of the tail beyond w >= 0, over the density at w."""
    return jnp.log(jnp.sum(_rule(w, q)[1], axis=-1))


@jax.custom_jvp
def _slope_in_q(w: Real, q: Real) -> Real:
    return _moments(w, q)[1]


@_log_mills.defjvp
def _mills_slope(primals: tuple[Real, Real], tangents: tuple[Real, Real]) -> tuple[Real, Real]:
    (w, q), value = primals, _log_mills(*primals)
    by_w = w * exprel(q * w) - jnp.exp(-value)
    return value, tangents[0] * by_w + tangents[1] * _slope_in_q(w, q)


@_slope_in_q.defjvp
def _mills_curvature(primals: tuple[Real, Real], tangents: tuple[Real, Real]) -> tuple[Real, Real]:
    (w, q), (value, slope, curvature) = primals, _moments(*primals)
    bend, rise = _bends(q * w, 2)
    by_w = w * w * (bend + q * w * rise) + slope * jnp.exp(-value)
    return slope, tangents[0] * by_w + tangents[1] * curvature


@inner
def log_hazards(w: Real, q: Real) -> tuple[Real, Real]:
    """log H for W's cumulative hazard H, and the log of that log's slope in w."""
    constant = _log_constant(q + 0.0)
    w, q = jnp.broadcast_arrays(w, q)
    upper, straight = w > 0, q * w > _STRAIGHT
    excess = jnp.where(straight, q * w - _STRAIGHT, 0.0)
    w = jnp.where(straight, _STRAIGHT / jnp.where(straight, q, 1.0), w)
    sign = jnp.where(upper, 1.0, -1.0)
    log_ratio = _log_mills(sign * w, sign * q)
    tail = log_ratio - w * w * _bend(q * w) - constant
    early = log_hazard(tail)
    growth = jnp.where(upper, 0.0, jnp.minimum(excess, 400.0))
    log_h = jnp.where(upper, jnp.log(-tail) + excess, early * jnp.exp(growth))
    slope = jnp.where(upper, -jnp.log(-tail), (tail - early) + jnp.exp(early) + growth)
    return log_h, slope - log_ratio


def quantile(log_h: Real, q: Real) -> Real:
    """The w at which W's cumulative hazard is exp(log_h). With -q, W is -W."""
    log_h, q = jnp.broadcast_arrays(log_h, q)
    sign = jnp.where(q < 0, -1.0, 1.0)
    target, q = jnp.where(q < 0, reflect(log_h), log_h), sign * q
    finite = jnp.isfinite(target)
    target = jnp.where(finite, target, 0.0)

    def miss_and_slope(w: Real) -> tuple[Real, Real]:
        level, log_slope = log_hazards(w, q)
        return level - target, jnp.exp(log_slope)

    # The signed root of the deviance is about normal, with this mean.
    z = normal.quantile(jnp.minimum(target, _STRAIGHT)) - jnp.minimum(q / 3, 1.0)
    side = jnp.where(z < 0, -1.0, 1.0)
    found = newton_root(miss_and_slope, side * _reach(side * q, side * z))
    return jnp.where(finite, sign * found, jnp.sign(log_h) * np.inf)
