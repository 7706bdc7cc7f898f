"""Information criteria of maximum likelihood fits, one value for each replicate."""

import numpy as np

from jaxbiv.data.clusters import survey_scale
from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.scores import units_of


def weight_scale(record: Record) -> np.ndarray | float:
    """What a log-likelihood is divided by, for survey weights of mean 1 (Lumley and Scott 2015).

    The weights of members that come in no order make each count once, and keep their scale.
    """
    data = record.data
    return 1.0 if data.weights is None or data.exchangeable else survey_scale(data.weights)


def _size(record: Record) -> np.ndarray | int:
    """The number of parameters. For a composite likelihood, the effective number (Varin and Vidoni
    2005), in which one that is held on its bound counts as 1.
    """
    size = len(record.model.free)
    if not record.is_composite.any():
        return size
    information, _, sandwich = record.curvature
    shares = np.einsum("rij,rji->ir", np.nan_to_num(sandwich), information) / weight_scale(record)
    # A parameter that one unit alone identifies has a sandwich of 0, and counts as 1 too.
    errors = record.arrays.stderr
    effective = np.where(np.isnan(errors), 1.0, shares.T + np.isinf(errors)).sum(axis=1)
    return np.where(record.is_composite, effective, size)


@assumes("AIC", COMPOSITE)
def aic(record: Record) -> np.ndarray:
    return 2 * _size(record) - 2 * record.solution.loglik / weight_scale(record)


@assumes("BIC", COMPOSITE)
def bic(record: Record) -> np.ndarray:
    data = record.data
    plain = data.weights is None and data.cluster is None
    n = data.n if plain else units_of(data).copies.sum(axis=1)
    return _size(record) * np.log(n) - 2 * record.solution.loglik / weight_scale(record)
