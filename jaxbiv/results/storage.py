"""A fit as versioned JSON, with no pickle.

The file holds the model's settings, the results and the data. A formula's levels, centres and knots
are worked out again from those data on loading, and every method of the fit works as before.
"""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxbiv.data.covariates import Covariates
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation.solver import Arrays
from jaxbiv.files import write_atomically
from jaxbiv.models.build import from_settings, to_settings
from jaxbiv.models.model import Model
from jaxbiv.results.estimates import Estimates
from jaxbiv.version import __version__

FORMAT, VERSION = "jaxbiv-fit", 1
_COLUMNS = ("lower1", "upper1", "lower2", "upper2", "entry1", "entry2", "weights")
_TYPES = {"on_bound": bool, "status": int, "iterations": int}


def _plain(values: Any) -> Any:
    """Nested lists, with "inf", "-inf" and "nan" as text: JSON has no such numbers."""
    array = np.asarray(values)
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return array.tolist()
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def stored_covariates(covariates: Covariates) -> dict[str, Any]:
    def stored(values: Any) -> dict[str, Any]:
        levels = getattr(values, "categories", None)
        return {"values": list(values.tolist())} | (
            {} if levels is None else {"levels": levels.tolist()}
        )

    return {name: [stored(side) for side in own] for name, own in covariates.columns.items()}


def restored_covariates(columns: dict[str, Any]) -> Covariates:
    import pandas as pd

    def restored(side: dict[str, Any]) -> Any:
        return (
            pd.Categorical(side["values"], side["levels"]) if "levels" in side else side["values"]
        )

    sides = {name: tuple(map(restored, own)) for name, own in columns.items()}
    return Covariates.of({name: own if len(own) == 2 else own[0] for name, own in sides.items()})


def save(fitted: Estimates, path: str | PathLike[str]) -> None:
    model, data = fitted.model, fitted.data
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "model": to_settings(model),
        "free": list(model.free),
        "results": {name: _plain(values[0]) for name, values in fitted._arrays._asdict().items()},
        "data": {name: _plain(v) for name in _COLUMNS if (v := getattr(data, name)) is not None},
        "covariates": stored_covariates(model.covariates_used(data.covariates)),
    }
    write_atomically(path, json.dumps(document, allow_nan=False, default=str).encode())


def check_format(document: Any, name: str, version: int, path: Any) -> None:
    if not isinstance(document, Mapping) or document.get("format") != name:
        raise InputError(f"{path} is not in the {name} format.")
    if document.get("version") != version:
        raise InputError(
            f"{path} has format version {document.get('version')}, and this jaxbiv reads "
            f"version {version}. Upgrade jaxbiv to open it."
        )


def load(path: str | PathLike[str], model: Model | None) -> tuple[Model, Pairs, Any, Arrays]:
    try:
        document = json.loads(Path(path).read_text(encoding="utf-8"))
        check_format(document, FORMAT, VERSION, path)
        columns = {name: np.array(values, float) for name, values in document["data"].items()}
        table = restored_covariates(document["covariates"])
        data = Pairs.intervals(**columns, covariates=table or None, check=False)
        if model is None:
            model = _model(document["model"], path)
        model, design = model.with_data(data)
        results = document["results"]
        arrays = Arrays(*(np.array([results[n]], _TYPES.get(n, float)) for n in Arrays._fields))
        same = json.loads(json.dumps(to_settings(model), default=str)) == document["model"]
        if not same or list(model.free) != document["free"] or arrays.last.size != len(model.free):
            raise InputError(f"{path} is a fit of another model: {document['model']}.")
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged, and cannot be read as a fit: {error!r}") from error
    return model, data, design, arrays


def _model(settings: dict[str, Any], path: Any) -> Model:
    try:
        return from_settings(settings)
    except InputError as error:
        raise InputError(
            f"{error} If {path} uses your own family or formula, pass it: load_fit(path, model)."
        ) from None
