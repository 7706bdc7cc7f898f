"""A goodness-of-fit test: events against exposure, in cells of the residuals."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxbiv.data.observation import LIKELIHOOD, Feature, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.data.risks import FirstEvents
from jaxbiv.diagnostics.incidence import with_first_deaths
from jaxbiv.diagnostics.residuals import Residuals, joint_of, of_side
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.inference.bootstrap import by_model, check_failures, check_replicates, unweighted
from jaxbiv.inference.follow_up import way
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.models.form import Form
from jaxbiv.models.univariate import Bounds, after, at
from jaxbiv.progress import waiting

# Cells on the residual's scale, at these failure probabilities.
_FINE = -np.log1p(-np.array([0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9]))
_COARSE = -np.log1p(-np.array([0.0, 0.1, 0.35, 0.7]))
#: The parts of a statistic, each with a value for every replicate.
Terms = Iterator[np.ndarray]


def _pearson(own: Residuals, edges: np.ndarray, member: np.ndarray | bool = True) -> Terms:
    """For each cell, (events - exposure)^2/(its variance + 1).

    Where a residual lies in an interval, both counts are their expected values.
    """
    # Under a singular law, the partner's time can leave no chance of a later one.
    near, total = own.near, partial(np.sum, axis=1, where=member & (own.near != np.inf))
    for low, high in zip(edges, [*edges[1:], np.inf], strict=True):
        exposure = np.clip(near, low, high) - low
        excess, variance = (own.event & (near >= low) & (near < high)) - exposure, exposure
        if own.far is not None:
            width = np.minimum(own.width, 700.0)
            within = (np.clip(near + width, low, high) - low - exposure) / np.expm1(width)
            excess = np.where(width > 1e-9, within - exposure, excess)
            variance = excess**2
        yield total(excess) ** 2 / (total(variance) + 1)


def _groups(own: Residuals) -> np.ndarray:
    """By when a unit failed, or else by its being censored."""
    return np.where(own.event, np.searchsorted(_COARSE[1:], own.mean), len(_COARSE))


def _of_pairs(sign: int | None, record: Record) -> Terms:
    """Each side alone, and then given its partner, in groups by the partner's time."""
    data, joint = record.data, joint_of(record)
    own = [of_side(data, joint, k, False, sign) for k in (0, 1)]
    for k in (0, 1):
        yield from _pearson(own[k], _FINE)
        given, group = of_side(data, joint, k, True, sign), _groups(own[1 - k])
        for g in range(len(_COARSE) + 1):
            yield from _pearson(given, _COARSE, group == g)


def _of_risks(record: Record) -> Terms:
    """The time to the first event, and its cause. Under semi-competing risks also the time to
    death, and that from progression. All count from side 2's entry.
    """
    data, joint = record.data, joint_of(record)
    t1, upper1, t2, upper2 = bounds = [*map(np.atleast_2d, data.bounds)]
    first, entry = FirstEvents.of(bounds), np.atleast_2d(data.entries[1])

    def log(one: Bounds, other: Bounds) -> np.ndarray:
        return np.asarray(joint.log(one, other, frozenset({"right"})))

    time, entered = first.time, first.time > entry
    free = Residuals(log(after(entry), after(entry)) - log(after(time), after(time)), first.event)
    yield from _pearson(free, _FINE, entered)
    share = 1 / (1 + np.exp(log(after(time), at(time)) - log(at(time), after(time))))
    alone, group = first.failed[0] != first.failed[1], _groups(free)
    for g in range(len(_COARSE)):
        total = partial(np.sum, axis=1, where=alone & entered & (group == g))
        yield total(first.failed[0] - share) ** 2 / (total(share * (1 - share)) + 1)
    if data.risks == "semi_competing":
        yield from _pearson(of_side(data, joint, 1, False, 1), _FINE)
        since = log(at(t1), after(np.maximum(t1, entry))) - log(at(t1), after(t2))
        for g in range(len(_COARSE)):
            member = (t1 == upper1) & (t1 < t2) & (group == g)
            yield from _pearson(Residuals(since, t2 == upper2), _COARSE, member)


def statistic_for(model: Form, data: Pairs) -> Callable[[Record], np.ndarray]:
    """The statistic of every replicate's fit, for samples that are observed as these data are."""
    terms = _of_risks if data.risks else partial(_of_pairs, way(model, data))
    return np.errstate(all="ignore")(lambda record: np.sum([*terms(record)], axis=0))


@assumes(
    "The goodness-of-fit test",
    LIKELIHOOD - {Feature.UNORDERED},
    "Compare the fit with the nonparametric curves: jb.plots.survival(fit).",
)
@waiting("Simulating the goodness-of-fit test")
def goodness_of_fit(record: Record, replicates: int, seed: int) -> TestResult:
    model, whole = record.model, unweighted(replace(record, data=with_first_deaths(record.data)))
    check_replicates(replicates, whole.data.n)
    measure = statistic_for(model, whole.data)
    statistic, values, statuses = measure(whole)[0], [], []
    for sample in by_model(whole, replicates, seed):
        refits = Record(model, *sample, solve_all(model, *sample, once=True, with_cov=False))
        values.append(measure(refits))
        statuses.append(refits.arrays.status)
    drawn, status = np.concatenate(values), np.concatenate(statuses)
    status = np.where((status == 0) & np.isnan(drawn), Status.INVALID_INPUT, status)
    check_failures(status)
    used = drawn[status == 0]
    pvalue = (1 + np.sum(used >= statistic)) / (1 + len(used)) if statistic >= 0 else np.nan
    reference = f"{len(used):,} parametric bootstrap samples"
    return TestResult("Goodness-of-fit test", float(statistic), None, float(pvalue), reference)
