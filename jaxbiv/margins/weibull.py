"""The Weibull margin in its several parameterisations, with its special and wider cases."""

from jax import numpy as jnp

from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.lambert import lambert_w_exp

_SHAPE = Parameter("shape", linear=True)


class WeibullPH(Margin):
    name = "weibull_ph"
    formula = "H(t) = rate t^shape"
    parameters: tuple[Parameter, ...] = (Parameter("rate"), _SHAPE)
    level = ("rate", 1.0)

    def power(self, p: Params) -> Real:
        return p["shape"]

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return jnp.log(p["rate"]) + self.power(p) * t.log

    def log_slope(self, p: Params, t: Time) -> Real:
        return jnp.log(self.power(p)) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        return jnp.exp((log_h - jnp.log(p["rate"])) / self.power(p))

    def start(self, shape: Real, latest: Real) -> Params:
        return {"rate": 1.0, "shape": shape}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"rate": log_level - self.power(p) * log_time}


class Exponential(WeibullPH):
    name = "exponential"
    formula = "H(t) = rate t"
    parameters = (Parameter("rate"),)

    def power(self, p: Params) -> Real:
        return 1.0


class Rayleigh(WeibullPH):
    name = "rayleigh"
    formula = "H(t) = rate t^2"
    parameters = (Parameter("rate"),)

    def power(self, p: Params) -> Real:
        return 2.0


class Weibull(Margin):
    name = "weibull"
    formula = "H(t) = (t/scale)^shape"
    parameters: tuple[Parameter, ...] = (Parameter("scale"), _SHAPE)
    level = ("scale", 1.0)

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return p["shape"] * (t.log - jnp.log(p["scale"]))

    def log_slope(self, p: Params, t: Time) -> Real:
        return jnp.log(p["shape"]) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        return p["scale"] * jnp.exp(log_h / p["shape"])

    def start(self, shape: Real, latest: Real) -> Params:
        return {"scale": 1.0, "shape": shape}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"scale": log_time - log_level / p["shape"]}


class Weibull3(Weibull):
    """With shape < 1 the likelihood has no bound as loc nears the first event (Han 2006, 3.1)."""

    name = "weibull3"
    formula = "H(t) = ((t - loc)/scale)^shape"
    parameters = (Parameter("loc", closed="lower"), *Weibull.parameters)
    threshold = "loc"


class WeibullSEV(Margin):
    """The location-scale form: log t has the smallest extreme value distribution."""

    name = "weibull_sev"
    formula = "H(t) = exp((log t - mu)/sigma)"
    parameters = (Parameter.real("mu"), Parameter("sigma"))
    level = ("mu", 0.0)

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return (t.log - p["mu"]) * (1 / p["sigma"])

    def log_slope(self, p: Params, t: Time) -> Real:
        return -jnp.log(p["sigma"]) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        return jnp.exp(p["mu"] + p["sigma"] * log_h)

    def start(self, shape: Real, latest: Real) -> Params:
        return {"mu": 0.0, "sigma": 1 / shape}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"mu": log_time - log_level * p["sigma"]}


class ModifiedWeibull(Margin):
    """Lai, Xie and Murthy (2003). The hazard is a bathtub where shape < 1 and accel > 0."""

    name = "modified_weibull"
    formula = "H(t) = rate t^shape exp(accel t)"
    parameters = (
        Parameter("rate"),
        _SHAPE,
        Parameter("accel", closed="lower", linear=True, regular=True),
    )
    level = ("rate", 1.0)

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return jnp.log(p["rate"]) + p["shape"] * t.log + p["accel"] * t.value

    def log_slope(self, p: Params, t: Time) -> Real:
        return jnp.log(p["shape"] + p["accel"] * t.value) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        # With s the Weibull time, t = s exp(-W(accel s/shape)): nothing divides by accel.
        log_s = (log_h - jnp.log(p["rate"])) / p["shape"]
        ratio = p["accel"] / p["shape"]
        positive = ratio > 0
        w = lambert_w_exp(jnp.log(jnp.where(positive, ratio, 1.0)) + log_s)
        at_zero = ratio * jnp.exp(jnp.where(positive, 0.0, log_s))
        return jnp.exp(log_s - jnp.where(positive, w, at_zero))

    def start(self, shape: Real, latest: Real) -> Params:
        accel = jnp.minimum(0.35 * shape, 1.7 / latest)
        return {"rate": jnp.exp(-accel), "shape": shape - 0.55 * accel, "accel": accel}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"rate": log_level - p["shape"] * log_time, "accel": -log_time}
