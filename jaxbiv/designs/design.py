"""`Design`: what a formula learned from its data, and the only way from covariates to a matrix."""

import ast
import hashlib
import json
import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import RowError
from jaxbiv.data.covariates import Column, Covariates
from jaxbiv.designs import doubts, factors
from jaxbiv.designs.expressions import SUMMARIES
from jaxbiv.designs.factors import Learned, Table
from jaxbiv.designs.formulas import (
    Formula,
    ReleasedFormula,
    check_notation,
    columns_in,
    function_name,
    parse,
    states_reference,
)
from jaxbiv.designs.guard import is_plain
from jaxbiv.designs.layout import Layout, sparing_weightless
from jaxbiv.designs.variables import Variable
from jaxbiv.errors import InputError
from jaxbiv.parameters import Real
from jaxbiv.reading.labels import legible
from jaxbiv.runtime.tracing import arrays_for, is_traced

# How many rows are evaluated alone, at most, to find a term that depends on the other rows.
_PROBES = 24


class BySide(NamedTuple):
    """Each side's matrix, with rows shaped like the covariates. They may be one object."""

    first: Real
    second: Real

    @property
    def differ(self) -> bool:
        return self.first is not self.second


@dataclass(frozen=True)
class Design:
    """A formula bound to data. It is plain data: equal designs give equal matrices."""

    formula: str
    columns: tuple[str, ...] = ()
    variables: tuple[Variable, ...] = ()
    factors: tuple[Learned, ...] = ()
    #: Where a term such as a rank depends on the other rows: a digest of the only data it suits.
    only_for: str | None = None
    #: The side, from 0, whose covariates alone it reads, because it has only that side's levels.
    side: int | None = None

    @classmethod
    def learn(
        cls,
        text: str,
        covariates: Covariates | None,
        named: Collection[str] = (),
        weights: Real = None,
    ) -> tuple["Design", BySide]:
        """The design of these covariates, and their matrices.

        Levels that no row has are dropped, unless the caller has `named` a column that needs them.
        """
        formula, released = parse(text), isinstance(text, ReleasedFormula)
        check_notation(text)
        if formula.slip_in_expression and not released:
            raise InputError(formula.slip_in_expression)
        if not formula.variables:
            if formula.factors:
                raise InputError(f"The formula {text!r} uses no column of the covariates.")
            return cls(text), BySide(None, None)
        columns = _select(formula, covariates)
        every_pair = _layout(columns, weights)
        layout = every_pair.replacing(every_pair.weightless)
        variables = tuple(Variable.of(name, column, layout) for name, column in columns.items())
        if all(is_plain(factor.tree) for factor in formula.factors):
            # Only other code can see the unit that a date is counted in.
            variables = tuple(replace(variable, unit=None) for variable in variables)
        if _is_products(formula, variables):
            if not released:
                doubts.check_intercept(formula, ())
            design = cls(text, tuple(t.label for t in formula.terms if t.factors), variables)
            return design, design.matrices(covariates, weights)
        table = _table(formula, variables, columns, layout)
        if not released:
            doubts.check_dates(formula, columns)
            doubts.check_rows(formula, table)
        design, found = _with_levels(formula, table, named, released)
        if not released:
            doubts.check_levels(formula, design.factors)
            doubts.check_intercept(formula, design.factors)
            _check_weights(design, layout, weights)
        return design, found if layout is every_pair else design.matrices(covariates, weights)

    def matrices(self, covariates: Covariates | None, weights: Real = None) -> BySide:
        """A pair of weight 0 whose covariates cannot be used takes those of another pair."""
        if not self.columns:
            return BySide(None, None)
        columns = self._columns(covariates)
        layout = _layout(columns, weights, self.side)
        return _by_side(sparing_weightless(partial(self._evaluated, columns), layout), layout)

    def of_side(self, side: int, covariates: Covariates | None, weights: Real = None) -> "Design":
        """With only the levels that one side has, for coefficients that are that side's alone."""
        if self.only_for or all(factor.levels is None for factor in self.factors):
            return self
        formula, own = parse(self.formula), replace(self, side=side)
        columns = own._columns(covariates)
        layout = _layout(columns, weights, side)
        table = _table(formula, self.variables, columns, layout.replacing(layout.weightless))
        pairs = zip(formula.factors, self.factors, strict=True)
        learned = tuple(factors.narrowed(factor, pooled, table) for factor, pooled in pairs)
        if learned == self.factors or any(f.levels and len(f.levels) < 2 for f in learned):
            return self
        return replace(own, columns=factors.matrix(formula, learned, table)[1], factors=learned)

    def _columns(self, covariates: Covariates | None) -> dict[str, Column]:
        columns = _select(parse(self.formula), covariates)
        if self.side is None:
            return columns
        return {name: (column[0 if self.side == 0 else -1],) for name, column in columns.items()}

    def _evaluated(self, columns: dict[str, Column], layout: Layout) -> Real:
        formula = parse(self.formula)
        if _is_products(formula, self.variables):
            return _products(formula, self.variables, columns, layout)
        table = _table(formula, self.variables, columns, layout)
        if self.only_for and self.only_for != _digest(table):
            raise InputError(
                f"In {self.formula!r} a row's value depends on the other rows, so it holds only "
                "for the data that it was fitted to. Work that term out first, as a column."
            )
        try:
            flat, names = factors.matrix(formula, self.factors, table)
        except RowError as error:
            if self.side is None:
                raise
            cure = f"{error.cure} That is on side {self.side + 1}: a tuple gives each side its own."
            raise RowError(error.column, error.fault, error.rows, cure) from None
        if names != self.columns:
            raise InputError(f"{self.formula!r} gave the columns {self.columns}, and now {names}.")
        return flat

    @property
    def has_centres(self) -> bool:
        """Whether other data would have given other centres, scales or knots."""
        return bool(self.only_for) or any(factor.has_centres for factor in self.factors)

    @property
    def has_summaries(self) -> bool:
        """Whether other data could give the same columns another meaning.

        No column is named after a factor's reference level, so that is such a case too.
        """
        declared = {variable.name for variable in self.variables if variable.ordered}
        return self.has_centres or any(
            learned.levels is not None
            and set(learned.levels) != {0, 1}
            and not (states_reference(factor) or set(columns_in(factor.tree)) <= declared)
            for factor, learned in zip(parse(self.formula).factors, self.factors, strict=False)
        )

    def to_plain(self) -> dict[str, Any]:
        """As lists, dicts, numbers and text."""
        plain = json.loads(json.dumps(asdict(self)))
        if self.side is None:
            del plain["side"]
        for variable in plain["variables"]:
            if variable["unit"] is None:
                del variable["unit"]
        for factor in plain["factors"]:
            factor["state"] = json.loads(factor["state"])
        return plain

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Design":
        variables = [Variable(**v | {"levels": tuple(v["levels"])}) for v in plain["variables"]]
        learned = [
            Learned(f["label"], json.dumps(f["state"]), f["levels"] and tuple(f["levels"]))
            for f in plain["factors"]
        ]
        columns = tuple(plain["columns"])
        return cls(
            plain["formula"],
            columns,
            tuple(variables),
            tuple(learned),
            plain["only_for"],
            plain.get("side"),
        )


