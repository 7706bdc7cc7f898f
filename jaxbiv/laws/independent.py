"""Two independent times."""

from jax import numpy as jnp

from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.parameters import Params, Real


class Independent(Law):
    name = "independent"
    formula = "S = u v"
    parameters = ()
    exchangeable = True

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        return -jnp.exp(log_y)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        return log_exponential(u[0]), log_exponential(u[1])

    def kendall_tau(self, p: Params) -> Real:
        return 0.0

    spearman_rho = kendall_tau
