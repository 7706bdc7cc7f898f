"""Batches cut into chunks of one shape, for threads and devices."""

import math
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxbiv.runtime.choice import require_host
from jaxbiv.runtime.plan import in_parallel

Tree = TypeVar("Tree")


def padded(values: np.ndarray, replicates: int, n: int) -> np.ndarray:
    """Repeat the first row and the first replicate: both are as safe as the data themselves."""
    shape = (replicates, n, *values.shape[2:])
    # JAX takes a buffer that is aligned to 64 bytes as it is, and copies any other.
    raw = np.empty(math.prod(shape) + 8)
    start = (-raw.ctypes.data % 64) // raw.itemsize
    out = raw[start : start + math.prod(shape)].reshape(shape)
    rows, columns = values.shape[:2]
    out[:rows, :columns] = values
    out[:rows, columns:] = values[:, :1]
    out[rows:] = out[:1]
    return out


def in_chunks(
    work: Callable[[slice, int, jax.Device], Tree], replicates: int, chunk: int, workers: int
) -> Tree:
    """Join the results of `work(rows, chunk, device)` over even slices, less any padding."""
    require_host()
    pieces = math.ceil(replicates / chunk)
    if pieces > 1 or replicates >= 32 * workers:
        pieces = min(math.ceil(pieces / workers) * workers, replicates)
    edges = np.linspace(0, replicates, pieces + 1).round().astype(int).tolist()
    lock = threading.Lock()
    # The first result to arrive gives the shapes of the whole.
    joined: list[Tree] = []

    def one(rows: slice, device: jax.Device) -> None:
        result = jax.device_get(work(rows, chunk, device))
        with lock:
            if not joined:
                joined.append(
                    jax.tree.map(lambda a: np.empty((replicates, *a.shape[1:]), a.dtype), result)
                )
        for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(result), strict=True):
            whole[rows] = part[: rows.stop - rows.start]

    list(in_parallel(one, map(slice, edges[:-1], edges[1:]), min(workers, pieces)))
    return joined[0]
