"""Shock models, which put mass on a line: Marshall and Olkin's (1967), and Han's (2006) linear one.

Two events on the line contribute the density along it. An event at the very time that its partner
is censored is not a tie: the partner outlived it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from jax import lax
from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.laws.base import Law, Sample
from jaxbiv.laws.kinds import Kind, SharedClock, Singular, order
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import by_flags


@dataclass(frozen=True, eq=False, repr=False)
class MarshallOlkin(Singular, SharedClock, Law):
    """Three independent shocks strike the first unit, the second, and both."""

    tie_tolerance: float | None = field(default=None, kw_only=True)

    name = "marshall_olkin"
    formula = "S = exp(-lambda1 x - lambda2 y - lambda3 max(x, y))"
    parameters = tuple(Parameter(f"lambda{i}", closed="lower") for i in (1, 2, 3))
    independence: ClassVar[Mapping[str, float | str] | None] = {"lambda3": 0.0}
    uniforms = 3

    def shocks(self, p: Params) -> tuple[Real, Real, Real]:
        return p["lambda1"], p["lambda2"], p["lambda3"]

    def _rates(self, p: Params) -> tuple[Real, Real, Real]:
        own, other, both = self.shocks(p)
        if "swapped" in p:
            return jnp.where(p["swapped"], other, own), jnp.where(p["swapped"], own, other), both
        return own, other, both

    def log_first(self, p: Params, log_x: Real, d1: Real) -> Real:
        own, _, both = self._rates(p)
        return d1 * jnp.log(own + both) - (own + both) * jnp.exp(log_x)

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        _, other, both = self._rates(p)
        x, y = jnp.exp(log_x), jnp.exp(log_y)
        return -other * y - both * jnp.where(order(log_x, log_y)[0], y - x, 0.0)

    def factor(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        own, other, both = self._rates(p)
        x_first, y_first = order(log_x, log_y)
        share = 1 / (own + both)
        first = jnp.where(y_first, 1.0, own * share)
        second = jnp.where(x_first, other + both, other)
        density = jnp.where(x_first | y_first, first * second, both * share)
        return by_flags(d1, d2, 1.0, first, second, density)

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        # The largest of rate/exponential is the reciprocal of the first shock's time.
        own, other, both = (rate / -jnp.log(u[i]) for i, rate in enumerate(self.shocks(p)))
        return -jnp.log(jnp.maximum(own, both)), -jnp.log(jnp.maximum(other, both))

    def first_quantile(self, p: Params, log_h: Real) -> Real:
        own, _, both = self._rates(p)
        return log_h - jnp.log(own + both)

    def start(self, sample: Sample) -> Params:
        s = sample
        level = jnp.abs(s.x - s.y) <= 1e-12 * s.x
        tied = s.d1 * s.d2 * level
        firsts = s.d1 * (level | (s.x < s.y)) - tied, s.d2 * (level | (s.y < s.x)) - tied, tied
        exposure, *counts = s.totals(jnp.minimum(s.x, s.y), *firsts)
        return {f"lambda{i}": (jnp.abs(k) + 0.5) / exposure for i, k in enumerate(counts, 1)}

    def kendall_tau(self, p: Params) -> Real:
        own, other, both = self.shocks(p)
        return both / (own + other + both)

    def spearman_rho(self, p: Params) -> Real:
        own, other, both = self.shocks(p)
        return 3 * both / (2 * (own + other) + 3 * both)

    @property
    def dependence(self) -> str | None:
        return "lambda3"


@dataclass(frozen=True, eq=False, repr=False)
class _Unlinked(SharedClock, Law):
    """Two margins on one clock, as if independent. Unlike shocks, it gives a tie a density."""

    name = "independent"
    formula = "S = exp(-lambda1 x - lambda2 y)"
    parameters = (Parameter("lambda1"), Parameter("lambda2"))

    @property
    def minds_ties(self) -> bool:
        return False

    def log_first(self, p: Params, log_x: Real, d1: Real) -> Real:
        return self._log_margin(p, log_x, d1, p.get("swapped", False))

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        return self._log_margin(p, log_y, d2, jnp.logical_not(p.get("swapped", False)))

    def _log_margin(self, p: Params, log_x: Real, d: Real, is_second: Real) -> Real:
        rate = jnp.where(is_second, p["lambda2"], p["lambda1"])
        return d * jnp.log(rate) - rate * jnp.exp(log_x)

    def start(self, sample: Sample) -> Params:
        d1, d2, x, y = sample.totals(sample.d1, sample.d2, sample.x, sample.y)
        return {"lambda1": (jnp.abs(d1) + 0.5) / x, "lambda2": (jnp.abs(d2) + 0.5) / y}

    @property
    def dependence(self) -> str | None:
        return None


@dataclass(frozen=True)
class Linear(MarshallOlkin):
    """y = a x + Z, for times with t2 >= ratio t1, where a = ratio^shape.

    On the clocks a x and y, this is Marshall and Olkin's law with lambda2 = 0.
    """

    ratio: float = 1.0

    name = "linear"
    formula = "S = exp(-(lambda1 - a lambda2) x - lambda2 max(a x, y)), a = ratio^shape"
    parameters = (Parameter("lambda1", closed="lower", regular=True), Parameter("lambda2"))
    independence = None
    traceable_settings = ("ratio",)
    impossible = "This law needs t2 >= ratio t1. Check the order of the sides, or lower ratio."

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.ratio, int | float) or not 0 < self.ratio < float("inf"):
            raise InputError(f"ratio must be a positive number, not {self.ratio!r}.")
        object.__setattr__(self, "ratio", float(self.ratio))

    def shocks(self, p: Params) -> tuple[Real, Real, Real]:
        own = (p["lambda1"] - p["a"] * p["lambda2"]) / p["a"]
        # Rounding alone can take this below zero at the floor; a real shortfall stays negative.
        rounding = (own < 0) & (own > -1e-14 * p["lambda2"])
        return own - lax.stop_gradient(jnp.where(rounding, own, 0.0)), 0.0, p["lambda2"]

    def floors(self, p: Params) -> Params:
        return {"lambda1": p["a"] * p["lambda2"]}

    def start(self, sample: Sample) -> Params:
        # As for every parameter with a floor, lambda1's start is its excess over the floor.
        own = super().start(sample)["lambda1"] * self.ratio
        events, exposure = sample.totals(sample.d2, sample.y)
        return {"lambda1": own, "lambda2": events / exposure}

    def without_dependence(self, independent: Kind) -> Kind:
        """The rates are the margins' own."""
        return _Unlinked()

    @property
    def line_slope(self) -> float:
        return self.ratio

    @property
    def dependence(self) -> str | None:
        return None
