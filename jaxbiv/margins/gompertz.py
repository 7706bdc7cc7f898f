"""The Gompertz margins, whose hazard is rate exp(shape t). At shape = 0 it is the exponential."""

import math

from jax import numpy as jnp

from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log1prel, log_exprel

# Below this shape t, the hazard has underflowed.
_LEVEL = -1000.0


class Gompertz(Margin):
    name = "gompertz"
    formula = "H(t) = rate (exp(shape t) - 1)/shape"
    parameters = (Parameter("rate"), Parameter("shape", closed="lower", linear=True, regular=True))
    level = ("rate", 1.0)

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return jnp.log(p["rate"]) + t.log + log_exprel(p["shape"] * t.value)

    def log_slope(self, p: Params, t: Time) -> Real:
        growth = p["shape"] * t.value
        return growth - t.log - log_exprel(growth)

    def inverse(self, p: Params, log_h: Real) -> Real:
        exponential = jnp.exp(log_h) / p["rate"]
        return exponential * log1prel(p["shape"] * exponential)

    def start(self, shape: Real, latest: Real) -> Params:
        growth = jnp.clip(shape - 1 / shape, 0.0, 3 * shape / latest)
        return {"rate": jnp.exp(-log_exprel(growth)), "shape": growth}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"rate": log_level - log_time, "shape": -log_time}


class DefectiveGompertz(Gompertz):
    """With shape < 0 the hazard dies away, and a share exp(rate/shape) never fails."""

    name = "defective_gompertz"
    parameters = (Parameter("rate"), Parameter("shape", -math.inf, linear=True))
    may_be_bounded = True

    def log_cumulative(self, p: Params, t: Time) -> Real:
        # Once H has levelled off, t must leave the formula, or derivatives underflow with it.
        level = p["shape"] * t.value < _LEVEL
        rising = super().log_cumulative(p, Time(jnp.where(level, 0.0, t.value), t.log))
        bound = jnp.log(p["rate"]) - jnp.log(jnp.where(level, -p["shape"], 1.0))
        return jnp.where(level, bound, rising)

    def is_bounded(self, p: Params) -> Real:
        return p["shape"] < 0

    def inverse(self, p: Params, log_h: Real) -> Real:
        never = p["shape"] * jnp.exp(log_h) <= -p["rate"]
        return jnp.where(never, jnp.inf, super().inverse(p, jnp.where(never, -jnp.inf, log_h)))

    def start(self, shape: Real, latest: Real) -> Params:
        growth = jnp.clip(shape - 1 / shape, -3 / latest, 3 * shape / latest)
        return {"rate": jnp.exp(-log_exprel(growth)), "shape": growth}
