"""The lognormal margin, whose hazard rises and then falls."""

from jax import numpy as jnp

from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special import normal


class Lognormal(Margin):
    name = "lognormal"
    unabsorbed_effects = ("ph", "po")
    formula = "S(t) = 1 - Phi((log t - mu)/sigma)"
    parameters = (Parameter.real("mu"), Parameter("sigma"))

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return normal.log_cumulative_hazard((t.log - p["mu"]) / p["sigma"])

    def log_slope(self, p: Params, t: Time) -> Real:
        log_h = self.log_cumulative(p, t)
        log_f = normal.log_density((t.log - p["mu"]) / p["sigma"]) - jnp.log(p["sigma"]) - t.log
        return log_f + jnp.exp(log_h) - log_h

    def inverse(self, p: Params, log_h: Real) -> Real:
        return jnp.exp(p["mu"] + p["sigma"] * normal.quantile(log_h))

    def start(self, shape: Real, latest: Real) -> Params:
        return {"mu": -0.45 / shape, "sigma": 1.3 / shape}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"mu": log_time - log_level * p["sigma"]}
