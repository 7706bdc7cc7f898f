"""Plackett's copula: every quadrant has the same odds ratio, theta."""

from jax import numpy as jnp

from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import by_flags, log_failure


def _pieces(theta: Real, x: Real, log_v: Real, log_not_v: Real) -> tuple[Real, Real, Real, Real]:
    """The logs of C, dC/du, dC/dv and the density, each in a form that subtracts nothing."""
    u, not_u, v, not_v = jnp.exp(-x), -jnp.expm1(-x), jnp.exp(log_v), jnp.exp(log_not_v)
    m, n = (not_u - v) + theta * (u - v), (not_v - u) + theta * (v - u)
    root, s = jnp.sqrt(m * m + 4 * theta * v * not_v), (not_u - v) + theta * (u + v)

    def slope(m: Real, log_spread: Real) -> Real:
        wide = jnp.log(root + jnp.where(m > 0, m, -m))
        return jnp.where(m > 0, jnp.log(4 * theta) + log_spread - wide, wide) - jnp.log(2 * root)

    wide = jnp.log(root + jnp.where(s > 0, s, -s))
    negative = wide - jnp.log(2 * (1 - jnp.where(s > 0, 0.0, theta)))
    level = jnp.where(s > 0, jnp.log(2 * theta) - x + log_v - wide, negative)
    mixed = u * v + not_u * not_v + theta * (u * not_v + v * not_u)
    density = jnp.log(theta * mixed) - 3 * jnp.log(root)
    return level, slope(m, log_v + log_not_v), slope(n, jnp.log(not_u) - x), density


class Plackett(Law):
    name = "plackett"
    formula = "S (1 - u - v + S) = theta (u - S)(v - S)"
    parameters = (Parameter("theta"),)
    exchangeable = True
    independence = {"theta": 1.0}

    def log_term(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y = jnp.exp(log_x), jnp.exp(log_y)
        return by_flags(d1, d2, *_pieces(p["theta"], x, -y, log_failure(log_y))) - d1 * x - d2 * y

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        # u - C(u, v) is the copula with 1/theta at (u, 1 - v).
        x = jnp.exp(log_x)
        level, by_u, *_ = _pieces(1 / p["theta"], x, log_failure(log_y), -jnp.exp(log_y))
        complement = jnp.exp(jnp.where(d1 > 0, by_u, level + x))
        return self._from_complement(p, log_x, log_y, d1, d2, complement)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        theta, a = p["theta"], u[1] * (1 - u[1])
        b = theta + a * (theta - 1) ** 2
        c = 2 * a * (u[0] * theta**2 + 1 - u[0]) + theta * (1 - 2 * a)
        d = (1 - 2 * u[1]) * jnp.sqrt(
            theta * (theta + 4 * a * u[0] * (1 - u[0]) * (1 - theta) ** 2)
        )
        small = 2 * (u[1] * (1 - u[1])) * (1 + (theta - 1) * u[0]) ** 2 / (c + jnp.abs(d))
        v = jnp.where(d > 0, small, (c - d) / (2 * b))
        return log_exponential(u[0]), log_exponential(v)

    def near_tau(self, tau: Real) -> Params:
        return {"theta": ((1 + tau) / (1 - tau)) ** 2.2}
