"""Two stages: Cox's model for the margins, and then the copula on their clocks (Glidden 2000)."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxbiv.data.observation import WEIGHTED, Feature, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_names, warn
from jaxbiv.estimation import scores
from jaxbiv.estimation.batch import Batch, as_batch, solve_all
from jaxbiv.estimation.cox_margins import CoxMargins
from jaxbiv.estimation.footprint import breadth
from jaxbiv.estimation.posing import check_columns, posed
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays
from jaxbiv.estimation.status import Status
from jaxbiv.margins.cox import Cox
from jaxbiv.margins.weibull import Exponential
from jaxbiv.models import likelihood
from jaxbiv.models.form import Form, Local
from jaxbiv.models.model import Model, check_model
from jaxbiv.models.predictors import SIDES
from jaxbiv.models.univariate import Joint, at
from jaxbiv.progress import waiting
from jaxbiv.runtime.plan import Plan, in_parallel
from jaxbiv.runtime.programs import remembered, run_once

T = TypeVar("T")
BASELINES = ("separate", "common")
RATES = ("rate1", "rate2")
_UNIT_RATES = tuple((name, 1.0) for name in RATES)
_COARSE = 0.1
#: Stands for a clock that shows 0.
START = 1e-60
# The first stage takes this many members at a time, which a cache holds, and both stages this many.
_MEMBERS, _BLOCK = 2**16, 2**20


class Stages(NamedTuple):
    record: Record
    #: The model on the margins' clocks: with exponential margins, whose rates are 1.
    on_clocks: Model
    baseline: str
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


@remembered
def _has_no_limit_at_zero(form: Form) -> bool:
    """Whether the law's density vanishes or has no bound where a clock starts, as Gumbel's does."""
    t = np.array([[START, START, 1.0], [START**0.5, START**0.5, 1.0]])

    def logs(tau: np.ndarray) -> np.ndarray:
        joint = Joint(form, Local({**form.law.near_tau(tau), **dict(_UNIT_RATES)}))
        return joint.log(at(t), at(t[:, ::-1] * [1, 2, 1]), frozenset())

    nearer, further = np.asarray(run_once(logs, np.float64(0.3)))
    return not np.allclose(nearer, further, 0, 1e-6)


def _part(batch: Batch, rows: slice) -> Batch:
    return jax.tree.map(lambda a: a[rows], batch)


def _law_alone(model: Model) -> Model:
    law = model.without([*SIDES, *RATES])
    return replace(law, fixed=(*law.fixed, *_UNIT_RATES))


def _each(function: Callable[[int], T], count: int) -> list[T]:
    return list(in_parallel(lambda i, _: function(i), range(count), Plan.choose().workers()))


def _refusals(law: Model, data: Pairs, strata: int) -> np.ndarray:
    """Each replicate's status if it cannot be fitted, and otherwise 0."""
    events = np.array([((u < np.inf) & (data.weights > 0)).any(axis=1) for u in data.bounds[1::2]])
    empty = ~(events.all(axis=0) if strata == 2 or law.free else events.any(axis=0))
    invalid = np.asarray(likelihood.invalid_rows(law, data)).any(axis=1)
    return np.select([invalid, empty], [Status.INVALID_INPUT, Status.NO_EVENTS])


def _second_stage(
    law: Model, batch: Batch, margins: list[CoxMargins], failed: np.ndarray, single: bool
) -> tuple[Arrays, np.ndarray]:
    """The law's fit, and each pair's influence on it through both stages."""
    clocks = np.maximum(np.concatenate([own.clocks for own in margins]), START)
    clocks[failed] = np.nan
    (x, y), own = clocks.swapaxes(0, 1), batch.data
    first, second = (
        np.where(own.upper1 < np.inf, x, np.inf),
        np.where(own.upper2 < np.inf, y, np.inf),
    )
    data = Pairs(x, first, y, second, weights=own.weights, kinds=frozenset({"right"}))
    data = data.replicate(0) if single else data
    matrices = {target: a for target, a in batch.matrices.items() if target not in SIDES}
    arrays = solve_all(law, data, matrices)
    found, slopes = scores.with_slopes(law, arrays.last, data, matrices)
    slopes = np.moveaxis(found.weights[..., None, None] * slopes, 3, 1)
    parts = np.split(slopes, np.cumsum([len(own.spread) for own in margins]))
    through = np.concatenate(_each(lambda i: margins[i].on_clocks(parts[i]), len(margins)))
    bread = scores.inverse(found.information, ~np.isnan(arrays.stderr))
    return arrays, np.einsum("rnk,rkl->rnl", found.scores + through, bread)


