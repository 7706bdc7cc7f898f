"""Freund's (1961) load-sharing law, and Vasudevan and Asha's reversed-hazard form of it.

The units fail at rates theta1 and theta2 until one fails; the survivor's rate is then theta1_prime
or theta2_prime. For x < y, with g = y - x and theta = theta1 + theta2,
S = exp(-theta y) [1 + theta1 g E((theta - theta2_prime) g)], where E(z) = (exp(z) - 1)/z is smooth
through theta = theta2_prime.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

from jax import numpy as jnp

from jaxbiv.errors import check_names
from jaxbiv.laws.base import Law, Sample
from jaxbiv.laws.kinds import SharedClock, order
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.runtime.forward import inner
from jaxbiv.special.logscale import exprel, log_exprel
from jaxbiv.special.quadrature import solve


@inner
def _log_after(first: Real, second: Real, prime: Real, gap: Real, early: Real, late: Real) -> Real:
    """What follows the earlier time, whose unit has the rate `first`. The flags say which of the
    earlier and the later time are events.
    """
    z = (first + second - prime) * gap
    fall = jnp.where(z > 0, -z, z)
    intact, failed = jnp.where(z > 0, jnp.exp(fall), 1.0), first * gap * exprel(fall)
    rate = jnp.where(late > 0, prime, 1.0)
    unseen = jnp.where(late > 0, second, 1.0) * intact + rate * failed
    slowest = jnp.where((early > 0) | (z > 0), prime, first + second)
    return jnp.log(jnp.where(early > 0, first * rate, unseen)) - slowest * gap


def _briefly(first: Real, second: Real, prime: Real, gap: Real) -> tuple[Real, Real]:
    """Whether the gap is short, and if so first g E(z), whose log1p keeps its relative accuracy."""
    brief = (first + second + prime) * gap < 0.01
    gap = jnp.where(brief, gap, 0.0)
    return brief, first * gap * exprel((first + second - prime) * gap)


@dataclass(frozen=True)
class Freund(SharedClock, Law):
    """Tied events have probability zero, unless ties="average" takes the mean of the two orders."""

    ties: str = "refuse"
    tie_tolerance: float | None = field(default=None, kw_only=True)

    name = "freund"
    formula = "rates theta1, theta2 until the first failure; then theta1_prime or theta2_prime"
    parameters = tuple(map(Parameter, ("theta1", "theta2", "theta1_prime", "theta2_prime")))
    independence = {"theta1_prime": "theta1", "theta2_prime": "theta2"}
    impossible = (
        'Tied events cannot happen under this law. If they come of rounding, use ties="average". '
        "If the times truly differ, though by under 1e-8 of their size, use tie_tolerance=0."
    )
    uniforms = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("choice of ties", [self.ties], ["refuse", "average"])

    def acting_after_partner(self, sides: Collection[int]) -> list[str]:
        return [] if self.falling else [f"theta{side}_prime" for side in sides]

    def oriented(self, p: Params, swapped: Real) -> Params:
        other = str.maketrans("12", "21")
        names = [parameter.name for parameter in self.parameters]
        return {name: jnp.where(swapped, p[name.translate(other)], p[name]) for name in names}

    def log_first(self, p: Params, log_x: Real, d1: Real) -> Real:
        x, rates = jnp.exp(log_x), (p["theta2"], p["theta1"], p["theta1_prime"])
        brief, failed = _briefly(*rates, x)
        exact = jnp.log1p(failed) - (p["theta1"] + p["theta2"]) * x
        return jnp.where(brief & (d1 == 0), exact, _log_after(*rates, x, 0.0, d1))

    def log_term(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        x, y = jnp.exp(log_x), jnp.exp(log_y)
        x_first, y_first = order(log_x, log_y)
        tie = ~(x_first | y_first)
        swapped = y_first | (tie & (d2 > d1))
        q = self.oriented(p, swapped)
        early, gap = jnp.where(swapped, y, x), jnp.where(swapped, x - y, y - x)
        flags = jnp.where(swapped, d2, d1), jnp.where(swapped, d1, d2)
        value = _log_after(q["theta1"], q["theta2"], q["theta2_prime"], gap, *flags)
        tied: Real = -jnp.inf
        if self.ties == "average":
            tied = jnp.log((p["theta1"] * p["theta2_prime"] + p["theta2"] * p["theta1_prime"]) / 2)
        return jnp.where(tie & (d1 * d2 > 0), tied, value) - (p["theta1"] + p["theta2"]) * early

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        # Where y < x, P(Y <= y, X > x) = theta2 y E((theta1_prime - theta) y) exp(-theta1_prime x).
        x, y, prime = jnp.exp(log_x), jnp.exp(log_y), p["theta1_prime"]
        spread = log_exprel((prime - p["theta1"] - p["theta2"]) * y)
        joint = jnp.log(p["theta2"]) + log_y + spread + d1 * jnp.log(prime) - prime * x
        y_first = order(log_x, log_y)[1]
        share = jnp.exp(jnp.where(y_first, joint - self.log_first(p, log_x, d1), 0.0))
        # Where x <= y and both are small, each piece is small too, and none is added to 1.
        gap, own = jnp.where(y_first, 0.0, y - x), p["theta1"]
        early, before = _briefly(p["theta2"], own, prime, x)
        soon, after = _briefly(own, p["theta2"], p["theta2_prime"], gap)
        beyond = jnp.where(
            d1 > 0, -p["theta2_prime"] * gap, jnp.log1p(after) - (own + p["theta2"]) * gap
        )
        beyond = beyond - jnp.log1p(before * jnp.where(d1 > 0, prime / own, 1.0))
        share = jnp.where(early & soon & ~y_first, -jnp.expm1(beyond), share)
        return self._from_complement(p, log_x, log_y, d1, d2, share)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        total = p["theta1"] + p["theta2"]
        early, x_first = -jnp.log(u[0]) / total, u[1] * total < p["theta1"]
        late = early - jnp.log(u[2]) / jnp.where(x_first, p["theta2_prime"], p["theta1_prime"])
        return jnp.log(jnp.where(x_first, early, late)), jnp.log(jnp.where(x_first, late, early))

    def first_quantile(self, p: Params, log_h: Real) -> Real:
        # x's hazard lies between theta1 and theta1_prime.
        low = log_h - jnp.log(jnp.maximum(p["theta1"], p["theta1_prime"]))
        high = log_h - jnp.log(jnp.minimum(p["theta1"], p["theta1_prime"]))
        return solve(lambda s: -self.log_first(p, s, 0.0) - jnp.exp(log_h), low, high, steps=52)

    def start(self, sample: Sample) -> Params:
        s, values = sample, {}
        for name, own, other, d in (("theta1", s.x, s.y, s.d1), ("theta2", s.y, s.x, s.d2)):
            both = jnp.minimum(own, other)
            early, late, shared, alone = s.totals(
                d * (own <= other), d * (own > other), both, own - both
            )
            values[name] = (early + 0.5) / shared
            values[f"{name}_prime"] = (late + 0.5) / (alone + 0.5 / values[name])
        return values

    @property
    def dependence(self) -> str | None:
        return None


@dataclass(frozen=True)
class DPRH(Freund):
    """Dynamic proportional reversed hazards: Freund's law on x = -log F0(t).

    Its S is the joint distribution function of the times, so left censoring is its cheap case.
    """

    name = "dprh"
    formula = (
        "Freund's law on x = -log F0(t), with rates theta1, theta2, theta1_prime, theta2_prime"
    )
    falling = True
