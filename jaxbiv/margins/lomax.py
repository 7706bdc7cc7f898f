"""The Lomax margin: an exponential whose rate is gamma distributed. Its hazard falls like 1/t."""

from jax import numpy as jnp

from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log_odds, log_softplus, softplus


class Lomax(Margin):
    name = "lomax"
    formula = "S(t) = (1 + t/scale)^-shape"
    parameters = (Parameter("scale"), Parameter("shape"))
    level = ("shape", 1.0)

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return jnp.log(p["shape"]) + log_softplus(t.log - jnp.log(p["scale"]))

    def log_slope(self, p: Params, t: Time) -> Real:
        z = t.log - jnp.log(p["scale"])
        return -t.log - softplus(-z) - log_softplus(z)

    def inverse(self, p: Params, log_h: Real) -> Real:
        return p["scale"] * jnp.exp(log_odds(log_h - jnp.log(p["shape"])))

    def start(self, shape: Real, latest: Real) -> Params:
        tail = jnp.clip(0.6 * shape / jnp.maximum(1 - shape, 0.1), 0.3, 5.0)
        return {"scale": 1 / jnp.expm1(1 / tail), "shape": tail}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"scale": log_time, "shape": log_level}
