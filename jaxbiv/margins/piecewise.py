"""The piecewise exponential margin: a constant hazard between cuts."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import numbers
from jaxbiv.errors import InputError, check_count
from jaxbiv.margins.base import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.public import Public

# Each parameter of a margin adds to the traced program.
_MOST = 100


@dataclass(frozen=True)
class Piecewise(Margin, Public):
    """A margin whose hazard is rate0 up to the first cut, rate1 up to the next, and so on.

    To be fitted, its covariates need `effect="ph"` or "po".

    Args:
        pieces: The number of pieces, from 1 to 100. Ignored if there are cuts.
        cuts: Rising, positive times. Without them, a fit cuts at quantiles of the event times, or
            where that would leave a piece with no event, of the distinct event times.
    """

    pieces: int = 4
    cuts: tuple[float, ...] | None = None

    _public = ("pieces", "cuts")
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
        object.__setattr__(self, "parameters", tuple(Parameter(f"rate{j}") for j in range(count)))

    @property
    def is_adapted(self) -> bool:
        return self.cuts is not None

    def adapted(self, times: np.ndarray) -> Self:
        if self.is_adapted:
            return self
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
        found: list[tuple[Real, Real, Real]] = [(0.0, 0.0, p["rate0"])]
        for j, cut in enumerate(self.cuts, 1):
            start, level, rate = found[-1]
            found.append((cut, level + rate * (cut - start), p[f"rate{j}"]))
        return found

    def log_cumulative_and_slope(self, p: Params, t: Time) -> tuple[Real, Real]:
        own: tuple[Real, ...]
        own, *later = self._starts(p)
        for piece in later:
            own = tuple(
                jnp.where(t.value > piece[0], *each) for each in zip(piece, own, strict=True)
            )
        start, level, rate = own
        log_h = jnp.log(level + rate * (t.value - start))
        return log_h, jnp.log(rate) - log_h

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
