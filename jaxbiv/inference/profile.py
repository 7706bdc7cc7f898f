"""Profile likelihoods and their intervals."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.contour import limits_on_contour
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays, Extras, is_infinite
from jaxbiv.estimation.starts import earliest
from jaxbiv.estimation.status import Status
from jaxbiv.models.likelihood import counted_only
from jaxbiv.parameters import Parameter, Real
from jaxbiv.progress import waiting

_ROUNDS = 40
_TOLERANCE = 1e-5
_FAILED = (Status.ITERATION_LIMIT, Status.INVALID_INPUT, Status.NO_EVENTS)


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
        spreads = record.arrays.stderr[which] * slopes
        reach = np.clip(moved / spreads[tasks, column], -4, 4)
        shift = record.arrays.correlation[which, column] * spreads * reach[:, None]
        seen = linked(known) - links
        through = seen * np.minimum(moved / seen[tasks, column], 4)[:, None]
        shift = np.where(np.isnan(known), shift, through)
        most = np.array([np.inf if p.is_real else 50 for p in parameters])
        start = each(lambda p, z: p.unlink(z, np), links + np.clip(shift, -most, most))
        usable = np.isfinite(shift + links)
    # Near a closed bound the link scale is too steep to follow.
    steep = np.array([bool(p.closed_ends) and p.upper < np.inf for p in parameters])
    nearest = np.where(np.isnan(known), estimates, known)
    start = np.where(usable & ~steep, start, nearest)
    start[tasks, column] = np.where(
        steep[column] | ~np.isfinite(moved), estimates[tasks, column], values
    )
    return start


def _held_fits(
    record: Record, which: np.ndarray, column: np.ndarray, values: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """A row for each value: the supremum, and then the parameters there.

    A refit that runs off to an edge or along a ridge has a supremum, and NaN for its parameters.
    One that fails has neither.
    """

    def results(found: Arrays) -> np.ndarray:
        supremum = np.where(np.isin(found.status, _FAILED), np.nan, found.loglik)
        converged = found.status[:, None] == Status.CONVERGED
        return np.c_[supremum, np.where(converged, found.last, np.nan)]

    held = np.full(known.shape, np.nan)
    held[np.arange(len(which)), column] = values
    start = _along_the_ridge(record, which, column, values, known)
    rows = results(refit(record, which, held, start))
    if (again := np.isnan(rows[:, 1])).any():
        second = results(refit(record, which[again], held[again], held[again] * np.nan))
        rows[again] = np.c_[np.fmax(rows[again, 0], second[:, 0]), second[:, 1:]]
    return rows


def profile_loglik(
    record: Record, which: np.ndarray, column: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The supremum with the parameter `column` held at `values`; NaN where that fit fails."""
    unknown = np.full((len(which), len(record.model.free)), np.nan)
    return _held_fits(record, which, column, values, unknown)[:, 0]


def values_at(record: Record, column: int, value: float) -> np.ndarray:
    """One sample's parameters on the profile; NaN if that fit does not converge."""
    unknown = np.full(record.values.shape, np.nan)
    return _held_fits(record, np.array([0]), np.array([column]), np.array([value]), unknown)[0, 1:]


def _pivot(parameter: Parameter, sign: float) -> float:
    """The open end from which a search moves by factors; inf if it moves by equal steps."""
    end = parameter.upper if sign > 0 else parameter.lower
    if np.isfinite(end) and end not in parameter.closed_ends:
        return end
    return parameter.lower if sign > 0 and not parameter.closed_ends else np.inf


