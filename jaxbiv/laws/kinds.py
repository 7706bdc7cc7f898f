"""The kinds of law. Each answers the same questions, so no other code asks which kind it has.

`Kind` answers as a copula does. A law of another kind mixes in `SharedClock`, `Singular` or both,
or `Frailty`.
"""

import math
from collections.abc import Callable, Collection
from typing import Any, ClassVar, TypeVar

from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.margins import MARGINS, Margin, Time
from jaxbiv.parameters import Family, Parameter, Params, Real
from jaxbiv.runtime.tracing import is_traced
from jaxbiv.special.logscale import reflect

T = TypeVar("T")


def order(log_x: Real, log_y: Real) -> tuple[Real, Real]:
    """Whether x < y, and whether y < x, by more than the rounding of the transform."""
    slack = 1e-13 * (1 + abs(log_x))
    return log_y - log_x > slack, log_x - log_y > slack


class Kind(Family):
    """Each side has its own margin, and every point of the plane has a density."""

    #: Whether the law is written for a falling margin.
    falling: ClassVar[bool] = False
    #: What a margin and its covariates' effects are conditional on, if anything.
    conditional_on: ClassVar[str] = ""
    #: The sides that have a margin of their own.
    distinct_sides: ClassVar[tuple[int, ...]] = (0, 1)
    #: Whether a line has positive probability.
    is_singular: ClassVar[bool] = False
    #: Where order matters: the relative gap up to which a pair's two times count as equal, if it is
    #: not that of `equal_times`.
    tie_tolerance: float | None = None

    @property
    def clock_rates(self) -> tuple[str, ...]:
        """The law's parameters that carry the unit of time."""
        return ()

    @property
    def line_slope(self) -> float:
        """What the first time is multiplied by before its margin sees it."""
        return 1.0

    @property
    def log_line_slope(self) -> Real:
        """None where the slope is known to be 1."""
        if is_traced(self.line_slope):
            return jnp.log(self.line_slope)
        return math.log(self.line_slope) or None

    def side_names(self, margin: Margin, k: int) -> dict[str, str]:
        """The model's name for each of a side's parameters."""
        return {p.name: f"{p.name}{k + 1}" for p in margin.parameters}

    def replaced_by_rates(self, margin: Margin) -> dict[str, float]:
        """The margin's parameters that the rates replace, at the values where they drop out."""
        return {}

    def in_listed_order(self, of_margins: list[Parameter]) -> list[Parameter]:
        """The margins' parameters and the law's, in the order in which a fit lists them."""
        return [*of_margins, *self.parameters]

    def from_margin(self, margin: Margin, own: Params) -> dict[str, Real]:
        """What the law's methods need to know of side 1's margin, beside their own parameters."""
        return {}

    def to_clock(self, p: Params, log_h: Real, log_rate: Real) -> tuple[Real, Real]:
        """log x and the log of its rate, from those of a margin's H."""
        return log_h, log_rate

    def from_clock(self, p: Params, log_x: Real) -> Real:
        return log_x

    def for_each_margin(self, first: T, second: T, join: Callable[[T, T], T]) -> tuple[T, T]:
        """What each side's margin learns from, given what was seen of each side."""
        return first, second

    def check_parts(self, first: Margin, second: Margin, rotation: int) -> None:
        for margin in (first, second):
            if margin.falling != self.falling:
                suited = [name for name, other in MARGINS.items() if other.falling == self.falling]
                raise InputError(
                    f"The law {self.name} cannot take the margin {margin.name}. "
                    f"Choose from: {', '.join(suited)}."
                )

    def check_effect(self, effect: str) -> None:
        """Refuse a way for covariates to act that would not mean what it says."""

    def check_effects_by_side(self) -> None:
        """Refuse if the law cannot be fitted with covariates that act differently on each side."""

    def without_dependence(self, independent: "Kind") -> "Kind":
        """A law with the same margins and no dependence."""
        return independent

    def require_copula(self, purpose: str) -> None:
        """Refuse `purpose` unless the margins can be fitted with no knowledge of the law."""

    def acting_after_partner(self, sides: Collection[int]) -> list[str]:
        """The parameters that act only on these sides, and only after their partner's event."""
        return []

    def formula_legend(self) -> list[str]:
        """Lines that explain the symbols of `formula`."""
        return ["where u = S1(t1), v = S2(t2), x = -log u, y = -log v"]

    def steep_log_y(self, log_x: Real, log_scale: Real) -> Real:
        """Besides x = y, the log y near which the law may be steep: quadrature cuts there."""
        return reflect(log_x)

    def better_rectangle(self, by_differences: Real, by_quadrature: Callable[[], Real]) -> Real:
        """The better value of a rectangle whose corners nearly cancel."""
        return by_quadrature()

    def on_line(self, log_x: Real, log_y: Real) -> Real:
        """Whether the point lies on a line that has positive probability."""
        return False

    @property
    def minds_ties(self) -> bool:
        """Whether the likelihood jumps where the two times meet."""
        return False

    def rules_out_pairs(self, on_bounds: Collection[str]) -> bool:
        """Whether some pairs become impossible when these parameters lie on their bounds."""
        return False


