"""Information criteria of maximum likelihood fits, one value for each replicate."""

import numpy as np

from jaxbiv.data import clusters
from jaxbiv.data.observation import COMPOSITE, Feature, assumes, has
from jaxbiv.estimation.record import Record


def _size(record: Record) -> np.ndarray | int:
    """The number of parameters. For a composite likelihood, the effective number (Varin and Vidoni
    2005), in which one that is held on its bound counts as 1.
    """
    if not has(record.data, Feature.CLUSTERS):
        return len(record.model.free)
    shares = np.einsum(
        "rij,rji->ri", np.nan_to_num(record.arrays.cov), record.curvature.information
    )
    return np.where(np.isnan(record.arrays.stderr), 1.0, shares).sum(axis=1)


@assumes("AIC", COMPOSITE)
def aic(record: Record) -> np.ndarray:
    return 2 * _size(record) - 2 * record.solution.loglik


@assumes("BIC", COMPOSITE)
def bic(record: Record) -> np.ndarray:
    data = record.data
    n = data.n if data.weights is None else np.sum(data.weights, axis=-1)
    if has(data, Feature.CLUSTERS):
        n = clusters.count(data.cluster, data.weights)
    return _size(record) * np.log(n) - 2 * record.solution.loglik
