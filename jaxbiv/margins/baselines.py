"""Baselines of the reversed-hazard model (Vasudevan and Asha): x = -log F0(t) falls as t grows."""

from typing import ClassVar

from jax import numpy as jnp

from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log_failure, log_odds, log_softplus, reflect, softplus


def _reflected_slope(log_h: Real) -> Real:
    """log |d reflect(log H)/d log H|."""
    return log_h - jnp.exp(log_h) - log_failure(log_h) - reflect(log_h)


class ExponentiatedGumbel(Margin):
    name = "exponentiated_gumbel"
    formula = "F0(t) = exp(-exp(-rate t))"
    parameters = (Parameter("rate"),)
    falling = whole_line = True

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return -p["rate"] * t.value

    def log_slope(self, p: Params, t: Time) -> Real:
        return jnp.log(p["rate"])

    def inverse(self, p: Params, log_h: Real) -> Real:
        return -log_h / p["rate"]

    def start(self, shape: Real, latest: Real) -> Params:
        return {"rate": shape}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"rate": -log_time}


class GeneralizedExponential(Margin):
    name = "generalized_exponential"
    formula = "F0(t) = 1 - exp(-rate t)"
    parameters = (Parameter("rate"),)
    falling = True
    power = 1.0

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return reflect(self.power * (jnp.log(p["rate"]) + t.log))

    def log_slope(self, p: Params, t: Time) -> Real:
        log_h = self.power * (jnp.log(p["rate"]) + t.log)
        return _reflected_slope(log_h) + jnp.log(self.power) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        return jnp.exp(reflect(log_h) / self.power) / p["rate"]

    def start(self, shape: Real, latest: Real) -> Params:
        return {"rate": (shape / self.power) ** (1 / self.power)}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"rate": -log_time}


class GeneralizedRayleigh(GeneralizedExponential):
    name = "generalized_rayleigh"
    formula = "F0(t) = 1 - exp(-(rate t)^2)"
    power = 2.0


class GeneralizedInverseRayleigh(Margin):
    name = "generalized_inverse_rayleigh"
    formula = "F0(t) = 1 - (1 - exp(-rate/(t - loc)^2))^shape"
    parameters = (Parameter("loc", closed="lower"), Parameter("rate"), Parameter("shape"))
    threshold = "loc"
    falling = True
    # From a small shape the solver can follow a ridge toward the inverse Weibull.
    second_start: ClassVar = {"rate": 2.0, "shape": 3.0}

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return reflect(jnp.log(p["shape"]) + reflect(jnp.log(p["rate"]) - 2 * t.log))

    def log_slope(self, p: Params, t: Time) -> Real:
        inner = jnp.log(p["rate"]) - 2 * t.log
        outer = jnp.log(p["shape"]) + reflect(inner)
        return _reflected_slope(outer) + _reflected_slope(inner) + jnp.log(2.0) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        inner = reflect(reflect(log_h) - jnp.log(p["shape"]))
        return jnp.exp(0.5 * (jnp.log(p["rate"]) - inner))

    def start(self, shape: Real, latest: Real) -> Params:
        return {"rate": 0.1 * shape**2, "shape": 0.5 * shape}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        # The shape multiplies exp(-rate/t^2), and so is listed to have a rate's wide limits.
        return {"rate": 2 * log_time, "shape": 0.0}


class InverseWeibull(Margin):
    name = "inverse_weibull"
    formula = "F0(t) = exp(-t^-shape)"
    parameters: tuple[Parameter, ...] = (Parameter("shape", linear=True),)
    falling = True

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return -p.get("shape", 1.0) * t.log

    def log_slope(self, p: Params, t: Time) -> Real:
        return jnp.log(p.get("shape", 1.0)) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        return jnp.exp(-log_h / p.get("shape", 1.0))

    def start(self, shape: Real, latest: Real) -> Params:
        return {"shape": shape}


class InverseExponential(InverseWeibull):
    name = "inverse_exponential"
    formula = "F0(t) = exp(-1/t)"
    parameters = ()


class Burr3(Margin):
    name = "burr3"
    formula = "F0(t) = 1/(1 + t^-shape)"
    parameters = (Parameter("shape", linear=True),)
    falling = True

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return log_softplus(-p["shape"] * t.log)

    def log_slope(self, p: Params, t: Time) -> Real:
        z = p["shape"] * t.log
        return jnp.log(p["shape"]) - t.log - softplus(z) - log_softplus(-z)

    def inverse(self, p: Params, log_h: Real) -> Real:
        return jnp.exp(-log_odds(log_h) / p["shape"])

    def start(self, shape: Real, latest: Real) -> Params:
        return {"shape": shape}