def _walk(estimate: np.ndarray, pivot: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Leave the estimate at unit speed, and never reach the pivot."""
    with np.errstate(all="ignore"):
        geometric = pivot + (estimate - pivot) * np.exp(step / (estimate - pivot))
    return np.where(np.isfinite(pivot), geometric, estimate + step)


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


def _by_bracketing(record: Record, cutoffs: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A limit for each cutoff that is not NaN, by rounds of refits. Each round is one batch.

    A search that does not settle ends at the nearest value that was rejected. If none was, the
    limit is open.
    """
    model, arrays = record.model, record.arrays
    asked = ~np.isnan(cutoffs)
    end, which, column = np.nonzero(asked)
    cutoff, edge, estimate = cutoffs[asked], edges[asked], record.values[which, column]
    parameters = [model.parameters[name] for name in model.free]
    pivot = np.array([[_pivot(p, sign) for p in parameters] for sign in (-1, 1)])[end, column]
    is_reached = np.array([p.contains(edge) for p in parameters])[column, np.arange(len(edge))]
    gap, room = np.abs(estimate - pivot), np.where(is_reached, np.abs(edge - estimate), np.inf)
    stderr = arrays.stderr[which, column]
    first = np.where(stderr > 0, cutoff * stderr, 0.1 * arrays.unit[which, column])
    # From infinity on a link scale the profile is level for long, so the first step is a leap.
    infinite = is_infinite(model, arrays)[which, column]
    is_real = np.array([p.is_real for p in parameters])[column]
    to_bound = np.abs(record.values - edges).min(axis=0)[which, column]
    leap = np.where(
        is_real, np.maximum(np.abs(estimate), first), np.minimum(1e5 * to_bound, room / 2)
    )
    first, least_root = np.where(infinite, leap, first), np.where(infinite & ~is_real, 0.05, 0.0)
    distance, limits = np.minimum(first, 3 * gap), edge.copy()
    # Distances with the root deviance there: the bracket's two ends, and the latest trial.
    inside, latest = np.zeros((2, 2, len(which)))
    outside = np.full((2, len(which)), np.inf)
    known = np.full((len(which), len(model.free)), np.nan)
    active = np.ones(len(which), bool)
    for turn in range(_ROUNDS):
        distance = np.minimum(distance, room)
        values = np.where(distance < room, _walk(estimate, pivot, (2 * end - 1) * distance), edge)
        fits = np.full((len(which), 1 + len(model.free)), np.nan)
        fits[active] = _held_fits(
            record, which[active], column[active], values[active], known[active]
        )
        root = np.sqrt(2 * np.maximum(arrays.loglik[which] - fits[:, 0], 0))
        within, found = root < cutoff, np.abs(root - cutoff) < _TOLERANCE
        is_far = (distance > np.minimum(4 * first, 5 * gap)) & (distance > 1.25 * inside[0])
        is_far &= root >= least_root
        has_levelled = is_far & (np.abs(root - inside[1]) < 0.05 * (cutoff - root))
        is_open = within & ((values == edge) | (has_levelled & ~np.isfinite(outside[1])))
        limits = np.where(found | (root > cutoff), values, np.where(is_open, edge, limits))
        trial = np.array([distance, root])
        inside, outside = np.where(within, trial, inside), np.where(within, outside, trial)
        known = np.where(within[:, None] & ~np.isnan(fits[:, 1:]), fits[:, 1:], known)
        active &= ~(found | is_open | (inside[0] > (1 - _TOLERANCE) * outside[0]))
        if not active.any():
            break
        # A fit that failed is tried again once there is a start near it. But on a bound the
        # data can be impossible, as ties are without a common shock.
        has_failed = np.isnan(outside[1]) & (outside[0] < room)
        outside[:, has_failed & (inside[0] > 0.85 * outside[0])] = np.inf
        with np.errstate(all="ignore"):
            (near, low), (far, high) = inside, outside
            secant = distance + (cutoff - root) * (distance - latest[0]) / (root - latest[1])
            share = np.clip(np.nan_to_num((cutoff - low) / (high - low), nan=0.5), 0.2, 0.8)
            is_inside = (secant > near) & (secant < far) & (turn % 6 < 5)
            between = np.where(is_inside, secant, near + share * (far - near))
            # Far along an open end the refits lose their footing, so the first steps are short.
            longest = near + np.minimum(3 * near, np.maximum(3 * gap, near - 6 * gap))
            onward = np.minimum(np.where(secant > near, secant, np.inf), longest)
            onward = np.maximum(onward, 1.3 * near * (turn >= 4))
        distance, latest = np.where(far < np.inf, between, onward), trial
    return limits


@waiting("Profiling the likelihood")
def profile_limits(
    record: Record, names: Sequence[str], cutoff: Real, wanted: Real = True
) -> np.ndarray:
    """Where the root of twice the drop in log-likelihood is `cutoff`: (2, replicates, names).

    A limit is the end of the range if the profile never drops that far. It is NaN where the fit
    failed, or `wanted` is false. `cutoff` and `wanted` broadcast to (replicates, names).
    """
    columns = [record.model.free.index(name) for name in names]
    cutoffs = np.full(record.values.shape, np.nan)
    cutoffs[:, columns] = np.where(wanted, np.abs(cutoff), np.nan)
    asked = np.isfinite(cutoffs + record.values)
    if not asked.any():
        return np.full((2, len(cutoffs), len(names)), np.nan)
    edges = _edges(record)
    limits = np.where(asked & ((record.values == edges) | (cutoffs == 0)), record.values, np.nan)
    infinite = is_infinite(record.model, record.arrays)
    if infinite.any():
        # The end that such an estimate stands for is its own limit.
        gaps = np.abs(edges - record.values)
        is_real = np.isinf(edges).all(axis=0)
        is_its_end = np.where(is_real, edges * record.values > 0, gaps == gaps.min(axis=0))
        limits = np.where(asked & infinite & is_its_end, edges, limits)

    def left() -> np.ndarray:
        return np.where(asked & np.isnan(limits), cutoffs, np.nan)

    # Refits use the program of a single fit, so for a few limits they are sooner done. But one that
    # holds a spline's coefficient cannot keep the curve from falling.
    if not record.single or asked.sum() > 2 or any(m.curve_names for m in record.model.margins):
        finite = np.where(infinite.any(axis=1, keepdims=True), np.nan, left())
        limits = np.where(np.isnan(limits), limits_on_contour(record, finite), limits)
    if (stragglers := ~np.isnan(left())).any():
        limits[stragglers] = _by_bracketing(record, left(), edges)
    # A one-sided limit at a level below 50% lies on the other side of the estimate.
    return np.where(np.less(cutoff, 0), limits[::-1, :, columns], limits[:, :, columns])
