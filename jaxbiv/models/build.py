"""`model`, which builds a model from names and checks it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from jaxbiv.designs.formulas import check_notation
from jaxbiv.errors import InputError, check_flag, check_names, look_up
from jaxbiv.laws import LAWS, Law
from jaxbiv.margins import MARGINS, Margin
from jaxbiv.margins.cures import CURES
from jaxbiv.models.form import EFFECTS, ROTATIONS, Form
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES, Predictor
from jaxbiv.parameters import F

#: What the coefficients of `dependence_formula` start with.
DEPENDENCE_PREFIX = "dep"


def model(
    dependence: str | Law,
    margin: str | Margin | Sequence[str | Margin] = "weibull",
    *,
    formula: str | Sequence[str | None] | None = None,
    effect: str = "aft",
    shared: bool = False,
    dependence_formula: str | None = None,
    parameter_formulas: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    equal: Iterable[Sequence[str]] = (),
    rotation: int = 0,
    cure: str | Sequence[str | None] | None = None,
    **options: Any,
) -> Model:
    """Build a model of two dependent times, from a law and its margins.

    The command `jaxbiv models` prints every law and margin, with its formula and parameters. In a
    copula, each side's parameters end in 1 or 2.

    Args:
        dependence: A `Law`, or the name of one. The copulas are "independent", "fgm", "clayton",
            "hougaard", "gumbel", "downton", "frank", "joe", "amh", "plackett", "bb1", "gaussian"
            and "student"; "clayton180" is short for `rotation=180`. The shared frailties are
            "gamma_frailty", "inverse_gaussian_frailty" and "stable_frailty". The laws with one
            clock for both times are "marshall_olkin", "linear", "freund" and "dprh".
        margin: A `Margin` or its name, such as "exponential", "weibull", "lognormal",
            "loglogistic", "gompertz", "gamma", "piecewise" or "spline". Unless the law has one
            clock, it may be a pair, one for each side.
        formula: Covariates of the margins, such as "age + C(laser)", or a pair, one for each side.
            The coefficients are named like b1[age] and b2[age]. Arithmetic goes inside I(), as in
            "I(age - 50) + I(age**2)".
        effect: "aft" (time is multiplied by exp(X b)), "ph" (the hazard is) or "po" (the odds of
            failure are).
        shared: Whether both sides have one set of coefficients, named like b[age].
        dependence_formula: Covariates of the dependence parameter, which act as those of
            `parameter_formulas` do. The coefficients are named like dep[age].
        parameter_formulas: Covariates of any parameter, such as {"shape1": "age"}. The coefficient
            shape1[age] adds to the parameter's log, to its logit if its range has two ends, or
            to the parameter itself if it has none.
        fixed: Parameters with known values, such as {"shape1": 1}.
        equal: Groups of parameters that are equal, such as [("shape1", "shape2")]. A group takes
            the range that its members share.
        rotation: 90 reverses side 1 of a copula, 270 side 2, and 180 both.
        cure: "mixture" or "promotion", or a pair with None for a side that has neither. A share
            cure1 or cure2 then never fails, and the margin and its covariates describe the others.
        **options: The law's settings: `df` (4) for student; `ratio` (1) for linear; `ties`,
            "refuse" (the default) or "average", for freund and dprh; and for any law with one
            clock `tie_tolerance`, the relative gap up to which two times tie (1e-8).

    Returns:
        A `Model`, to fit, to simulate from or to evaluate.

    Example:
        >>> jb.model("clayton", ("weibull", "lognormal"))
        Model(clayton / weibull and lognormal; free: scale1, shape1, mu2, sigma2, theta)
        >>> jb.model("frank", "weibull", equal=[("shape1", "shape2")]).free
        ('scale1', 'shape1', 'scale2', 'theta')
    """
    if isinstance(dependence, str) and not rotation:
        dependence, rotation = split_rotation(dependence)
    law = _family("law", dependence, LAWS, Law, options)
    first, second = (_family("margin", one, MARGINS, Margin, {}) for one in _pair("margin", margin))
    look_up("effect", effect, EFFECTS)
    look_up("rotation", rotation, ROTATIONS)
    law.check_parts(first, second, rotation)
    if any(cures := cure_names(cure)):
        law.require_copula("A cure fraction")
    shared = check_flag("shared", shared)
    predictors = side_predictors(*_pair("formula", formula), shared)
    predictors += _parameter_predictors(
        Form(law, (first, second), cure=cures), dependence_formula, parameter_formulas
    )
    _check_predictors(predictors)
    if any(predictor.on_a_side for predictor in predictors):
        law.check_effect(effect)
    try:
        held = tuple(sorted((name, float(value)) for name, value in (fixed or {}).items()))
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"fixed must map names to numbers, not {fixed!r}.") from None
    built = Model(
        law, (first, second), rotation, effect, tuple(predictors), shared, held, cure=cures
    )
    return built.with_equal(equal)


def cure_names(cure: object) -> tuple[str | None, str | None]:
    """Each side's cure model. A file or a command says "none" for None."""
    first, second = (None if name == "none" else name for name in _pair("cure", cure))
    for name in (name for name in (first, second) if name is not None):
        if isinstance(name, str) and name.startswith("non"):
            raise InputError("The non-mixture cure model is called 'promotion' here.")
        look_up("cure model", name, CURES)
    return first, second


