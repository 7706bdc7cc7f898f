"""The Ali-Mikhail-Haq copula: mild dependence, with tau from -0.18 to 1/3."""

from jax import numpy as jnp

from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log_one_plus
from jaxbiv.special.quadrature import unit_interval


class AMH(Law):
    name = "amh"
    formula = "S = u v/(1 - theta (1 - u)(1 - v))"
    parameters = (Parameter("theta", -1.0, 1.0, "both"),)
    exchangeable = True
    independence = {"theta": 0.0}

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y, theta = jnp.exp(log_x), jnp.exp(log_y), p["theta"]
        u, v, not_u, not_v = jnp.exp(-x), jnp.exp(-y), -jnp.expm1(-x), -jnp.expm1(-y)
        below = (1 - theta) + theta * (u + v * not_u)
        # The density's numerator, as a sum of positive terms for each sign of theta.
        negative = (1 + theta) * (1 + theta * not_u * not_v) - 2 * theta * (not_u + not_v)
        both = jnp.where(theta < 0, negative, (1 - theta) * below + 2 * theta * u * v)
        single = (1 - theta) + theta * jnp.where(d1 > 0, v, u)
        excess = jnp.where(d2 > 0, 1.0, -theta * not_v)
        above = log_one_plus(excess, jnp.where(d1 * d2 > 0, both, single))
        powers = (1 + d1 + d2) * log_one_plus(-theta * not_u * not_v, below)
        # Where y is censored the terms above can cancel, and these, in its odds, cannot.
        plain = (d2 == 0) & (y < 300)
        odds = jnp.expm1(jnp.where(plain, y, 1.0))
        beyond = d1 * jnp.log1p((1 - theta) * odds) - (1 + d1) * jnp.log1p(
            (1 - theta + theta * u) * odds
        )
        return jnp.where(plain, beyond, jnp.where(d1 + d2 > 0, above, 0.0) - powers - y)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        # The conditional distribution function is quadratic over quadratic in v.
        theta, k = p["theta"], p["theta"] * (1 - u[0])
        a, b, c = theta - u[1] * k * k, 1 - theta - 2 * u[1] * k * (1 - k), u[1] * (1 - k) ** 2
        v = 2 * c / (b + jnp.sqrt(b * b + 4 * a * c))
        return log_exponential(u[0]), log_exponential(v)

    def near_tau(self, tau: Real) -> Params:
        return {"theta": jnp.clip(4.5 * tau / (1 + 1.5 * jnp.abs(tau)), -0.9, 0.9)}

    def kendall_tau(self, p: Params) -> Real:
        # An integral form of the usual expression, which is 0/0 at theta = 0.
        theta = jnp.asarray(p["theta"])
        s, weights = (jnp.exp(a)[(None,) * theta.ndim] for a in unit_interval(1 / 16))
        return 2 * theta / 3 * jnp.sum(weights * (1 - s) ** 2 / (1 - theta[..., None] * s), -1)
