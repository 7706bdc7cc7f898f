"""Clayton's copula: a shared gamma frailty, and a cross-ratio of 1 + theta at all times.

Han (2006) writes phi = 1/theta. The forms here stay exact at theta = 0, which is independence.
"""

from jax import numpy as jnp

from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import exprel, log1prel


class Clayton(Law):
    name = "clayton"
    formula = "S = (u^-theta + v^-theta - 1)^(-1/theta)"
    parameters = (Parameter("theta", closed="lower", regular=True),)
    exchangeable = True
    independence = {"theta": 0.0}

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y, theta = jnp.exp(log_x), jnp.exp(log_y), p["theta"]
        least, lead = jnp.where(x < y, x, y), jnp.where(x < y, y - x, 0.0)
        w = jnp.exp(theta * jnp.where(x < y, x - y, y - x)) * least * exprel(-theta * least)
        rest = w * log1prel(theta * w)  # -log S = max(x, y) + rest
        slopes = d1 * (lead + rest) + d2 * (lead - (y - x) + rest)
        return d1 * d2 * jnp.log1p(theta) - lead - rest - theta * slopes

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        x, theta = -jnp.log(u[0]), p["theta"]
        e = -jnp.log(u[1]) / (1 + theta)
        # y = log(1 + exp(theta x) (exp(theta e) - 1))/theta
        w = e * exprel(theta * e)
        large = theta * x > 300
        grown = w * jnp.exp(jnp.where(large, 0.0, theta * x))
        safe = jnp.where(large, theta, 1.0)
        y = jnp.where(large, x + jnp.log(safe * w) / safe, grown * log1prel(theta * grown))
        return log_exponential(u[0]), jnp.log(y)

    def near_tau(self, tau: Real) -> Params:
        return {"theta": jnp.maximum(2 * tau / (1 - tau), 0.05)}

    def kendall_tau(self, p: Params) -> Real:
        return p["theta"] / (p["theta"] + 2)
