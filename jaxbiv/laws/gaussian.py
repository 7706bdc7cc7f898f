"""The Gaussian copula: the normal scores of the two times have correlation rho."""

from collections.abc import Mapping
from typing import ClassVar

from jax import numpy as jnp

from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special import normal
from jaxbiv.special.logscale import by_flags, log1mexp


def _scores(rho: Real, log_x: Real, log_y: Real) -> tuple[Real, Real, Real]:
    return normal.quantile(log_x), normal.quantile(log_y), jnp.sqrt((1 - rho) * (1 + rho))


class Gaussian(Law):
    name = "gaussian"
    formula = "S = Phi2(Phi^-1(u), Phi^-1(v); rho)"
    parameters = (Parameter("rho", -1.0, 1.0),)
    exchangeable = is_own_rotation = True
    independence: ClassVar[Mapping[str, float | str] | None] = {"rho": 0.0}

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y, rho = jnp.exp(log_x), jnp.exp(log_y), p["rho"]
        h, k, spread = _scores(rho, log_x, log_y)
        given_x, given_y = (k - rho * h) / spread, (h - rho * k) / spread
        # Work out whichever of P(Y > y) and P(Y <= y) is likely to be the smaller.
        upper = k > rho * jnp.maximum(h, 0.0)
        sign = jnp.where(upper, 1.0, -1.0)
        part = normal.log_ndtr2(*jnp.broadcast_arrays(-h, -sign * k, sign * rho)) + x
        level = jnp.where(upper, part, log1mexp(jnp.where(upper, -1.0, part)))
        slope = normal.log_ndtr(-jnp.where(d1 > 0, given_x, given_y))
        density = 0.5 * (k * k - given_x * given_x) - jnp.log(spread) - y
        return by_flags(d1, d2, level, slope, slope + x - y, density)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        log_x = log_exponential(u[0])
        h, noise, spread = _scores(p["rho"], log_x, log_exponential(u[1]))
        return log_x, normal.log_cumulative_hazard(p["rho"] * h + spread * noise)

    def near_tau(self, tau: Real) -> Params:
        return {"rho": jnp.sin(0.5 * jnp.pi * tau)}

    def kendall_tau(self, p: Params) -> Real:
        return 2 / jnp.pi * jnp.arcsin(p["rho"])

    def spearman_rho(self, p: Params) -> Real:
        return 6 / jnp.pi * jnp.arcsin(p["rho"] / 2)
