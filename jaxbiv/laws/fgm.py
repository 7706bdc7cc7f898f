"""The Farlie-Gumbel-Morgenstern copula: weak dependence of either sign, |tau| <= 2/9.

All four right-censoring cases are u v [1 + phi (1 - (1 + d1) u)(1 - (1 + d2) v)].
"""

from jax import numpy as jnp

from jaxbiv.laws.base import Law, Sample, log_exponential
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log_one_plus


class FGM(Law):
    name = "fgm"
    formula = "S = u v [1 + phi (1 - u)(1 - v)]"
    parameters = (Parameter("phi", -1.0, 1.0, "both", regular=True),)
    exchangeable = True
    independence = {"phi": 0.0}

    def log_term(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y = jnp.exp(log_x), jnp.exp(log_y)
        a, b = (1 + d1) * jnp.exp(-x), (1 + d2) * jnp.exp(-y)
        return jnp.log((1 + p["phi"]) - p["phi"] * (a + b * (1 - a))) - x - y

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y, phi = jnp.exp(log_x), jnp.exp(log_y), p["phi"]
        a, b = (1 + d1) * jnp.exp(-x), (1 + d2) * jnp.exp(-y)
        fall_x, fall_y = -(1 + d1) * jnp.expm1(-x), -(1 + d2) * jnp.expm1(-y)
        # As a sum of positive terms, the bracket stays exact at phi = 1 or -1.
        not_a, not_b = (1 - d1) + fall_x, (1 - d2) + fall_y
        total = (1 + phi) * (a * b + not_a * not_b) + (1 - phi) * (a * not_b + not_a * b)
        return log_one_plus(phi * (fall_x - d1) * (fall_y - d2), total / 4) - y

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        k = p["phi"] * (1 - 2 * u[0])
        v = 2 * u[1] / (1 + k + jnp.sqrt((1 + k) ** 2 - 4 * k * u[1]))
        return log_exponential(u[0]), log_exponential(v)

    def start(self, sample: Sample) -> Params:
        # One Newton step from independence.
        a, b = sample.residuals()
        score, information = sample.totals(a * b, (a * b) ** 2)
        return {"phi": jnp.clip(jnp.nan_to_num(score / information), -0.9, 0.9)}

    def kendall_tau(self, p: Params) -> Real:
        return 2 * p["phi"] / 9

    def spearman_rho(self, p: Params) -> Real:
        return p["phi"] / 3
