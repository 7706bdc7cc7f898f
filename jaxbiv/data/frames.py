"""Columns of pairs as a wide data frame."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.covariates import Covariates, Side

if TYPE_CHECKING:
    import pandas as pd


def wide_frame(
    columns: Mapping[str, np.ndarray], covariates: Covariates | None, shape: tuple[int, ...]
) -> "pd.DataFrame":
    """One row per pair, replicate after replicate. `age` by side becomes `age1` and `age2`."""
    import pandas as pd

    def flat(values: Side) -> np.ndarray:
        return np.broadcast_to(np.asarray(values), shape).ravel()

    table = {}
    if len(shape) == 2:
        table["replicate"] = flat(np.arange(shape[0])[:, None])
    table |= {name: flat(values) for name, values in columns.items()}
    if covariates is not None:
        for name, column in covariates.rearranged(flat).columns.items():
            if len(column) == 2:
                table[f"{name}1"], table[f"{name}2"] = column
            else:
                (table[name],) = column
    return pd.DataFrame(table)
