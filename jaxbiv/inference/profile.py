"""Profile likelihoods and their intervals. Each round of refits is one batch."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays, Extras
from jaxbiv.estimation.starts import earliest
from jaxbiv.estimation.status import Status
from jaxbiv.models.likelihood import counted_only
from jaxbiv.parameters import Parameter, Real
from jaxbiv.progress import waiting

_ROUNDS = 40
_TOLERANCE = 1e-5


def refit(record: Record, which: np.ndarray, held: np.ndarray, start: np.ndarray) -> Arrays:
    """Fit the replicates `which` again, with parameters held where `held` is not NaN. The result
    has no covariances.
    """
    data, matrices = record.data, record.matrices
    if not (record.single or np.array_equal(which, np.arange(len(record.values)))):
        data, matrices = data.times_only.replicate(which), record.matrices_of(which)
    copies = len(which) if record.single else None
    extras = Extras(start, held)
    return solve_all(record.model, data, matrices, extras, copies=copies, with_cov=False)


def _along_the_ridge(
    record: Record, which: np.ndarray, column: np.ndarray, values: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Starting values, on a line in the link scales from the estimates to the held values.

    The line goes through a `known` point of the profile, or where that is NaN, along the other
    parameters' regression on the held one.
    """
    model, estimates, tasks = record.model, record.values[which], np.arange(len(which))
    on_a_curve = {*model.curve_names(0), *model.curve_names(1)}
    parameters = [Parameter.real(n) if n in on_a_curve else model.parameters[n] for n in model.free]

    def each(change: Callable[[Parameter, np.ndarray], Real], table: np.ndarray) -> np.ndarray:
        return np.stack([change(p, v) for p, v in zip(parameters, table.T, strict=True)], 1)

    def linked(table: np.ndarray) -> np.ndarray:
        return each(lambda p, v: p.link(v, np), table)

    with np.errstate(all="ignore"):
        links, slopes = linked(estimates), each(Parameter.link_slope, estimates)
        moved = (linked(values[:, None] + 0 * links) - links)[tasks, column]
        cov = record.arrays.cov[which, column] * slopes * slopes[tasks, column, None]
        spread = np.sqrt(cov[tasks, column])
        shift = cov * (np.clip(moved / spread, -4, 4) / spread)[:, None]
        seen = linked(known) - links
        through = seen * np.minimum(moved / seen[tasks, column], 4)[:, None]
        shift = np.where(np.isnan(known), shift, through)
        reach = np.array([np.inf if p.is_real else 50 for p in parameters])
        start = each(lambda p, z: p.unlink(z, np), links + np.clip(shift, -reach, reach))
        usable = np.isfinite(shift + links)
    # Near a closed bound the link scale is too steep to follow.
    steep = np.array([bool(p.closed_ends) and p.upper < np.inf for p in parameters])
    nearest = np.where(np.isnan(known), estimates, known)
    start = np.where(usable & ~steep, start, nearest)
    start[tasks, column] = np.where(
        steep[column] | ~np.isfinite(moved), estimates[tasks, column], values
    )
    return start


@assumes("The profile likelihood", LIKELIHOOD)
def _held_fits(
    record: Record, which: np.ndarray, column: np.ndarray, values: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """A row for each value: the maximum, and then the parameters there. NaN where the fit fails."""

    def results(found: Arrays) -> np.ndarray:
        good = found.status[:, None] == Status.CONVERGED
        return np.where(good, np.c_[found.loglik, found.last], np.nan)

    held = np.full(known.shape, np.nan)
    held[np.arange(len(which)), column] = values
    start = _along_the_ridge(record, which, column, values, known)
    rows = results(refit(record, which, held, start))
    if (failed := np.isnan(rows[:, 0])).any():
        rows[failed] = results(refit(record, which[failed], held[failed], held[failed] * np.nan))
    return rows


def profile_loglik(
    record: Record, which: np.ndarray, column: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The maximum with the parameter `column` held at `values`; NaN where that fit fails."""
    unknown = np.full((len(which), len(record.model.free)), np.nan)
    return _held_fits(record, which, column, values, unknown)[:, 0]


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


def _edges(record: Record) -> np.ndarray:
    """How far each parameter can go, as (2, replicates, parameters).

    A threshold stops just short of the first event, unless covariates move it.
    """
    model, coordinates = record.model, Coordinates(record.model)
    edges = np.empty((2, *record.values.shape))
    edges[:] = np.array(
        [(model.parameters[n].lower, model.parameters[n].upper) for n in model.free]
    ).T[:, None]
    for name, k in coordinates.thresholds.items():
        if name in model.free and not coordinates.moves(name):
            data = counted_only(record.data.times_only, {})[0]
            edges[1, :, model.free.index(name)] = (1 - 1e-6) * earliest(model, data, np)[k][..., 0]
    return edges


@waiting("Profiling the likelihood")
def profile_limits(
    record: Record, names: Sequence[str], cutoff: float, wanted: np.ndarray | bool = True
) -> np.ndarray:
    """Where the root of twice the drop in log-likelihood is `cutoff`: (2, replicates, names).

    A limit is the end of the range if the profile never drops that far, and NaN if refits fail.
    It is also NaN where `wanted`, of shape (replicates, names), is false.
    """
    model, arrays = record.model, record.arrays
    shape = (2, len(arrays.last), len(names))
    if not np.any(wanted):
        return np.full(shape, np.nan)
    end, which, place = (a.ravel() for a in np.indices(shape))
    column = np.array([model.free.index(name) for name in names], int)[place]
    estimate, stderr = record.values[which, column], arrays.stderr[which, column]
    edge = _edges(record)[end, which, column]
    reached = np.array([model.parameters[name].contains(edge) for name in model.free])
    room = np.where(reached[column, np.arange(len(edge))], np.abs(edge - estimate), np.inf)
    asked = np.broadcast_to(wanted, shape).ravel()
    first = np.where(stderr > 0, cutoff * stderr, 0.1 * arrays.unit[which, column])
    distance, limits = first.copy(), np.where(asked & (estimate == edge), edge, np.nan)
    # The bracket: distances inside and outside the interval, and the root deviance at each.
    inside, outside = np.zeros((2, len(which))), np.full((2, len(which)), np.inf)
    known = np.full((len(which), len(model.free)), np.nan)
    active = np.flatnonzero(asked & np.isfinite(estimate) & (estimate != edge))
    for turn in range(_ROUNDS):
        if not len(active):
            break
        values, distance = np.empty(len(active)), np.minimum(distance, room)
        for j, e in {*zip(column[active], end[active], strict=True)}:
            rows = (column[active] == j) & (end[active] == e)
            own = active[rows]
            values[rows] = _walk(
                model.parameters[model.free[j]], estimate[own], 2.0 * e - 1, distance[own]
            )
        values = np.where(distance[active] == room[active], edge[active], values)
        fits = _held_fits(record, which[active], column[active], values, known[active])
        loglik = fits[:, 0]
        root = np.sqrt(2 * np.maximum(arrays.loglik[which[active]] - loglik, 0))
        within = root < cutoff
        inside[:, active[within]] = distance[active[within]], root[within]
        outside[:, active[~within]] = distance[active[~within]], root[~within]
        known[active[within]] = fits[within, 1:]
        # A fit that failed is tried again once there is a start near it.
        outside[:, np.isnan(outside[1]) & (inside[0] > 0.85 * outside[0])] = np.inf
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
