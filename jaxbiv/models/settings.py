"""A model as plain data, for study files, study folders and saved fits."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from jaxbiv.designs.design import Design
from jaxbiv.designs.formulas import ReleasedFormula, have_same_terms
from jaxbiv.designs.guard import check_safe
from jaxbiv.errors import InputError, check_names, look_up
from jaxbiv.models import build
from jaxbiv.models.form import EFFECTS
from jaxbiv.models.model import Model
from jaxbiv.models.own import own_families
from jaxbiv.models.predictors import SIDES
from jaxbiv.parameters import Family

_FORMULA_KEYS = ("formula", "dependence_formula", "parameter_formulas")
#: The arguments of `model` that a study file or a saved fit may give.
MODEL_KEYS = (
    *("dependence", "margin", *_FORMULA_KEYS, "effect", "shared"),
    *("fixed", "equal", "rotation", "cure", "df", "ratio", "ties", "tie_tolerance"),
)


def _describe(family: Family) -> str | dict[str, Any]:
    return {"name": family.name, **family.settings} if family.settings else family.name


def to_settings(model: Model) -> dict[str, Any]:
    """The arguments of `jaxbiv.model` that give this model.

    A study's seeds follow from these, so a key that was added later appears only where it is used.
    """
    by_prefix = {p.prefix: p.formula for p in model.predictors if not p.on_a_side}
    settings = {
        "dependence": _describe(model.law),
        "margin": [_describe(margin) for margin in model.margins],
        "rotation": model.rotation,
        "formula": [model.formulas.get(side) for side in SIDES],
        "dependence_formula": by_prefix.pop(build.DEPENDENCE_PREFIX, None),
        "effect": model.effect,
        "shared": model.shared,
        "fixed": dict(model.fixed),
        "equal": [list(group) for group in model.equal],
    }
    if any(model.cure):
        settings["cure"] = list(model.cure)
    return settings | {"parameter_formulas": by_prefix} if by_prefix else settings


def _texts(given: object) -> Iterator[str]:
    if isinstance(given, str):
        yield given
    elif isinstance(given, Mapping | list | tuple):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from _texts(item)


def from_settings(settings: Mapping[str, Any]) -> Model:
    """A model from a file's settings, whose formulas may not run arbitrary code."""
    check_names("model setting", settings, MODEL_KEYS)
    if "dependence" not in settings:
        raise InputError('Name the law, such as dependence = "clayton".')
    for formula in _texts([settings.get(key) for key in _FORMULA_KEYS]):
        check_safe(formula)
    return build.model(**settings)


def beyond_settings(model: Model) -> dict[str, Any]:
    """What the settings cannot say: the learned designs, and families of the user's own.

    A formula with no design yet is marked, to tell it from a `ReleasedFormula`.
    """
    checked = any(
        not (p.design or isinstance(p.formula, ReleasedFormula)) for p in model.predictors
    )
    return {
        **({"checked_formulas": True} if checked else {}),
        "designs": {
            p.target: p.design.to_plain() | ({"origin": list(p.origin)} if p.origin else {})
            for p in model.predictors
            if p.design
        },
        "own_families": sorted({type(family).__name__ for family in own_families(model)}),
    }


def with_designs(model: Model, designs: Mapping[str, Any]) -> Model:
    """The model with these stored designs in place of any that it has."""
    predictors = []
    for predictor in model.predictors:
        if predictor.target in designs:
            # The formula is always the model's own, which has passed the guard.
            plain = designs[predictor.target] | {"formula": predictor.formula}
            design, origin = Design.from_plain(plain), tuple(map(float, plain.get("origin", ())))
            predictor = replace(
                predictor, formula=str(predictor.formula), design=design, origin=origin
            )
        predictors.append(predictor)
    return replace(model, predictors=tuple(predictors))


def _as_released(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: _as_released(formula) for name, formula in given.items()}
    if isinstance(given, list | tuple):
        return list(map(_as_released, given))
    return ReleasedFormula(given) if isinstance(given, str) else given


def with_stored_formulas(model: Model, settings: Mapping[str, Any]) -> Model:
    """A user's model for a stored fit, with the stored text of each formula that is read alike.

    A fit of "age - 50", which `jaxbiv.model` refuses, so opens with a model of "age".
    """
    stored = dict(zip(SIDES, settings["formula"], strict=True))
    stored |= settings.get("parameter_formulas", {})
    predictors = []
    for own in model.predictors:
        is_dependence = own.prefix == build.DEPENDENCE_PREFIX
        text = settings["dependence_formula"] if is_dependence else stored.get(own.target)
        alike = text and have_same_terms(text, own.formula)
        predictors.append(replace(own, formula=_as_released(text)) if alike else own)
    return replace(model, predictors=tuple(predictors))


def restored(settings: Mapping[str, Any], beyond: Mapping[str, Any]) -> Model:
    """The model that `to_settings` and `beyond_settings` describe."""
    if own := beyond.get("own_families"):
        raise InputError(f"{' and '.join(own)} is a family of your own, which no file can hold.")
    # A stored fit opens even if its effect is one that no new model may have.
    effect = settings["effect"]
    look_up("effect", effect, EFFECTS)
    formulas = {key: settings[key] for key in _FORMULA_KEYS if key in settings}
    formulas = formulas if beyond.get("checked_formulas") else _as_released(formulas)
    model = replace(from_settings({**settings, **formulas, "effect": "aft"}), effect=effect)
    return with_designs(model, beyond.get("designs", {}))
