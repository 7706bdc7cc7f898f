"""Joe's copula: as a survival copula, dependence that is strong early and gone late.

With K = (1 - u)^theta + (1 - v)^theta - ((1 - u)(1 - v))^theta, S = 1 - K^(1/theta).
"""

from jax import numpy as jnp

from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import LOG_HALF, by_flags, log_failure, log_hazard, reflect, softplus
from jaxbiv.special.quadrature import convex_root


def _pieces(theta: Real, log_x: Real, log_y: Real) -> tuple[Real, ...]:
    """a = log (1 - u)^theta, log(1 - exp(a)), the same two for v, and log K - a."""
    a, b = theta * log_failure(log_x), theta * log_failure(log_y)
    not_a, not_b = (log_failure(jnp.log(theta) + reflect(s)) for s in (log_x, log_y))
    return a, not_a, b, not_b, softplus(b - a + not_a)


def _softplus_and_slope(t: Real) -> tuple[Real, Real]:
    small = jnp.exp(jnp.where(t > 0, -t, t))
    return jnp.where(t > 0, t, 0.0) + jnp.log1p(small), jnp.where(t > 0, 1.0, small) / (1 + small)


class Joe(Law):
    name = "joe"
    formula = "S = 1 - ((1-u)^theta + (1-v)^theta - (1-u)^theta (1-v)^theta)^(1/theta)"
    parameters = (Parameter("theta", 1.0, closed="lower"),)
    exchangeable = True
    independence = {"theta": 1.0}

    def log_term(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        theta = p["theta"]
        a, not_a, b, not_b, r = _pieces(theta, log_x, log_y)
        late = not_a + not_b < LOG_HALF
        early = jnp.log(-jnp.where(late, -1.0, a + r))
        depth = jnp.where(late, log_hazard(jnp.where(late, not_a + not_b, -1.0)), early)
        log_k, power = -jnp.exp(depth), 1 - 1 / theta
        density = power * (a + b - log_k) - log_k + jnp.log(theta - 1 + jnp.exp(log_k))
        level = log_failure(depth - jnp.log(theta))
        chosen = by_flags(d1, d2, level, not_b - power * r, not_a + power * (b - log_k), density)
        return chosen - d1 * jnp.exp(log_x) - d2 * jnp.exp(log_y)

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        theta = p["theta"]
        a, _, _, not_b, r = _pieces(theta, log_x, log_y)
        given = -jnp.expm1(not_b - (1 - 1 / theta) * r)
        # Past x = 700 the ratio below is 0/0, and equals the one given x.
        x = jnp.exp(log_x)
        beyond = jnp.exp(a / theta + jnp.where(x < 700, x, 0.0)) * jnp.expm1(r / theta)
        complement = jnp.where((d1 > 0) | (x >= 700), given, beyond)
        return self._from_complement(p, log_x, log_y, d1, d2, complement)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        # With t the logit of (1 - v)^theta, the conditional cumulative hazard is
        # (1 - 1/theta) softplus(t - a) + softplus(t)/theta.
        theta, log_x, target = p["theta"], log_exponential(u[0]), -jnp.log(u[1])
        a, share = theta * jnp.log1p(-u[0]), 1 - 1 / theta

        def miss(t: Real) -> tuple[Real, Real]:
            (first, rise), (second, climb) = _softplus_and_slope(t - a), _softplus_and_slope(t)
            return share * first + second / theta - target, share * rise + climb / theta

        def inverse(value: Real) -> Real:
            return value + jnp.log(-jnp.expm1(-value))

        # The first softplus is the larger, and either term alone meets the target too late.
        above = jnp.minimum(a + inverse(target / share), inverse(target))
        return log_x, log_hazard(-softplus(-convex_root(miss, above)) / theta)

    def near_tau(self, tau: Real) -> Params:
        return {"theta": jnp.maximum((1 + 0.8 * tau) / (1 - tau), 1.05)}
