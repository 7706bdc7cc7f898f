"""The t copula: Gaussian dependence, and besides it a tendency to be extreme together."""

from dataclasses import dataclass

from jax import numpy as jnp

from jaxbiv.errors import check_count
from jaxbiv.laws.base import log_exponential
from jaxbiv.laws.gaussian import Gaussian
from jaxbiv.parameters import Params, Real
from jaxbiv.special import student
from jaxbiv.special.logscale import by_flags, log1mexp


@dataclass(frozen=True)
class Student(Gaussian):
    """`df` is a fixed whole number. At rho = 0 the times are uncorrelated, but not independent."""

    df: int = 4

    name = "student"
    formula = "S = T2(T^-1(u), T^-1(v); rho, df)"
    independence = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "df", check_count("df", self.df, 1, 100))

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y, rho, df = jnp.exp(log_x), jnp.exp(log_y), p["rho"], self.df
        a, b = student.quantile(df, log_x), student.quantile(df, log_y)
        given_x, given_y = student.given(a, b, rho), student.given(b, a, rho)
        # Work out whichever of P(Y > y) and P(Y <= y) is likely to be the smaller.
        upper = jnp.where(a > 0, given_x, b) > 0
        sign = jnp.where(upper, 1.0, -1.0)
        part = student.log_sf2(df, *jnp.broadcast_arrays(a, sign * b, sign * rho)) + x
        level = jnp.where(upper, part, log1mexp(jnp.where(upper, -1.0, part)))
        slope = student.log_sf(df + 1, jnp.where(d1 > 0, given_x, given_y))
        stretch = student.log_cosh(b) - student.log_cosh(a) - student.log_cosh(given_x)
        density = student.log_density(df + 1, given_x) - student.log_density(df, b) + stretch
        density = density - 0.5 * jnp.log((1 - rho) * (1 + rho)) - y
        return by_flags(d1, d2, level, slope, slope + x - y, density)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        log_x, rho = log_exponential(u[0]), p["rho"]
        a, noise = (
            student.quantile(self.df, log_x),
            student.quantile(self.df + 1, log_exponential(u[1])),
        )
        sinh = rho * jnp.sinh(a) + jnp.sqrt((1 - rho) * (1 + rho)) * jnp.cosh(a) * jnp.sinh(noise)
        return log_x, student.log_cumulative_hazard(self.df, student.asinh(sinh))

    def spearman_rho(self, p: Params) -> Real:
        return None
