"""Expressions that mean one thing in R or on paper, and another or nothing in Python."""

import ast
import re
from collections.abc import Iterator
from functools import reduce

_SPLINE = "write cr(x, df=3, constraints='center')"
_BANDS = "work out the bands first, as a column"
_PAIRS = "give jb.read_pairs the option cluster="
#: What to do in place of a function that formulas do not have.
_INSTEAD = {
    **dict.fromkeys(("factor", "as_factor", "ordered"), "write C(x)"),
    **dict.fromkeys(("cut", "qcut", "pd.cut", "pd.qcut"), _BANDS),
    **dict.fromkeys(("ns", "rcs", "pspline", "s"), _SPLINE),
    **dict.fromkeys(("cluster", "frailty"), _PAIRS),
    **{name: f"write np.{name}(x)" for name in ("sqrt", "log1p", "floor", "sin", "cos", "sign")},
    **{name: f"write np.{name}(x)" for name in ("mean", "median")},
    "offset": "write the term alone, and hold its coefficients with fixed={'b1[x]': 1, 'b2[x]': 1}",
    "strata": "give the margins' parameters a formula, as in parameter_formulas={'shape1': 'x'}",
    "relevel": "write C(x, Treatment('reference'))",
    "ifelse": "write np.where(condition, a, b)",
    "pmin": "write np.minimum(a, b)",
    "pmax": "write np.maximum(a, b)",
    "sd": "write np.std(x, ddof=1)",
    "ln": "write log(x)",
    # formulaic's own exp10 raises x to the tenth power.
    "exp10": "write I(10**x)",
}
_WORDS = {"&": " and ", "|": " or ", "~": " not "}
_SIGNS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|[&|~]""")


class _RowByRow(ast.NodeTransformer):
    """Writes and, or, not, in and a < b < c with the operators that work on columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, sign, right), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return ast.UnaryOp(ast.Invert(), node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        parts: list[ast.expr] = []
        for left, sign, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(sign, ast.In) and isinstance(right, ast.List | ast.Tuple) and right.elts:
                each: list[ast.expr] = [ast.Compare(left, [ast.Eq()], [v]) for v in right.elts]
                parts.append(reduce(lambda a, b: ast.BinOp(a, ast.BitOr(), b), each))
            else:
                parts.append(ast.Compare(left, [sign], [right]))
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), parts)


def _is_logical(node: ast.AST) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)


def _is_bracketed(node: ast.expr, source: bytes) -> bool:
    before, after = source[: node.col_offset].rstrip(), source[node.end_col_offset :].lstrip()
    return before.endswith(b"(") and after.startswith(b")")


def _needs_brackets(node: ast.AST, source: bytes) -> bool:
    """Python reads a > 0 & b as a > (0 & b), and R as (a > 0) & b."""
    if not isinstance(node, ast.Compare):
        return isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)
    sides = [node.left, *node.comparators]
    bare = any(_is_logical(side) and not _is_bracketed(side, source) for side in sides)
    listed = isinstance(node.ops[0], ast.In) and isinstance(sides[1], ast.List | ast.Tuple)
    return bare or listed or len(sides) > 2


def _outside_own_code(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes that work on whole columns. In a lambda or a comprehension, values are single."""
    if not isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from _outside_own_code(child)


def slips(expression: str) -> Iterator[str]:
    """A sentence with the cure for each slip in an expression, as it was typed."""
    source = " ".join(expression.splitlines()).strip()
    for node in _outside_own_code(ast.parse(source, mode="eval")):
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in _INSTEAD:
            yield f"there is no function {name}: {_INSTEAD[name]}."
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if not all(
                isinstance(v, ast.Compare) or _is_logical(v) for v in (node.left, node.right)
            ):
                cure = source.replace("^", "**")
                yield f"^ is not a power: write {cure}. For an exclusive or, write !=."
        elif _needs_brackets(node, source.encode()):
            words = _SIGNS.sub(lambda match: match[1] or _WORDS[match[0]], source)
            words = re.sub(r"([<>=])\s*not\s+(\w+)", r"\1 (not \2)", words).strip()
            cure = ast.unparse(_RowByRow().visit(ast.parse(words, mode="eval")))
            yield f"conditions are joined by &, | and ~, each in its own brackets. Write {cure}."
