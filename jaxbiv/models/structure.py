"""What a model is made of, and the bookkeeping of its parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from jax import numpy as jnp

from jaxbiv.data.covariates import Covariates
from jaxbiv.data.pairs import Pairs
from jaxbiv.designs.formulas import Design, matrices, variables
from jaxbiv.errors import InputError, check_names
from jaxbiv.laws import Law
from jaxbiv.margins import Margin, Time
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.runtime.tracing import is_traced

EFFECTS = {
    "aft": "accelerated failure time",
    "ph": "proportional hazards",
    "po": "proportional odds",
}
#: Which sides' probabilities each rotation turns into their complements.
ROTATIONS = {0: (False, False), 90: (True, False), 180: (True, True), 270: (False, True)}

#: One entry each for side 1, side 2 and the dependence parameter; None where there is no formula.
Triple = tuple[Any, ...]


@dataclass(frozen=True)
class Structure:
    law: Law
    margins: tuple[Margin, Margin]
    rotation: int = 0
    formulas: tuple[str | None, ...] = (None, None, None)
    effect: str = "aft"
    shared: bool = False
    fixed: tuple[tuple[str, float], ...] = ()
    equal: tuple[tuple[str, ...], ...] = ()
    #: The formulas' columns, known once the model has met covariates.
    designs: tuple[Design, ...] | None = None

    @cached_property
    def bare(self) -> "Structure":
        """Only what compiled code depends on, so that such code is shared."""
        values = {field.name: getattr(self, field.name) for field in fields(Structure)}
        designs = tuple(Design(design.columns) for design in self.designs or (Design(),) * 3)
        return replace(Structure(**values), designs=designs, formulas=(None,) * 3)

    def side_names(self, k: int) -> dict[str, str]:
        """The model's name for each of a side's parameters."""
        margin = self.margins[k]
        if not self.law.one_clock:
            return {p.name: f"{p.name}{k + 1}" for p in margin.parameters}
        return {p.name: p.name for p in margin.parameters if p.name not in (margin.level or ())}

    @cached_property
    def coefficients(self) -> tuple[tuple[str, ...], ...]:
        prefixes = ("b", "b", "dep") if self.shared else ("b1", "b2", "dep")
        designs = self.designs or (Design(),) * 3
        return tuple(
            tuple(f"{prefix}[{column}]" for column in design.columns)
            for prefix, design in zip(prefixes, designs, strict=True)
        )

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter with its range. Coefficients appear once the model has met data."""
        sides = [
            replace(p, name=names[p.name])
            for k in ((0,) if self.law.one_clock else (0, 1))
            for p in self.margins[k].parameters
            if p.name in (names := self.side_names(k))
        ]
        own = list(self.law.parameters)
        listed = own + sides if self.law.one_clock else sides + own
        if len({p.name for p in listed}) < len(listed):
            raise InputError("The law and a margin use the same parameter name: rename one.")
        listed += [Parameter.real(name) for group in self.coefficients for name in group]
        return {p.name: p for p in listed}

    @cached_property
    def leaders(self) -> dict[str, str]:
        """For each parameter, the one whose value it takes: the first of its `equal` group."""
        grouped = {name: group[0] for group in self.equal for name in group}
        return {name: grouped.get(name, name) for name in self.parameters}

    @cached_property
    def constants(self) -> dict[str, float]:
        """The parameters that `fixed` holds, directly or through `equal`."""
        held = {self.leaders.get(name): value for name, value in self.fixed}
        return {name: held[leader] for name, leader in self.leaders.items() if leader in held}

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that a fit estimates."""
        return tuple(n for n, lead in self.leaders.items() if n == lead and n not in self.constants)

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

    def fill(self, free: Params) -> dict[str, Real]:
        """Every parameter, from the free ones."""
        return {
            name: self.constants[name] if name in self.constants else free[leader]
            for name, leader in self.leaders.items()
        }

    def side_params(self, p: Params, k: int) -> dict[str, Real]:
        level = self.margins[k].level
        neutral = {level[0]: level[1]} if level and self.law.one_clock else {}
        return neutral | {own: p[name] for own, name in self.side_names(k).items()}

    def law_params(self, p: Params, predictor: Real = None) -> dict[str, Real]:
        own = {parameter.name: p[parameter.name] for parameter in self.law.parameters}
        if self.law.one_clock:
            own["a"] = 1.0
        if self.law.line_slope != 1:
            clock, log_h = self.side_params(p, 0), self.margins[0].log_cumulative
            slope = Time(self.law.line_slope, np.log(self.law.line_slope))
            own["a"] = jnp.exp(log_h(clock, slope) - log_h(clock, Time(1.0, 0.0)))
        if predictor is not None and (name := self.law.dependence):
            parameter = self.parameters[name]
            own[name] = parameter.unlink(parameter.link(own[name]) + predictor)
        return own

    def floors(self, p: Params) -> Params:
        return self.law.floors(self.law_params(p))

    def predictors(self, p: Params, design: Triple) -> Triple:
        """The linear predictors X b. Parameters may be arrays that broadcast against the rows."""
        return tuple(
            sum(p[name] * matrix[..., i] for i, name in enumerate(names)) if names else None
            for names, matrix in zip(self.coefficients, design, strict=True)
        )

    def complete(self, params: Params) -> dict[str, Real]:
        """Every parameter from the user's, which are checked unless JAX is tracing them."""
        if not isinstance(params, Mapping):
            raise InputError(f"Give the parameters as a dict with the keys {list(self.free)}.")
        check_names("parameter", params, self.parameters)
        given = {name: _real(name, value) for name, value in params.items()}
        led = {self.leaders[name]: value for name, value in given.items()} | given
        if missing := [name for name in self.free if name not in led]:
            raise InputError(f"Give a value for {', '.join(missing)}.")
        p = {name: _real(name, value) for name, value in self.fill(led).items()}
        for name, value in given.items():
            if not is_traced(value, p[name]) and np.any(value != p[name]):
                raise InputError(
                    f"{name} is {value}, but the model's fixed or equal option makes it {p[name]}."
                )
        self.check_ranges(p)
        for name, floor in self.floors(p).items():
            if not is_traced(p, floor) and np.any(p[name] < floor * (1 - 1e-14)):
                raise InputError(
                    f"{name} is {p[name]}, but these parameters need at least {floor}."
                )
        return p

    def check_ranges(self, p: Params) -> None:
        for name, value in p.items():
            parameter = self.parameters[name]
            if not is_traced(value) and not np.all(parameter.contains(_real(name, value))):
                raise InputError(f"{name} is {value}, outside its range {parameter.range}.")

    def in_range(self, p: Params) -> Real:
        inside: Real = True
        for name, parameter in self.parameters.items():
            inside = inside & parameter.contains(p[name])
        for name, floor in self.floors(p).items():
            inside = inside & (p[name] >= floor * (1 - 1e-14))
        return inside

    def with_covariates(self, covariates: Any) -> tuple[Self, Triple]:
        """This model with its coefficients named, and its design matrices for these covariates."""
        if not any(self.formulas):
            return self, (None, None, None)
        table = None if covariates is None else Covariates.of(covariates)
        known = self.designs or (None,) * 3
        built: dict[str, tuple[list[Any], Design]] = {}
        designs, design = [], []
        for k, formula in enumerate(self.formulas):
            if formula and formula not in built:
                built[formula] = matrices(formula, table, known[k])
            sides, found = built[formula] if formula else ([None, None], Design())
            if k == 2 and sides[0] is not sides[1]:
                raise InputError(
                    f"The dependence formula {formula!r} uses a covariate that differs between "
                    "the sides. Use one that belongs to the pair, such as their mean."
                )
            if (before := known[k]) is not None and before.columns != found.columns:
                raise InputError(f"Expected the columns {before.columns}, not {found.columns}.")
            designs.append(found)
            design.append(sides[k % 2] if found.columns else None)
        model = self if self.designs else replace(self, designs=tuple(designs))
        model.check_constraints()
        return model, tuple(design)

    def with_equal(self, equal: Iterable[Sequence[str]]) -> Self:
        """This model with more groups of equal parameters. Groups that overlap are joined."""
        groups = list(self.equal)
        for group in equal:
            if isinstance(group, str) or len(group) < 2:
                raise InputError("equal takes a list of groups, such as [('shape1', 'shape2')].")
            touching = [other for other in groups if set(other) & set(group)]
            joined = dict.fromkeys(name for other in (*touching, group) for name in other)
            groups = [other for other in groups if other not in touching] + [tuple(joined)]
        model = replace(self, equal=tuple(groups))
        model.check_constraints()
        return model

    def covariates_used(self, covariates: Any) -> Covariates:
        """Only the columns that the formulas read."""
        names = [name for formula in filter(None, self.formulas) for name in variables(formula)]
        return Covariates.from_columns(Covariates.of(covariates if names else {}).select(names))

    def without_covariates(self) -> Self:
        fixed = tuple(item for item in self.fixed if "[" not in item[0])
        equal = tuple(group for group in self.equal if "[" not in group[0])
        return replace(self, formulas=(None,) * 3, designs=None, fixed=fixed, equal=equal)

    def with_data(self, data: Pairs) -> tuple[Self, Triple]:
        """As `with_covariates`, and with margins that take settings from the events."""
        model = self
        if not all(m.is_adapted for m in self.margins) and not is_traced(data.bounds):
            times = [_event_times(*data.side(side)) for side in (1, 2)]
            if self.law.one_clock:
                times = [np.concatenate(times)] * 2
            margins = (self.margins[0].adapted(times[0]), self.margins[1].adapted(times[1]))
            model = replace(self, margins=margins)
        return model.with_covariates(data.covariates)

    def check_constraints(self) -> None:
        """Check `fixed` and `equal`, leaving out coefficients until they have names."""
        pending = any(self.formulas) and self.designs is None

        def known(names: Any) -> list[str]:
            names = [name for name in names if not (pending and "[" in str(name))]
            check_names("parameter", names, self.parameters)
            return names

        for name in known(fixed := dict(self.fixed)):
            if not self.parameters[name].contains(fixed[name]):
                raise InputError(
                    f"{name} is fixed at {fixed[name]}, outside {self.parameters[name].range}."
                )
        for group in self.equal:
            ranges = {self.parameters[name].range for name in known(group)}
            if len(ranges) > 1 or len({"[" in name for name in group}) > 1:
                raise InputError(f"{group} cannot be equal: they differ in kind or in range.")
            if len({fixed[name] for name in group if name in fixed}) > 1:
                raise InputError(f"{group} are to be equal, but are fixed at different values.")


def _real(name: str, value: Any) -> Real:
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None


def _event_times(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    seen = (upper < np.inf) & (upper > 0)
    return 0.5 * (np.maximum(lower[seen], 0) + upper[seen])
