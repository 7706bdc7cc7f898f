"""`Structure`: a form with predictors and constraints, and the bookkeeping of its parameters."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Self, TypeVar

import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import numbers
from jaxbiv.designs.design import Design
from jaxbiv.errors import InputError, check_count, check_names
from jaxbiv.models.form import Form, Local, as_pytree
from jaxbiv.models.predictors import SIDES, Matrices, Predictor, Role
from jaxbiv.parameters import MAX_PARAMETERS, Parameter, Params, Real, common_range
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.tracing import is_traced

T = TypeVar("T")


@dataclass(frozen=True)
class Structure(Form):
    predictors: tuple[Predictor, ...] = ()
    shared: bool = False
    fixed: tuple[tuple[str, float], ...] = ()
    equal: tuple[tuple[str, ...], ...] = ()
    #: The splines' coefficients that are the solver's own coordinates. See `singling_out`.
    by_coefficients: tuple[str, ...] = ()

    @cached_property
    def bare(self) -> "Structure":
        """Only what a program depends on. Columns are numbered, and parameters keep their order."""
        predictors, names = [], dict[str, str]()
        for own in self.acting:
            columns = tuple(map(str, range(len(own.columns))))
            predictors.append(Predictor(own.target, own.prefix, "", Design("", columns)))
            names.update(zip(own.coefficients, predictors[-1].coefficients, strict=True))
        return Structure(
            self.law,
            self.margins,
            self.rotation,
            self.effect,
            tuple(predictors),
            self.shared,
            tuple(sorted((names.get(name, name), value) for name, value in self.fixed)),
            tuple(tuple(names.get(name, name) for name in group) for group in self.equal),
            self.by_coefficients,
            cure=self.cure,
        )

    def singling_out(self, names: Collection[str]) -> Self:
        """This model, for a solver that holds these parameters or a sampler with priors on them."""
        curves = [own for k in (0, 1) if set(own := self.curve_names(k)) & set(names)]
        return replace(self, by_coefficients=tuple(chain(*curves))) if curves else self

    def spans_two_splines(self, names: Collection[object]) -> bool:
        """Whether these are coefficients of both sides' splines, or rates of their pieces. Those
        compare only if the sides have the same knots.
        """
        sides = [
            {name for local, name in self.side_names(k).items() if local != "cure"}
            for k in (0, 1)
            if self.margins[k].has_knots
        ]
        return len(sides) == 2 and all(own & set(names) for own in sides)

    @cached_property
    def bare_names(self) -> dict[str, str]:
        """What `bare` calls each parameter."""
        return dict(zip(self.roles, self.bare.roles, strict=True))

    def for_bare(self, by_name: Mapping[str, T]) -> dict[str, T]:
        return {self.bare_names[name]: value for name, value in by_name.items()}

    def numbers(self) -> list[Params]:
        return [*super().numbers(), dict(self.fixed)]

    def with_numbers(self, numbers: Sequence[Params]) -> Self:
        return replace(super().with_numbers(numbers), fixed=tuple(sorted(numbers[-1].items())))

    @cached_property
    def acting(self) -> tuple[Predictor, ...]:
        """The predictors that have columns."""
        return tuple(predictor for predictor in self.predictors if predictor.columns)

    @cached_property
    def formulas(self) -> dict[str, str]:
        """Each predictor's formula, by its target."""
        return {predictor.target: predictor.formula for predictor in self.predictors}

    @cached_property
    def closed_targets(self) -> tuple[str, ...]:
        """The parameters with a closed bound on which a formula acts."""
        targets = (p.target for p in self.acting if not p.on_a_side)
        return tuple(name for name in targets if self.parameters[name].closed_ends)

    @cached_property
    def may_be_infinite(self) -> np.ndarray:
        """Which free parameters go to infinity on a link scale as some pairs reach such a bound."""
        acting = (p for p in self.acting if p.target in self.closed_targets)
        names = {self.leaders[name] for p in acting for name in (p.target, *p.coefficients)}
        return np.array([name in names for name in self.free], bool)

    @property
    def has_effects(self) -> bool:
        """Whether a formula acts on a side's whole margin."""
        return any(predictor.on_a_side for predictor in self.predictors)

    @property
    def on_dependence(self) -> tuple[Predictor, ...]:
        """The predictors that change the rank correlations, or may once the model has met data."""
        names = {parameter.name for parameter in self.law.parameters}
        if self.law.line_slope != 1:
            names |= set(self.side_names(0).values())
        return self._acting_on(names)

    @property
    def dependence_varies(self) -> bool:
        """Whether covariates change the rank correlations."""
        return bool(self.on_dependence)

    def _acting_on(self, names: Collection[object]) -> tuple[Predictor, ...]:
        return tuple(
            p for p in self.predictors if p.target in names and (p.columns or not p.design)
        )

    def varies(self, names: Collection[object]) -> bool:
        """Whether covariates act on any of these parameters, or may once the model has met data."""
        return bool(self._acting_on(names))

    @cached_property
    def roles(self) -> dict[str, Role]:
        """Every parameter's role. Coefficients appear once the model has met data."""
        roles = {}
        for name in self.declared:
            sides = tuple(k for k in (0, 1) if name in self.side_names(k).values())
            timed = (0, 1) if name in self.law.clock_rates else ()
            roles[name] = Role("margin", sides) if sides else Role("law", timed)
        for predictor in self.predictors:
            for name, column in zip(predictor.coefficients, predictor.columns, strict=True):
                roles.setdefault(name, Role("coefficient", (), predictor.target, column))
        return roles

    def side_of(self, predictor: Predictor) -> int | None:
        """The side that a predictor's target belongs to, if not to the pair."""
        if predictor.on_a_side:
            return SIDES.index(predictor.target)
        role = self.roles[predictor.target]
        return role.sides[0] if role.kind == "margin" and len(role.sides) == 1 else None

    def predictor_of(self, name: object) -> Predictor | None:
        """The predictor that has, or would have, a coefficient of this name."""
        return next((p for p in self.predictors if p.column_of(name) is not None), None)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every `Parameter` by name, the fixed and the tied ones included.

        Tied ones have the range that they share. Coefficients appear once the model has met data.
        """
        return dict(self._parameters)

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        own = {name: self.declared.get(name) or Parameter.real(name) for name in self.roles}
        for group in self.equal:
            own |= common_range([own[name] for name in group if name in self.declared])
        return own

    @cached_property
    def leaders(self) -> dict[str, str]:
        """For each parameter, the one whose value it takes: the first of its `equal` group."""
        grouped = {name: group[0] for group in self.equal for name in group}
        return {name: grouped.get(name, name) for name in self.roles}

    def tied_to(self, name: str) -> tuple[str, ...]:
        """The parameter's `equal` group, or the parameter alone."""
        return next((group for group in self.equal if name in group), (name,))

    @cached_property
    def constants(self) -> dict[str, float]:
        """The parameters that `fixed` holds, directly or through `equal`."""
        held = {self.leaders.get(name): value for name, value in self.fixed}
        return {name: held[leader] for name, leader in self.leaders.items() if leader in held}

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that a fit estimates, in the order of its covariance."""
        return tuple(n for n, lead in self.leaders.items() if n == lead and n not in self.constants)

    def fill(self, free: Params) -> dict[str, Real]:
        """Every parameter, from the free ones."""
        return {
            name: self.constants[name] if name in self.constants else free[leader]
            for name, leader in self.leaders.items()
        }

    def shifted(self, p: Params, predictors: Mapping[str, Real]) -> Local:
        """The form's parameters under these values of the linear predictors, by target."""
        own = {
            name: parameter.shifted(p[name], predictors[name]) if name in predictors else p[name]
            for name, parameter in self.declared.items()
        }
        return Local(own, (predictors.get(SIDES[0]), predictors.get(SIDES[1])))

    def at_rows(self, p: Params, matrices: Matrices) -> Local:
        """Each row's own parameters. Those given may be arrays that broadcast against the rows."""
        values = {
            predictor.target: sum(
                p[name] * matrices[predictor.target][..., i]
                for i, name in enumerate(predictor.coefficients)
            )
            for predictor in self.acting
        }
        return self.shifted(p, values)

    def complete(self, params: Params, matrices: Matrices | None = None) -> dict[str, Real]:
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
        if not is_traced(p, matrices):
            self.check_floors(p, matrices)
        return p

    def check_floors(self, p: Params, matrices: Matrices | None) -> None:
        """Refuse parameters that are each in range, but together give no distribution."""
        curved = any(margin.curve_names and margin.is_adapted for margin in self.margins)
        if not (curved or self.law.floors(defaultdict(lambda: 1.0))):
            return
        own = (self.at_rows(p, matrices) if matrices else self.shifted(p, {})).p
        if (
            curved
            and not is_traced(good := _monotone(self.form, own))
            and not np.all(np.asarray(good))
        ):
            raise InputError(
                "With these coefficients the spline falls somewhere, so survival would rise. "
                "Change them, or fit the model again. With a formula on a gamma, keep the "
                "covariates within the data's range."
            )
        floors, above = _floors(self.form, own)
        if not is_traced(above) and not np.all(np.asarray(above)):
            name, floor = next(iter(floors.items()))
            raise InputError(f"{name} is {own[name]}, but these parameters need at least {floor}.")

    def check_ranges(self, p: Params) -> None:
        for name, value in p.items():
            parameter = self.parameters[name]
            if not is_traced(value) and not np.all(parameter.contains(_real(name, value))):
                raise InputError(f"{name} is {value}, outside its range {parameter.range}.")

    def with_equal(self, equal: Iterable[Sequence[str]]) -> Self:
        """This model with more groups of equal parameters. Groups that overlap are joined."""
        groups = list(self.equal)
        for group in equal if np.iterable(equal) else [equal]:
            if isinstance(group, str) or not isinstance(group, Sized) or len(group) < 2:
                raise InputError("equal takes a list of groups, such as [('shape1', 'shape2')].")
            touching = [other for other in groups if set(other) & set(group)]
            joined = dict.fromkeys(name for other in (*touching, group) for name in other)
            groups = [other for other in groups if other not in touching] + [tuple(joined)]
        model = replace(self, equal=tuple(groups))
        model.check_constraints()
        return model

    def without(self, targets: Iterable[str]) -> Self:
        """This model with no constraint and no predictor on these parameters."""
        gone = set(targets)

        def stays(name: str) -> bool:
            predictor = self.predictor_of(name)
            return (predictor.target if predictor else name) not in gone

        groups = (tuple(filter(stays, group)) for group in self.equal)
        held = {member: value for name, value in self.fixed for member in self.tied_to(name)}
        return replace(
            self,
            predictors=tuple(p for p in self.predictors if p.target not in gone),
            fixed=tuple(sorted(item for item in held.items() if stays(item[0]))),
            equal=tuple(group for group in groups if len(group) > 1),
        )

    def without_predictors(self) -> Self:
        """The model of a pair whose covariates are all zero."""
        fixed = tuple(item for item in self.fixed if item[0] in self.declared)
        equal = tuple(group for group in self.equal if group[0] in self.declared)
        return replace(self, predictors=(), fixed=fixed, equal=equal)

    def check_constraints(self) -> None:
        """Check `fixed` and `equal`, leaving out coefficients until they have names."""
        check_count("The number of parameters", len(self.roles), 0, MAX_PARAMETERS)
        fixed = dict(self.fixed)
        for name in (*fixed, *(name for group in self.equal for name in group)):
            predictor = self.predictor_of(name)
            if predictor is None or predictor.design is not None:
                check_names("parameter", [name], self.roles)
        for group in self.equal:
            if len({name in self.declared for name in group}) > 1:
                raise InputError(f"{group} cannot be equal: a coefficient can equal only another.")
            if len({fixed[name] for name in group if name in fixed}) > 1:
                raise InputError(f"{group} are to be equal, but are fixed at different values.")
        # Working out the ranges is what finds a group whose ranges do not overlap.
        parameters = self.parameters
        for name, value in self.constants.items():
            if not parameters[name].contains(value):
                raise InputError(f"{name} is fixed at {value}, outside {parameters[name].range}.")
            if name in self.formulas and value in self.declared[name].closed_ends:
                raise InputError(
                    f"{name} is fixed on its bound, {value:g}, where its formula has no effect. "
                    "Remove the formula."
                )


as_pytree(Structure)


@program("the parameters' floors")
def _floors(form: Form, p: Params) -> tuple[Params, Real]:
    return form.floors(p), form.above_floors(p)


@program("the spline's slopes")
def _monotone(form: Form, p: Params) -> Real:
    return form.is_monotone(p)


def _real(name: str, value: Real) -> Real:
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        return numbers(name, value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
