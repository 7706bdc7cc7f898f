"""Royston and Parmar's (2002) margin: log H is a natural cubic spline in log t.

log H = gamma0 + gamma1 w + sum_j gamma_j v_j(w), where w is log t mapped to [0, 1] between the
outer knots, and v_j(w) = (w - k_j)+^3 - (1 - k_j) w+^3 - k_j (w - 1)+^3.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from jax import numpy as jnp

from jaxbiv.errors import InputError, check_count
from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.runtime.tracing import arrays_for

# Each parameter of a margin adds to the traced program, which a coefficient does not.
_MOST = 100


@dataclass(frozen=True)
class Spline(Margin):
    """`knots` are times, the outer two included. Without them, a fit puts df + 1 knots at evenly
    spaced quantiles of the event times. With df = 1 this is the Weibull.
    """

    df: int = 3
    knots: tuple[float, ...] | None = None

    name = "spline"
    formula = "log H(t) = a natural cubic spline in log t"
    level = ("gamma0", 0.0)
    traceable = ("knots",)

    def __post_init__(self) -> None:
        if self.knots is not None:
            knots = tuple(float(knot) for knot in self.knots)
            if len(knots) < 2 or not all(0 < a < b < math.inf for a, b in pairwise(knots)):
                raise InputError(
                    f"A spline needs two or more distinct, rising, positive knots, not {knots}. "
                    "With few distinct event times, lower df."
                )
            object.__setattr__(self, "knots", knots)
            object.__setattr__(self, "df", len(knots) - 1)
        check_count(
            "A spline's number of parameters, df + 1,", check_count("df", self.df) + 1, 2, _MOST
        )
        higher = [Parameter.real(f"gamma{j + 1}") for j in range(1, self.df)]
        declared = (Parameter.real("gamma0"), Parameter("gamma1"), *higher)
        object.__setattr__(self, "parameters", declared)

    @property
    def is_adapted(self) -> bool:
        return self.knots is not None

    def adapted(self, times: np.ndarray) -> Self:
        if self.is_adapted:
            return self
        if not times.size:
            raise InputError("A spline takes its knots from the events, and this side has none.")
        logs = np.quantile(np.log(times), np.linspace(0, 1, self.df + 1))
        return replace(self, knots=tuple(np.exp(logs)))

    def _layout(self) -> tuple[Real, Real, list[Real]]:
        """The log of the first knot, the log range, and the inner knots on [0, 1]."""
        if self.knots is None:
            raise InputError(
                "This spline has no knots yet: give Spline(knots=...) or use fit.model."
            )
        first, *inner, last = map(arrays_for(self.knots).log, self.knots)
        return first, last - first, [(knot - first) / (last - first) for knot in inner]

    def _curve(self, p: Params, t: Time, power: int) -> tuple[Real, Real]:
        """w, and the sum of the cubic terms with their power replaced by `power`."""
        first, width, inner = self._layout()
        w = (t.log - first) / width

        def past(knot: Real) -> Real:
            return jnp.maximum(w - knot, 0.0) ** power

        terms = [past(k) - (1 - k) * past(0.0) - k * past(1.0) for k in inner]
        return w, sum(p[f"gamma{j + 2}"] * term for j, term in enumerate(terms))

    def log_cumulative(self, p: Params, t: Time) -> Real:
        w, cubic = self._curve(p, t, 3)
        return p["gamma0"] + p["gamma1"] * w + cubic

    def log_slope(self, p: Params, t: Time) -> Real:
        # Where the spline falls this is NaN, and the solver turns back.
        slope = p["gamma1"] + 3 * self._curve(p, t, 2)[1]
        return jnp.log(slope / self._layout()[1]) - t.log

    def start(self, shape: Real, latest: Real) -> Params:
        return {p.name: 0.0 for p in self.parameters} | {"gamma1": shape * self._layout()[1]}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        first, width, _ = self._layout()
        return {"gamma0": log_level - p["gamma1"] * (log_time - first) / width}
