"""A fit as versioned JSON, with no pickle.

The file holds the model's settings and designs, the results and the data, so that every method of
the fit works after loading. Version 1 has no designs: they are learned again from its data,
without the weights, as they were then. Version 3 may count its clusters instead of naming them,
and writes an infinite or missing number among levels, covariates or settings as {"$number": ...}.
It holds the estimates' correlations, where earlier versions hold their covariance, and with a
sandwich their degrees of freedom.
"""

import json
import re
from dataclasses import is_dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxbiv.data.identifiers import identifier_in
from jaxbiv.data.pairs import Pairs
from jaxbiv.data.risks import CENSORED_SIDES
from jaxbiv.designs.stored import all_composed, restored_covariates, stored_covariates
from jaxbiv.errors import InputError, check_count, check_names, warn
from jaxbiv.estimation.pieces import with_exact_cuts
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays, correlation_of
from jaxbiv.estimation.status import Status
from jaxbiv.files import (
    check_format,
    check_replaceable,
    strict_json,
    with_numbers,
    write_atomically,
)
from jaxbiv.margins import Margin
from jaxbiv.models import likelihood, settings
from jaxbiv.models.binding import bind_data, covariates_used
from jaxbiv.models.model import Model, check_model
from jaxbiv.models.ties import without_joining
from jaxbiv.progress import waiting
from jaxbiv.runtime.settings import require_float64
from jaxbiv.version import __version__

FORMAT, VERSION = "jaxbiv-fit", 3
_START = re.compile(rb'\s*\{\s*"format"\s*:\s*"jaxbiv-fit"')
_MOST_CLUSTERS = 100_000_000
_COLUMNS = ("lower1", "upper1", "lower2", "upper2", "entry1", "entry2", "weights")
_TYPES = {"on_bound": bool, "status": int, "iterations": int}
# The stored log-likelihood is the solver's, which is right to about its tolerance. Version 1 also
# took transforms of a float32 column in float32.
_ABSOLUTE, _RELATIVE = 1e-5, 1e-8
Document = dict[str, Any]


def _plain(values: np.ndarray) -> object:
    """Nested lists, with "inf", "-inf" and "nan" as text: JSON has no such numbers."""
    array = np.asarray(values)
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return array.tolist()
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def _stored_clusters(data: Pairs, identifiers: bool) -> Document:
    if data.cluster is None:
        return {}
    names = {"names": data.cluster_names} if identifiers else {"count": len(data.cluster_names)}
    own = {"codes": _plain(data.cluster), "exchangeable": data.exchangeable}
    return {"clusters": own | strict_json(names)}


def _numbered(count: int) -> list[str]:
    """Labels that sort as the clusters did. Bare numbers could be joined to the wrong real ids."""
    width = len(str(check_count("The number of clusters", count, 1, _MOST_CLUSTERS)))
    return [f"cluster {number:0{width}}" for number in range(1, count + 1)]


def check_anonymous(model: Model, data: Pairs) -> None:
    """Refuse a model that cannot be saved without identifiers, since a formula reads them."""
    clusters = None if data.cluster is None else [data.cluster_names[i] for i in data.cluster]
    if name := identifier_in(covariates_used(model, data.covariates), clusters):
        raise InputError(
            f"A formula reads {name!r}, whose values identify the pairs or their clusters, so a "
            "saved fit would hold them. To allow that, save with identifiers=True (--identifiers)."
        )


def _is_fit(stream: BinaryIO) -> bool:
    return bool(_START.match(stream.read(100)))


def _is_failed_fit(stream: BinaryIO) -> bool:
    """Where the status cannot be read, the fit may be a good one."""
    results = json.load(stream).get("results")
    return isinstance(results, dict) and results.get("status") not in (None, Status.CONVERGED)


def check_target(path: str | PathLike[str], force: bool, converged: bool = True) -> None:
    """A fit replaces only a saved fit, and one that failed replaces only another that failed."""
    check_replaceable(path, "a saved fit", _is_fit, force)
    if not converged:
        check_replaceable(path, "a failed fit like this one", _is_failed_fit, force)


@waiting("Saving the fit")
def save(record: Record, path: str | PathLike[str], identifiers: bool, force: bool) -> None:
    model, data = record.model, record.data
    check_target(path, force, record.solution.converged[0])
    if not identifiers:
        check_anonymous(model, data)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **strict_json({"model": settings.to_settings(model), **settings.beyond_settings(model)}),
        "free": list(model.free),
        "results": {n: _plain(v[0]) for n, v in record.arrays._asdict().items() if v is not None},
        "data": {name: _plain(v) for name in _COLUMNS if (v := getattr(data, name)) is not None},
        **({"risks": data.risks} if data.risks else {}),
        **({"members": data.members} if data.members else {}),
        **_stored_clusters(data, identifiers),
        "covariates": strict_json(stored_covariates(covariates_used(model, data.covariates))),
    }
    write_atomically(path, json.dumps(document, allow_nan=False).encode(), private=True)


