"""The host's side of fitting: padding, and handing chunks to threads and devices."""

from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from jaxbiv.data.clusters import are_survey_weights, survey_scale
from jaxbiv.data.deferred import deferred
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.footprint import fitted_at_once
from jaxbiv.estimation.further_starts import further_starts
from jaxbiv.estimation.solver import MAX_ITERATIONS, Arrays, Extras, plan_for, solve
from jaxbiv.models.likelihood import counted_only
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.progress import waiting
from jaxbiv.runtime.chunks import in_chunks, padded
from jaxbiv.runtime.plan import TILE, padded_size


class Batch(NamedTuple):
    """Times with a leading replicate axis, and their design matrices."""

    data: Pairs
    matrices: Matrices


def as_batch(data: Pairs, matrices: Matrices) -> Batch:
    """NumPy views with a replicate axis, and with weights."""
    shape = (*(data.shape[:-1] or (1,)), data.n)
    weights = 1.0 if data.weights is None else data.weights
    times = data.unclustered.with_weights(weights)
    times = jax.tree.map(lambda a: np.broadcast_to(np.asarray(a), shape), times)
    return _in_place(times, matrices)


def _in_place(data: Pairs, matrices: Matrices) -> Batch:
    """As `as_batch`, for times that are left as they are."""
    full = {k: np.broadcast_to(a, (*data.shape, a.shape[-1])) for k, a in matrices.items()}
    return Batch(data.times_only, full)


def pad(batch: Batch, rows: slice | np.ndarray, replicates: int, n: int) -> Batch:
    """These replicates of a batch, at this shape. The added pairs have weight zero."""
    data, matrices = jax.tree.map(lambda a: a[rows], batch)
    full, matrices = jax.tree.map(lambda a: padded(a, replicates, n), (data, matrices))
    full.weights[:, data.n :] = 0.0
    if not np.all(data.weights if any(data.weights.strides) else data.weights[0, 0]):
        full, matrices = counted_only(full, matrices)
    return Batch(full, matrices)


def _runs(model: Structure, data: Pairs, extras: Extras | None) -> int:
    """About how many starts each fit takes, which decides whether compiling pays."""
    if extras is not None and not np.isnan(extras.start).all():
        return 1
    starts = further_starts(Coordinates(model), data.risks)
    return 1 + sum(2 * start.enough_events > data.n for start in starts)


@waiting("Fitting")
def solve_all(
    model: Structure,
    data: Pairs,
    matrices: Matrices,
    extras: Extras | None = None,
    *,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
    copies: int | None = None,
    once: bool = False,
    with_cov: bool = True,
) -> Arrays:
    """Fit every replicate, or `copies` of one sample that differ in their `extras`.

    `once` says that no more batches like this one are expected. Without `with_cov`, each
    replicate's covariance is an empty matrix.
    """
    single = len(data.shape) == 1
    if extras is not None and extras.held is not None:
        held = ~np.isnan(extras.held).all(axis=0)
        model = model.singling_out(list(compress(model.free, held)))
    drawn, scale = deferred(data), None
    if not drawn and are_survey_weights(data.weights).any():
        # The solver's tolerances are for a likelihood in which a typical pair counts once.
        scale = survey_scale(data.weights)
        data = data.with_weights(data.weights / scale.reshape(*data.weights.shape[:-1], 1))
    data, matrices = _in_place(data, matrices) if drawn else as_batch(data, matrices)
    replicates, n = copies or data.shape[0], padded_size(data.n, batch=not single)
    plan = plan_for(model, data, n, replicates * _runs(model, data, extras), single, once)
    if single and (n <= TILE or extras is not None):
        # One program then serves a sample's fit, its profiles and its tests.
        absent = np.full((replicates, len(model.free)), np.nan)
        start, values = extras or (absent, absent)
        extras = Extras(start, absent if values is None else values)

    def work(rows: slice, chunk: int, device: jax.Device) -> Arrays:
        if drawn:
            columns = jax.tree.map(lambda a: padded(a[rows], chunk, n), matrices)
            part = Batch(drawn.part(rows, chunk, device), columns)
        else:
            part = pad(Batch(data, matrices), slice(1) if single else rows, chunk, n)
        own = jax.tree.map(lambda a: padded(a[rows], chunk, a.shape[1]), extras)
        counts = np.int64(rows.stop - rows.start), np.int64(max_iterations)
        found = solve(method, plan, *plan.placed((model.bare, *part, own, *counts), device))
        return found if with_cov else found._replace(correlation=np.empty((chunk, 0, 0)))

    chunk = 1 if single else fitted_at_once(plan, model, data, matrices, n, replicates)
    found = in_chunks(work, replicates, chunk, plan.workers())
    if scale is None:
        return found
    return found._replace(loglik=found.loglik * scale, stderr=found.stderr / scale[:, None] ** 0.5)
