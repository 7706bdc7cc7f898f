"""Joe and Hu's (1996) BB1 copula, with dependence both early (delta) and late (theta).

delta = 1 gives Clayton's copula, and theta = 0 gives Gumbel's.
"""

from jax import numpy as jnp

from jaxbiv.laws.base import Law
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import exprel, log1prel, log_exprel
from jaxbiv.special.quadrature import convex_root


class BB1(Law):
    name = "bb1"
    formula = "S = (1 + ((u^-theta - 1)^delta + (v^-theta - 1)^delta)^(1/delta))^(-1/theta)"
    parameters = (Parameter("theta", closed="lower"), Parameter("delta", 1.0, closed="lower"))
    exchangeable = True
    independence = {"theta": 0.0, "delta": 1.0}

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y, theta, delta = jnp.exp(log_x), jnp.exp(log_y), p["theta"], p["delta"]
        a, b = log_x + log_exprel(theta * x), log_y + log_exprel(theta * y)
        later = log_y > log_x
        most, lead = jnp.where(later, y, x), jnp.where(later, y - x, 0.0)
        gap = jnp.where(later, b - a, a - b)
        r = jnp.log1p(jnp.exp(-delta * gap)) / delta
        w = most * exprel(-theta * most) * jnp.expm1(r)
        rest = w * log1prel(theta * w)  # -log S = max(x, y) + rest
        slopes = theta * (d1 * (lead + rest) + d2 * (lead - (y - x) + rest))
        slopes = slopes + (delta - 1) * ((d1 + d2) * r + jnp.where(later, d1, d2) * gap)
        both = theta * delta + (delta - 1) * jnp.exp(-jnp.where(later, b, a) - r)
        return jnp.log1p(d1 * d2 * both) - lead - rest - slopes

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        # In the r and w above, the conditional cumulative hazard is
        # (1 + theta) log(1 + theta w)/theta + (delta - 1) r.
        theta, delta, x, target = p["theta"], p["delta"], -jnp.log(u[0]), -jnp.log(u[1])
        size, own = x * exprel(-theta * x), target / (1 + theta)

        def miss(r: Real) -> tuple[Real, Real]:
            w = size * jnp.expm1(r)
            slope = (1 + theta) * (w + size) / (1 + theta * w) + (delta - 1)
            return (1 + theta) * w * log1prel(theta * w) + (delta - 1) * r - target, slope

        # Either term alone meets the target too late.
        r = convex_root(
            miss, jnp.minimum(jnp.log1p(own * exprel(theta * own) / size), target / (delta - 1))
        )
        # The log of (v^-theta - 1)/theta.
        b = jnp.log(size) + theta * x + r + jnp.log(-jnp.expm1(-delta * r)) / delta
        large = b > 300
        grown, safe = jnp.exp(jnp.where(large, 0.0, b)), jnp.where(large, theta, 1.0)
        y = jnp.where(large, (b + jnp.log(safe)) / safe, grown * log1prel(theta * grown))
        return jnp.log(x), jnp.log(y)

    def near_tau(self, tau: Real) -> Params:
        each = jnp.maximum(1 / jnp.sqrt(1 - tau), 1.03)
        return {"theta": 2 * (each - 1), "delta": each}

    def kendall_tau(self, p: Params) -> Real:
        return 1 - 2 / (p["delta"] * (p["theta"] + 2))