def _as_stored(margin: Margin, stored: str | Document) -> Margin:
    """A margin that has yet to take its settings from data takes the stored ones."""
    if margin.is_adapted or not is_dataclass(margin) or not isinstance(stored, dict):
        return margin
    return replace(margin, **{key: value for key, value in stored.items() if key != "name"})


def _model(document: Document, given: Model | None) -> Model:
    if given is not None:
        first, second = map(_as_stored, given.margins, document["model"]["margin"])
        given = replace(given, margins=(first, second))
        given = settings.with_stored_formulas(given, document["model"])
        if _stated(given) != document["model"] and all(m.is_adapted for m in given.margins):
            raise InputError(f"This is a fit of another model: {document['model']}.")
        return settings.with_designs(given, document.get("designs", {}))
    try:
        return settings.restored(document["model"], document)
    except InputError as error:
        raise InputError(
            f"{error} For a family or a formula of your own, pass the model: load_fit(path, model)."
        ) from None


def _stated(model: Model) -> Document:
    return json.loads(json.dumps(settings.to_settings(model), default=str))


def _with_composed_names(document: Document) -> Document:
    """Levels, and the coefficients named after them, may have been stored in decomposed Unicode."""

    def composed(part: Document, *keys: str) -> Document:
        return part | {key: all_composed(part[key]) for key in keys if key in part}

    model = composed(document["model"], "fixed", "equal")
    return composed(document, "free", "designs") | {"model": model}


def _record(document: Document, given: Model | None) -> Record:
    columns = {name: np.array(values, float) for name, values in document["data"].items()}
    table = restored_covariates(document["covariates"])
    data = Pairs.intervals(**columns, covariates=table or None, signed=True, check=False)
    check_names("kind of risks", [document.get("risks")], CENSORED_SIDES)
    data, document = replace(data, risks=document.get("risks")), _with_composed_names(document)
    if "members" in document:
        first, second = map(str, document["members"])
        data = replace(data, members=(first, second))
    if own := document.get("clusters"):
        names = own.get("names") or _numbered(own["count"])
        codes = np.arange(len(names))[own["codes"]].reshape(data.shape)
        data = replace(
            data,
            cluster=codes,
            cluster_names=tuple(names),
            exchangeable=bool(own["exchangeable"]),
        )
    seen = data.with_weights(None) if document["version"] == 1 else data
    model, matrices = bind_data(_model(document, given), seen, document["free"])
    if document["version"] < 3:
        # Those releases took near ties as distinct times, unless a tolerance was given.
        margins = with_exact_cuts(model.margins[0], data), with_exact_cuts(model.margins[1], data)
        model = replace(model, law=without_joining(model.law, data), margins=margins)
    results: dict[str, Any] = dict.fromkeys(["df", "bias", "inflation"])
    results |= {n: np.array([v], _TYPES.get(n, float)) for n, v in document["results"].items()}
    if "cov" in results:
        results["correlation"] = correlation_of(results["cov"], results["stderr"])
    arrays = Arrays(*(results[name] for name in Arrays._fields))
    size = len(model.free)
    if list(model.free) != document["free"] or arrays.cov.shape != (1, size, size):
        raise InputError(f"The fit has the parameters {document['free']}, and not {model.free}.")
    return Record(model, data, matrices, arrays)


def _check_loglik(record: Record, version: int) -> None:
    """The model as it was rebuilt must give the stored data the stored log-likelihood."""
    if not record.solution.converged[0]:
        return
    try:
        record.model.check_floors(record.params, record.matrices)
        if record.model.has_effects:
            record.model.law.check_effect(record.model.effect)
    except InputError as error:
        if version > 1:
            raise
        warn(f"This fit opens as it was saved, but do not use it. {error}")
        return
    rows = likelihood.loglik(record.model, record.params, record.data.times_only, record.matrices)
    found, stored = np.sum(np.asarray(rows)), record.solution.loglik[0]
    if not abs(found - stored) <= _ABSOLUTE + _RELATIVE * abs(stored):
        lost = ", or its centres or knots came from other data" if version == 1 else ""
        raise InputError(
            f"The stored log-likelihood is {stored:.6f}, but the model now gives {found:.6f}. "
            f"The file was changed, or the fit used a family of your own{lost}. Pass the very "
            "model that was fitted, as load_fit(path, model), or fit the data again."
        )


@waiting("Loading the fit")
def load(path: str | PathLike[str], model: Model | None) -> Record:
    require_float64()
    if model is not None:
        check_model(model)
    try:
        document = json.loads(Path(path).read_text(encoding="utf-8"), object_hook=with_numbers)
        check_format(document, FORMAT, VERSION, "This")
        record = _record(document, model)
        _check_loglik(record, document["version"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged, and cannot be read as a fit: {error!r}") from error
    return record