def _select(formula: Formula, covariates: Covariates | None) -> dict[str, Column]:
    if not covariates:
        raise InputError(
            f"The formula {formula.text!r} needs covariates {formula.variables}: pass covariates=."
        )
    for name in covariates:
        if name.split(".")[0] in set(formula.variables) - set(covariates) and name in formula.text:
            raise InputError(
                f"In {formula.text!r}, put the name with a dot in backticks: `{name}`."
            )
    columns: dict[str, Column] = {}
    for name in formula.variables:
        try:
            columns |= covariates.select([name])
        except InputError:
            others = [other for other in covariates if other not in formula.variables]
            near = "".join(f" Did you mean {one!r}?" for one in get_close_matches(name, others, 1))
            if name.partition(".")[0] in covariates:
                near = f" For an attribute of a column, write I({name})."
            raise InputError(
                f"The covariate {name!r} is missing, and the formula {formula.text!r} needs it."
                f"{near} The covariates given are {legible(covariates)}."
            ) from None
    lengths = {name: values.shape for name, column in columns.items() for values in column}
    try:
        np.broadcast_shapes(*lengths.values())
    except ValueError:
        raise InputError(
            f"The covariates differ in length: {lengths}. Give one value, or one for each row."
        ) from None
    return columns


def _layout(columns: dict[str, Column], weights: Real, side: int | None = None) -> Layout:
    """`weights` may be a tuple with each side's."""
    if isinstance(weights, tuple) and side is None:
        pooled = Layout.of(columns, np.mean(weights, axis=0))
        return replace(pooled, by_side=np.array(weights))
    weights = weights[side or 0] if isinstance(weights, tuple) else weights
    known = weights is not None and not is_traced(weights, columns)
    return Layout.of(columns, np.asarray(weights, float) if known else None)


def _is_products(formula: Formula, variables: tuple[Variable, ...]) -> bool:
    """Whether the formula only adds and multiplies numeric columns, which JAX can trace."""
    scaled = any(term.numbers and term.factors for term in formula.terms)
    plain = all(factor.is_column for factor in formula.factors) and not scaled
    return plain and all(variable.is_numeric for variable in variables)


