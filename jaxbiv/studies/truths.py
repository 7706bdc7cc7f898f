"""The true value of what an estimator estimates; NaN where a wrong model's means something else."""

import numpy as np

from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies.methods import QuantitySpec
from jaxbiv.studies.quantities import derived


def _coefficients(source: Source, target: str) -> dict[str, float]:
    """The true coefficients that act on a target, by column."""
    own = (p for p in source.model.acting if p.target == target)
    return {
        column: float(source.truth[name])
        for predictor in own
        for name, column in zip(predictor.coefficients, predictor.columns, strict=True)
    }


def _means_the_same(source: Source, fitted: Model, name: str) -> bool:
    """Whether a parameter of a family is the true model's parameter of that name."""
    true, role = source.model, fitted.roles[name]
    if role.kind == "law" and (fitted.law, fitted.rotation) != (true.law, true.rotation):
        return False
    if name not in true.declared or any(fitted.margins[k] != true.margins[k] for k in role.sides):
        return False
    # A formula that leaves out a true effect, or states it otherwise, gives it another meaning.
    acting = {column for column, value in _coefficients(source, name).items() if value}
    return acting <= {column for p in fitted.acting if p.target == name for column in p.columns}


def _sides(model: Model, target: str) -> set[int]:
    return {SIDES.index(target)} if target in SIDES else set(model.roles[target].sides)


def _may_stand_in(source: Source, fitted: Model, target: str) -> bool:
    """Whether a predictor could take up a true effect on its margin that the fit leaves out."""
    for true in source.model.acting:
        acting = {column for column, value in _coefficients(source, true.target).items() if value}
        kept = {column for p in fitted.acting if p.target == true.target for column in p.columns}
        other_route = true.target != target and not (true.on_a_side and target in SIDES)
        if (
            other_route
            and acting - kept
            and _sides(source.model, true.target) & _sides(fitted, target)
        ):
            return True
    return False


def of_parameter(source: Source, fitted: Model | None, name: str) -> float:
    """`fitted` is the estimator's own model, bound, or None if it has none."""
    true = source.model
    if fitted is None or fitted == true:
        return float(source.truth.get(name, np.nan))
    if name not in fitted.roles:
        return np.nan
    _, _, target, column = fitted.roles[name]
    if target is None or column is None:
        return float(source.truth[name]) if _means_the_same(source, fitted, name) else np.nan
    if any(
        _may_stand_in(source, fitted, p.target) for p in fitted.acting if name in p.coefficients
    ):
        return np.nan
    if target in SIDES:
        absent = 0.0 if fitted.shared == true.shared or not true.has_effects else np.nan
        return float(source.truth.get(name, absent)) if fitted.effect == true.effect else np.nan
    same = _means_the_same(source, fitted, target)
    return _coefficients(source, target).get(column, 0.0) if same else np.nan


def of_quantity(source: Source, spec: QuantitySpec) -> float:
    row = np.array([[source.truth[name] for name in source.model.free]])
    try:
        return float(derived(source.model, spec).values(row)[0, 0])
    except KeyError:
        # The user's function reads a parameter that only a misspecified model has.
        return np.nan
