"""Formulas as parsed text: their terms, their factors and the columns that they read.

formulaic parses the notation. Nothing here looks at data.
"""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.designs import idioms, notation
from jaxbiv.errors import InputError
from jaxbiv.parameters import MAX_PARAMETERS
from jaxbiv.reading.labels import composed

#: Codings of a factor, which stand in C(...) beside the column.
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_MODULES = ("np", "contr")
_BACKTICKS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_STAND_IN = re.compile(r"_quoted(\d+)_")
_COMPARISON = re.compile(r"[\w.]+\s*(?:[<>=!]=|[<>])\s*[^\s+*:)]+")
# Expanding a product visits each choice of terms, before it merges those that are alike.
_MOST_CHOICES = 50 * MAX_PARAMETERS
# Each + copies the terms before it. This allows for a sum of as many as there may be parameters.
_MOST_STEPS = MAX_PARAMETERS**2 // 2 + _MOST_CHOICES


class ReleasedFormula(str):
    """A formula that release 0.1 or 0.2 stored without its design.

    It means what it meant then, so nothing in it is refused, and its arithmetic is NumPy's.
    """


class Column(ast.Name):
    """A name in an expression that stands for a column of the data."""


@dataclass(frozen=True, eq=False)
class Factor:
    """One part of a term: a column, or an expression such as log(dose)."""

    #: As it appears in the names of coefficients.
    label: str
    tree: ast.expr

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, Column)


class Term(NamedTuple):
    factors: tuple[Factor, ...]
    #: Numbers that multiply the term, as in 2:x. The intercept is the number 1 alone.
    numbers: tuple[str, ...]

    @property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors)


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    terms: tuple[Term, ...]
    #: What the notation reads otherwise than a writer would, with the cure.
    slip: str | None
    #: The same within an expression.
    slip_in_expression: str | None

    @property
    def has_intercept(self) -> bool:
        return any(not term.factors for term in self.terms)

    @property
    def factors(self) -> list[Factor]:
        return list({f.label: f for term in self.terms for f in term.factors}.values())

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads."""
        return list(dict.fromkeys(name for f in self.factors for name in columns_in(f.tree)))


def columns_in(tree: ast.AST) -> list[str]:
    return [node.id for node in ast.walk(tree) if isinstance(node, Column)]


def function_name(node: ast.AST) -> str | None:
    """The function that a node calls, such as "np.log". A column's own method has no name here."""
    if not isinstance(node, ast.Call) or columns_in(node.func):
        return None
    return ast.unparse(node.func)


def is_ufunc(name: str | None) -> bool:
    """Whether this names one of NumPy's elementwise functions, such as log or np.add."""
    return isinstance(getattr(np, (name or "").removeprefix("np."), None), np.ufunc)


def states_levels(factor: Factor) -> bool:
    """Whether a factor is C(..., levels=...)."""
    tree = factor.tree
    if not isinstance(tree, ast.Call) or function_name(tree) != "C":
        return False
    return len(tree.args) > 2 or any(keyword.arg == "levels" for keyword in tree.keywords)


def states_reference(factor: Factor) -> bool:
    """Whether the formula says which level the others are compared with."""
    return states_levels(factor) or any(
        isinstance(node, ast.Call)
        and function_name(node) in ("Treatment", "contr.treatment")
        and bool(node.args or node.keywords)
        for node in ast.walk(factor.tree)
    )


class _MarkColumns(ast.NodeTransformer):
    """Tells the names of columns from those of functions, modules and contrasts."""

    def __init__(self, quoted: list[str]) -> None:
        self.quoted = quoted

    def visit_Name(self, node: ast.Name) -> ast.expr:
        stand_in = _STAND_IN.fullmatch(node.id)
        return Column(self.quoted[int(stand_in[1])] if stand_in else node.id, ast.Load())

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        # An escape such as \u0301 is only now a character.
        return ast.Constant(composed(node.value)) if isinstance(node.value, str) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in _MODULES:
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return Column(str(node.args[0].value), ast.Load())
        if getattr(node.func, "attr", None) == "astype":
            node.func = self.visit(node.func)
            return node
        coded = name == "C"

        def setting(value: ast.expr) -> ast.expr:
            is_contrast = coded and isinstance(value, ast.Name) and value.id in CONTRASTS
            return value if is_contrast else self.visit(value)

        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        node.args = [*map(self.visit, node.args[:1]), *map(setting, node.args[1:])]
        for keyword in node.keywords:
            keyword.value = setting(keyword.value)
        return node


def _without_backticks(text: str) -> tuple[str, list[str]]:
    """Plain names in place of the quoted ones inside expressions, which formulaic can garble."""
    from formulaic.parser.algos import tokenize

    spans = [(t.source_start, t.source_end) for t in tokenize(text) if t.kind.value == "python"]
    quoted: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        if match[2] is None or not any(start <= match.start() <= end for start, end in spans):
            return match[0]
        if match[2] not in quoted:
            quoted.append(match[2])
        return f" _quoted{quoted.index(match[2])}_ "

    return _BACKTICKS.sub(stand_in, text), quoted


