"""Columns of pairs as a wide data frame."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.covariates import Covariates, Side
from jaxbiv.reading.columns import same_values
from jaxbiv.reading.headers import key

if TYPE_CHECKING:
    import pandas as pd

# The headers that have a role in a wide table.
_ROLES = re.compile(
    r"(?:t|time|event|status|lower|upper)[12]|(?:entry|weights)[12]?|cluster|exchangeable"
)


def wide_frame(
    columns: Mapping[str, np.ndarray], covariates: Covariates | None, shape: tuple[int, ...]
) -> "pd.DataFrame":
    """One row per pair, replicate after replicate. `age` by side becomes `age1` and `age2`.

    A covariate whose name is a role's, or another column's, has "covariate " put before it.
    """
    import pandas as pd

    def flat(values: Side) -> np.ndarray:
        return np.broadcast_to(np.asarray(values), shape).ravel()

    table = {}
    if len(shape) == 2:
        table["replicate"] = flat(np.arange(shape[0])[:, None])
    table |= {name: flat(values) for name, values in columns.items()}
    own = covariates.rearranged(flat).columns if covariates else {}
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
            headers = [f"covariate {name}"]
        elif name in written:
            continue
        else:
            headers = [name]
        for header, values in zip(headers, column, strict=True):
            table[f"covariate {header}" if _ROLES.fullmatch(key(header)) else header] = values
    return pd.DataFrame(table)
