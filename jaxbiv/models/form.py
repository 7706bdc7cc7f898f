"""`Form`: a law with its margins. It is all that a distribution needs, beside its parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax

from jaxbiv.errors import InputError
from jaxbiv.laws import Law
from jaxbiv.margins import Margin
from jaxbiv.margins.cures import CURES, Cure
from jaxbiv.parameters import Parameter, Params, Real, numbers_of, with_numbers

EFFECTS = {
    "aft": "accelerated failure time",
    "ph": "proportional hazards",
    "po": "proportional odds",
}
#: Which sides' probabilities each rotation turns into their complements.
ROTATIONS = {0: (False, False), 90: (True, False), 180: (True, True), 270: (False, True)}


class Local(NamedTuple):
    """A form's parameters once covariates have acted. Each may have a value for every pair."""

    p: Params
    #: Each side's linear predictor, which acts as `Form.effect` says; None where it has none.
    effects: tuple[Real, Real] = (None, None)


@dataclass(frozen=True)
class Form:
    law: Law
    margins: tuple[Margin, Margin]
    rotation: int = 0
    effect: str = "aft"
    #: The name of each side's cure model, if it has one.
    cure: tuple[str | None, str | None] = field(default=(None, None), kw_only=True)

    @cached_property
    def form(self) -> "Form":
        """Without a model's formulas and constraints, so that programs are shared."""
        return Form(self.law, self.margins, self.rotation, self.effect, cure=self.cure)

    def side_names(self, k: int) -> dict[str, str]:
        """The model's name for each of a side's parameters."""
        names = self.law.side_names(self.margins[k], k)
        return names | {"cure": f"cure{k + 1}"} if self.cure[k] else names

    def cure_of(self, k: int) -> Cure | None:
        return CURES.get(self.cure[k] or "")

    def _side_parameters(self, k: int) -> tuple[Parameter, ...]:
        cure = self.cure_of(k)
        return (*self.margins[k].parameters, *([cure.parameter] if cure else []))

    def may_cure(self, k: int) -> bool:
        """Whether some values of the parameters leave units that never fail on this side."""
        return bool(self.cure[k]) or self.margins[k].may_be_bounded

    @property
    def any_cure(self) -> bool:
        return self.may_cure(0) or self.may_cure(1)

    def cures(self, p: Params, k: int) -> Real:
        """Whether these values do."""
        own = self.side_params(p, k)
        return self.margins[k].is_bounded(own) | (own["cure"] > 0 if self.cure[k] else False)

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        """The law's and the margins' parameters, with the ranges that their families give them."""
        of_margins = [
            replace(p, name=names[p.name])
            for k in self.law.distinct_sides
            for p in self._side_parameters(k)
            if p.name in (names := self.side_names(k))
        ]
        listed = self.law.in_listed_order(of_margins)
        if len({p.name for p in listed}) < len(listed):
            raise InputError("Two parts of the model use the same parameter name: rename one.")
        return {p.name: p for p in listed}

    def check_effect(self, sides: Iterable[int] = (0, 1)) -> None:
        """Refuse to estimate an effect on these sides that has no meaning, or no smooth maximum."""
        self.law.check_effect(self.effect)
        for margin in (self.margins[k] for k in sides):
            if margin.has_jumps and self.effect == "aft":
                raise InputError(
                    f"Under effect='aft' the likelihood of {margin.name} jumps whenever a time "
                    "crosses a cut, so it has no smooth maximum. Use effect='ph' (--effect ph)."
                )

    @property
    def flips(self) -> tuple[bool, bool]:
        return ROTATIONS[self.rotation]

    def falls(self, k: int) -> bool:
        """Whether the law's clock runs backwards in this side's time."""
        return self.margins[k].falling != self.flips[k]

    @property
    def sign(self) -> float:
        """-1.0 where the law's dependence is reversed in the times."""
        return 1.0 if self.falls(0) == self.falls(1) else -1.0

    def side_params(self, p: Params, k: int) -> dict[str, Real]:
        """A side's parameters, by its margin's own names."""
        own = {local: p[name] for local, name in self.side_names(k).items()}
        return self.law.replaced_by_rates(self.margins[k]) | own

    def law_params(self, p: Params) -> dict[str, Real]:
        own = {parameter.name: p[parameter.name] for parameter in self.law.parameters}
        return own | self.law.from_margin(self.margins[0], self.side_params(p, 0))

    def floors(self, p: Params) -> Params:
        """Lower bounds that depend on other parameters."""
        return self.law.floors(self.law_params(p))

    def above_floors(self, p: Params) -> Real:
        above: Real = True
        for name, floor in self.floors(p).items():
            above = above & (p[name] >= floor * (1 - 1e-14))
        return above

    def curve_names(self, k: int) -> list[str]:
        """The model's names for the coefficients of a side's spline, if it has one."""
        return [self.side_names(k)[name] for name in self.margins[k].curve_names]

    def is_monotone(self, p: Params) -> Real:
        """Whether each survival curve never rises. Only a spline's can."""
        good: Real = True
        for k in self.law.distinct_sides:
            if names := self.curve_names(k):
                good = good & self.margins[k].rising_curve.never_falls([p[name] for name in names])
        return good

    def in_range(self, p: Params) -> Real:
        inside: Real = True
        for name, parameter in self.declared.items():
            inside = inside & parameter.contains(p[name])
        return inside

    def numbers(self) -> list[Params]:
        """What a program takes as arguments, so that other values need no new program."""
        return [numbers_of(family) for family in (self.law, *self.margins)]

    def with_numbers(self, numbers: Sequence[Params]) -> Self:
        first, second = (with_numbers(m, numbers[k]) for k, m in enumerate(self.margins, 1))
        return replace(self, law=with_numbers(self.law, numbers[0]), margins=(first, second))

    @cached_property
    def blank(self) -> Self:
        """Without its numbers: all that a program is traced for."""
        return self.with_numbers([dict.fromkeys(own) for own in self.numbers()])

    def admits(self, p: Params) -> Real:
        """Whether these parameters give a distribution."""
        return self.in_range(p) & self.above_floors(p) & self.is_monotone(p)


def as_pytree(cls: type[Form]) -> None:
    """Let JAX take this very class as an argument. A `Model` stays opaque to it."""
    jax.tree_util.register_pytree_node(
        cls, lambda own: (own.numbers(), own.blank), cls.with_numbers
    )


as_pytree(Form)