@np.errstate(all="ignore")
def _block(
    model: Model, data: Pairs, batch: Batch, strata: int
) -> tuple[Arrays, CoxMargins, np.ndarray]:
    """`data` give the clusters, and say whether this is one sample."""
    law, (count, n) = _law_alone(model), batch.data.shape
    batch = batch if batch.data.weights.all() else Batch(*likelihood.counted_only(*batch))
    size = max(_MEMBERS // (2 * n), 1)
    halve = bool(law.free) and _has_no_limit_at_zero(law.form)
    parts = [_part(batch, slice(i, i + size)) for i in range(0, count, size)]
    margins = _each(lambda i: CoxMargins.of(model, parts[i], strata, halve), len(parts))
    status = _refusals(law, batch.data, strata)
    status = np.where(status, status, np.concatenate([own.found.status for own in margins]))
    late = np.isin([name for name in model.free if name not in RATES], law.free)
    values, influence = np.empty((count, len(late))), np.empty((count, n, len(late)))
    values[:, ~late] = np.concatenate([own.found.b / own.spread for own in margins])
    influence[..., ~late] = np.concatenate([own.on_coefficients for own in margins])
    on_bound, held = np.zeros((2, *values.shape), bool)
    if law.free:
        second, influence[..., late] = _second_stage(
            law, batch, margins, status != 0, len(data.shape) == 1
        )
        values[:, late], on_bound[:, late] = second.last, second.on_bound
        held[:, late], status = np.isnan(second.stderr), np.where(status, status, second.status)
    cov = np.where(held[:, None] | held[..., None], np.nan, scores.variance(influence, data))
    arrays = Arrays(values, None, None, on_bound, np.full(count, np.nan), status, 0 * status)
    return arrays.with_cov(cov), margins[0], influence


@assumes(
    "The Cox two-stage estimator",
    WEIGHTED | {Feature.RIGHT, Feature.CLUSTERS, Feature.UNORDERED},
    "Fit the joint model with a flexible margin, such as 'spline' or 'piecewise'.",
)
@waiting("Fitting Cox margins")
def fit_stages(model: Model, data: Pairs, baseline: str | None = None) -> Stages:
    """Without `baseline`, members of clusters have one, and the sides of pairs have one each."""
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
    size, found = max(_BLOCK // (2 * data.n * breadth(model, data.n)), 1), []
    for first in range(0, batch.data.shape[0], size):
        rows = slice(first, first + size)
        own = data if single else data.times_only.replicate(rows)
        arrays, stage, influence = _block(
            model, own, _part(batch, rows), 1 + (baseline == "separate")
        )
        found.append(arrays)
    shown = replace(model.without(RATES), margins=(Cox(), Cox()))
    arrays = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    record = Record(shown, data, matrices, arrays, is_maximum=False)
    if single and _law_alone(model).free and stage.tied_share > _COARSE:
        warn(
            f"At an average event, {stage.tied_share:.0%} of all events are tied. That biases the "
            "dependence: give jb.fit the intervals that the times were rounded from."
        )
    kept = (stage, influence[0]) if single else (None, None)
    return Stages(record, model.without(RATES), baseline, *kept)


def cox(model: Model, data: Pairs, baseline: str | None = None) -> Record:
    return fit_stages(model, data, baseline).record
