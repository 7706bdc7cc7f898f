"""Two stages: Cox's model for the margins, and then the copula on their clocks (Glidden 2000)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxbiv.data.observation import WEIGHTED, Feature, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_names
from jaxbiv.estimation import partial, scores
from jaxbiv.estimation.batch import Batch, as_batch, solve_all
from jaxbiv.estimation.partial import Maximum, Members
from jaxbiv.estimation.posing import check_columns, posed
from jaxbiv.estimation.problem import placing
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays
from jaxbiv.estimation.status import Status
from jaxbiv.margins.cox import Cox
from jaxbiv.margins.weibull import Exponential
from jaxbiv.models import likelihood
from jaxbiv.models.model import Model, check_model
from jaxbiv.models.predictors import SIDES
from jaxbiv.progress import waiting
from jaxbiv.runtime.plan import Plan, in_parallel
from jaxbiv.runtime.programs import remembered, run_once

T = TypeVar("T")
BASELINES = ("separate", "common")
RATES = ("rate1", "rate2")
#: Stands for a clock that shows 0.
START = 1e-60
# The first stage takes this many members at a time, which a cache holds, and both stages this many.
_MEMBERS, _BLOCK = 2**15, 2**20


class FirstStage(NamedTuple):
    members: Members
    found: Maximum
    #: What each coefficient is multiplied by in `found`, and the linear predictor's centre.
    spread: np.ndarray
    centre: np.ndarray
    #: The columns' centres, as they are in `members`.
    means: np.ndarray
    influence: np.ndarray
    #: The baseline that each member's clock takes, and whether that is half way up a jump.
    before: np.ndarray
    halved: np.ndarray


class Stages(NamedTuple):
    record: Record
    #: The model on the margins' clocks: with exponential margins, whose rates are 1.
    on_clocks: Model
    baseline: str
    #: For one sample: its first stage, and each pair's influence on the free parameters.
    first: FirstStage | None
    influence: np.ndarray | None


def _on_clocks(model: Model, baseline: str) -> Model:
    check_model(model)
    check_names("baseline", [baseline], BASELINES)
    model.law.require_copula("A Cox margin")
    own = {name for k in (0, 1) for name in model.side_names(k).values()}
    if baseline == "common":
        model = replace(model, equal=tuple(g for g in model.equal if not set(g) <= own))
    named = own & {
        *dict(model.fixed),
        *(n for group in model.equal for n in group),
        *model.formulas,
    }
    if any(model.cure) or named or model.effect == "po":
        what = min(named) if named else "a cure" if any(model.cure) else "effect='po'"
        raise InputError(
            f"Cox margins have proportional hazards and no parameters, so {what} has no place in "
            "them. Remove it. For one baseline on both sides, pass baseline='common'."
        )
    plain = replace(model, margins=(Exponential(), Exponential()), effect="ph")
    return plain.with_equal([RATES] if baseline == "common" else [])


@remembered
def _has_no_limit_at_zero(law: Model) -> bool:
    """Whether the law's density vanishes or has no bound where a clock starts, as Gumbel's does."""
    t = np.array([[START, START, 1.0], [START**0.5, START**0.5, 1.0]])
    data = Pairs.complete(t, t[:, ::-1] * [1, 2, 1], check=False)

    def logs(tau: np.ndarray) -> np.ndarray:
        p = {**law.law.near_tau(tau), **law.constants}
        return likelihood.loglik(law, {name: p[name] for name in law.declared}, data, {})

    nearer, further = np.asarray(run_once(logs, np.float64(0.3)))
    return not np.allclose(nearer, further, 0, 1e-6)


def _first_stage(model: Model, batch: Batch, strata: int, halve: bool) -> FirstStage:
    data, matrices = batch
    count, n = data.shape
    names = [name for name in model.free if model.roles[name].target in SIDES]
    columns, fixed = np.zeros((count, 2, n, len(names))), np.zeros((count, 2, n))
    for predictor in (own for own in model.acting if own.on_a_side):
        k, matrix, own = (
            SIDES.index(predictor.target),
            matrices[predictor.target],
            placing(model, predictor),
        )
        places = [names.index(model.free[i]) for i in own.positions]
        columns[:, k][..., places] = matrix @ own.merge
        fixed[:, k] = matrix @ [model.constants.get(name, 0.0) for name in predictor.coefficients]
    shape = (count, strata, 2 * n // strata)
    time, event, weight = (
        np.stack(both, axis=1).reshape(shape)
        for both in (
            data.bounds[::2],
            (data.upper1 < np.inf, data.upper2 < np.inf),
            [data.weights] * 2,
        )
    )
    columns, fixed = columns.reshape(*shape, len(names)), fixed.reshape(shape)
    share = weight / weight.sum(axis=2, keepdims=True)
    means, centre = share[:, :, None] @ columns, np.sum(share * fixed, axis=2, keepdims=True)
    centred = columns - means
    spread = np.abs(centred).max(axis=(1, 2), keepdims=True)
    spread = np.where(spread > 1e-13 * np.abs(means).max(axis=1, keepdims=True), spread, np.inf)
    members = Members.of(time, event, weight, centred / spread, fixed - centre)
    found = partial.maximum(members)
    before = members.from_earlier(found.point.jump, own=False)
    halved = (before == 0) & (members.event if halve else False)
    before = np.where(halved, found.point.hazard / 2, before)
    centre = centre + (means / spread @ found.b[:, None, :, None])[..., 0]
    influence = partial.influence(members, found)
    return FirstStage(
        members, found, spread[:, 0, 0], centre, means / spread, influence, before, halved
    )


def by_pair(stage: FirstStage, values: np.ndarray) -> np.ndarray:
    """From the sorted members to (replicates, sides, pairs, ...)."""
    count, strata, size = values.shape[:3]
    return stage.members.as_given(values).reshape(count, 2, strata * size // 2, *values.shape[3:])


def _part(batch: Batch, rows: slice) -> Batch:
    return jax.tree.map(lambda a: a[rows], batch)


def _law_alone(model: Model) -> Model:
    law = model.without([*SIDES, *RATES])
    return replace(law, fixed=(*law.fixed, *dict.fromkeys(RATES, 1.0).items()))


@np.errstate(all="ignore")
def _block(
    model: Model, data: Pairs, batch: Batch, strata: int
) -> tuple[Arrays, FirstStage, np.ndarray]:
    """`data` give the clusters, and say whether this is one sample."""
    law, (count, n) = _law_alone(model), batch.data.shape
    batch = Batch(*likelihood.counted_only(*batch))
    halve = bool(law.law.parameters) and _has_no_limit_at_zero(
        replace(law.without_predictors(), fixed=tuple(dict.fromkeys(RATES, 1.0).items()), equal=())
    )
    size = max(_MEMBERS // (2 * n), 1)
    parts = [slice(i, i + size) for i in range(0, count, size)]

    def each(function: Callable[[int], T]) -> list[T]:
        quiet = np.errstate(all="ignore")(function)
        return list(in_parallel(lambda i, _: quiet(i), range(len(parts)), Plan.choose().workers()))

    stages = each(lambda i: _first_stage(model, _part(batch, parts[i]), strata, halve))
    status = np.concatenate([own.found.status for own in stages])
    events = [
        np.sum(batch.data.weights * (upper < np.inf), axis=1) for upper in batch.data.bounds[1::2]
    ]
    status = np.where(
        (np.min if strata == 2 or law.free else np.sum)(events, axis=0) == 0,
        Status.NO_EVENTS,
        status,
    )
    status = np.where(
        np.asarray(likelihood.invalid_rows(law, batch.data)).any(axis=1),
        Status.INVALID_INPUT,
        status,
    )
    free = [name for name in model.free if name not in RATES]
    early = [i for i, name in enumerate(free) if name not in law.free]
    late = [free.index(name) for name in law.free]
    values, influence = np.empty((count, len(free))), np.empty((count, n, len(free)))
    values[:, early] = np.concatenate([own.found.b / own.spread for own in stages])
    influence[..., early] = np.concatenate(
        [by_pair(own, own.influence).sum(axis=1) / own.spread[:, None] for own in stages]
    )
    on_bound, held, turns = np.zeros(values.shape, bool), np.zeros(values.shape, bool), 0 * status
    if law.free:
        clocks = np.concatenate([by_pair(own, own.before * own.found.point.risk) for own in stages])
        x, y = np.where(status[:, None, None] == 0, np.maximum(clocks, START), np.nan).swapaxes(
            0, 1
        )
        upper1, upper2 = (
            np.where(u < np.inf, own, u)
            for own, u in zip((x, y), batch.data.bounds[1::2], strict=True)
        )
        timed = replace(
            batch.data,
            lower1=x,
            upper1=upper1,
            lower2=y,
            upper2=upper2,
            kinds=frozenset({"right"}),
            entry1=None,
            entry2=None,
            risks=None,
        )
        columns = {target: a for target, a in batch.matrices.items() if target not in SIDES}
        if len(data.shape) == 1:
            timed = timed.replicate(0)
        second = solve_all(law, timed, columns)
        found, effects = scores.with_effects(law, second.last, timed, columns)
        slopes = (found.weights[..., None, None] * effects.second[:, :, :-2]).transpose(0, 3, 1, 2)

        def through_the_margins(i: int) -> np.ndarray:
            own = stages[i]
            given = own.members.as_sorted(slopes[parts[i]].reshape(*own.before.shape, -1))
            return by_pair(
                own,
                partial.on_clocks(
                    own.members, own.found.point, own.influence, given, own.halved, own.before
                ),
            ).sum(axis=1)

        held[:, late], on_bound[:, late] = np.isnan(second.stderr), second.on_bound
        bread = scores.inverse(found.information, ~held[:, late])
        influence[..., late] = (found.scores + np.concatenate(each(through_the_margins))) @ bread
        values[:, late], turns = second.last, second.iterations
        status = np.where(status == 0, second.status, status)
    cov = np.where(held[:, None] | held[..., None], np.nan, scores.variance(influence, data))
    arrays = Arrays(values, None, None, on_bound, np.full(count, np.nan), status, turns)
    return arrays.with_cov(cov), stages[0], influence


@assumes(
    "The Cox two-stage estimator",
    WEIGHTED | {Feature.RIGHT, Feature.CLUSTERS},
    "Fit the joint model with a flexible margin, such as 'spline' or 'piecewise'.",
)
@waiting("Fitting Cox margins")
def fit_stages(model: Model, data: Pairs, baseline: str | None = None) -> Stages:
    """Without `baseline`, members of clusters have one, and the sides of pairs have one each."""
    baseline = ("common" if data.exchangeable else "separate") if baseline is None else baseline
    if data.exchangeable and baseline == "separate":
        raise InputError("The members of a cluster come in no order: use baseline='common'.")
    model, matrices = posed(_on_clocks(model, baseline), data)
    check_columns(model, matrices)
    batch, single = as_batch(data, matrices), len(data.shape) == 1
    size, found = max(_BLOCK // (2 * data.n), 1), []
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
    kept = (stage, influence[0]) if single else (None, None)
    return Stages(record, model.without(RATES), baseline, *kept)


def cox(model: Model, data: Pairs, baseline: str | None = None) -> Record:
    return fit_stages(model, data, baseline).record
