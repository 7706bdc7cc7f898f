"""Columns of pairs as a wide data frame."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.covariates import Covariates, Side
from jaxbiv.errors import listing, warn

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
    own: dict[str, Side] = {}
    for name, column in covariates.rearranged(flat).columns.items() if covariates else ():
        own.update(
            zip([f"{name}1", f"{name}2"] if len(column) == 2 else [name], column, strict=True)
        )
    if taken := [name for name in own if name in (*table, "entry1", "entry2", "weights")]:
        warn(f"The covariates {listing(taken)} would pass for other columns, and are renamed.")
    table |= {f"covariate {name}" if name in taken else name: v for name, v in own.items()}
    return pd.DataFrame(table)
