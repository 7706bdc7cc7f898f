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
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _could_name(header: str, value: object) -> bool:
    """Text does, but for dates and measurements; a whole number does under a header such as id."""
    if isinstance(value, str):
        return not (_DATE.match(value) or re.fullmatch(r"-?\d*\.\d+", value))
    return isinstance(value, int | float) and value % 1 == 0 and bool(_ID_HEADER.fullmatch(header))


def identifier_in(covariates: Covariates, clusters: list[object] | None = None) -> str | None:
    """The name of the first such covariate. `clusters` has the label of each pair's cluster."""
    labels = None if clusters is None else list(map(str, clusters))
    for name, column in covariates.columns.items():
        for values in map(np.ravel, column):
            distinct = pd.unique(values).tolist()
            are_many = len(values) >= _FEWEST_PAIRS and len(distinct) >= _DISTINCT_SHARE * len(
                values
            )
            if are_many and sum(_could_name(name, v) for v in distinct) > len(distinct) / 2:
                return name
            if labels and list(map(str, values.tolist())) == labels:
                return name
    return None
