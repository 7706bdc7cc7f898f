"""The gamma margin, and Prentice's generalized gamma, which holds the Weibull and the lognormal."""

from jax import numpy as jnp

from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special import gamma


class GeneralizedGamma(Margin):
    """q = 0 is the lognormal, q = 1 the Weibull, and q = sigma the gamma."""

    name = "generalized_gamma"
    unabsorbed_effects = ("ph", "po")
    formula = "exp(q w)/q^2 is Gamma(1/q^2), where w = (log t - mu)/sigma"
    parameters: tuple[Parameter, ...] = (
        Parameter.real("mu"),
        Parameter("sigma"),
        Parameter.real("q"),
    )

    def prentice(self, p: Params) -> tuple[Real, Real, Real]:
        return p["mu"], p["sigma"], p["q"]

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return self.log_cumulative_and_slope(p, t)[0]

    def log_slope(self, p: Params, t: Time) -> Real:
        return self.log_cumulative_and_slope(p, t)[1]

    def log_cumulative_and_slope(self, p: Params, t: Time) -> tuple[Real, Real]:
        mu, sigma, q = self.prentice(p)
        log_h, log_slope = gamma.log_hazards((t.log - mu) / sigma, q)
        return log_h, log_slope - jnp.log(sigma) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        mu, sigma, q = self.prentice(p)
        return jnp.exp(mu + sigma * gamma.quantile(log_h, q))

    def start(self, shape: Real, latest: Real) -> Params:
        return {"mu": -0.2 / shape, "sigma": 1.15 / shape, "q": 0.5}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"mu": log_time - log_level * p["sigma"]}


class Gamma(GeneralizedGamma):
    name = "gamma"
    formula = "f(t) = rate^shape t^(shape - 1) exp(-rate t)/Gamma(shape)"
    parameters = (Parameter("rate"), Parameter("shape"))

    def prentice(self, p: Params) -> tuple[Real, Real, Real]:
        log_shape = jnp.log(p["shape"])
        q = jnp.exp(-0.5 * log_shape)
        return log_shape - jnp.log(p["rate"]), q, q

    def start(self, shape: Real, latest: Real) -> Params:
        # For a large shape, the variance of log t is 1/shape here, and 1.64/shape^2 in a Weibull.
        return {"rate": 1.0, "shape": jnp.maximum(shape**1.6, shape**2 / 1.64)}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        """The rate's coordinate is then the log of the mean, which the shape does not disturb."""
        return {"rate": jnp.log(p["shape"]) - log_time + log_level / jnp.sqrt(p["shape"])}
