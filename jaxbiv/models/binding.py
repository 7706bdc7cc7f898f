"""Where a model meets data: formulas learn their designs, and splines their knots, once."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.data.pairs import Pairs
from jaxbiv.designs.design import BySide, Design
from jaxbiv.designs.formulas import parse
from jaxbiv.errors import InputError
from jaxbiv.models.predictors import SIDES, Matrices, Predictor
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real
from jaxbiv.runtime.tracing import is_traced

S = TypeVar("S", bound=Structure)


class Coded(NamedTuple):
    """Stands for covariates whose matrices a bound model has already given."""

    matrices: Matrices


#: What a model's methods take as `covariates`.
AtCovariates: TypeAlias = CovariateSource | Coded | None


def _matrix(model: Structure, predictor: Predictor, found: BySide) -> Real:
    """A side's own values for what belongs to that side, and the pair's for all else."""
    if predictor.on_a_side:
        return found[SIDES.index(predictor.target)]
    role = model.roles[predictor.target]
    if role.kind == "margin" and len(role.sides) == 1:
        return found[role.sides[0]]
    if found.differ:
        raise InputError(
            f"{predictor.target} belongs to the pair, but its formula {predictor.formula!r} uses "
            "a covariate that differs between the sides. Use one of the pair, such as their mean."
        )
    return found.first


def bind(model: S, covariates: AtCovariates, named: object = ()) -> tuple[S, Matrices]:
    """The model with a design for each formula, and its matrices for these covariates.

    A design that the model already has is kept. `named` holds the names of the parameters that the
    caller has given values or priors.
    """
    if not model.predictors:
        return model, {}
    if isinstance(covariates, Coded):
        return model, covariates.matrices
    table = None if covariates is None else Covariates.of(covariates)
    names = [*dict(model.fixed), *(name for group in model.equal for name in group)]
    names += named if isinstance(named, Iterable) else []
    results: dict[tuple[str, Design | None], tuple[Design, BySide]] = {}
    predictors, matrices = [], {}
    for predictor in model.predictors:
        formula, design = key = predictor.formula, predictor.design
        if key not in results and design is not None:
            results[key] = design, design.matrices(table)
        elif key not in results:
            alike = [other for other in model.predictors if other.formula == formula]
            columns = {c for other in alike for name in names if (c := other.column_of(name))}
            results[key] = Design.learn(formula, table, columns)
        design, found = results[key]
        predictors.append(replace(predictor, design=design))
        if design.columns:
            matrices[predictor.target] = _matrix(model, predictor, found)
    if tuple(predictors) != model.predictors:
        model = replace(model, predictors=tuple(predictors))
        model.check_constraints()
    return model, matrices


def bind_data(model: S, data: Pairs, named: object = ()) -> tuple[S, Matrices]:
    """As `bind`, and with margins that take their settings from the events."""
    if not all(margin.is_adapted for margin in model.margins) and not is_traced(data.bounds):
        times = model.law.pooled(
            _event_times(*data.side(1)),
            _event_times(*data.side(2)),
            lambda a, b: np.sort(np.r_[a, b]),
        )
        first, second = (margin.adapted(t) for margin, t in zip(model.margins, times, strict=True))
        model = replace(model, margins=(first, second))
    return bind(model, data.covariates, named)


def covariates_used(model: Structure, covariates: Covariates | None) -> Covariates:
    """Only the columns that the formulas read."""
    names = [name for formula in model.formulas.values() for name in parse(formula).variables]
    return Covariates.from_columns(covariates.select(names) if covariates else {})


def _event_times(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    seen = (upper < np.inf) & (upper > 0)
    return 0.5 * (np.maximum(lower[seen], 0) + upper[seen])
