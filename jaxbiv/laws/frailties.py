"""Shared frailties: given a random Z, the times are independent with hazards Z h1 and Z h2.

Then S = L(H1 + H2), where L is Z's Laplace transform. That is a copula on the clocks x = -log L(H1)
and y = -log L(H2), so each law here is its copula with that change of clock.
"""

from typing import NamedTuple

from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.laws.clayton import Clayton
from jaxbiv.laws.hougaard import Hougaard
from jaxbiv.laws.kinds import Kind
from jaxbiv.margins import Margin
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log1prel, log_exprel, softplus

# Beyond this log H, theta H is vast unless theta is 0.
_LATE = 100.0


class Cumulants(NamedTuple):
    """Of Z among the pairs that survive to a total hazard s. From the j-th to the next, they grow
    by the factor (j - power) spread (Hougaard 2000).
    """

    mean: Real
    power: Real
    spread: Real


class Frailty(Kind):
    conditional_on = "the frailty"

    def cumulants(self, p: Params, s: Real) -> Cumulants:
        raise NotImplementedError

    def check_parts(self, first: Margin, second: Margin, rotation: int) -> None:
        if rotation:
            raise InputError(f"{self.name} is not a copula, so it cannot be rotated.")
        super().check_parts(first, second, rotation)

    def without_dependence(self, independent: Kind) -> Kind:
        self.require_copula("Fitting the margins alone")
        return super().without_dependence(independent)

    def require_copula(self, purpose: str) -> None:
        raise InputError(
            f"{purpose} needs a copula. Under {self.name} each margin depends on the law: use "
            "clayton for a gamma frailty, or hougaard for a stable one."
        )

    def formula_legend(self) -> list[str]:
        return ["where s = H1(t1) + H2(t2). The margins and their effects are given the frailty"]


class GammaFrailty(Frailty, Clayton):
    """Z has mean 1 and variance theta."""

    name = "gamma_frailty"
    formula = "S = (1 + theta s)^(-1/theta)"

    def to_clock(self, p: Params, log_h: Real, log_rate: Real) -> tuple[Real, Real]:
        theta, late = p["theta"], (log_h > _LATE) & (p["theta"] > 0)
        z = theta * jnp.exp(jnp.where(log_h > _LATE, 0.0, log_h))
        log_theta = jnp.log(jnp.where(late, theta, 1.0))
        grown = softplus(jnp.where(late, log_theta + log_h, 0.0))
        log_x = jnp.where(late, jnp.log(grown) - log_theta, log_h + jnp.log(log1prel(z)))
        return log_x, log_rate - jnp.where(late, grown, jnp.log1p(z))

    def from_clock(self, p: Params, log_x: Real) -> Real:
        return log_x + log_exprel(p["theta"] * jnp.exp(log_x))

    def cumulants(self, p: Params, s: Real) -> Cumulants:
        mean = 1 / (1 + p["theta"] * s)
        return Cumulants(mean, 0.0, p["theta"] * mean)


class StableFrailty(Frailty, Hougaard):
    """Z is positive stable, and has no mean."""

    name = "stable_frailty"
    formula = "S = exp(-s^alpha)"

    def to_clock(self, p: Params, log_h: Real, log_rate: Real) -> tuple[Real, Real]:
        return p["alpha"] * log_h, log_rate + jnp.log(p["alpha"]) + (p["alpha"] - 1) * log_h

    def from_clock(self, p: Params, log_x: Real) -> Real:
        return log_x / p["alpha"]

    def cumulants(self, p: Params, s: Real) -> Cumulants:
        return Cumulants(p["alpha"] * s ** (p["alpha"] - 1), p["alpha"], 1 / s)


class InverseGaussianFrailty(Frailty, Law):
    """Z has mean 1 and variance theta. Kendall's tau stays below 1/2."""

    name = "inverse_gaussian_frailty"
    formula = "S = exp((1 - sqrt(1 + 2 theta s))/theta)"
    parameters = (Parameter("theta", closed="lower", regular=True),)
    exchangeable = True
    independence = {"theta": 0.0}
    uniforms = 3
    more_starts = (100.0,)

    def to_clock(self, p: Params, log_h: Real, log_rate: Real) -> tuple[Real, Real]:
        late = (log_h > _LATE) & (p["theta"] > 0)
        root = jnp.sqrt(1 + 2 * p["theta"] * jnp.exp(jnp.where(log_h > _LATE, _LATE, log_h)))
        beyond = jnp.where(late, 0.5 * (log_h - _LATE), 0.0)
        return log_h - jnp.log(0.5 + 0.5 * root) - beyond, log_rate - jnp.log(root) - beyond

    def from_clock(self, p: Params, log_x: Real) -> Real:
        return log_x + jnp.log1p(0.5 * p["theta"] * jnp.exp(log_x))

    def cumulants(self, p: Params, s: Real) -> Cumulants:
        square = 1 / (1 + 2 * p["theta"] * s)
        return Cumulants(square**0.5, 0.5, 2 * p["theta"] * square)

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y, theta = jnp.exp(log_x), jnp.exp(log_y), p["theta"]
        a, b, w = 1 + theta * x, 1 + theta * y, y * (2 + theta * y)
        root = jnp.sqrt(a * a + theta * w)
        z = w / (root + a)  # -log S = x + z
        slopes = d2 * jnp.log((b + d1 * b * theta / root) / root) - d1 * jnp.log1p(theta * z / a)
        return slopes - z

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        """Given x, z above is the lesser of an exponential variable and a Lomax one."""
        theta, a = p["theta"], 1 - p["theta"] * jnp.log(u[0])
        z = 1 / jnp.maximum(-1 / jnp.log(u[1]), theta * u[2] / (a * (1 - u[2])))
        w = z * (2 * a + theta * z)
        return log_exponential(u[0]), jnp.log(w / (1 + jnp.sqrt(1 + theta * w)))

    def near_tau(self, tau: Real) -> Params:
        own = jnp.clip(tau, 0.02, 0.35)
        return {"theta": own / (0.5 - own) / (1 - own)}
