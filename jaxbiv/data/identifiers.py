"""Telling a covariate that names its pairs or their clusters from one that describes them."""

import re

import numpy as np
import pandas as pd

from jaxbiv.data.covariates import Covariates

# With fewer pairs than this, a factor may well have a level for each.
_FEWEST_PAIRS = 10
# A few units may be listed twice.
_DISTINCT_SHARE = 0.8
# Under a header such as id, each may be listed for a few pairs, as a family is.
_DISTINCT_SHARE_OF_IDS = 0.25
# The words of a header, as in patient_id or PatientID. ID50 is one word.
_WORD = re.compile(r"(?:[A-Z]?[a-z]+|[A-Z]+s?(?![a-z]))(?:\d\d+)?")
_UNIT = "pat|patient|u?subj|subject|participant|person|case|record|serial|chart|nhs"
_OWNER = f"{_UNIT}|pt|study|hosp|hospital|fam|family|hh|pair|twin|unit|sample"
_NUMBER = "no|nr|num|number|code|key"
_ID_WORD = re.compile(f"({_OWNER}|[peiuf])?ids?|id({_OWNER}|{_NUMBER})|identifier|mrn|ssn|seqn")
_ID_HEADER = re.compile(f"{_UNIT}|({_OWNER})({_NUMBER})")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _is_id_header(header: str) -> bool:
    words = [word.lower() for word in _WORD.findall(header)]
    return any(map(_ID_WORD.fullmatch, words)) or bool(_ID_HEADER.fullmatch("".join(words)))


def _could_name(header: str, value: object) -> bool:
    """Text does, but for dates and measurements; a whole number does under a header such as id."""
    if isinstance(value, str):
        return not (_DATE.match(value) or re.fullmatch(r"-?\d*\.\d+", value))
    return isinstance(value, int | float) and value % 1 == 0 and _is_id_header(header)


def identifier_in(covariates: Covariates, clusters: list[object] | None = None) -> str | None:
    """The name of the first such covariate. `clusters` has the label of each pair's cluster."""
    labels = None if clusters is None else list(map(str, clusters))
    for name, column in covariates.columns.items():
        share = _DISTINCT_SHARE_OF_IDS if _is_id_header(name) else _DISTINCT_SHARE
        for values in map(np.ravel, column):
            distinct = pd.unique(values).tolist()
            are_many = len(distinct) >= share * len(values) and len(values) >= _FEWEST_PAIRS
            if are_many and sum(_could_name(name, v) for v in distinct) > len(distinct) / 2:
                return name
            if labels and list(map(str, values.tolist())) == labels:
                return name
    return None