class SharedClock(Kind):
    """Both times have one margin, whose scale the law's rates replace. Their order matters."""

    distinct_sides = (0,)

    def __post_init__(self) -> None:
        tolerance = self.tie_tolerance
        if tolerance is not None and not (
            isinstance(tolerance, int | float) and 0 <= tolerance < 1
        ):
            raise InputError(
                f"tie_tolerance is a share of the time, such as 1e-9, and cannot be {tolerance!r}."
            )

    @property
    def settings(self) -> dict[str, Any]:
        """A study's seeds follow from these, so the tolerance appears only where it is set."""
        own = super().settings
        return {k: v for k, v in own.items() if k != "tie_tolerance" or v is not None}

    @property
    def minds_ties(self) -> bool:
        return True

    @property
    def clock_rates(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def side_names(self, margin: Margin, k: int) -> dict[str, str]:
        return {
            p.name: p.name
            for p in margin.parameters
            if p.name not in self.replaced_by_rates(margin)
        }

    def replaced_by_rates(self, margin: Margin) -> dict[str, float]:
        return dict([margin.level]) if margin.level else {}

    def in_listed_order(self, of_margins: list[Parameter]) -> list[Parameter]:
        return [*self.parameters, *of_margins]

    def from_margin(self, margin: Margin, own: Params) -> dict[str, Real]:
        """`a`, which is H(line_slope)/H(1)."""
        if (log_slope := self.log_line_slope) is None:
            return {"a": 1.0}
        top = margin.log_cumulative(own, Time(self.line_slope, log_slope))
        return {"a": jnp.exp(top - margin.log_cumulative(own, Time(1.0, 0.0)))}

    def for_each_margin(self, first: T, second: T, join: Callable[[T, T], T]) -> tuple[T, T]:
        return join(first, second), join(second, first)

    def check_parts(self, first: Margin, second: Margin, rotation: int) -> None:
        if first != second:
            raise InputError(
                f"{self.name} has one clock for both times, so it takes a single margin."
            )
        if rotation:
            raise InputError(f"{self.name} is not a copula, so it cannot be rotated.")
        super().check_parts(first, second, rotation)

    def check_effect(self, effect: str) -> None:
        if effect == "po":
            raise InputError(
                f"Under {self.name} the rates scale the clock after covariates have acted, so "
                "effect='po' would give no constant odds ratio, and a coefficient that depends on "
                "the unit of time. Use effect='ph' or 'aft', or a copula."
            )

    def check_effects_by_side(self) -> None:
        raise InputError(
            f"Under {self.name} the likelihood jumps where the two clocks cross, and that line "
            "moves with coefficients or covariates that differ between the sides. Such a model can "
            "be evaluated and sampled but not fitted: use shared=True and covariates of the pair."
        )

    def without_dependence(self, independent: "Kind") -> "Kind":
        raise InputError(f"The margins of {self.name} have no parameters of their own to fit.")

    def require_copula(self, purpose: str) -> None:
        raise InputError(f"{purpose} needs a copula, and {self.name} is not one.")

    def formula_legend(self) -> list[str]:
        return [] if self.falling else ["where x = H(t1), y = H(t2)"]

    def steep_log_y(self, log_x: Real, log_scale: Real) -> Real:
        return jnp.full_like(log_x, log_scale)

    def better_rectangle(self, by_differences: Real, by_quadrature: Callable[[], Real]) -> Real:
        """Quadrature would cross the kink at x = y."""
        return by_differences


class Singular(Kind):
    """The line x = y has positive probability. Two events on it have a density along it."""

    is_singular = True

    def on_line(self, log_x: Real, log_y: Real) -> Real:
        before, after = order(log_x, log_y)
        return ~(before | after)

    def rules_out_pairs(self, on_bounds: Collection[str]) -> bool:
        return any(parameter.name in on_bounds for parameter in self.parameters)
