"""Columns of pairs as a wide data frame."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.covariates import Covariates, Side
from jaxbiv.reading.columns import same_values
from jaxbiv.reading.headers import (
    CLUSTERS,
    COVARIATE,
    key,
    names_flags,
    suggests_entry,
    suggests_weights,
)

if TYPE_CHECKING:
    import pandas as pd

# The headers that have a role in a wide table.
_ROLES = re.compile(r"(?:t|time|event|status|lower|upper)[12]|(?:entry|weights)[12]?|exchangeable")


def _end(table: Mapping[str, np.ndarray], side: str) -> np.ndarray:
    """One side's last finite bound."""
    if f"t{side}" in table:
        return table[f"t{side}"]
    return np.where(table[f"upper{side}"] < np.inf, table[f"upper{side}"], table[f"lower{side}"])


def wide_frame(
    columns: Mapping[str, np.ndarray], covariates: Covariates | None, shape: tuple[int, ...]
) -> "pd.DataFrame":
    """One row per pair, replicate after replicate. `age` by side becomes `age1` and `age2`.

    A covariate that a reader would take for something else has "covariate " put before it.
    """
    import pandas as pd

    def flat(values: Side) -> np.ndarray:
        return np.broadcast_to(np.asarray(values), shape).ravel()

    table = {}
    if len(shape) == 2:
        table["replicate"] = flat(np.arange(shape[0])[:, None])
    table |= {name: flat(values) for name, values in columns.items()}
    own = covariates.rearranged(flat).columns if covariates else {}
    ends = [_end(table, side) for side in "12"]
    has_id = "id" in map(key, own)

    def has_role(header: str, values: Side) -> bool:
        def numbers() -> np.ndarray:
            return pd.to_numeric(np.asarray(values, object), errors="coerce").astype(float)

        return bool(
            _ROLES.fullmatch(key(header))
            or key(header) in CLUSTERS
            or (has_id and key(header) in ("time", "lower"))
            or ("lower1" in table and names_flags(header))
            or suggests_entry(header, numbers, ends)
            or suggests_weights(header, numbers)
        )

    written = table | {
        f"{name}{side}": values
        for name, column in own.items()
        if len(column) == 2
        for side, values in enumerate(column, 1)
    }
    for name, column in own.items():
        # A reader takes `dose_1` for side 1's `dose`, as it takes `dose1`.
        rival = written.get(re.sub(r"[_. ]+(?=[12]$)", "", name))
        if len(column) == 2:
            headers = [f"{name}1", f"{name}2"]
        elif rival is not None and not same_values(column[0], rival):
            headers = [COVARIATE + name]
        elif name in written:
            continue
        else:
            headers = [name]
        for header, values in zip(headers, column, strict=True):
            table[COVARIATE * has_role(header, values) + header] = values
    return pd.DataFrame(table)
