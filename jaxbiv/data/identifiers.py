"""Telling a covariate that names its pairs or their clusters from one that describes them."""

import re

import numpy as np
import pandas as pd

from jaxbiv.data.covariates import Covariates

# With fewer pairs than this, a factor may well have a level for each.
_FEWEST_PAIRS = 10
# A few units may be listed twice.
_DISTINCT_SHARE = 0.8
_ID_HEADER = re.compile(r"(?:.*[_. ])?id|u?subjid|mrn", re.IGNORECASE)


def identifier_in(covariates: Covariates, clusters: list[object] | None = None) -> str | None:
    """The name of the first such covariate. `clusters` has the label of each pair's cluster."""
    labels = None if clusters is None else list(map(str, clusters))
    for name, column in covariates.columns.items():
        for values in map(np.ravel, column):
            can_name = values.dtype.kind in "OU" or _ID_HEADER.fullmatch(name)
            distinct = len(pd.unique(values)) / len(values)
            if can_name and len(values) >= _FEWEST_PAIRS and distinct >= _DISTINCT_SHARE:
                return name
            if labels and list(map(str, values.tolist())) == labels:
                return name
    return None
