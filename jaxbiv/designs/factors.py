"""From typed columns to a flat design matrix: we evaluate each factor, and formulaic codes it."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbiv.designs import expressions, weighted
from jaxbiv.designs.expressions import Coded
from jaxbiv.designs.formulas import Factor, Formula, columns_in, function_name
from jaxbiv.designs.layout import Layout
from jaxbiv.designs.variables import Level, Variable, as_level, coded, levels_of
from jaxbiv.errors import InputError
from jaxbiv.parameters import MAX_PARAMETERS

if TYPE_CHECKING:
    import pandas as pd

# The most rows that are written out for a summary that has no weighted form.
_MOST_REPEATED = 2_000_000


@dataclass(frozen=True)
class Learned:
    """What one factor of a formula took from the data."""

    label: str
    #: Its centres, scales, knots and other summaries, as JSON.
    state: str
    #: None for a numeric factor.
    levels: tuple[Level, ...] | None

    @property
    def has_centres(self) -> bool:
        """Whether it holds centres, scales, knots or other summaries."""
        marks = {expressions.WIDENED, expressions.TEXT_DATES}
        return bool(expressions.state_from_text(self.state).keys() - marks)

    @property
    def is_empty(self) -> bool:
        return self.levels is None and not self.has_centres


class Table(NamedTuple):
    """The columns that a formula reads, flat and in their variables' types."""

    variables: tuple[Variable, ...]
    columns: dict[str, "pd.Series"]
    layout: Layout

    def take(self, rows: np.ndarray | list[int]) -> "Table":
        columns = {k: v.iloc[rows].reset_index(drop=True) for k, v in self.columns.items()}
        return Table(self.variables, columns, Layout(1, (len(rows),)))


def _value(
    factor: Factor,
    table: Table,
    state: expressions.State,
    learning: bool,
    weights: np.ndarray | None = None,
) -> Any:
    """A factor's numbers, or `Coded` for one that has levels."""
    import pandas as pd

    columns = dict(table.columns)
    for variable in (variable for variable in table.variables if variable.is_numeric):
        values = columns[variable.name]
        if function_name(factor.tree) != "C":
            columns[variable.name] = values.astype(float)
        # Levels are named after their values, and a whole number's name has no decimal point.
        elif variable.kind == "integer" and np.all((values % 1 == 0) & (values.abs() < 2**53)):
            columns[variable.name] = values.astype(np.int64)
    try:
        value = expressions.evaluate(factor.tree, columns, state, learning, weights)
        if isinstance(value, Coded):
            if np.shape(value.data) != (table.layout.rows,):
                raise ValueError("it must give one value for each row")
            levels = None if value.levels is None else tuple(map(as_level, value.levels))
            return value._replace(data=pd.Series(value.data), levels=levels)
        if hasattr(value, "__formulaic_metadata__") or np.ndim(value) == 2:
            return value
        if np.shape(value) != (table.layout.rows,):
            raise ValueError("it must give one value for each row")
        value = pd.Series(value).reset_index(drop=True)
    except (InputError, weighted.NoRule):
        raise
    except expressions.OutOfRange as error:
        cure = "A spline says nothing there, unless it is given extrapolation='extend' or 'clip'."
        if error.rows.shape == (table.layout.rows,):
            table.layout.refuse(error.rows, f"The term {factor.label!r}", str(error), cure)
        raise InputError(f"{factor.label} {error} which it must not. {cure}") from None
    except Exception as error:
        dotted = any(f"{name}." in factor.label for name in columns_in(factor.tree))
        hint = " Put a column's name in backticks if it has a dot." if dotted else ""
        reason = str(error).rstrip(".")
        raise InputError(f"{factor.label} cannot be evaluated: {reason}.{hint}") from error
    if value.dtype.kind in "mMc":
        raise InputError(
            f"{factor.label} holds {value.dtype} values. Give plain numbers, such as days since "
            f"the start, or for a factor write C({factor.label})."
        )
    return Coded(value) if value.dtype.kind == "O" else value.astype(float)


def learn(factor: Factor, table: Table, unused: bool, released: bool = False) -> Learned:
    """With `unused`, a categorical column keeps the levels that no row has.

    `released` says that the factor is of a `ReleasedFormula`.
    """
    state: expressions.State = {expressions.WIDENED: False} if released else {}
    weights = table.layout.row_weights
    try:
        value = _value(factor, table, state, True, weights)
    except weighted.NoRule:
        assert weights is not None
        return learn(factor, table.take(_repeated(factor, weights)), unused, released)
    if released:
        del state[expressions.WIDENED]
    levels = None
    if isinstance(value, Coded):
        levels = levels_of(value.data, unused) if value.levels is None else value.levels
        if len(set(levels)) < len(levels):
            raise InputError(f"{factor.label} has a level twice: list each one once.")
    return Learned(factor.label, expressions.state_to_text(state), levels)


