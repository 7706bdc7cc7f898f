"""The Gumbel-Hougaard copula: a shared positive stable frailty, with early dependence.

The sampler is Lee's (1979): x = U^alpha V and y = (1 - U)^alpha V, where U is uniform and V is
Gamma(2) with probability alpha, and otherwise exponential.
"""

from jax import numpy as jnp

from jaxbiv.laws.base import Law
from jaxbiv.parameters import Parameter, Params, Real


class Hougaard(Law):
    name = "hougaard"
    formula = "S = exp(-(x^(1/alpha) + y^(1/alpha))^alpha)"
    parameters = (Parameter("alpha", 0.0, 1.0, "upper"),)
    exchangeable = True
    independence = {"alpha": 1.0}
    uniforms = 4

    def alpha(self, p: Params) -> Real:
        return p["alpha"]

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        alpha = self.alpha(p)
        later = log_y > log_x
        x, most = jnp.exp(log_x), jnp.exp(jnp.where(later, log_y, log_x))
        gap = jnp.where(later, log_y - log_x, log_x - log_y) * (1 / alpha)
        r = jnp.log1p(jnp.exp(-gap))
        rest = most * jnp.expm1(alpha * r)  # -log S = max(x, y) + rest
        slopes = (d1 + d2) * r + jnp.where(later, d1, d2) * gap
        both = jnp.log1p(d1 * d2 * (1 / alpha - 1) / (most + rest))
        return both - (1 - alpha) * slopes - rest - jnp.where(later, most - x, 0.0)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        alpha = self.alpha(p)
        log_v = jnp.log(-jnp.log(u[1] * jnp.where(u[2] < alpha, u[3], 1.0)))
        return alpha * jnp.log(u[0]) + log_v, alpha * jnp.log1p(-u[0]) + log_v

    def near_tau(self, tau: Real) -> Params:
        alpha = jnp.minimum(1 - tau, 0.97)
        return {"alpha": alpha, "theta": 1 / alpha}

    def kendall_tau(self, p: Params) -> Real:
        return 1 - self.alpha(p)


class Gumbel(Hougaard):
    name = "gumbel"
    formula = "S = exp(-(x^theta + y^theta)^(1/theta))"
    parameters = (Parameter("theta", 1.0, closed="lower"),)
    independence = {"theta": 1.0}

    def alpha(self, p: Params) -> Real:
        return 1 / p["theta"]
