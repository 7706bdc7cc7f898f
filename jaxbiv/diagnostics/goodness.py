"""Residuals, and a goodness-of-fit test built on them.

Under the model, a side's cumulative hazard at its observed time is a censored unit exponential.
So is its cumulative hazard given all that was seen of its partner, whatever that was. The first
checks the margins, and the second the dependence. Under left censoring, reversed hazards serve.
"""

import numpy as np

from jaxbiv.data.observation import ONE_WAY, WEIGHTED, Feature, assumes, direction
from jaxbiv.errors import InputError
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.inference.bootstrap import by_model, check_failures, unweighted
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.inference.product_limit import observed
from jaxbiv.models.univariate import Bounds, Joint, after, by
from jaxbiv.progress import waiting

_CURE = "Compare the fit with the nonparametric curves: jb.plots.survival(fit)."
# Cells on the residual's scale, at these failure probabilities.
_FINE = -np.log1p(-np.array([0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9]))
_COARSE = -np.log1p(-np.array([0.0, 0.1, 0.35, 0.7]))


@assumes("A residual", ONE_WAY | WEIGHTED, _CURE)
def residuals(record: Record, given_partner: bool) -> list[np.ndarray]:
    """Each side's residuals, with the shape (replicates, pairs)."""
    if given_partner and record.model.law.on_line(np.zeros(()), np.zeros(())):
        raise InputError(
            f"Under {record.model.law.name}, a time given its partner's has a point mass, so its "
            "residuals are not exponential. Use given_partner=False, or fit.goodness_of_fit()."
        )
    return _residuals(record, given_partner, direction(record.data, 1, 2) or 1)


def _residuals(record: Record, given_partner: bool, sign: int) -> list[np.ndarray]:
    model, data = record.model, record.data
    p = {name: value[:, None] for name, value in record.solution.params.items()}
    joint = Joint(model.form, model.at_rows(p, record.matrices))
    kinds = frozenset({"right"} if sign > 0 else {"left"})
    seen = [(np.atleast_2d(lower), np.atleast_2d(upper)) for lower, upper in map(data.side, (1, 2))]
    times = [sign * np.atleast_2d(observed(data, side, sign)[0]) for side in (1, 2)]
    beyond = [after(t) if sign > 0 else by(t) for t in times]
    anything = after(np.full_like(seen[0][0], -np.inf))
    if not given_partner:
        return [-np.asarray(joint.log_alone(k, beyond[k])) for k in (0, 1)]

    def log(first: Bounds, second: Bounds) -> np.ndarray:
        return np.asarray(joint.log(first, second, kinds))

    with np.errstate(invalid="ignore"):
        return [
            log(anything, seen[1]) - log(beyond[0], seen[1]),
            log(seen[0], anything) - log(seen[0], beyond[1]),
        ]


def _pearson(
    residual: np.ndarray, event: np.ndarray, edges: np.ndarray, member: np.ndarray | bool = True
) -> np.ndarray:
    """The sum over cells of (events - exposure)^2/(exposure + 1)."""
    total = np.zeros(len(residual))
    for low, high in zip(edges, [*edges[1:], np.inf], strict=True):
        events = np.sum(member & event & (residual >= low) & (residual < high), axis=1)
        exposure = np.sum(member * (np.clip(residual, low, high) - low), axis=1)
        total += (events - exposure) ** 2 / (exposure + 1)
    return total


def _statistic(record: Record, sign: int) -> np.ndarray:
    own, given = _residuals(record, False, sign), _residuals(record, True, sign)
    events = [np.atleast_2d(np.equal(*record.data.side(side))) for side in (1, 2)]
    total = np.zeros(len(own[0]))
    for k in (0, 1):
        total += _pearson(own[k], events[k], _FINE)
        # Pairs are grouped by when the partner failed, or else by its being censored.
        group = np.where(events[1 - k], np.searchsorted(_COARSE[1:], own[1 - k]), len(_COARSE))
        for g in range(len(_COARSE) + 1):
            total += _pearson(given[k], events[k], _COARSE, group == g)
    return total


@assumes("The goodness-of-fit test", ONE_WAY | {Feature.WEIGHTS}, _CURE)
@waiting("Simulating the goodness-of-fit test")
def goodness_of_fit(record: Record, replicates: int, seed: int) -> TestResult:
    model, whole = record.model, unweighted(record)
    sign = direction(whole.data, 1, 2) or 1
    statistic = _statistic(whole, sign)[0]
    values, statuses = [], []
    for sample in by_model(whole, replicates, seed):
        refits = Record(model, *sample, solve_all(model, *sample, once=True))
        values.append(_statistic(refits, sign))
        statuses.append(refits.arrays.status)
    drawn, status = np.concatenate(values), np.concatenate(statuses)
    status = np.where((status == 0) & np.isnan(drawn), Status.INVALID_INPUT, status)
    check_failures(status)
    used = drawn[status == 0]
    pvalue = (1 + np.sum(used >= statistic)) / (1 + len(used)) if statistic >= 0 else np.nan
    reference = f"{len(used):,} parametric bootstrap samples"
    return TestResult("Goodness-of-fit test", float(statistic), None, float(pvalue), reference)
