"""The piecewise exponential margin: a constant hazard between cuts."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import numbers
from jaxbiv.data.equal_times import TOLERANCE, joined
from jaxbiv.errors import InputError, check_count
from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import EventRate, Params, Real
from jaxbiv.public import Public

# Each parameter of a margin adds to the traced program.
_MOST = 100
# Laws take log H, so a first rate of 0 leaves H at this share of its later size.
_VANISHING = 1e-50


@dataclass(frozen=True)
class Piecewise(Margin, Public):
    """A margin whose hazard is rate0 up to the first cut, rate1 up to the next, and so on.

    To be fitted, its covariates need `effect="ph"` or "po". A piece with no event has the rate 0.

    Args:
        pieces: The number of pieces, from 1 to 100. Ignored if there are cuts.
        cuts: Rising, positive times. Without them, a fit cuts at quantiles of the event times, or
            where that would leave a piece with no event, of the distinct event times.
        tie_tolerance: A time that exceeds a cut by less than this share of it lies on the cut, and
            so in the piece before it.
    """

    pieces: int = 4
    cuts: tuple[float, ...] | None = None
    tie_tolerance: float = field(default=TOLERANCE, kw_only=True, repr=False)

    _public = ("pieces", "cuts", "tie_tolerance")
    name = "piecewise"
    formula = "h(t) = rate0, rate1, ... between the cuts"
    level = ("rate0", 1.0)
    traceable_settings = ("cuts",)
    has_knots = has_jumps = True

    def __post_init__(self) -> None:
        if self.cuts is not None:
            cuts = tuple(np.ravel(numbers("cuts", self.cuts)).tolist())
            if not all(a < b for a, b in pairwise((0, *cuts, math.inf))):
                raise InputError(f"Cuts are distinct, rising, positive times, and not {cuts}.")
            object.__setattr__(self, "cuts", cuts)
            object.__setattr__(self, "pieces", len(cuts) + 1)
        count = check_count("The number of pieces", self.pieces, 1, _MOST)
        rates = tuple(EventRate(f"rate{j}", closed="lower") for j in range(count))
        object.__setattr__(self, "parameters", rates)
        if not (isinstance(self.tie_tolerance, int | float) and 0 <= self.tie_tolerance < 1):
            raise InputError(f"tie_tolerance is a share of a cut, and not {self.tie_tolerance!r}.")

    @property
    def settings(self) -> dict[str, Any]:
        """A study's seeds follow from these, so the tolerance appears only where it is set."""
        return {k: v for k, v in super().settings.items() if (k, v) != ("tie_tolerance", TOLERANCE)}

    @property
    def is_adapted(self) -> bool:
        return self.cuts is not None

    @property
    def kink_times(self) -> tuple[Real, ...]:
        return self.cuts or ()

    def adapted(self, times: np.ndarray) -> Self:
        if self.is_adapted:
            return self
        times = joined(times)
        if len(distinct := np.unique(times)) < self.pieces:
            raise InputError(
                f"{self.pieces} pieces need as many distinct event times, and this side has "
                f"{len(distinct)}. Take fewer, with jb.margins.Piecewise(pieces=...)."
            )
        shares = np.arange(1, self.pieces) / self.pieces
        cuts = np.quantile(times, shares)
        if len(np.unique(np.searchsorted(cuts, distinct))) < self.pieces:
            cuts = np.quantile(distinct, shares)
        return replace(self, cuts=tuple(cuts))

    def _starts(self, p: Params) -> list[tuple[Real, Real, Real]]:
        """For each piece, the time at its start, H there, and its rate."""
        if self.cuts is None:
            raise InputError(
                "This margin has no cuts yet: give Piecewise(cuts=...) or use fit.model."
            )
        first, total = p["rate0"], sum(p[parameter.name] for parameter in self.parameters)
        first = first + jnp.where(first > 0, 0.0, _VANISHING * total)
        found: list[tuple[Real, Real, Real]] = [(0.0, 0.0, first)]
        for j, cut in enumerate(self.cuts, 1):
            start, level, rate = found[-1]
            found.append((cut, level + rate * (cut - start), p[f"rate{j}"]))
        return found

    def log_cumulative_and_slope(self, p: Params, t: Time) -> tuple[Real, Real]:
        (start, level, rate), *later = self._starts(p)
        hazard = p["rate0"]
        for cut, new_level, new_rate in later:
            past = partial(jnp.where, t.value > cut * (1 + self.tie_tolerance))
            start, level = past(cut, start), past(new_level, level)
            rate, hazard = past(new_rate, rate), past(new_rate, hazard)
        log_h = jnp.log(level + rate * (t.value - start))
        log_hazard = jnp.where(hazard > 0, jnp.log(jnp.where(hazard > 0, hazard, 1.0)), -jnp.inf)
        return log_h, log_hazard - log_h

    def log_cumulative(self, p: Params, t: Time) -> Real:
        return self.log_cumulative_and_slope(p, t)[0]

    def log_slope(self, p: Params, t: Time) -> Real:
        return self.log_cumulative_and_slope(p, t)[1]

    def inverse(self, p: Params, log_h: Real) -> Real:
        h, t = jnp.exp(log_h), 0.0 * p["rate0"]
        for start, level, rate in self._starts(p):
            t = jnp.where(h <= level, t, start + (h - level) / rate)
        return t

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        # Where a law's rates have replaced the first, the others are ratios to it.
        unit = 0.0 if isinstance(p["rate0"], float) else log_level - log_time
        return {parameter.name: unit for parameter in self.parameters}
