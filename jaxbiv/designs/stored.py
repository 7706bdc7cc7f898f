"""Covariates as JSON can hold them, for saved fits and study folders."""

from typing import Any

import numpy as np

from jaxbiv.data.covariates import Covariates, Side
from jaxbiv.designs.variables import as_level


def _stored(values: Side) -> dict[str, list[Any]]:
    import pandas as pd

    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return {"values": values.tolist()}
    column = {"values": [np.nan if pd.isna(v) else as_level(v) for v in pd.Series(values)]}
    if hasattr(values, "categories"):
        column["levels"] = [as_level(level) for level in values.categories]
    return column


def stored_covariates(covariates: Covariates) -> dict[str, Any]:
    return {name: [_stored(side) for side in own] for name, own in covariates.columns.items()}


def restored_covariates(columns: dict[str, Any]) -> Covariates:
    import pandas as pd

    def restored(side: dict[str, list[Any]]) -> Side:
        if "levels" in side:
            return pd.Categorical(side["values"], side["levels"])
        return side["values"]

    sides = {name: tuple(map(restored, own)) for name, own in columns.items()}
    return Covariates.of({name: own if len(own) == 2 else own[0] for name, own in sides.items()})
