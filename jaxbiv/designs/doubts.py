"""Formulas that could be fitted to these covariates, but not as their writer meant them."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from datetime import date

import numpy as np

from jaxbiv.data import covariates
from jaxbiv.designs import factors
from jaxbiv.designs.factors import Learned, Table
from jaxbiv.designs.formulas import Column, Factor, Formula, function_name, states_levels
from jaxbiv.designs.guard import is_plain
from jaxbiv.errors import InputError
from jaxbiv.reading.labels import describe_look_alikes, look_alikes, skeleton

# A message lists at most this many levels.
_LISTED = 12


def _comparisons(factor: Factor) -> Iterator[tuple[str, object]]:
    """Each column that is compared with a constant, and that constant."""
    for node in ast.walk(factor.tree):
        if isinstance(node, ast.Compare):
            sides = node.left, node.comparators[0]
            for column, other in (sides, sides[::-1]):
                if isinstance(column, Column) and isinstance(other, ast.Constant):
                    yield column.id, other.value


def _check_comparisons(factor: Factor, table: Table) -> None:
    """A number never equals text, nor "North" "north"."""
    variables = {variable.name: variable for variable in table.variables}
    for name, constant in _comparisons(factor):
        variable, is_text = variables[name], isinstance(constant, str)
        if variable.kind in ("date", "duration") or constant is None:
            continue
        values = [0] if variable.is_numeric else list(table.columns[name].unique())
        labels = [value for value in values if isinstance(value, str)]
        if len(labels) == (0 if is_text else len(values)):
            held, cure = ("numbers", "without") if is_text else ("text", "in")
            raise InputError(
                f"In {factor.label}, {name} holds {held}, so it is never {constant!r}. Write the "
                f"value {cure} quotes."
            )
        key = skeleton(str(constant))
        if others := [text for text in labels if text != constant and skeleton(text) == key]:
            raise InputError(
                f"In {factor.label}, {name} has the value {others[0]!r}, which differs from "
                f"{constant!r} only in case, accents, spaces or punctuation. If they are one, "
                "spell them alike. If not, work the condition out first, as a column."
            )


def check_dates(formula: Formula, columns: Mapping[str, covariates.Column]) -> None:
    """Python's own dates are objects, of which each would become a level."""
    for name in (factor.label for factor in formula.factors if factor.is_column):
        values = columns[name][0]
        if isinstance(values, np.ndarray) and isinstance(values.flat[0], date):
            raise InputError(
                f"{name} holds dates. Give plain numbers, such as days since the start, or for a "
                f"factor write C({name})."
            )


def check_rows(formula: Formula, table: Table) -> None:
    """The checks that come before a formula learns from these rows."""
    for factor in formula.factors:
        _check_comparisons(factor, table)
        if not is_plain(factor.tree) and factors.depends_on_order(factor, table):
            raise InputError(
                f"{factor.label} depends on the order of the rows, and a fit must not. Work that "
                "term out first, as a column."
            )


def check_levels(formula: Formula, learned: Sequence[Learned]) -> None:
    for factor, own in zip(formula.factors, learned, strict=True):
        levels = list(own.levels or ())
        if not states_levels(factor) and (groups := look_alikes(levels)):
            start = f"C({factor.label}"
            if function_name(factor.tree) == "C":
                start = factor.label.removesuffix(")")
            elif factor.is_column and not factor.label.isidentifier():
                start = f"C(`{factor.label.strip('`')}`"
            listed = levels if len(levels) <= _LISTED else "[...]"
            raise InputError(
                f"{factor.label} {describe_look_alikes(groups)}. If they are one, spell them "
                f"alike. If not, list the levels: {start}, levels={listed})."
            )


def check_intercept(formula: Formula, learned: Sequence[Learned]) -> None:
    """Without a factor, whose coding it changes, - 1 or + 0 would do nothing."""
    if formula.has_intercept or any(own.levels for own in learned):
        return
    raise InputError(
        f"In the formula {formula.text!r}, - 1 or + 0 cannot remove the intercept, since a "
        "parameter such as the scale plays that part. Leave it out, and to hold that parameter "
        f"use fixed=. To subtract 1, write I({formula.terms[-1].label} - 1)."
    )