def _products(
    formula: Formula, variables: tuple[Variable, ...], columns: dict[str, Column], layout: Layout
) -> Real:
    xp = arrays_for(columns)

    def numbers(variable: Variable) -> Real:
        column, shape = columns[variable.name], (layout.sides, *layout.shape)
        if not is_traced(column):
            return variable.converted(column, layout).to_numpy(float).reshape(shape)
        sides = [jnp.broadcast_to(jnp.asarray(values, float), layout.shape) for values in column]
        return jnp.broadcast_to(jnp.stack(sides), shape)

    values = {variable.name: numbers(variable) for variable in variables}
    terms = [term for term in formula.terms if term.factors]
    products = [math.prod(values[columns_in(f.tree)[0]] for f in term.factors) for term in terms]
    return xp.stack(products, axis=-1)


def _table(
    formula: Formula, variables: tuple[Variable, ...], columns: dict[str, Column], layout: Layout
) -> Table:
    if is_traced(columns):
        raise InputError(
            f"The covariates are being traced by JAX, so {formula.text!r} may only add and "
            "multiply numeric columns. Work out the transformed columns first."
        )
    converted = {v.name: v.converted(columns[v.name], layout) for v in variables}
    return Table(variables, converted, layout)


def _by_side(flat: Real, layout: Layout) -> BySide:
    sides = list(flat.reshape(layout.sides, *layout.shape, flat.shape[-1]))
    return BySide(sides[0], sides[-1])


def _with_levels(
    formula: Formula, table: Table, named: Collection[str], released: bool
) -> tuple[Design, BySide]:
    coded = {n for f in formula.factors if function_name(f.tree) == "C" for n in columns_in(f.tree)}
    for variable in table.variables:
        if variable.name not in coded:
            variable.refuse_typing_errors(table.columns[variable.name], table.layout)
    learn = partial(_learn, formula, table, released)
    if not named or not any(variable.kind == "category" for variable in table.variables):
        return learn(unused=False)
    with suppress(InputError):
        design, found = learn(unused=False)
        if set(named) <= set(design.columns):
            return design, found
    return learn(unused=True)


def _check_weights(design: Design, layout: Layout, weights: Real) -> None:
    """Refuse what would be learned without the weights."""
    if is_traced(weights) and design.has_centres:
        raise InputError(
            f"The weights are being traced by JAX, so {design.formula!r} cannot learn its centres, "
            "scales or knots from them. Use a model that has met the data, such as fit.model."
        )
    if design.only_for and layout.row_weights is not None:
        raise across_rows(design.formula, "ignore their weights")


def across_rows(formula: str, fault: str) -> InputError:
    """The error for a term such as a rank, where the other rows are not those that should count."""
    return InputError(
        f"In {formula!r} a row's value depends on the other rows, and would {fault}. Work that "
        "term out first, as a column."
    )


def _learn(formula: Formula, table: Table, released: bool, unused: bool) -> tuple[Design, BySide]:
    learned = tuple(factors.learn(factor, table, unused, released) for factor in formula.factors)
    flat, names = factors.matrix(formula, learned, table)
    only_for = None if _is_row_by_row(formula, learned, table, flat) else _digest(table)
    design = Design(str(formula.text), names, table.variables, learned, only_for)
    return design, _by_side(flat, table.layout)


def _is_row_by_row(
    formula: Formula, learned: tuple[Learned, ...], table: Table, flat: np.ndarray
) -> bool:
    """Whether a row gives the same values alone. In doubt are code of the user's own, and
    summaries of dates or text, which are not kept.
    """
    calls = {function_name(node) for f in formula.factors for node in ast.walk(f.tree)}
    kept = all(v.is_numeric for v in table.variables) or not calls & set(SUMMARIES)
    if kept and all(is_plain(factor.tree) for factor in formula.factors):
        return True
    numeric = [table.columns[v.name].to_numpy() for v in table.variables if v.is_numeric]
    extremes = [
        int(end(values)) for values in (*numeric, *flat.T) for end in (np.argmin, np.argmax)
    ]
    rows = list(dict.fromkeys(extremes))
    try:
        return all(
            np.allclose(factors.matrix(formula, learned, table.take([i]))[0], flat[i], 1e-9, 1e-300)
            for i in rows[:: max(len(rows) // _PROBES, 1)]
        )
    except InputError:
        return False


def _digest(table: Table) -> str:
    text = json.dumps(
        {name: values.tolist() for name, values in table.columns.items()}, default=str
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
