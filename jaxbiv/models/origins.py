"""Covariates that are measured from their means, so that their own zero does not matter."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxbiv.data.clusters import survey_scale
from jaxbiv.data.pairs import Pairs
from jaxbiv.margins.base import level_names
from jaxbiv.models.predictors import SIDES, Matrices, Predictor
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real
from jaxbiv.runtime.tracing import is_traced

S = TypeVar("S", bound=Structure)


def measured_from(predictors: Iterable[Predictor], matrices: Matrices) -> Matrices:
    """Sides that share a matrix and an origin go on sharing one array."""
    moved: dict[object, Real] = {}
    return matrices | {
        p.target: moved.setdefault(
            (id(matrices[p.target]), p.origin), matrices[p.target] - np.array(p.origin)
        )
        for p in predictors
        if p.origin
    }


def counts(model: Structure, data: Pairs) -> Real:
    """How many times each pair's covariates count, or as a tuple each side's."""
    weights = data.weights
    if weights is not None and not (data.exchangeable or is_traced(weights)):
        # A formula's spreads and knots must not follow the arbitrary scale of survey weights.
        weights = weights / survey_scale(weights).reshape(*weights.shape[:-1], 1)
    if model.predictors and data.cluster is not None and len(data.shape) == 1 and data.unseen.any():
        # A member that was not seen has its partner's covariates, which must not count twice.
        return tuple(~data.unseen * (1.0 if weights is None else weights))
    return weights


def _mean_row(model: Structure, group: list[Predictor], matrices: Matrices, data: Pairs) -> Real:
    weights, total, sums = counts(model, data), 0.0, 0.0
    for predictor in group:
        of_side = weights[model.side_of(predictor) or 0] if isinstance(weights, tuple) else weights
        of_rows = np.asarray(1.0 if of_side is None else of_side)[..., None]
        matrix, shares = np.broadcast_arrays(matrices[predictor.target], of_rows)
        axes = tuple(range(matrix.ndim - 1))
        total = total + shares.sum(axes)
        sums = sums + np.sum(matrix * shares, axes, where=shares > 0)
    return sums / total


def _intercepts(model: Structure, predictor: Predictor) -> set[str]:
    """The parameters that take up a constant which is added to this predictor."""
    if not predictor.on_a_side:
        return {predictor.target}
    k = SIDES.index(predictor.target)
    levels, names = level_names(model.margins[k]), model.side_names(k)
    return {names[name] for name in levels if name in names} | set(model.law.clock_rates)


def centred(
    model: S, matrices: Matrices, data: Pairs, targets: Collection[str]
) -> tuple[S, Matrices]:
    """With the columns of these predictors measured from their means.

    Predictors with the same coefficients take one mean. An intercept that is fixed, or tied to one
    with other coefficients, says something of zero itself, so its columns stay as they are.
    """
    groups: dict[tuple[str, ...], list[Predictor]] = {}
    for p in (p for p in model.acting if p.target in targets and not p.origin):
        # The members of a cluster are about to have their coefficients tied.
        effects = p.columns if data.exchangeable else map(model.leaders.__getitem__, p.coefficients)
        groups.setdefault(tuple(effects), []).append(p)
    moved: dict[str, Predictor] = {}
    for group in groups.values():
        names = {name for predictor in group for name in _intercepts(model, predictor)}
        if all(names >= set(model.tied_to(n)) and n not in model.constants for n in names):
            origin = tuple(_mean_row(model, group, matrices, data).tolist())
            moved |= {p.target: replace(p, origin=origin) for p in group}
    predictors = tuple(moved.get(p.target, p) for p in model.predictors)
    return replace(model, predictors=predictors), measured_from(moved.values(), matrices)


def distances(model: Structure, predictor: Predictor, matrices: Matrices, data: Pairs) -> Real:
    """How far each column's mean is from zero, in standard deviations; 0 for an indicator."""
    x = matrices[predictor.target]
    mean = _mean_row(model, [predictor], matrices, data)
    variance = _mean_row(model, [predictor], {predictor.target: (x - mean) ** 2}, data)
    is_indicator = np.all((x == 0) | (x == 1), axis=tuple(range(x.ndim - 1)))
    return np.abs(mean) / np.sqrt(np.where(is_indicator | (variance == 0), np.inf, variance))


def in_words(model: Structure) -> list[str]:
    """A line that gives any origins other than zero."""
    origins = (zip(p.columns, p.origin, strict=False) for p in model.acting)
    means = dict.fromkeys(f"{column} = {at:.6g}" for pairs in origins for column, at in pairs)
    return [f"Covariates are measured from their means: {', '.join(means)}"] if means else []
