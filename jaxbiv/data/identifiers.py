"""Telling a covariate that names its pairs or their clusters from one that describes them."""

import re

import numpy as np
import pandas as pd

from jaxbiv.data.covariates import Covariates

# With fewer pairs than this, a factor may well have a level for each.
_FEWEST_PAIRS = 10
# A few units may be listed twice.
_DISTINCT_SHARE = 0.8
# The words of a header, as in patient_id, PatientID or famId2.
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# Ordinary words that end as patid and caseid do.
_NO_ID = re.compile(r".*(acid|lipid|fluid|liquid|solid|oid|paid|morbid|humid|grid|hybrid|covid)")
_UNIT = re.compile(
    r"(pat|patient|subj|subject|participant|person|case|record|serial|chart|nhs)"
    r"(no|nr|num|number|code|key)?|mrn|ssn"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _is_id_header(header: str) -> bool:
    words = [word.lower() for word in _WORD.findall(header)]
    ends_in_id = any(word.endswith("id") and not _NO_ID.fullmatch(word) for word in words[-1:])
    return ends_in_id or bool({"id", "mrn"} & {*words}) or bool(_UNIT.fullmatch("".join(words)))


def _could_name(header: str, value: object) -> bool:
    """Text does, but for dates and measurements; a whole number does under a header such as id."""
    if isinstance(value, str):
        return not (_DATE.match(value) or re.fullmatch(r"-?\d*\.\d+", value))
    return isinstance(value, int | float) and value % 1 == 0 and _is_id_header(header)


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
