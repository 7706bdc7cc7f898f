"""Two stages: Cox's model for the margins, and then the copula on their clocks (Glidden 2000)."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np

from jaxbiv.data.observation import WEIGHTED, Feature, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_names
from jaxbiv.estimation import jackknife, scores
from jaxbiv.estimation.batch import Batch, as_batch
from jaxbiv.estimation.cox_copula import RATES, SKIPPED, UNIT_RATES, SecondStage, each, law_alone
from jaxbiv.estimation.cox_margins import CoxMargins
from jaxbiv.estimation.footprint import breadth
from jaxbiv.estimation.leverage import MANY_UNITS, leverage
from jaxbiv.estimation.posing import check_columns, posed
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays
from jaxbiv.estimation.status import Status
from jaxbiv.margins.cox import Cox
from jaxbiv.margins.weibull import Exponential
from jaxbiv.models import likelihood
from jaxbiv.models.model import Model, check_model
from jaxbiv.models.predictors import SIDES
from jaxbiv.progress import waiting

BASELINES = ("separate", "common")
TIES = ("efron", "breslow")
# The first stage takes this many members at a time, which a cache holds, and both stages this many.
_MEMBERS, _BLOCK = 2**16, 2**20


class Stages(NamedTuple):
    record: Record
    #: The model on the margins' clocks: with exponential margins, whose rates are 1.
    on_clocks: Model
    baseline: str
    ties: str
    #: For each replicate, the degrees of freedom of any splines fitted with the law, or 0.
    splines: np.ndarray
    #: For one sample: its first stage, and each pair's influence on the free parameters.
    first: CoxMargins | None
    influence: np.ndarray | None


def _on_clocks(model: Model, baseline: str) -> Model:
    check_model(model)
    check_names("baseline", [baseline], BASELINES)
    model.law.require_copula("A Cox margin")
    own = {name for k in (0, 1) for name in model.side_names(k).values()}
    if baseline == "common":
        model = replace(model, equal=tuple(g for g in model.equal if not set(g) <= own))
    named = own & set(chain(dict(model.fixed), *model.equal, model.formulas))
    if any(model.cure) or named or model.effect == "po":
        what = min(named) if named else "a cure" if any(model.cure) else "effect='po'"
        raise InputError(
            f"Cox margins have proportional hazards and no parameters, so {what} has no place in "
            "them. Remove it. For one baseline on both sides, pass baseline='common'."
        )
    plain = replace(model, margins=(Exponential(), Exponential()), effect="ph")
    return plain.with_equal([RATES] if baseline == "common" else [])


def _part(batch: Batch, rows: slice) -> Batch:
    return jax.tree.map(lambda a: a[rows], batch)


def _refusals(law: Model, data: Pairs, strata: int) -> np.ndarray:
    """Each replicate's status if it cannot be fitted, and otherwise 0."""
    events = np.array([((u < np.inf) & (data.weights > 0)).any(axis=1) for u in data.bounds[1::2]])
    empty = ~(events.all(axis=0) if strata == 2 or law.free else events.any(axis=0))
    invalid = np.asarray(likelihood.invalid_rows(law, data)).any(axis=1)
    return np.select([invalid, empty], [Status.INVALID_INPUT, Status.NO_EVENTS])


class _Estimates(NamedTuple):
    arrays: Arrays
    splines: np.ndarray
    #: Each pair's, as (replicates, pairs, parameters). It is NaN for a parameter that is held.
    influence: np.ndarray
    #: The first stage of the first few replicates.
    first: CoxMargins


