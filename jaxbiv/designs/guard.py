"""What a formula from a file may hold. Formulas are Python, so any other could run any code."""

import ast
from typing import Any

import numpy as np

from jaxbiv.designs import expressions
from jaxbiv.designs.expressions import BASES, SUMMARIES
from jaxbiv.designs.formulas import CONTRASTS, Column, columns_in, function_name, parse
from jaxbiv.errors import InputError, check_count
from jaxbiv.parameters import MAX_PARAMETERS

_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "power", "abs", "sign"),
    *("sin", "cos", "tanh", "floor", "ceil", "round", "minimum", "maximum", "clip", "where"),
)
_CODINGS = (
    *CONTRASTS,
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
)
#: All that a formula from a study file or a saved fit may call.
SAFE_TRANSFORMS = (
    *("C", "I", "center", "scale", "standardize", *BASES, "log", "log2", "log10", "exp", "abs"),
    *(f"np.{name}" for name in _NUMPY),
    *SUMMARIES,
    *_CODINGS,
)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.BitXor, ast.USub, ast.UAdd, ast.Invert),
)
_MAX_LENGTH = 100_000


def _is_literal(node: ast.AST | None, nested: bool) -> bool:
    """A constant or a list of constants. With `nested`, also lists and dicts of those."""
    if isinstance(node, ast.List | ast.Tuple):
        flat = not any(isinstance(item, ast.List | ast.Tuple) for item in node.elts)
        return (flat or nested) and all(_is_literal(item, nested) for item in node.elts)
    if isinstance(node, ast.Dict):
        return nested and all(_is_literal(item, nested) for item in (*node.keys, *node.values))
    return node is not None and not columns_in(node) and is_plain(node)


def _is_setting(node: ast.expr, function: str) -> bool:
    """An argument such as knots, levels or a coding."""
    if function == "C" and not isinstance(node, Column) and ast.unparse(node) in _CODINGS:
        return True
    return _is_literal(node, nested=function == "C")


def _broadcasts(operands: list[ast.expr]) -> bool:
    """Whether a basis meets another column, which could give an array of n by n."""
    reading = [operand for operand in operands if columns_in(operand)]
    bases = (function_name(node) in BASES for operand in reading for node in ast.walk(operand))
    return len(reading) > 1 and any(bases)


def is_plain(node: ast.AST) -> bool:
    """Whether an expression has only columns, constants, arithmetic and `SAFE_TRANSFORMS`."""
    if isinstance(node, Column | ast.Constant):
        return True
    if isinstance(node, ast.Attribute):
        return not columns_in(node) and ast.unparse(node) == "np.pi"
    if isinstance(node, ast.Call):
        name = function_name(node)
        operands = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name not in SAFE_TRANSFORMS or not all(keyword.arg for keyword in node.keywords):
            return False
        allowed = all(is_plain(operand) or _is_setting(operand, name) for operand in operands)
        return allowed and not _broadcasts(operands)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, _OPERATORS) and is_plain(node.operand)
    if isinstance(node, ast.BinOp):
        operands = [node.left, node.right]
        if not isinstance(node.op, _OPERATORS):
            return False
    elif isinstance(node, ast.Compare):
        operands = [node.left, *node.comparators]
    else:
        return False
    return all(map(is_plain, operands)) and not _broadcasts(operands)


def _check_constants(tree: ast.expr) -> int:
    """Work out what needs no data, so that an absurd number is refused before any is read.

    Returns about how many columns the expression's bases give.
    """

    def value(node: ast.expr) -> Any:
        return expressions.evaluate(node, {}, {}, learning=True)

    width = 0
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (name := function_name(node)) in BASES:
            keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
            sizes = expressions.sizes_of(name, node.args, keywords)
            if any(map(columns_in, sizes.values())):
                raise ValueError(f"the size of {name} must be a number")
            numbers = {key: value(size) for key, size in sizes.items()}
            expressions.check_sizes(name, numbers)
            lists = [part for part in ast.walk(node) if isinstance(part, ast.List | ast.Tuple)]
            width += max(
                size or 0 for size in (1, *numbers.values(), *(len(p.elts) for p in lists))
            )
        elif isinstance(node, ast.BinOp) and not columns_in(node):
            number = np.asarray(value(node), float)
            if not np.isfinite(number).all():
                raise ValueError(f"{ast.unparse(node)} is too large")
    return width


def check_safe(text: str) -> None:
    check_count("The length of a formula in a file", len(text), 0, _MAX_LENGTH)
    formula, width = parse(text), 0
    check_count(
        "The number of terms in a formula",
        sum(1 for t in formula.terms if t.factors),
        0,
        MAX_PARAMETERS,
    )
    for factor in formula.factors:
        try:
            if not is_plain(factor.tree):
                raise ValueError(f"{factor.label} has something else")
            width += _check_constants(factor.tree)
            check_count("The number of parameters in a formula's bases", width, 0, MAX_PARAMETERS)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The formula {text!r} comes from a file, so it may use only column names, "
                f"arithmetic and the transforms that docs/fitting.md lists: {error}. Put a name "
                "that has a dot or a space in backticks, or add a column to the data instead."
            ) from None
