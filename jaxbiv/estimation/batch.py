"""The host's side of fitting: padding, and handing chunks to threads and devices."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.solver import MAX_ITERATIONS, Arrays, Extras, solve
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.runtime.chunks import in_chunks, padded
from jaxbiv.runtime.plan import Plan, padded_size


class Batch(NamedTuple):
    """Times with a leading replicate axis, and their design matrices."""

    data: Pairs
    matrices: Matrices


def as_batch(data: Pairs, matrices: Matrices) -> Batch:
    """NumPy views with a replicate axis, and with weights."""
    shape = (*(data.shape[:-1] or (1,)), data.n)
    weights = 1.0 if data.weights is None else data.weights
    times = replace(data, covariates=None, weights=weights)
    times = jax.tree.map(lambda a: np.broadcast_to(np.asarray(a), shape), times)
    return Batch(times, {k: np.broadcast_to(a, (*shape, a.shape[-1])) for k, a in matrices.items()})


def pad(batch: Batch, rows: slice, replicates: int, n: int) -> Batch:
    """These replicates of a batch, at this shape. The added pairs have weight zero."""
    data, matrices = jax.tree.map(lambda a: a[rows], batch)
    full, matrices = jax.tree.map(lambda a: padded(a, replicates, n), (data, matrices))
    full.weights[:, data.n :] = 0.0
    if not np.all(data.weights if any(data.weights.strides) else data.weights[0, 0]):
        # A row of weight zero must not count even if it is impossible, so a counted one stands in.
        first = np.argmax(full.weights > 0, axis=1)[:, None]
        places = np.arange(replicates)[:, None], np.where(full.weights == 0, first, np.arange(n))
        moved, matrices = jax.tree.map(lambda a: a[places], (full, matrices))
        full = replace(moved, weights=full.weights)
    return Batch(full, matrices)


def solve_all(
    model: Structure,
    data: Pairs,
    matrices: Matrices,
    extras: Extras | None = None,
    *,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
    copies: int | None = None,
) -> Arrays:
    """Fit every replicate, or `copies` of one sample that differ in their `extras`."""
    plan, single = Plan.choose(), len(data.shape) == 1 and copies is None
    data, matrices = as_batch(data, matrices)
    replicates, n = copies or data.shape[0], padded_size(data.n, not single and copies is None)

    def work(rows: slice, chunk: int, device: jax.Device) -> Arrays:
        part = pad(Batch(data, matrices), slice(1) if copies else rows, chunk, n)
        own = jax.tree.map(lambda a: padded(a[rows], chunk, a.shape[1]), extras)
        counts = np.int64(rows.stop - rows.start), np.int64(max_iterations)
        arguments = jax.device_put((*part, own, *counts), device)
        return solve(model.bare, method, plan, *arguments)

    chunk = 1 if single else plan.chunk(n, replicates)
    return in_chunks(work, replicates, min(chunk, 16) if copies else chunk, plan.workers())