@dataclass(frozen=True)
class _Estimator:
    #: On the margins' clocks.
    model: Model
    strata: int
    efron: bool

    @np.errstate(all="ignore")
    def estimates(self, data: Pairs, batch: Batch, splines: np.ndarray | None = None) -> _Estimates:
        """`data` give the clusters. A refit is given the `splines` of the fit that it repeats."""
        model, (count, n), shared = self.model, batch.data.shape, len(data.shape) == 1
        law, size = law_alone(model), max(_MEMBERS // (2 * n), 1)
        batch = batch if batch.data.weights.all() else Batch(*likelihood.counted_only(*batch))

        def first_stage(i: int) -> CoxMargins:
            rows = slice(i * size, (i + 1) * size)
            clustered = data if shared else data.replicate(rows)
            return CoxMargins.of(model, _part(batch, rows), clustered, self.strata, self.efron)

        parts = each(first_stage, -(-count // size))
        status = _refusals(law, batch.data, self.strata)
        status = np.where(status, status, np.concatenate([part.found.status for part in parts]))
        late = np.isin([name for name in model.free if name not in RATES], law.free)
        values, influence = np.empty((count, len(late))), np.empty((count, n, len(late)))
        values[:, ~late] = np.concatenate([part.found.b / part.spread for part in parts])
        influence[..., ~late] = np.concatenate([part.on_coefficients for part in parts])
        on_bound, used = np.zeros(values.shape, bool), np.zeros(count, int)
        if law.free:
            is_refit = splines is not None
            stage = SecondStage(model, batch, parts, shared and not is_refit, not is_refit)
            second = stage.fit(status, splines)
            values[:, late], on_bound[:, late] = second.values, second.on_bound
            influence[..., late] = np.where(second.held[:, None], np.nan, second.influence)
            status, used = second.status, second.splines
        arrays = Arrays(values, None, None, on_bound, np.full(count, np.nan), status, 0 * status)
        if self.efron and splines is None:
            bias = np.zeros(values.shape)
            biases, inflations = zip(*each(lambda i: parts[i].bias(), len(parts)), strict=True)
            bias[:, ~late] = np.concatenate(biases)
            arrays = arrays._replace(bias=bias, inflation=np.concatenate(inflations))
        return _Estimates(arrays, used, influence, parts[0])

    def with_errors(self, data: Pairs, batch: Batch) -> _Estimates:
        found, law = self.estimates(data, batch), law_alone(self.model)
        model = replace(self.model, fixed=(*self.model.fixed, *UNIT_RATES))
        if not (self.efron and model.free):
            # Breslow's ties are there to reproduce other software, and so is the plain sandwich.
            plain = found.arrays.with_cov(scores.variance(found.influence, data))
            return found._replace(arrays=plain._replace(df=np.full(plain.last.shape, np.inf)))

        @cache
        def second_stages() -> np.ndarray:
            """That stage costs most, so it is repeated only if the law rests on few units."""
            none_held = np.zeros_like(found.arrays.on_bound)
            df = leverage(model, batch, scores.units_of(data), none_held).df
            few = (df[:, np.isin(model.free, law.free)] < MANY_UNITS - 1.5).any(axis=1)
            return np.where(few, found.splines, SKIPPED)

        def refit(copies: Batch, replicates: np.ndarray) -> Arrays:
            clustered = data if len(data.shape) == 1 else data.replicate(replicates)
            again = self.estimates(clustered, copies, second_stages()[replicates]).arrays
            # With no second stage the law stays put, as on a bound, and its influence counts.
            stays = np.isnan(again.last)
            last = np.where(stays, found.arrays.last[replicates], again.last)
            return again._replace(last=last, on_bound=again.on_bound | stays)

        sample = model, data, batch.matrices, found.arrays
        return found._replace(arrays=jackknife.with_errors(*sample, found.influence, refit))


@assumes(
    "The Cox two-stage estimator",
    WEIGHTED | {Feature.RIGHT, Feature.CLUSTERS, Feature.UNORDERED},
    "Fit the joint model with a flexible margin, such as 'spline' or 'piecewise'.",
)
@waiting("Fitting Cox margins")
def fit_stages(
    model: Model, data: Pairs, baseline: str | None = None, ties: str = "efron"
) -> Stages:
    """Without `baseline`, members of clusters have one, and the sides of pairs have one each."""
    check_names("treatment of ties", [ties], TIES)
    baseline = ("common" if data.exchangeable else "separate") if baseline is None else baseline
    if data.exchangeable and baseline == "separate":
        raise InputError("The members of a cluster come in no order: use baseline='common'.")
    model, matrices = posed(_on_clocks(model, baseline), data, by_ranks=True)
    for group in model.equal:
        if len({model.roles[name].target in SIDES for name in group}) > 1:
            raise InputError(f"{group} tie the margins to the law, so no stage can come first.")
    try:
        check_columns(model, matrices)
    except InputError as error:
        if not model.shared or baseline == "common":
            raise
        raise InputError(f"{error} To compare the sides, pass baseline='common'.") from None
    batch, single = as_batch(data, matrices), len(data.shape) == 1
    estimator = _Estimator(model, 1 + (baseline == "separate"), ties == "efron")
    size, blocks = max(_BLOCK // (2 * data.n * breadth(model, data.n)), 1), []
    for first in range(0, batch.data.shape[0], size):
        rows = slice(first, first + size)
        block = data if single else data.times_only.replicate(rows)
        found = estimator.with_errors(block, _part(batch, rows))
        blocks.append((found.arrays, found.splines))
    shown = replace(model.without(RATES), margins=(Cox(), Cox()))
    arrays, splines = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
    record = Record(shown, data, matrices, arrays, is_maximum=False)
    kept = (found.first, found.influence[0]) if single else (None, None)
    return Stages(record, model.without(RATES), baseline, ties, splines, *kept)


def cox(model: Model, data: Pairs, baseline: str | None = None, ties: str = "efron") -> Record:
    return fit_stages(model, data, baseline, ties).record
