"""Study files: TOML that states a study's design."""

import re
import tomllib
import unicodedata
from collections.abc import Container, Mapping
from itertools import product
from pathlib import Path
from typing import Any

from jaxbiv.errors import InputError, check_count, check_names
from jaxbiv.models.settings import MODEL_KEYS, from_settings
from jaxbiv.reading.labels import visible
from jaxbiv.simulation import risks, schemes
from jaxbiv.studies.design import Study
from jaxbiv.studies.grid import MAX_CELLS
from jaxbiv.studies.methods import Estimator

VERSION = 1
_MAX_BYTES = 10_000_000
_FAMILY_KEYS = ("dependence", "margin", "cure")
_OF_MARGINS = ("margin", "cure", "formula", "effect", "shared")
_STUDY_KEYS = (
    *("version", "truth", "n", "censoring", "replicates", "seed", "estimators", "quantities"),
    *("intervals", "tests", "level", "covariates", "block_size", "target_mcse"),
)


def _crossed(table: Mapping[str, Any], axes: Container[str]) -> list[dict[str, Any]]:
    """One table for each combination of the values that are lists, among the keys `axes`."""
    lists = {key: value for key, value in table.items() if key in axes and isinstance(value, list)}
    return [
        dict(table) | dict(zip(lists, values, strict=True)) for values in product(*lists.values())
    ]


def _sizes(n: object) -> object:
    if not isinstance(n, Mapping):
        return n
    check_names("key of n", n, ["from", "to", "by"])
    first, last, step = (
        check_count(f"n.{key}", n.get(key, 1 if key == "by" else None))
        for key in ("from", "to", "by")
    )
    check_count("The number of sample sizes", (last - first) // step + 1, 1, MAX_CELLS)
    return range(first, last + 1, step)


def _schemes(given: Any) -> list[schemes.Scheme | None]:
    tables = given if isinstance(given, list) else [given]
    if not all(isinstance(table, Mapping) for table in tables):
        raise InputError(
            'censoring must be a table, such as { scheme = "exponential", fraction = 0.3 }.'
        )
    return [risks.from_settings(each) for table in tables for each in _crossed(table, table)]


def _carried_over(
    true: dict[str, Any], settings: dict[str, Any], other_law: bool
) -> dict[str, str]:
    """The formulas of the parameters that the estimator's families share with the true ones."""
    family = {key: value for key, value in settings.items() if key in (*_FAMILY_KEYS, "ratio")}
    roles = from_settings(_crossed(family, ("dependence", "ratio"))[0]).roles
    return {
        name: formula
        for name, formula in true["parameter_formulas"].items()
        if name in roles and (roles[name].kind == "margin" or not other_law)
    }


def _estimator(name: object, given: object, model: dict[str, Any]) -> object:
    """A table names its method and options, and what its model changes in the true one."""
    if not isinstance(given, Mapping):
        return given
    changes = {key: value for key, value in given.items() if key in MODEL_KEYS}
    if given.get("method") == "cox":
        # Cox margins take no law that has ties of its own, so this is the estimator's option.
        changes.pop("ties", None)
    options = {key: value for key, value in given.items() if key not in (*changes, "method")}
    kept: dict[str, Any] = {key: model[key] for key in _OF_MARGINS if key in model}
    settings = (kept if "dependence" in changes else model) | changes
    try:
        if changes.keys() & _FAMILY_KEYS and "parameter_formulas" in model.keys() - changes.keys():
            settings["parameter_formulas"] = _carried_over(model, settings, "dependence" in changes)
        own = from_settings(settings) if changes else None
        return Estimator(given.get("method", "mle"), own, options)
    except InputError as error:
        raise InputError(f"The estimator {name!r}: {error}") from None


def _misleads(char: str) -> bool:
    """Whether it does not show, or passes for a plain space, quote, minus or other sign."""
    if char.isascii():
        return not char.isprintable() and char not in "\t\n"
    return unicodedata.category(char)[0] not in "LN" or not visible(char)


def _named(char: str, line: int, column: int) -> str:
    name = f"U+{ord(char):04X} {unicodedata.name(char, 'CONTROL CHARACTER')}"
    return f" Line {line} has {name} in column {column}. Delete it, or type the plain character."


def _cause(text: str, error: Exception) -> str:
    """A sentence on a misleading character where the parser stopped, or in what was refused."""
    lines, message = text.rstrip("\n").split("\n"), str(error)
    found = [
        (char, number, column)
        for number, line in enumerate(lines, 1)
        for column, char in enumerate(line, 1)
        if _misleads(char)
    ]
    if isinstance(error, tomllib.TOMLDecodeError):
        place = re.search(r"line (\d+), column (\d+)", message)
        line, column = map(int, place.groups()) if place else (len(lines), 1)
        found = sorted((f for f in found if f[1] == line), key=lambda f: abs(f[2] - column))
    else:
        uncommented = (f for f in found if "#" not in lines[f[1] - 1][: f[2]])
        found = [f for f in uncommented if f[0] in message or repr(f[0])[1:-1] in message]
    return _named(*found[0]) if found else ""


def read(path: Path) -> Study:
    check_count(f"The size of {path} in bytes", path.stat().st_size, 0, _MAX_BYTES)
    try:
        text = path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        char = error.object[error.start : error.start + 1].decode("cp1252", "replace")
        raise InputError(
            f"{path} is not TOML in UTF-8: line {line} has the byte "
            f"0x{error.object[error.start]:02X}, which in Windows-1252 is "
            f"{unicodedata.name(char)}. Save the file as UTF-8."
        ) from None
    try:
        return _study(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not TOML: {error}.{_cause(text, error)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}{_cause(text, error)}") from None
    except (TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{path}: a value has the wrong type ({error}). See docs/studies.md."
        ) from error


def _study(document: dict[str, Any]) -> Study:
    check_names("key", document, [*MODEL_KEYS, *_STUDY_KEYS])
    if (version := document.pop("version", VERSION)) != VERSION:
        raise InputError(
            f"This is version {version} of the format, and jaxbiv reads {VERSION}. Upgrade jaxbiv."
        )
    if missing := [key for key in ("dependence", "truth", "n") if key not in document]:
        raise InputError(f"Give {' and '.join(missing)}.")
    model = {key: document.pop(key) for key in MODEL_KEYS if key in document}
    models = [
        from_settings(each) for each in _crossed(model, ("dependence", "df", "ratio", "rotation"))
    ]
    document["n"] = _sizes(document["n"])
    if "censoring" in document:
        document["censoring"] = _schemes(document["censoring"])
    if isinstance(estimators := document.get("estimators"), Mapping):
        document["estimators"] = {
            name: _estimator(name, each, model) for name, each in estimators.items()
        }
    elif isinstance(estimators, list):
        document["estimators"] = [
            _estimator(i, each, model) for i, each in enumerate(estimators, 1)
        ]
    return Study.of(models, **document)
