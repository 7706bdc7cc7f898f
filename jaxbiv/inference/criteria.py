"""Information criteria of maximum likelihood fits, one value for each replicate."""

import numpy as np

from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.estimation.record import Record


@assumes("AIC", LIKELIHOOD)
def aic(record: Record) -> np.ndarray:
    return 2 * len(record.model.free) - 2 * record.solution.loglik


@assumes("BIC", LIKELIHOOD)
def bic(record: Record) -> np.ndarray:
    data = record.data
    n = data.n if data.weights is None else np.sum(data.weights, axis=-1)
    return len(record.model.free) * np.log(n) - 2 * record.solution.loglik
