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

from jaxbiv.checks import numbers
from jaxbiv.data.equal_times import joined
from jaxbiv.errors import InputError, check_count
from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.public import Public
from jaxbiv.runtime.tracing import arrays_for
from jaxbiv.special.cubic import NaturalCubic
from jaxbiv.special.quadrature import solve

# Each parameter of a margin adds to the traced program, which a coefficient does not.
_MOST = 100


@dataclass(frozen=True)
class Spline(Margin, Public):
    """Royston and Parmar's margin: log H is a natural cubic spline in log t.

    Its parameters are gamma0, gamma1 and so on, df + 1 in all.

    Args:
        df: The degrees of freedom, from 1, which is the Weibull, to 99. Ignored if there are knots.
        knots: Rising, positive times, the outer two included. Without them, a fit puts df + 1 knots
            at evenly spaced quantiles of the event times, or where those coincide, of the distinct
            event times. Unless `effect="ph"`, such knots and the gammas describe a pair whose
            covariates are at their means, and knots that you give one whose covariates are zero.

    Example:
        >>> jb.model("independent", (jb.margins.Spline(df=2), "exponential")).free
        ('gamma01', 'gamma11', 'gamma21', 'rate2')
    """

    df: int = 3
    knots: tuple[float, ...] | None = None

    _public = ("df", "knots")
    name = "spline"
    formula = "log H(t) = a natural cubic spline in log t"
    level = ("gamma0", 0.0)
    traceable_settings = ("knots",)
    has_knots = True

    def __post_init__(self) -> None:
        if self.knots is not None:
            knots = tuple(numbers("knots", list(self.knots)).tolist())
            if len(knots) < 2 or not all(0 < a < b < math.inf for a, b in pairwise(knots)):
                raise InputError(
                    f"A spline needs two or more distinct, rising, positive knots, not {knots}."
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

    @property
    def kink_times(self) -> tuple[Real, ...]:
        return self.knots or ()

    def adapted(self, times: np.ndarray) -> Self:
        if self.is_adapted:
            return self
        if not times.size:
            raise InputError("A spline takes its knots from the events, and this side has none.")
        logs, shares = np.log(joined(times)), np.linspace(0, 1, self.df + 1)
        if np.min(np.diff(np.quantile(logs, shares))) == 0:
            logs = np.unique(logs)
            if len(logs) <= self.df:
                raise InputError(
                    f"A spline with df={self.df} needs {self.df + 1} distinct event times, and "
                    f"this side has {len(logs)}. Lower df, or choose a simpler margin."
                )
        return replace(self, knots=tuple(np.exp(np.quantile(logs, shares))))

    def _layout(self) -> tuple[Real, Real, NaturalCubic]:
        """The log of the first knot, the log range, and the spline in w."""
        if self.knots is None:
            raise InputError(
                "This spline has no knots yet: give Spline(knots=...) or use fit.model."
            )
        first, *inner, last = map(arrays_for(self.knots).log, self.knots)
        return first, last - first, NaturalCubic([(k - first) / (last - first) for k in inner])

    @property
    def curve_names(self) -> tuple[str, ...]:
        return tuple(p.name for p in self.parameters[1 : self.df + 1])

    @property
    def rising_curve(self) -> NaturalCubic:
        return self._layout()[2]

    def _above_gamma0(self, p: Params, log_t: Real) -> Real:
        first, width, curve = self._layout()
        return curve.value([p[name] for name in self.curve_names], (log_t - first) / width)

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return p["gamma0"] + self._above_gamma0(p, t.log)

    def log_slope(self, p: Params, t: Time) -> Real:
        # Where the spline falls this is NaN, and the solver turns back.
        first, width, curve = self._layout()
        slope = curve.slope([p[name] for name in self.curve_names], (t.log - first) / width)
        return jnp.log(slope / width) - t.log

    def inverse(self, p: Params, log_h: Real) -> Real:
        (first, width, curve), g = self._layout(), [p[name] for name in self.curve_names]
        # Beyond the outer knots the curve is a straight line.
        level, top = log_h - p["gamma0"], curve.value(g, 1.0)
        inside = solve(lambda w: curve.value(g, w) - level, 0.0, 1.0, steps=50)
        late = 1 + (level - top) / curve.slope(g, 1.0)
        w = jnp.where(level <= 0, level / g[0], jnp.where(level >= top, late, inside))
        return jnp.exp(jnp.clip(first + width * w, -300.0, 300.0))

    def start(self, shape: Real, latest: Real) -> Params:
        return {p.name: 0.0 for p in self.parameters} | {"gamma1": shape * self._layout()[1]}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        return {"gamma0": log_level - self._above_gamma0(p, log_time)}
