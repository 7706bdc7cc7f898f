"""Cells of a covariate that a formula would refuse. Only the reader knows their lines."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxbiv.errors import listing
from jaxbiv.reading import labels
from jaxbiv.reading.cells import RECALCULATE, Table

# How many rows show whether a column of text is meant as numbers.
_SAMPLE = 1000


def doubts_about(table: Table, name: str) -> Iterator[str]:
    """About one column of covariates."""

    def message(rows: np.ndarray, fault: str, cure: str) -> str:
        return table.places.at(rows).message(name, fault, cure)

    if formulas := table.uncalculated.get(name):
        yield message(np.array(list(formulas)), "is taken as missing", RECALCULATE)
    values = table.covariate(name)
    if values.dtype.kind != "O":
        return
    cells = np.asarray(values, object)
    codes, distinct = pd.factorize(cells)
    counts = np.bincount(codes + 1, minlength=len(distinct) + 1)[1:]

    def rows_of(found: np.ndarray) -> np.ndarray:
        # A missing cell has the code -1, which picks the last item.
        return np.append(found, False)[codes]

    text = labels.all_text(distinct)
    if "#" in text or "Err:" in text:
        errors = np.array(list(map(labels.is_error, distinct)), bool)
        if errors.any():
            fault = f"has the error {listing(distinct[errors].tolist())}"
            yield message(rows_of(errors), fault, "Correct it before a formula uses the column.")
            return
    if values is not table.columns[name] and _may_be_numbers(distinct):
        found, shown = labels.strays(distinct.tolist(), counts)
        if found.any():
            cure = f"So the column is text. Write {shown} plainly, as -0.4, or leave it empty."
            yield message(rows_of(found), "is text among numbers", cure)


def _may_be_numbers(distinct: np.ndarray) -> bool:
    """A quick look at the first values spares a long column of names the whole test."""
    first = distinct[:_SAMPLE].tolist()
    return len(distinct) <= _SAMPLE or any(text.strip("-(). ")[:1].isdigit() for text in first)