def _check_size(text: str, root: Any) -> None:
    """Refuse a formula such as (a + b + c)**99 before it is expanded."""
    sizes: dict[int, int] = {}
    steps = 0
    for node in notation.operations(root):
        symbol, counts = node.operator.symbol, [sizes.get(id(arg), 1) for arg in node.args]
        size = sum(counts)
        if symbol == ":":
            size = counts[0] * counts[1]
        elif symbol == "*":
            size += counts[0] * counts[1]
        elif symbol in ("**", "^") and str(node.args[1]).isdigit():
            power = int(str(node.args[1]))
            size = max(counts[0] ** min(power, 64), power)
        steps += size
        if size > _MOST_CHOICES or steps > _MOST_STEPS:
            raise InputError(
                f"The formula {text!r} expands into too many terms, and the limit is "
                f"{MAX_PARAMETERS:,} parameters. List the interactions that you need."
            )
        sizes[id(node)] = size


def _refuse_caret(factor: Factor) -> None:
    """In an expression ^ is Python's exclusive or, which on whole numbers would pass in silence."""
    for node in ast.walk(factor.tree):
        is_caret = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_caret and not any(isinstance(part, ast.Compare) for part in ast.walk(node)):
            cure = factor.label.replace(" ^ ", "**")
            raise InputError(
                f"In {factor.label}, ^ is not a power: write {cure}. For an exclusive or, write !=."
            )


def _refuse_outputs(factor: Factor) -> None:
    """NumPy takes one argument too many, as in np.maximum(a, b, c), as the place to write to."""
    for node in ast.walk(factor.tree):
        name = function_name(node) or ""
        if isinstance(node, ast.Call) and is_ufunc(name):
            function = getattr(np, name.removeprefix("np."))
            writes = any(keyword.arg in ("out", "where") for keyword in node.keywords)
            if writes or len(node.args) > function.nin:
                base = " For another base, write log10(x) or log2(x)." * (function is np.log)
                raise InputError(
                    f"In {factor.label}, {name} has too many arguments: it takes {function.nin}."
                    + base
                )


def _parse(text: str) -> Formula:
    import formulaic
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos import tokenize

    plain, quoted = _without_backticks(composed(text))

    def label(expression: str) -> str:
        return _STAND_IN.sub(lambda match: f"`{quoted[int(match[1])]}`", expression)

    def first(slips: Iterable[str]) -> str | None:
        return next((f"In the formula {text!r}, {label(slip)}" for slip in slips), None)

    root = DefaultFormulaParser(include_intercept=False).get_ast(plain)
    _check_size(text, root)
    slip = first(notation.slips(root))
    try:
        parsed = formulaic.Formula(plain)
    except formulaic.errors.FormulaParsingError:
        if slip:
            raise InputError(slip) from None
        raise
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            f"Give only the right-hand side, such as 'age + sex', not {text!r}. For the condition "
            "'a or b', write I(a | b)."
        )

    def factor(part: Any) -> Factor:
        if part.eval_method.value == "lookup":
            return Factor(part.expr, Column(part.expr, ast.Load()))
        tree = _MarkColumns(quoted).visit(ast.parse(part.expr, mode="eval").body)
        return Factor(label(part.expr), tree)

    terms = [
        Term(
            tuple(factor(part) for part in term.factors if part.eval_method.value != "literal"),
            tuple(part.expr for part in term.factors if part.eval_method.value == "literal"),
        )
        for term in parsed
    ]
    typed = [token.token for token in tokenize(plain) if token.kind.value == "python"]
    return Formula(text, tuple(terms), slip, first(chain.from_iterable(map(idioms.slips, typed))))


def _hint(text: str) -> str:
    """The likely cure for a formula that cannot be read."""
    if "as.factor(" in text:
        return " For a factor, write C(x)."
    if re.search(r"!(?!=)|&&|\|\||%%|%/%", text):
        return " Inside I(), write R's !, &&, ||, %% and %/% as ~, &, |, % and //."
    found = _COMPARISON.search(text)
    example = found[0] if found and "I(" not in text else "age > 50"
    return f" Arithmetic and conditions go inside I(), as in I({example})."


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    try:
        formula = _parse(text)
    except InputError:
        raise
    except Exception as error:
        # formulaic goes on to show the place, with a terminal's colour codes.
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"The formula {text!r} cannot be read: {reason}.{_hint(text)}") from error
    for factor in formula.factors:
        _refuse_caret(factor)
        _refuse_outputs(factor)
    return formula


def check_notation(text: str) -> None:
    """Refuse terms such as age - 50 and age^2, which do not do their arithmetic."""
    if (slip := parse(text).slip) and not isinstance(text, ReleasedFormula):
        raise InputError(slip)


def have_same_terms(first: str, second: str) -> bool:
    """Whether two formulas have the same terms of covariates, as "age - 50" and "age" do."""
    terms = [[t.label for t in parse(text).terms if t.factors] for text in (first, second)]
    return terms[0] == terms[1]
