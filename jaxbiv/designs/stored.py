"""Covariates as JSON can hold them, for saved fits and study folders."""

import re
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbiv.data.covariates import Covariates, Side
from jaxbiv.designs.layout import Layout
from jaxbiv.designs.variables import Variable, as_level
from jaxbiv.errors import InputError
from jaxbiv.reading.labels import composed

# How pandas prints a date with no time zone, and a duration.
_PRINTED = {
    "date": re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:[\d.]+"),
    "duration": re.compile(r"-?\d+ days \+?\d\d:\d\d:[\d.]+"),
}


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


def date_types(covariates: Covariates) -> list[dict[str, Any]]:
    """The types of the dates and durations, which are stored as text."""
    variables = (Variable.of(n, c, Layout.of({n: c})) for n, c in covariates.columns.items())
    return [asdict(variable) for variable in variables if variable.kind in ("date", "duration")]


def evident_date_types(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """As `date_types`, for stored columns whose types were not recorded."""
    return [
        {"name": name, "kind": kind}
        for name, sides in columns.items()
        for kind, form in _PRINTED.items()
        if all("levels" not in side for side in sides)
        and all(form.fullmatch(str(value)) for side in sides for value in side["values"])
    ]


def with_dates(covariates: Covariates, types: list[dict[str, Any]]) -> Covariates:
    """Restored covariates, with the text of each of their `date_types` read again."""
    columns = dict(covariates)
    for variable in (Variable(**stored) for stored in types):
        sides = [
            variable.converted((side,), Layout(1, side.shape))
            for side in covariates.columns[variable.name]
        ]
        columns[variable.name] = tuple(sides) if len(sides) == 2 else sides[0]
    return Covariates.of(columns)


def all_composed(stored: Any) -> Any:
    """JSON with all its text in composed Unicode."""
    if isinstance(stored, dict):
        return {composed(key): all_composed(value) for key, value in stored.items()}
    if isinstance(stored, list):
        return list(map(all_composed, stored))
    return composed(stored) if isinstance(stored, str) else stored


def _old_order(name: str, sides: list[dict[str, list[Any]]]) -> list[str] | None:
    """The levels of text that was stored decomposed. Composed, they could sort in another order."""
    texts = {value for side in sides for value in side["values"] if isinstance(value, str)}
    if all(text == composed(text) for text in texts):
        return None
    if len(set(map(composed, texts))) < len(texts):
        raise InputError(
            f"Covariate {name!r} has one label in two Unicode forms, which were taken for two "
            "levels. Fit the data again."
        )
    return sorted(texts)


def restored_covariates(columns: dict[str, Any], ordered: bool = False) -> Covariates:
    """A factor's levels are stored in their order, but not whether it is `ordered`."""
    import pandas as pd

    def restored(name: str, own: list[dict[str, list[Any]]]) -> Any:
        order, sides = _old_order(name, own), []
        for side in own:
            levels = side.get("levels", order)
            values = [np.nan if value is None else value for value in side["values"]]
            sides.append(values if levels is None else pd.Categorical(values, levels, ordered))
        return tuple(sides) if len(sides) == 2 else sides[0]

    return Covariates.of({name: restored(name, own) for name, own in columns.items()})
