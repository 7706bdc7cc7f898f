"""`model`, which builds a model from names, and its inverse for saved files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from jaxbiv.designs.formulas import check_safe, variables
from jaxbiv.errors import InputError, check_names, look_up
from jaxbiv.laws import LAWS, Law
from jaxbiv.margins import MARGINS, Margin
from jaxbiv.models.model import Model
from jaxbiv.models.structure import EFFECTS, ROTATIONS
from jaxbiv.parameters import Family

Formula = str | Sequence[str | None] | None
#: The arguments of `model` that a study file or a saved fit may give.
MODEL_KEYS = (
    *("dependence", "margin", "formula", "effect", "shared", "dependence_formula"),
    *("fixed", "equal", "rotation", "ratio", "ties"),
)


def model(
    dependence: str | Law,
    margin: Any = "weibull",
    *,
    formula: Formula = None,
    effect: str = "aft",
    shared: bool = False,
    dependence_formula: str | None = None,
    fixed: Mapping[str, float] | None = None,
    equal: Iterable[Sequence[str]] = (),
    rotation: int = 0,
    **options: Any,
) -> Model:
    """A model of two dependent times.

    Args:
        dependence: A law's name or object. "clayton180" is short for `rotation=180`.
        margin: A margin's name or object, or for a copula a pair of them.
        formula: Covariates of the margins, such as "age + C(laser)", or a pair, one per side.
        effect: "aft" (time is multiplied by exp(X b)), "ph" (the hazard is) or "po" (the odds of
            failure are).
        shared: Whether both sides have one set of coefficients.
        dependence_formula: Covariates of the dependence parameter, on its log or logit scale.
        fixed: Parameters with known values.
        equal: Groups of parameters that are equal.
        rotation: 90 reverses side 1 of a copula, 270 side 2, and 180 both.
        **options: The law's settings: `ratio` for linear, `ties` for freund and dprh.
    """
    if isinstance(dependence, str) and not rotation:
        dependence, rotation = split_rotation(dependence)
    law = _family("law", dependence, LAWS, Law, options)
    first, second = (_family("margin", one, MARGINS, Margin, {}) for one in _pair("margin", margin))
    formulas = (*_pair("formula", formula), dependence_formula)
    look_up("effect", effect, EFFECTS)
    look_up("rotation", rotation, ROTATIONS)
    _check_parts(law, first, second, rotation)
    for text in filter(None, formulas):
        if not isinstance(text, str):
            raise InputError(f"A formula is text such as 'age + sex', not {text!r}.")
        variables(text)
    if shared and formulas[0] != formulas[1]:
        raise InputError("shared=True needs one formula for both sides.")
    if dependence_formula and law.dependence is None:
        raise InputError(f"{law.name} has no single dependence parameter for a formula to act on.")
    try:
        held = tuple(sorted((name, float(value)) for name, value in (fixed or {}).items()))
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"fixed must map names to numbers, not {fixed!r}.") from None
    return Model(law, (first, second), rotation, formulas, effect, shared, held).with_equal(equal)


def split_rotation(name: str) -> tuple[str, int]:
    turned = re.fullmatch(r"(.+?)(90|180|270)", name)
    return (turned[1], int(turned[2])) if turned else (name, 0)


def _pair(what: str, given: Any) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list):
        return given, given
    if len(given) != 2:
        raise InputError(f"Give one {what}, or a pair of them, not {len(given)}.")
    return given[0], given[1]


def _family(kind: str, given: Any, table: Mapping[str, Any], base: type, settings: Any) -> Any:
    if isinstance(given, base):
        check_names("option", settings, [])
        return given
    if isinstance(given, Mapping):
        settings = {key: value for key, value in given.items() if key != "name"}
        given = given.get("name")
    own = isinstance(given, type) and issubclass(given, base)
    family = given if own else look_up(kind, given, table)
    valid = [field.name for field in fields(family)] if is_dataclass(family) else []
    check_names(f"option of {family.name}", settings, valid)
    return family(**settings)


def _check_parts(law: Law, first: Margin, second: Margin, rotation: int) -> None:
    if law.one_clock and first != second:
        raise InputError(f"{law.name} has one clock for both times, so it takes a single margin.")
    if law.one_clock and rotation:
        raise InputError(f"{law.name} is not a copula, so it cannot be rotated.")
    for margin in (first, second):
        if margin.falling != law.falling:
            suited = [name for name, other in MARGINS.items() if other.falling == law.falling]
            raise InputError(
                f"The law {law.name} cannot take the margin {margin.name}. "
                f"Choose from: {', '.join(suited)}."
            )


def _describe(family: Family) -> Any:
    return {"name": family.name, **family.settings} if family.settings else family.name


def to_settings(built: Model) -> dict[str, Any]:
    """The arguments that rebuild a model, as plain data."""
    return {
        "dependence": _describe(built.law),
        "margin": [_describe(margin) for margin in built.margins],
        "rotation": built.rotation,
        "formula": list(built.formulas[:2]),
        "dependence_formula": built.formulas[2],
        "effect": built.effect,
        "shared": built.shared,
        "fixed": dict(built.fixed),
        "equal": [list(group) for group in built.equal],
    }


def from_settings(settings: Mapping[str, Any]) -> Model:
    """A model from a file's settings, whose formulas may not run arbitrary code."""
    check_names("model setting", settings, MODEL_KEYS)
    if "dependence" not in settings:
        raise InputError('Name the law, such as dependence = "clayton".')
    built = model(**settings)
    for formula in filter(None, built.formulas):
        check_safe(formula)
    return built