def split_rotation(name: str) -> tuple[str, int]:
    turned = re.fullmatch(r"(.+?)(90|180|270)", name)
    return (turned[1], int(turned[2])) if turned else (name, 0)


def _pair(what: str, given: Any) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list):
        return given, given
    if len(given) != 2:
        raise InputError(f"Give one {what}, or a pair of them, not {len(given)}.")
    return given[0], given[1]


def _family(
    kind: str, given: Any, table: Mapping[str, type[F]], base: type[F], settings: Mapping[str, Any]
) -> F:
    if isinstance(given, base):
        check_names("option", settings, [])
        return _hashable(given)
    if isinstance(given, Mapping):
        settings = {key: value for key, value in given.items() if key != "name"}
        given = given.get("name")
    own = isinstance(given, type) and issubclass(given, base)
    family = given if own else look_up(kind, given, table)
    valid = [field.name for field in fields(family)] if is_dataclass(family) else []
    check_names(f"option of {family.name}", settings, valid)
    return _hashable(family(**settings))


def _hashable(family: F) -> F:
    try:
        hash(family)
    except TypeError as error:
        raise InputError(
            f"Programs are kept by a family's attributes, so {type(family).__name__} must be "
            f"hashable ({error}). Hold numbers in tuples, not lists or arrays, and give a "
            "dataclass frozen=True."
        ) from None
    return family


def side_predictors(first: str | None, second: str | None, shared: bool) -> list[Predictor]:
    if shared and first != second:
        raise InputError("shared=True needs one formula for both sides.")
    prefixes = ("b", "b") if shared else ("b1", "b2")
    listed = zip(SIDES, prefixes, (first, second), strict=True)
    return [Predictor(side, prefix, formula) for side, prefix, formula in listed if formula]


def _parameter_predictors(
    form: Form, dependence_formula: str | None, formulas: Mapping[str, str] | None
) -> list[Predictor]:
    if not isinstance(formulas, Mapping | None):
        raise InputError(
            f"parameter_formulas must map names to formulas, such as {{'shape1': 'age'}}, "
            f"not {formulas!r}."
        )
    formulas = formulas or {}
    check_names("parameter", formulas, form.declared)
    predictors = [Predictor(n, n, formulas[n]) for n in form.declared if formulas.get(n)]
    if not dependence_formula:
        return predictors
    if (name := form.law.dependence) is None:
        raise InputError(
            f"{form.law.name} has no single dependence parameter for a formula to act on. "
            "Name a parameter in parameter_formulas."
        )
    if formulas.get(name):
        raise InputError(f"dependence_formula and parameter_formulas both act on {name}: give one.")
    return [Predictor(name, DEPENDENCE_PREFIX, dependence_formula), *predictors]


def _check_predictors(predictors: list[Predictor]) -> None:
    reserved = {DEPENDENCE_PREFIX, *(p.prefix for p in predictors if p.on_a_side)}
    for predictor in predictors:
        if predictor.target in reserved:
            raise InputError(f"The name {predictor.target} is kept for coefficients: rename it.")
        if not isinstance(predictor.formula, str):
            raise InputError(f"A formula is text such as 'age + sex', not {predictor.formula!r}.")
        check_notation(predictor.formula)
