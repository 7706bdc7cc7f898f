"""The host's side of fitting: padding, and handing chunks to threads and devices."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.plan import Plan, in_parallel, padded_size
from jaxbiv.estimation.solver import MAX_ITERATIONS, Arrays, Extras, solve
from jaxbiv.models.structure import Structure, Triple

Batch = tuple[Pairs, Triple]


def padded(values: np.ndarray, replicates: int, n: int) -> np.ndarray:
    """Repeat the first row and the first replicate: both are as safe as the data themselves."""
    shape = (replicates, n, *values.shape[2:])
    # JAX takes a buffer that is aligned to 64 bytes as it is, and copies any other.
    raw = np.empty(math.prod(shape) + 8)
    out = raw[-raw.ctypes.data // 8 % 8 :][: raw.size - 8].reshape(shape)
    rows, columns = values.shape[:2]
    out[:rows, :columns] = values
    out[:rows, columns:] = values[:, :1]
    out[rows:] = out[:1]
    return out


def as_batch(data: Pairs, design: Triple) -> Batch:
    """NumPy views with a replicate axis, and with weights."""
    shape = (*(data.shape[:-1] or (1,)), data.n)
    weights = 1.0 if data.weights is None else data.weights
    times = replace(data, covariates=None, weights=weights)
    times = jax.tree.map(lambda a: np.broadcast_to(np.asarray(a), shape), times)
    return times, jax.tree.map(lambda a: np.broadcast_to(a, (*shape, a.shape[-1])), design)


def pad(batch: Batch, rows: slice, replicates: int, n: int) -> Batch:
    """These replicates of a batch, at this shape. The added pairs have weight zero."""
    data, design = jax.tree.map(lambda a: a[rows], batch)
    full, design = jax.tree.map(lambda a: padded(a, replicates, n), (data, design))
    full.weights[:, data.n :] = 0.0
    if not np.all(data.weights if any(data.weights.strides) else data.weights[0, 0]):
        # A row of weight zero must not count even if it is impossible, so a counted one stands in.
        first = np.argmax(full.weights > 0, axis=1)[:, None]
        places = np.arange(replicates)[:, None], np.where(full.weights == 0, first, np.arange(n))
        moved, design = jax.tree.map(lambda a: a[places], (full, design))
        full = replace(moved, weights=full.weights)
    return full, design


def in_chunks(
    work: Callable[[slice, int, Any], Any], replicates: int, chunk: int, workers: int
) -> Any:
    """Join the results of `work(rows, chunk, device)` over even slices, less any padding."""
    pieces = -(-replicates // chunk)
    if pieces > 1 or replicates >= 32 * workers:
        pieces = min(-(-pieces // workers) * workers, replicates)
    edges = np.linspace(0, replicates, pieces + 1).round().astype(int).tolist()

    lock, joined = threading.Lock(), list[Any]()

    def one(rows: slice, device: Any) -> None:
        result = jax.device_get(work(rows, chunk, device))
        with lock:
            if not joined:
                joined.append(
                    jax.tree.map(lambda a: np.empty((replicates, *a.shape[1:]), a.dtype), result)
                )
        for whole, part in zip(*map(jax.tree.leaves, (joined, result)), strict=True):
            whole[rows] = part[: rows.stop - rows.start]

    list(in_parallel(one, map(slice, edges[:-1], edges[1:]), min(workers, pieces)))
    return joined[0]


def solve_all(
    model: Structure,
    data: Pairs,
    design: Triple,
    extras: Extras | None = None,
    *,
    method: str = "newton",
    max_iterations: int = MAX_ITERATIONS,
    copies: int | None = None,
) -> Arrays:
    """Fit every replicate, or `copies` of one sample that differ in their `extras`."""
    plan, single = Plan.choose(), len(data.shape) == 1 and copies is None
    data, design = as_batch(data, design)
    replicates, n = copies or data.shape[0], padded_size(data.n, not single and copies is None)

    def work(rows: slice, chunk: int, device: Any) -> Arrays:
        part = pad((data, design), slice(1) if copies else rows, chunk, n)
        own = jax.tree.map(lambda a: padded(a[rows], chunk, a.shape[1]), extras)
        counts = np.int64(rows.stop - rows.start), np.int64(max_iterations)
        arguments = jax.device_put((*part, own, *counts), device)
        return solve(model.bare, method, plan, *arguments)

    chunk = 1 if single else plan.chunk(n, replicates)
    return in_chunks(work, replicates, min(chunk, 16) if copies else chunk, plan.workers())
