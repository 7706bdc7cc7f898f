"""Frank's copula: dependence of either sign and any strength, alike early and late.

With g(u) = (1 - exp(-theta u))/theta, which is positive for either sign and is u at theta = 0,
C = -log(1 - theta g(u) g(v)/g(1))/theta.
"""

from jax import numpy as jnp

from jaxbiv.laws.base import Law, log_exponential
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import by_flags, log1prel, log_exprel, log_failure, logaddexp, softplus
from jaxbiv.special.quadrature import legendre


def _log_g(theta: Real, log_u: Real) -> Real:
    return log_u + log_exprel(-theta * jnp.exp(log_u))


def _pieces(
    theta: Real, log_u: Real, log_v: Real, log_not_v: Real
) -> tuple[Real, Real, Real, Real]:
    """The logs of C, dC/du, dC/dv and the density."""
    u, v = jnp.exp(log_u), jnp.exp(log_v)
    g_u, g_v, g_1 = _log_g(theta, log_u), _log_g(theta, log_v), log_exprel(-theta)
    against = theta * (u - v) + _log_g(theta, log_not_v) - g_v
    by_u = -softplus(against)
    below = g_v - theta * u - by_u  # log(g(1) - theta g(u) g(v))
    log_q = g_u + g_v - g_1
    near = jnp.abs(below - g_1) < 0.5
    series = log1prel(-theta * jnp.exp(jnp.where(near, log_q, -jnp.inf)))
    level = jnp.log(jnp.where(near, series, (g_1 - below) / jnp.where(near, 1.0, theta)))
    density = g_1 - theta * (u + v) - 2 * below
    return level + jnp.where(near, log_q, 0.0), by_u, g_u - theta * v - below, density


class Frank(Law):
    name = "frank"
    formula = "S = -log(1 + (exp(-theta u) - 1)(exp(-theta v) - 1)/(exp(-theta) - 1))/theta"
    parameters = (Parameter.real("theta"),)
    exchangeable = True
    independence = {"theta": 0.0}

    def log_term(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y = jnp.exp(log_x), jnp.exp(log_y)
        pieces = _pieces(p["theta"], -x, -y, log_failure(log_y))
        return by_flags(d1, d2, *pieces) - d1 * x - d2 * y

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        # u - C(u, v) is the copula with -theta at (u, 1 - v).
        x, y = jnp.exp(log_x), jnp.exp(log_y)
        level, by_u, *_ = _pieces(-p["theta"], -x, log_failure(log_y), -y)
        complement = jnp.exp(jnp.where(d1 > 0, by_u, level + x))
        return self._from_complement(p, log_x, log_y, d1, d2, complement)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        theta = p["theta"]
        own, other = jnp.log(u[1]), jnp.log1p(-u[1]) - theta * u[0]
        both = logaddexp(own, other)
        q = jnp.exp(own + log_exprel(-theta) - both)
        near = jnp.abs(theta * q) < 0.5
        far = both - logaddexp(own - theta, other)
        series = q * log1prel(jnp.where(near, -theta * q, 0.0))
        v = jnp.where(near, series, far / jnp.where(near, 1.0, theta))
        return log_exponential(u[0]), log_exponential(v)

    def near_tau(self, tau: Real) -> Params:
        return {"theta": tau * (5 + 4 / (1 - jnp.abs(tau)) - 3 * jnp.abs(tau))}

    def kendall_tau(self, p: Params) -> Real:
        # 1 - 4 (1 - D1(theta))/theta, with the leading terms of Debye's D1 taken out.
        theta = jnp.asarray(p["theta"])
        near = jnp.abs(theta) < 0.05
        safe = jnp.where(near, 1.0, theta)[..., None]
        nodes, weights = (a[(None,) * theta.ndim] for a in legendre(32, panels=16))
        half = 0.5 * safe * nodes
        exact = jnp.sum(4 * weights * (half / jnp.tanh(half) - 1) / safe, axis=-1)
        # Past 40, D1 is pi^2/(6 theta) to float64.
        size = jnp.abs(safe[..., 0])
        exact = jnp.where(
            size > 40, jnp.sign(theta) * (1 - (4 - 2 * jnp.pi**2 / 3 / size) / size), exact
        )
        return jnp.where(near, theta / 9 - theta**3 / 900 + theta**5 / 52920, exact)
