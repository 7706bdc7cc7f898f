"""Where a model meets data: formulas learn their designs, and splines their knots, once."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxbiv.checks import RowError
from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.data.pairs import Pairs
from jaxbiv.designs.design import BySide, Design, across_rows
from jaxbiv.designs.formulas import parse
from jaxbiv.errors import InputError, listing
from jaxbiv.models import origins
from jaxbiv.models.predictors import SIDES, Matrices, Predictor
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real
from jaxbiv.runtime.tracing import is_traced

S = TypeVar("S", bound=Structure)
# Weighted events stand for at most this many, or for as many as there are rows.
_MOST_EVENTS = 2_000_000


class Coded(NamedTuple):
    """Stands for covariates whose matrices a bound model has already given."""

    matrices: Matrices


#: What a model's methods take as `covariates`.
AtCovariates: TypeAlias = CovariateSource | Coded | None


def _matrix(model: Structure, predictor: Predictor, found: BySide) -> Real:
    """A side's own values for what belongs to that side, and the pair's for all else."""
    if (side := model.side_of(predictor)) is not None:
        return found[side]
    if found.differ:
        raise InputError(
            f"{predictor.target} belongs to the pair, but its formula {predictor.formula!r} uses "
            "a covariate that differs between the sides. Use one of the pair, such as their mean."
        )
    return found.first


def _levels_named(predictor: Predictor, names: Iterable[object]) -> set[str]:
    return {c for name in names if "[" in (c := predictor.column_of(name) or "")}


def bind(
    model: S,
    covariates: AtCovariates,
    named: object = (),
    weights: Real = None,
    alike: bool = False,
) -> tuple[S, Matrices]:
    """The model with a design for each formula, and its matrices for these covariates.

    A design that the model already has is kept. `named` holds the names of the parameters that the
    caller has given values or priors, and `weights` how many times each pair counts, or as a
    tuple each side. With `alike`, the sides have the same columns.
    """
    if not model.predictors:
        return model, {}
    if isinstance(covariates, Coded):
        return model, covariates.matrices
    table = None if covariates is None else Covariates.of(covariates)
    constrained = [*dict(model.fixed), *(name for group in model.equal for name in group)]
    names = [*constrained, *(named if isinstance(named, Iterable) else [])]
    results: dict[tuple[str, Design | None], tuple[Design, BySide]] = {}
    predictors, matrices = [], {}
    for predictor in model.predictors:
        formula, design = key = predictor.formula, predictor.design
        if key not in results and design is not None:
            results[key] = design, design.matrices(table, weights)
        elif key not in results:
            same = [other for other in model.predictors if other.formula == formula]
            columns = {c for other in same for name in names if (c := other.column_of(name))}
            results[key] = Design.learn(formula, table, columns, weights)
        design, found = results[key]
        side, shared = model.side_of(predictor), alike or (predictor.on_a_side and model.shared)
        differ = found.differ or isinstance(weights, tuple)
        if predictor.design is None and differ and side is not None and not shared:
            # A side's own coefficients need only its own levels, unless others have been named.
            own, wanted = design.of_side(side, table, weights), _levels_named(predictor, names)
            suits = not wanted or wanted == {column for column in own.columns if "[" in column}
            if own is not design and suits and not _levels_named(predictor, constrained):
                design, found = own, own.matrices(table, weights)
        # The design settles what the formula means, so a `ReleasedFormula` becomes plain text.
        predictors.append(replace(predictor, formula=str(formula), design=design))
        if design.columns:
            matrices[predictor.target] = _matrix(model, predictor, found)
    if tuple(predictors) != model.predictors:
        model = replace(model, predictors=tuple(predictors))
        model.check_constraints()
    return model, origins.measured_from(model.acting, matrices)


def _both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sort(np.r_[first, second])


def bind_data(model: S, data: Pairs, named: object = ()) -> tuple[S, Matrices]:
    """As `bind`, and with margins that take their settings from the events."""
    given_margins = model.margins
    if not all(margin.is_adapted for margin in model.margins) and not is_traced(data.bounds):
        if data.exchangeable or any(map(model.spans_two_splines, model.equal)):
            times = (_event_times(data, 1, 2),) * 2
        else:
            times = model.law.for_each_margin(_event_times(data, 1), _event_times(data, 2), _both)
        first, second = (margin.adapted(t) for margin, t in zip(model.margins, times, strict=True))
        model = replace(model, margins=(first, second))
    try:
        bound, matrices = bind(
            model, data.covariates, named, origins.counts(model, data), data.exchangeable
        )
    except RowError as error:
        if not data.cluster_names or len(data.shape) > 1:
            raise
        names = [data.cluster_names[i] for i in np.unique(data.cluster[error.rows])]
        cure = f"Those rows count the pairs, and lie in the clusters {listing(names)}. {error.cure}"
        raise RowError(error.column, error.fault, error.rows, cure) from None
    for given, own in zip(model.predictors, bound.predictors, strict=True):
        is_new = given.design is None and own.design and own.design.only_for
        if is_new and math.prod(matrices[own.target].shape[:-2]) > 1:
            raise across_rows(own.formula, "mix the replicates")
    # Knots that come from the events suit a typical pair, and not one whose covariates are zero.
    sides = [SIDES[k] for k, m in enumerate(given_margins) if not m.is_adapted]
    if model.effect != "ph" and set(sides) & set(matrices):
        if is_traced(matrices, data.weights):
            raise InputError(
                "With traced covariates, give the knots or cuts: jb.margins.Spline(knots=[...])."
            )
        return origins.centred(bound, matrices, data, sides)
    return bound, matrices


def covariates_used(model: Structure, covariates: Covariates | None) -> Covariates:
    """Only the columns that the formulas read."""
    names = [name for formula in model.formulas.values() for name in parse(formula).variables]
    return Covariates.from_columns(covariates.select(names) if covariates else {})


def _event_times(data: Pairs, *sides: int) -> np.ndarray:
    """A time for each event, which is repeated in proportion to its weight."""
    lower, upper = np.stack([data.side(side) for side in sides], axis=1)
    weights = np.broadcast_to(1.0 if data.weights is None else data.weights, lower.shape)
    seen = (upper < np.inf) & (upper > 0) & (weights > 0)
    times, weights = 0.5 * (np.maximum(lower[seen], 0) + upper[seen]), weights[seen]
    if data.exchangeable:
        # A member's weight is spread over its pairs.
        times, which = np.unique(times, return_inverse=True)
        weights = np.bincount(which, weights).round(9)
    most = max(_MOST_EVENTS, len(times))
    if not np.any(weights % 1) and weights.sum() <= most:
        return np.repeat(times, weights.astype(int))
    order = np.argsort(times)
    ends = np.cumsum(weights[order])
    return times[order][np.searchsorted(ends, np.linspace(0, ends[-1], most))]
