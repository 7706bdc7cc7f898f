"""Estimators that fit the margins first, as if the two times were independent."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jaxbiv.data.observation import ANY_CENSORING, WEIGHTED, Feature, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation import jackknife, scores
from jaxbiv.estimation.batch import Batch, solve_all
from jaxbiv.estimation.posing import check_columns, posed
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays, Extras
from jaxbiv.laws import Independent, Law
from jaxbiv.models.model import Model, check_model

_SUITED = ANY_CENSORING | WEIGHTED | {Feature.CLUSTERS, Feature.UNORDERED}
_CURE = "With entry times, each margin depends on the law: fit the joint model."


class _Margins(NamedTuple):
    record: Record
    derivatives: scores.Derivatives
    #: The inverse of the information.
    bread: np.ndarray

    def refit(self, batch: Batch, replicates: np.ndarray) -> Arrays:
        record = self.record
        matrices = {target: batch.matrices[target] for target in record.matrices}
        start = Extras(record.arrays.last[replicates])
        return solve_all(record.model, batch.data, matrices, start, once=True, with_cov=False)


def _independent(model: Model) -> Model:
    """The same margins with no dependence."""
    check_model(model)
    law = model.law.without_dependence(Independent())
    # A law's rates are also its margins'.
    kept = model.without(
        p.name for p in model.law.parameters if p.name not in model.law.clock_rates
    )
    return replace(kept, law=cast(Law, law), rotation=0)


def _margins(model: Model, data: Pairs) -> _Margins:
    plain, matrices = posed(_independent(model), data)
    check_columns(plain, matrices)
    arrays = solve_all(plain, data, matrices)
    found = scores.derivatives(plain, arrays.last, data, matrices)
    bread = scores.inverse(found.information, ~np.isnan(arrays.stderr))
    return _Margins(Record(plain, data, matrices, arrays, is_maximum=False), found, bread)


def _with_errors(record: Record, influence: np.ndarray, refit: jackknife.Refit) -> Record:
    sample = record.model, record.data, record.matrices, record.arrays
    return replace(record, arrays=jackknife.with_errors(*sample, influence, refit))


@assumes("Working independence", _SUITED, _CURE)
def working_independence(model: Model, data: Pairs) -> Record:
    first = _margins(model, data)
    influence = scores.influence(first.bread, first.derivatives.scores)
    return _with_errors(first.record, influence, first.refit)


def _second_stage(model: Model, batch: Batch, margin: np.ndarray, early: Arrays) -> Arrays:
    """The law's fit, with the first stage's results in the columns `margin`."""
    held = np.full((len(early.last), len(model.free)), np.nan)
    held[:, margin] = early.last
    arrays = solve_all(model, *batch, Extras(held, held))
    on_bound = arrays.on_bound.copy()
    on_bound[:, margin] = early.on_bound
    status = np.where(early.status == 0, arrays.status, early.status)
    return arrays._replace(status=status, on_bound=on_bound)


@assumes("Two-stage estimation", _SUITED, _CURE)
def two_stage(model: Model, data: Pairs) -> Record:
    model, matrices = posed(model, data)
    model.law.require_copula("Two-stage estimation")
    check_columns(model, matrices)
    first = _margins(model, data)
    of_margins, early = set(first.record.model.parameters), first.record.arrays
    for group in model.equal:
        if len({name in of_margins for name in group}) > 1 and group[0] not in model.constants:
            raise InputError(f"{group} tie the margins to the law, so no stage can come first.")
    margin = np.array([model.free.index(name) for name in first.record.model.free], int)
    arrays = _second_stage(model, Batch(data, matrices), margin, early)
    joint, _, information = scores.derivatives(model, arrays.last, data, matrices)
    joint[:, :, margin] = first.derivatives.scores
    of_law = ~np.isin(np.arange(len(model.free)), margin)
    whole = scores.inverse(information, of_law & ~np.isnan(arrays.stderr))
    whole[:, :, margin] = -whole @ information[:, :, margin] @ first.bread
    whole[np.ix_(np.arange(len(whole)), margin, margin)] = first.bread

    def refit(batch: Batch, replicates: np.ndarray) -> Arrays:
        return _second_stage(model, batch, margin, first.refit(batch, replicates))

    record = Record(model, data, matrices, arrays, is_maximum=False)
    return _with_errors(record, scores.influence(whole, joint), refit)
