"""The true value of what an estimator estimates; NaN where a wrong model's means something else."""

import re
from dataclasses import replace

import numpy as np

from jaxbiv.designs.design import Design
from jaxbiv.designs.factors import Learned
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES
from jaxbiv.parameters import Params
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies.methods import Methods
from jaxbiv.studies.quantities import derived, names_read

#: A column's name, with the centres, knots and levels that give the name its meaning.
_Column = tuple[str, frozenset[Learned]]


def _meaning(design: Design | None, column: str) -> _Column:
    own = (f for f in design.factors if not f.is_empty) if design else ()
    return column, frozenset(
        f for f in own if re.search(rf"(^|:){re.escape(f.label)}($|:|\[)", column)
    )


def _columns(model: Model, target: str) -> dict[_Column, str]:
    """The columns that act on a target, with their coefficients' names."""
    return {
        _meaning(predictor.design, column): name
        for predictor in model.acting
        if predictor.target == target
        for name, column in zip(predictor.coefficients, predictor.columns, strict=True)
    }


def _effects(source: Source, target: str) -> dict[_Column, float]:
    """The true coefficients that act on a target and are not zero."""
    own = _columns(source.model, target).items()
    return {column: float(source.truth[name]) for column, name in own if source.truth[name]}


def _left_out(source: Source, fitted: Model, target: str) -> bool:
    return not _effects(source, target).keys() <= _columns(fitted, target).keys()


def _nests(source: Source, fitted: Model, side: str) -> bool:
    """Whether a side's formula has every true effect, or else only columns of the true one."""
    own, true = _columns(fitted, side), _columns(source.model, side)
    return not _left_out(source, fitted, side) or own.keys() <= true.keys()


def _part(model: Model, k: int) -> tuple[object, object]:
    return model.margins[k], model.cure[k]


def _given_the_same(true: Model, fitted: Model) -> bool:
    """A margin or an effect that is given a frailty is not the population's."""
    return true.law == fitted.law or not (true.law.conditional_on or fitted.law.conditional_on)


def _means_the_same(source: Source, fitted: Model, name: str) -> bool:
    """Whether a parameter of a family is the true model's parameter of that name."""
    true, role = source.model, fitted.roles[name]
    if role.kind == "law" and (fitted.law, fitted.rotation) != (true.law, true.rotation):
        return False
    if role.sides and not _given_the_same(true, fitted):
        return False
    if name not in true.declared or any(_part(fitted, k) != _part(true, k) for k in role.sides):
        return False
    # Columns with another origin move the point at which the parameter has its value.
    nested = all(_nests(source, fitted, SIDES[k]) for k in role.sides)
    return nested and not _left_out(source, fitted, name)


def _sides(model: Model, target: str) -> set[int]:
    return {SIDES.index(target)} if target in SIDES else set(model.roles[target].sides)


def _may_stand_in(source: Source, fitted: Model, target: str) -> bool:
    """Whether a predictor could take up a true effect on its margin that the fit leaves out."""
    return any(
        true.target != target
        and not (true.on_a_side and target in SIDES)
        and _left_out(source, fitted, true.target)
        and _sides(source.model, true.target) & _sides(fitted, target)
        for true in source.model.acting
    )


def _of_coefficient(source: Source, fitted: Model, target: str, name: str) -> float:
    effects = _effects(source, target)
    if target in SIDES:
        same = _nests(source, fitted, target) and (
            (fitted.effect == source.model.effect and _given_the_same(source.model, fitted))
            or not effects
        )
    else:
        same = _means_the_same(source, fitted, target)
    if not same or _may_stand_in(source, fitted, target):
        return np.nan
    column = next(column for column, own in _columns(fitted, target).items() if own == name)
    return effects.get(column, 0.0)


def _candidates(source: Source, fitted: Model, name: str) -> list[float]:
    """A value for each place in the model that the parameter fills."""
    if fitted.roles[name].kind != "coefficient":
        return [float(source.truth[name]) if _means_the_same(source, fitted, name) else np.nan]
    targets = [p.target for p in fitted.acting if name in p.coefficients]
    return [_of_coefficient(source, fitted, target, name) for target in targets]


def of_parameter(source: Source, fitted: Model | None, name: str) -> float:
    """`fitted` is the estimator's own model, bound, or None if it has none."""
    if fitted is None or fitted == source.model:
        return float(source.truth.get(name, np.nan))
    if name not in fitted.roles:
        return np.nan
    # What is shared or tied has a true value only if all that it stands for have the same.
    values = [v for each in fitted.tied_to(name) for v in _candidates(source, fitted, each)]
    return values[0] if np.ptp(values) == 0 else np.nan


def of_quantity(source: Source, fitted: Model | None, methods: Methods, name: str) -> float:
    """A built-in quantity is the true model's. A function has a true value if all it reads do."""
    spec = methods.quantities[name]

    def value(model: Model, truth: Params) -> float:
        row = np.array([[truth[n] for n in model.free]], float)
        return float(derived(methods, name, model, (), source.scheme).values(row)[0, 0])

    true = value(source.model, source.truth)
    if fitted is None or not callable(spec):
        return true
    known = {n: of_parameter(source, fitted, n) for n in fitted.parameters}
    if np.isnan([known.get(n, np.nan) for n in names_read(fitted, spec)]).any():
        return np.nan
    own = value(replace(fitted, fixed=(), equal=()), known)
    # A function may read other names under each model, and then means another thing.
    return own if np.isnan(true) or np.isclose(own, true, 1e-9, 0) else np.nan
