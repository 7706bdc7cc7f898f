"""Downton's bivariate exponential, as used by Davies, Mitra and Volterman.

With X = x/(1 - rho), Y = y/(1 - rho) and Q as in `log_marcum_q`: -dS/dx = u Q(rho X, Y), and the
density is f = exp(-X - Y) I0(2 sqrt(rho X Y))/(1 - rho). Marcum's symmetry relation then gives
S = -dS/dx - dS/dy - (1 - rho) f, which needs no lower tail and so is smooth at rho = 0.
"""

from jax import numpy as jnp

from jaxbiv.laws.base import Law
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.bessel import log_bessel, log_marcum_q
from jaxbiv.special.logscale import by_flags


def _pieces(rho: Real, log_x: Real, log_y: Real) -> tuple[Real, Real, Real]:
    """log Q(rho X, Y), and the logs of -dS/dy and (1 - rho) f, each over u."""
    x, y = jnp.exp(log_x), jnp.exp(log_y)
    wide_x, wide_y = x * (1 / (1 - rho)), y * (1 / (1 - rho))
    kernel = log_bessel(0, (rho * wide_x) * wide_y) - rho * wide_x - wide_y
    return log_marcum_q(rho * wide_x, wide_y), log_marcum_q(rho * wide_y, wide_x) + x - y, kernel


class Downton(Law):
    name = "downton"
    formula = "density = exp(-(x + y)/(1 - rho)) I0(2 sqrt(rho x y)/(1 - rho))/(1 - rho)"
    parameters = (Parameter("rho", 0.0, 1.0, "lower", regular=True),)
    exchangeable = True
    independence = {"rho": 0.0}
    uniforms = 3

    def log_term(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        first, second, kernel = _pieces(p["rho"], log_x, log_y)
        top = jnp.maximum(first, second)
        total = jnp.exp(first - top) + jnp.exp(second - top) - jnp.exp(kernel - top)
        density = kernel - jnp.log1p(-p["rho"])
        return by_flags(d1, d2, top + jnp.log(total), first, second, density) - jnp.exp(log_x)

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        first, second, kernel = _pieces(p["rho"], log_x, log_y)
        complement = -jnp.expm1(first) - (1 - d1) * (jnp.exp(second) - jnp.exp(kernel))
        return self._from_complement(p, log_x, log_y, d1, d2, complement)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        # |sqrt(rho) Z1 + sqrt(1 - rho) Z2|^2, from the two moduli and the angle between them.
        x = -jnp.log(u[0])
        a, b = jnp.sqrt(p["rho"] * x), jnp.sqrt(-(1 - p["rho"]) * jnp.log(u[1]))
        y = (a - b) ** 2 + 4 * a * b * jnp.sin(0.5 * jnp.pi * u[2]) ** 2
        return jnp.log(x), jnp.log(y)

    def near_tau(self, tau: Real) -> Params:
        return {"rho": jnp.clip(jnp.sin(0.5 * jnp.pi * tau), 0.05, 0.98)}
