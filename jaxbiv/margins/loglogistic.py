"""The log-logistic margin, for which accelerated time and proportional odds coincide."""

from jax import numpy as jnp

from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log_odds, log_softplus, softplus


class Loglogistic(Margin):
    name = "loglogistic"
    unabsorbed_effects = ("ph",)
    formula = "S(t) = 1/(1 + (t/scale)^shape)"
    parameters = (Parameter("scale"), Parameter("shape"))

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return log_softplus(p["shape"] * (t.log - jnp.log(p["scale"])))

    def log_slope(self, p: Params, t: Time) -> Real:
        z = p["shape"] * (t.log - jnp.log(p["scale"]))
        return jnp.log(p["shape"]) - t.log - softplus(-z) - log_softplus(z)

    def inverse(self, p: Params, log_h: Real) -> Real:
        return p["scale"] * jnp.exp(log_odds(log_h) / p["shape"])

    def start(self, shape: Real, latest: Real) -> Params:
        return {"scale": jnp.exp(-0.45 / shape), "shape": 1.3 * shape}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"scale": log_time - log_level / p["shape"]}
