"""Pairs that belong together in clusters, and sums over those."""

from typing import NamedTuple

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


def are_survey_weights(weights: np.ndarray | None) -> np.ndarray:
    """For each replicate, whether some weight is no whole number, so that none is a count."""
    return (np.atleast_2d(1.0 if weights is None else weights) % 1 != 0).any(axis=1)


def survey_scale(weights: np.ndarray) -> np.ndarray:
    """For each replicate, the mean of its survey weights, which is arbitrary; 1 for counts."""
    mean = np.sum(weights, axis=-1) / np.maximum(np.count_nonzero(weights, axis=-1), 1)
    return np.where(are_survey_weights(weights), mean, 1.0)


class Units(NamedTuple):
    """The independent parts of each sample: its clusters, or else its pairs."""

    #: Each pair's unit, and its weight there, as (replicates, pairs).
    codes: np.ndarray
    weights: np.ndarray
    #: How many like units each stands for. Only a pair whose weight is a count stands for several.
    copies: np.ndarray
    are_clusters: bool

    @classmethod
    def of(cls, cluster: np.ndarray | None, weights: np.ndarray) -> "Units":
        """`weights` has the shape (replicates, pairs)."""
        if cluster is not None:
            codes = np.broadcast_to(cluster, weights.shape)
            counted = 1.0 * (totals(codes, weights[..., None])[..., 0] > 0)
            return cls(codes, weights, counted, True)
        codes = np.broadcast_to(np.arange(weights.shape[1]), weights.shape)
        survey, counted = are_survey_weights(weights)[:, None], 1.0 * (weights > 0)
        copies = np.where(survey, counted, weights)
        return cls(codes, np.where(survey, weights, counted), copies, False)

    def totals(self, terms: np.ndarray) -> np.ndarray:
        """From (replicates, pairs, columns) to the weighted sums over one copy of each unit."""
        weighted = terms * self.weights[..., None]
        return totals(self.codes, weighted) if self.are_clusters else weighted
