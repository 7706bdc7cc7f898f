"""Where a model meets data: formulas learn their designs, and splines their knots, once."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxbiv.checks import RowError
from jaxbiv.data.clusters import survey_scale
from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.data.pairs import Pairs
from jaxbiv.designs.design import BySide, Design, across_rows
from jaxbiv.designs.formulas import parse
from jaxbiv.errors import InputError, listing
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


def _side_of(model: Structure, predictor: Predictor) -> int | None:
    """The side that a predictor's target belongs to, if not to the pair."""
    if predictor.on_a_side:
        return SIDES.index(predictor.target)
    role = model.roles[predictor.target]
    return role.sides[0] if role.kind == "margin" and len(role.sides) == 1 else None


def _matrix(model: Structure, predictor: Predictor, found: BySide) -> Real:
    """A side's own values for what belongs to that side, and the pair's for all else."""
    if (side := _side_of(model, predictor)) is not None:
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
        side, shared = _side_of(model, predictor), alike or (predictor.on_a_side and model.shared)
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
    return model, _from_origins(model.acting, matrices)


def _from_origins(predictors: Iterable[Predictor], matrices: Matrices) -> Matrices:
    """Sides that share a matrix and an origin go on sharing one array."""
    moved: dict[object, Real] = {}
    return matrices | {
        p.target: moved.setdefault(
            (id(matrices[p.target]), p.origin), matrices[p.target] - np.array(p.origin)
        )
        for p in predictors
        if p.origin
    }


def _mean_row(matrix: np.ndarray, weights: Real) -> np.ndarray:
    matrix, counts = np.broadcast_arrays(
        matrix, np.asarray(1.0 if weights is None else weights)[..., None]
    )
    axes = tuple(range(matrix.ndim - 1))
    return np.sum(matrix * counts, axes, where=counts > 0) / counts.sum(axes)


def centred(
    model: S, matrices: Matrices, data: Pairs, targets: Collection[str]
) -> tuple[S, Matrices]:
    """With the columns of these predictors measured from their means.

    Predictors with the same coefficients take one mean, so that ties between the sides hold.
    """
    weights = _counts(model, data)
    groups: dict[tuple[str, ...], list[Predictor]] = {}
    for p in (p for p in model.acting if p.target in targets and not p.origin):
        alike = p.columns if data.exchangeable else map(model.leaders.__getitem__, p.coefficients)
        groups.setdefault(tuple(alike), []).append(p)
    moved = {}
    for group in groups.values():
        sides = [_side_of(model, p) or 0 for p in group]
        counts = [weights[k] if isinstance(weights, tuple) else weights for k in sides]
        means = [_mean_row(matrices[p.target], c) for p, c in zip(group, counts, strict=True)]
        totals = [1.0 if c is None else np.sum(c) for c in counts]
        origin = tuple(np.average(means, 0, totals).tolist())
        moved |= {p.target: replace(p, origin=origin) for p in group}
    predictors = tuple(moved.get(p.target, p) for p in model.predictors)
    return replace(model, predictors=predictors), _from_origins(moved.values(), matrices)


def _on_default_knots(given: Structure, bound: Structure, data: Pairs) -> list[str]:
    """The sides whose covariates stretch time under knots that come from the events.

    Such knots suit a typical pair, and not one whose covariates are zero. But a level that is
    fixed, or tied between sides whose effects differ, says something of zero itself.
    """
    effects = {p.target: [bound.leaders[name] for name in p.coefficients] for p in bound.acting}
    alike = data.exchangeable or effects.get(SIDES[0]) == effects.get(SIDES[1])
    found = []
    for k, margin in enumerate(given.margins):
        if given.effect == "aft" and margin.curve_names and not margin.is_adapted:
            level = given.side_names(k).get(margin.parameters[0].name, "")
            if level not in bound.constants and (alike or len(bound.tied_to(level)) == 1):
                found.append(SIDES[k])
    return found


def _counts(model: Structure, data: Pairs) -> Real:
    """How many times each pair's covariates count, or as a tuple each side's."""
    weights = data.weights
    if weights is not None and not (data.exchangeable or is_traced(weights)):
        # A formula's spreads and knots must not follow the arbitrary scale of survey weights.
        weights = weights / survey_scale(weights).reshape(*weights.shape[:-1], 1)
    if model.predictors and data.cluster is not None and len(data.shape) == 1 and data.unseen.any():
        # A member that was not seen has its partner's covariates, which must not count twice.
        return tuple(~data.unseen * (1.0 if weights is None else weights))
    return weights


def _both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sort(np.r_[first, second])


def bind_data(model: S, data: Pairs, named: object = ()) -> tuple[S, Matrices]:
    """As `bind`, and with margins that take their settings from the events."""
    unbound = model
    if not all(margin.is_adapted for margin in model.margins) and not is_traced(data.bounds):
        if data.exchangeable or any(map(model.spans_two_splines, model.equal)):
            times = (_event_times(data, 1, 2),) * 2
        else:
            times = model.law.for_each_margin(_event_times(data, 1), _event_times(data, 2), _both)
        first, second = (margin.adapted(t) for margin, t in zip(model.margins, times, strict=True))
        model = replace(model, margins=(first, second))
    try:
        bound, matrices = bind(
            model, data.covariates, named, _counts(model, data), data.exchangeable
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
    if sides := _on_default_knots(unbound, bound, data):
        if is_traced(matrices, data.weights):
            raise InputError(
                "With traced covariates, give the knots: jb.margins.Spline(knots=[...])."
            )
        return centred(bound, matrices, data, sides)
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
