"""Profile likelihoods and their intervals. Each round of refits is one batch."""

from collections.abc import Sequence

import numpy as np

from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays, Extras
from jaxbiv.estimation.status import Status
from jaxbiv.parameters import Parameter
from jaxbiv.progress import waiting

_ROUNDS = 40
_TOLERANCE = 1e-5


def refit(record: Record, which: np.ndarray, held: np.ndarray, start: np.ndarray) -> Arrays:
    """Fit the replicates `which` again, with parameters held where `held` is not NaN."""
    extras = Extras(start, held)
    if record.single:
        return solve_all(record.model, record.data, record.matrices, extras, copies=len(which))
    return solve_all(
        record.model, record.data.times_only.replicate(which), record.matrices_of(which), extras
    )


def _along_the_ridge(
    record: Record, which: np.ndarray, column: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Starting values: the other parameters' regression on the held one, on their link scales."""
    model = record.model
    on_a_curve = {*model.curve_names(0), *model.curve_names(1)}
    parameters = [Parameter.real(n) if n in on_a_curve else model.parameters[n] for n in model.free]
    estimates, tasks = record.values[which], np.arange(len(which))
    with np.errstate(all="ignore"):
        links = np.stack([p.link(v, np) for p, v in zip(parameters, estimates.T, strict=True)], 1)
        slopes = np.stack(
            [p.link_slope(v) for p, v in zip(parameters, estimates.T, strict=True)], 1
        )
        moved = np.stack([p.link(values, np) for p in parameters], 1)[tasks, column]
        cov = record.arrays.cov[which, column] * slopes * slopes[tasks, column, None]
        spread = np.sqrt(cov[tasks, column])
        distance = np.clip((moved - links[tasks, column]) / spread, -4, 4) / spread
        shift = np.clip(cov * distance[:, None], -50, 50)
        start = np.stack(
            [p.unlink(z, np) for p, z in zip(parameters, (links + shift).T, strict=True)], 1
        )
    # Near a closed bound the link scale is too steep to follow.
    steep = np.array([bool(p.closed_ends) and p.upper < np.inf for p in parameters])
    start = np.where(np.isfinite(shift + links) & ~steep, start, estimates)
    start[tasks, column] = np.where(
        steep[column] | ~np.isfinite(moved), estimates[tasks, column], values
    )
    return start


@assumes("The profile likelihood", LIKELIHOOD)
def profile_loglik(
    record: Record, which: np.ndarray, column: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The maximum with the parameter `column` held at `values`; NaN where that fit fails."""
    held = np.full((len(which), len(record.model.free)), np.nan)
    held[np.arange(len(which)), column] = values
    found = refit(record, which, held, _along_the_ridge(record, which, column, values))
    loglik = np.where(found.status == Status.CONVERGED, found.loglik, np.nan)
    if (failed := np.isnan(loglik)).any():
        again = refit(record, which[failed], held[failed], np.full_like(held[failed], np.nan))
        loglik[failed] = np.where(again.status == Status.CONVERGED, again.loglik, np.nan)
    return loglik


def _walk(
    parameter: Parameter, estimate: np.ndarray, sign: float, distance: np.ndarray
) -> np.ndarray:
    """Leave the estimate at unit speed: stop at a closed end, and only near an open one."""
    end = parameter.upper if sign > 0 else parameter.lower
    with np.errstate(all="ignore"):
        if np.isfinite(end) and end not in parameter.closed_ends:
            return end + (estimate - end) * np.exp(-distance / np.abs(estimate - end))
        if sign > 0 and np.isfinite(parameter.lower) and not parameter.closed_ends:
            gap = estimate - parameter.lower
            return parameter.lower + gap * np.exp(distance / gap)
    return np.clip(estimate + sign * distance, parameter.lower, parameter.upper)


@waiting("Profiling the likelihood")
def profile_limits(record: Record, names: Sequence[str], cutoff: float) -> np.ndarray:
    """Where the root of twice the drop in log-likelihood is `cutoff`: (2, replicates, names).

    A limit is the end of the range if the profile never drops that far, and NaN if refits fail.
    """
    model, arrays = record.model, record.arrays
    shape = (2, len(arrays.last), len(names))
    end, which, place = (a.ravel() for a in np.indices(shape))
    column = np.array([model.free.index(name) for name in names], int)[place]
    estimate, stderr = record.values[which, column], arrays.stderr[which, column]
    edges = np.array([(p.lower, p.upper) for p in map(model.parameters.__getitem__, model.free)])
    edge = edges[column, end]
    first = np.where(stderr > 0, cutoff * stderr, 0.1 * arrays.unit[which, column])
    distance, limits = first.copy(), np.where(estimate == edge, edge, np.nan)
    # The bracket: distances inside and outside the interval, and the root deviance at each.
    inside, outside = np.zeros((2, len(which))), np.full((2, len(which)), np.inf)
    active = np.flatnonzero(np.isfinite(estimate) & (estimate != edge))
    for turn in range(_ROUNDS):
        if not len(active):
            break
        values = np.empty(len(active))
        for j, e in {*zip(column[active], end[active], strict=True)}:
            rows = (column[active] == j) & (end[active] == e)
            own = active[rows]
            values[rows] = _walk(
                model.parameters[model.free[j]], estimate[own], 2.0 * e - 1, distance[own]
            )
        loglik = profile_loglik(record, which[active], column[active], values)
        root = np.sqrt(2 * np.maximum(arrays.loglik[which[active]] - loglik, 0))
        within = root < cutoff
        inside[:, active[within]] = distance[active[within]], root[within]
        outside[:, active[~within]] = distance[active[~within]], root[~within]
        found = np.abs(root - cutoff) < _TOLERANCE
        endless = within & ((values == edge[active]) | (distance[active] > 1e4 * first[active]))
        limits[active] = np.where(found, values, np.where(endless, edge[active], np.nan))
        active = active[~(found | endless)]
        (near, low), (far, high) = inside[:, active], outside[:, active]
        with np.errstate(all="ignore"):
            secant = np.nan_to_num((cutoff - low) / (high - low), nan=0.5)
            share = secant if turn % 4 < 3 else np.clip(secant, 0.3, 0.7)
            onward = near * np.clip(1.05 * cutoff / low, 1.05, 4)
            distance[active] = np.where(far < np.inf, near + share * (far - near), onward)
    return limits.reshape(shape)