def _repeated(factor: Factor, weights: np.ndarray) -> np.ndarray:
    """Each row as often as its weight says, where that can be done."""
    if np.all(weights % 1 == 0) and weights.sum() <= max(_MOST_REPEATED, len(weights)):
        return np.repeat(np.arange(len(weights)), weights.astype(int))
    raise InputError(
        f"{factor.label} has no rule for fractional or huge weights. Use np.mean, np.std, "
        "np.median or np.quantile of a column, which have one, or work the term out as a column."
    )


def depends_on_order(factor: Factor, table: Table) -> bool:
    """Whether a row's value changes when the rows are shuffled, as a cumulative sum's does."""

    def values(rows: np.ndarray) -> np.ndarray:
        value = _value(factor, table.take(rows), {}, learning=True)
        if isinstance(value, dict):
            value = np.column_stack(list(value.values()))
        return np.asarray(value.data if isinstance(value, Coded) else value)[np.argsort(rows)]

    rows = np.arange(table.layout.rows)
    first, *others = map(values, (rows, rows[::-1], np.random.default_rng(0).permutation(rows)))
    if first.dtype.kind != "f":
        return any(np.any(first.astype(str) != other.astype(str)) for other in others)
    rounding = 1e-9 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return not all(np.allclose(first, other, 0, rounding, equal_nan=True) for other in others)


def narrowed(factor: Factor, learned: Learned, table: Table) -> Learned:
    """With only the levels that these rows have, unless the formula lists them."""
    value = _value(factor, table, expressions.state_from_text(learned.state), learning=False)
    if learned.levels is None or value.levels is not None:
        return learned
    present = levels_of(value.data, unused=False)
    return replace(learned, levels=tuple(level for level in learned.levels if level in present))


def _prepared(factor: Factor, learned: Learned, table: Table) -> tuple[Any, int]:
    """A factor as formulaic takes it, and about how many columns it gives."""
    from formulaic.transforms import C

    value = _value(factor, table, expressions.state_from_text(learned.state), learning=False)
    if isinstance(value, Coded) != (learned.levels is not None):
        raise InputError(f"{factor.label} has another type than it had in the fitted data.")
    if learned.levels is None:
        return value, len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])
    names = columns_in(factor.tree)
    subject = f"Covariate {names[0]!r}" if len(names) == 1 else f"The term {factor.label!r}"
    data = coded(value.data, learned.levels, subject, table.layout)
    width = max(len(learned.levels) - 1, 1)
    return C(data, value.contrasts, spans_intercept=value.spans_intercept), width


def _check_width(formula: Formula, widths: dict[str, int]) -> None:
    counts = {
        term.label: math.prod(widths[factor.label] for factor in term.factors)
        for term in formula.terms
        if term.factors
    }
    if sum(counts.values()) > MAX_PARAMETERS:
        widest = max(counts, key=counts.__getitem__)
        raise InputError(
            f"The formula {formula.text!r} gives {sum(counts.values()):,} columns, and the limit "
            f"is {MAX_PARAMETERS:,} parameters. {widest} alone gives {counts[widest]:,}: if it is "
            "an identifier remove it, and if it is a number correct its text."
        )


def matrix(
    formula: Formula, learned: tuple[Learned, ...], table: Table
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The flat matrix and its columns' names. It has no intercept, and no row is dropped."""
    import formulaic
    import pandas as pd
    from formulaic.parser import types

    values, widths = {}, {}
    for factor, own in zip(formula.factors, learned, strict=True):
        values[factor.label], widths[factor.label] = _prepared(factor, own, table)
    _check_width(formula, widths)
    terms = [
        types.Term(
            [types.Factor(number, eval_method="literal") for number in term.numbers]
            + [types.Factor(factor.label, eval_method="lookup") for factor in term.factors]
        )
        for term in formula.terms
    ]
    rows = pd.DataFrame(index=range(table.layout.rows))
    try:
        with np.errstate(all="ignore"):
            result = formulaic.SimpleFormula(terms).get_model_matrix(
                rows, context=values, na_action="ignore", output="numpy"
            )
        found = np.asarray(result, dtype=float)
    except Exception as error:
        raise InputError(f"The formula {formula.text!r} cannot be evaluated: {error}") from error
    names, kept = result.model_spec.column_names, []
    for term, positions in zip(formula.terms, result.model_spec.term_indices.values(), strict=True):
        if not positions:
            raise InputError(f"{term.label} has a single level, so it has no effect: remove it.")
        if term.factors:
            kept += positions
    for i in kept:
        bad, cure = ~np.isfinite(found[:, i]), "Check the transform's range."
        table.layout.refuse(bad, f"The term {names[i]!r}", "is not finite", cure)
    return found[:, kept], tuple(names[i] for i in kept)
