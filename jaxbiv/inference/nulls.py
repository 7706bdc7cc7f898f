"""Null hypotheses: as values, as contrasts, or as a smaller fit, each checked against the model."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from jaxbiv.checks import numbers
from jaxbiv.errors import InputError, check_names
from jaxbiv.estimation.record import Record
from jaxbiv.models.model import Model
from jaxbiv.parameters import Real

#: Parameters with their null values; a value may be another parameter's name.
Null = Mapping[str, float | str]
#: Null values, or the names of parameters that are to be zero.
Stated = Null | str | Iterable[str]
#: That, or contrasts: each is a weight for some parameters.
Hypothesis = Stated | Sequence[Mapping[str, float]]


def column_of(model: Model, name: str) -> int:
    check_names("parameter", [name], model.parameters)
    if name in model.constants:
        raise InputError(f"{name} is fixed, so it cannot be tested.")
    return model.free.index(model.leaders[name])


def _check_comparable(model: Model, names: Collection[object]) -> None:
    if model.margins[0] != model.margins[1] and model.spans_two_splines(names):
        raise InputError(
            "Each side has its own knots or cuts, so their parameters do not compare. Give both "
            "the same, with jb.margins.Spline(knots=[...]) or Piecewise(cuts=[...]), and test that."
        )


def _value(model: Model, name: str, given: Any) -> float | str:
    """A number, or the name of a free parameter."""
    if isinstance(given, str):
        known = model.constants.get(given)
        return model.free[column_of(model, given)] if known is None else known
    value = numbers(f"The null value of {name}", given)
    if value.ndim:
        raise InputError(f"The null value of {name} must be one number, not {given!r}.")
    return float(value)


def _names(null: Any) -> list[str]:
    names = list(null) if np.iterable(null) and not isinstance(null, str) else [null]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            "State the null as a list of names, or a dict of values such as {'shape1': 1}. "
            "lr_test also takes a smaller fit, and wald_test a list of contrasts, such as "
            "[{'shape1': 1, 'shape2': -1}]."
        )
    return names


def as_null(model: Model, null: Stated) -> dict[str, float | str]:
    """A dict of null values from one, or from names that are to be zero.

    Chains are followed to their ends, so no parameter is both a key and a value.
    """
    if not isinstance(null, Mapping):
        null = dict.fromkeys(_names(null), 0.0)
    if not null:
        raise InputError("Name at least one parameter to test.")
    own: dict[str, float | str] = {}
    for name, given in null.items():
        sides = model.free[column_of(model, name)], _value(model, name, given)
        _check_comparable(model, sides)
        first, second = (own.get(side, side) if isinstance(side, str) else side for side in sides)
        first, second = (first, second) if isinstance(first, str) else (second, first)
        if first == second or not isinstance(first, str):
            raise InputError(
                f"{name} = {given} follows from the rest of the null and the model's own "
                "constraints, or contradicts them: remove it."
            )
        own = {n: second if value == first else value for n, value in own.items()} | {first: second}
    model.check_ranges({name: value for name, value in own.items() if not isinstance(value, str)})
    return own


def contrasts(model: Model, hypothesis: Any, value: Real) -> tuple[np.ndarray, np.ndarray]:
    """The hypothesis as matrix @ parameters = target."""
    rows: Sequence[Mapping[str, float]]
    if isinstance(hypothesis, list | tuple) and hypothesis and isinstance(hypothesis[0], Mapping):
        rows, target = hypothesis, value
    else:
        if not isinstance(hypothesis, Mapping):
            names = _names(hypothesis)
            hypothesis = dict(zip(names, np.broadcast_to(value, len(names)).tolist(), strict=True))
        null = as_null(model, hypothesis)
        rows = [
            {v: -1.0, n: float(v != n)} if isinstance(v, str) else {n: 1.0} for n, v in null.items()
        ]
        target = [0.0 if isinstance(v, str) else v for v in null.values()]
    matrix = np.zeros((len(rows), len(model.free)))
    for i, row in enumerate(rows):
        _check_comparable(model, row)
        for name, weight in row.items():
            matrix[i, column_of(model, name)] += weight
    if np.linalg.matrix_rank(matrix) < len(rows):
        raise InputError("One of these contrasts follows from the others: remove it.")
    return matrix, np.broadcast_to(np.asarray(target, float), len(rows))


def independence(model: Model) -> Null:
    """The null hypothesis that the times are independent."""
    null = model.law.independence
    if null is None or model.varies([*null, *null.values()]):
        raise InputError(
            f"No parameter value makes {model.name} independent. That needs a law that has "
            "independence as a special case, such as gaussian, and no formula on the dependence."
        )
    return {n: v for n, v in null.items() if model.constants.get(n) != v}


def _not_nested(reason: str) -> NoReturn:
    raise InputError(
        f"The fits are not nested as they are written: {reason}. The null must be this model "
        "with fewer columns, with fixed or equal parameters, or with the independent law. State "
        "any other special case as values, such as lr_test({'shape1': 1}), or rank the fits with "
        "jb.compare."
    )


def _slots(model: Model) -> dict[tuple[str, str | None], str]:
    """The parameter in each place: as itself, or as the coefficient of a target's column."""
    slots: dict[tuple[str, str | None], str] = {(name, None): name for name in model.declared}
    for own in model.acting:
        slots |= {(own.target, c): n for c, n in zip(own.columns, own.coefficients, strict=True)}
    return slots


