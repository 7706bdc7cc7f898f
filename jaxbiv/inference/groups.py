"""Predictions for a group that a formula puts on a closed bound of its parameter.

No Wald region on the link scale reaches back from there. The group's own value is profiled
instead, by measuring the covariates from its row, and the prediction is taken at that limit.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import is_infinite
from jaxbiv.inference import profile
from jaxbiv.inference.prediction import Prediction, over_draws
from jaxbiv.inference.small_samples import likelihood_cutoff
from jaxbiv.models.predictors import Predictor

# On the link scale: how far a group on a bound lies beyond the others, and an open limit.
_BEYOND, _FAR = 3.0, 12.0


def _replicate(record: Record, i: int) -> Record:
    if record.single:
        return record
    arrays = jax.tree.map(lambda a: a[i : i + 1], record.arrays)
    data, matrices = record.data.replicate(i), record.matrices_of(i)
    return Record(record.model, data, matrices, arrays, record.is_maximum)


def _shifts(record: Record, predictor: Predictor, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    p = record.model.fill(dict(zip(record.model.free, values, strict=True)))
    return x @ np.array([p[name] for name in predictor.coefficients])


def _towards_the_bound(record: Record, predictor: Predictor, x: np.ndarray) -> np.ndarray:
    """For each row, -1 or 1 if it lies on the lower or the upper bound, and otherwise 0."""
    model, values = record.model, record.values[0]
    parameter = model.parameters[predictor.target]
    i = model.free.index(model.leaders[predictor.target])
    links, seen = (
        parameter.link(values[i], np) + _shifts(record, predictor, values, rows)
        for rows in (x, record.matrices[predictor.target])
    )
    if parameter.closed == "both":
        return np.sign(links) * (np.abs(links) > _BEYOND)
    sign = -1.0 if parameter.closed == "lower" else 1.0
    all_are = np.isnan(record.arrays.stderr[0, i])
    return sign * (all_are | (sign * links > np.min(sign * seen) + _BEYOND))


def _at_the_limits(
    record: Record, predictor: Predictor, row: np.ndarray, sign: float, tail: float
) -> np.ndarray:
    """The parameters with this row's value on its bound, and at its other limit, as two columns.

    Without a profile, that limit is taken to be open.
    """
    model, values = record.model, record.values[0].copy()
    name = model.leaders[predictor.target]
    parameter, i = model.parameters[name], model.free.index(name)
    tied = [p for p in model.acting if model.leaders.get(p.target) == name]
    effects = {tuple(model.leaders[c] for c in p.coefficients) for p in tied}
    link = -sign * _FAR
    if not record.is_sandwich[0] and len(tied) == len(model.tied_to(name)) and len(effects) == 1:
        values[i] = parameter.shifted(values[i], _shifts(record, predictor, values, row))
        on_bound = record.arrays.on_bound | (np.arange(len(values)) == i)
        moved = replace(
            record,
            matrices=record.matrices | {p.target: record.matrices[p.target] - row for p in tied},
            arrays=record.arrays._replace(last=values[None].copy(), on_bound=on_bound),
        )
        cutoff = likelihood_cutoff(record, tail, [name])
        limit = profile.profile_limits(moved, [name], cutoff[:, None])
        found = profile.values_at(moved, i, limit[int(sign < 0), 0, 0])
        if np.isfinite(found).all() and np.isfinite(parameter.link(found[i], np)):
            values, link = found, parameter.link(found[i], np)
    values[i] = parameter.unlink(link - _shifts(record, predictor, values, row), np)
    ends = np.c_[record.values[0], values]
    ends[i, 0] = parameter.lower if sign < 0 else parameter.upper
    return ends


def off_the_bound(
    record: Record, function: Prediction, which: np.ndarray, tail: float
) -> np.ndarray:
    """The least and the greatest value that each row of the function takes, in its replicate
    `which`, as its group leaves a bound. They are NaN for a row that lies on none.
    """
    model, found = record.model, np.full((2, len(which)), np.nan)
    replicates = np.flatnonzero(is_infinite(model, record.arrays).any(axis=1))
    predictors = [
        p
        for p in model.acting
        if p.target in set(model.closed_targets) & function.follows - model.constants.keys()
    ]
    for i in np.intersect1d(replicates, which) if function.matrices else ():
        one, rows = _replicate(record, i), np.flatnonzero(which == i)
        for predictor in predictors:
            x, group = np.unique(
                function.matrices[predictor.target][rows], axis=0, return_inverse=True
            )
            signs = _towards_the_bound(one, predictor, x)
            for j in np.flatnonzero(signs):
                members = rows[group == j]
                ends = _at_the_limits(one, predictor, x[j], signs[j], tail)
                reached = np.r_[found[:, members], over_draws(function.part(members), ends)]
                found[:, members] = np.fmin.reduce(reached), np.fmax.reduce(reached)
    return found
