"""Pairs that belong together in clusters, and sums over those."""

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.checks import refuse
from jaxbiv.errors import InputError
from jaxbiv.reading.columns import as_values
from jaxbiv.reading.labels import misspelt
from jaxbiv.runtime.tracing import is_traced


def coded(labels: ArrayLike, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[object, ...]]:
    """Each pair's position among the sorted labels, and those."""
    import pandas as pd

    if is_traced(labels):
        raise InputError("Clusters are counted on the host: give cluster= outside jit and vmap.")
    values = as_values(labels)
    if values.shape not in (shape, shape[-1:]):
        raise InputError(
            f"cluster has the shape {values.shape} and the times have {shape}. "
            "Give each pair the label of its cluster."
        )
    codes, names = pd.factorize(
        pd.Series(values if values.ndim == 1 else values.ravel()), sort=True
    )
    codes = codes.reshape(values.shape)
    blank = [i for i, name in enumerate(names) if isinstance(name, str) and not name.strip()]
    refuse(
        np.isin(codes, [-1, *blank]),
        "cluster",
        "is missing",
        "Give a pair that stands alone a label of its own.",
    )
    if values.dtype == object:
        rows, fault, cure = misspelt(codes, names.tolist())
        refuse(rows, "cluster", fault, cure)
    return np.broadcast_to(codes, shape), tuple(names.tolist())


def totals(cluster: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From (replicates, pairs, columns) to (replicates, clusters, columns)."""
    codes = np.broadcast_to(cluster, values.shape[:2])
    count, size = len(codes), codes.max() + 1
    places = (codes + size * np.arange(count)[:, None]).ravel()
    sums = [np.bincount(places, own.ravel(), count * size) for own in np.moveaxis(values, 2, 0)]
    return np.reshape(np.transpose(sums), (count, size, values.shape[2]))


def has_company(cluster: np.ndarray) -> np.ndarray:
    """Whether each pair's cluster holds others."""
    codes = np.atleast_2d(cluster)
    sizes = totals(codes, np.ones((*codes.shape, 1)))[..., 0]
    return np.take_along_axis(sizes, codes, 1).reshape(np.shape(cluster)) > 1


def count(cluster: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """For each replicate, how many clusters have a pair that counts."""
    own = np.ones(np.shape(cluster)) if weights is None else weights
    return np.count_nonzero(totals(cluster, np.atleast_2d(own)[..., None]), axis=(1, 2))