def _check_columns(larger: Record, smaller: Record) -> None:
    def column_of(record: Record, target: str, column: str) -> np.ndarray:
        (own,) = (p for p in record.model.acting if p.target == target)
        i = own.columns.index(column)
        # Beside a spline under another effect than "ph", an origin also places the knots.
        is_free = own.origin and not (own.on_a_side and has_knots and record.model.effect != "ph")
        return record.matrices[target][..., i] + (own.origin[i] if is_free else 0.0)

    has_knots = any(margin.has_knots for margin in larger.model.margins)
    for own in smaller.model.acting:
        for column in own.columns:
            theirs = column_of(larger, own.target, column)
            gap = np.abs(theirs - column_of(smaller, own.target, column))
            if np.max(gap) > 1e-9 * np.max(np.abs(theirs)):
                _not_nested(f"the column {column!r} has other values in each")


def nested_null(larger: Record, smaller: Record) -> Null:
    """The values at which a smaller fit holds the larger's free parameters, if it is nested."""
    full, part = larger.model, smaller.model
    if not smaller.is_maximum:
        raise InputError("A likelihood ratio needs two maxima: fit the null with jb.fit.")
    if not larger.data.same_times(smaller.data):
        raise InputError("The two fits are of different data, so their likelihoods do not compare.")
    if len(full.free) <= len(part.free):
        raise InputError("The null fit must have fewer parameters: call larger.lr_test(smaller).")
    implied: dict[str, float | str] = {}
    if part.law.name == "independent" and full.law != part.law:
        independence(full)
        implied |= full.law.independence or {}
    elif (full.law, full.rotation) != (part.law, part.rotation):
        _not_nested("their laws differ")
    for k in (0, 1):
        if part.cure[k] is None and full.cure[k] == "mixture" and not full.varies([f"cure{k + 1}"]):
            implied[f"cure{k + 1}"] = 0.0
        elif part.cure[k] != full.cure[k]:
            _not_nested("only a mixture with no formula on it has a fit with no cure inside it")
    if full.margins != part.margins or (part.has_effects and part.effect != full.effect):
        _not_nested("their margins, knots or effects differ")
    theirs, own = _slots(full), _slots(part)
    if extra := [own[slot] for slot in own if slot not in theirs]:
        _not_nested(f"only the null has {extra[0]}")
    _check_columns(larger, smaller)
    # What each of the larger model's free or fixed parameters is in the smaller one.
    values: dict[str, float | str] = {**full.constants}
    for slot, name in theirs.items():
        value = implied.get(name, 0.0)
        if slot in own:
            value = part.constants.get(own[slot], part.leaders[own[slot]])
        if values.setdefault(full.leaders[name], value) != value:
            _not_nested(f"the larger model fixes or ties {name}, and the null does not do the same")
    return {n: v for n, v in values.items() if n in full.free and not isinstance(v, str)}
