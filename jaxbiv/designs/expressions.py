"""Evaluating one factor of a formula, and what it learns from the first data that it meets.

formulaic's transforms keep their centres and knots. Any other call that reduces a column to a few
numbers, as np.mean(age) does, is kept likewise. Arithmetic is that of numbers: a condition counts
as 0 or 1, and whole numbers do not overflow.
"""

import ast
import copy
import inspect
import json
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.designs import weighted
from jaxbiv.designs.formulas import Column, columns_in, function_name, is_ufunc
from jaxbiv.errors import check_count
from jaxbiv.parameters import MAX_PARAMETERS

#: Transforms that give several columns.
BASES = ("poly", "bs", "cr", "cs", "cc")
_STATEFUL = ("center", "scale", "standardize", *BASES)
#: The summaries of a column that allow for weights.
SUMMARIES = (*weighted.SUMMARIES, "np.min", "np.max")
_MAX_DEGREE = 100
# A 64-bit integer that has overflowed is off by more than this, and a rounded float by far less.
_WRAPPED = 2.0**62
#: What each call in an expression has learned, by its position there.
State = dict[int | str, Any]
#: A key of a state, true where NumPy's own types would give other values than plain arithmetic.
#: Designs from releases 0.1 and 0.2 lack it, and so keep the values that they were fitted with.
WIDENED = "widened"
#: A key of a state, true where text is put in order as dates, so that new rows must be dates too.
TEXT_DATES = "text dates"
_ISO_DATE = re.compile(r"\d{4}-(?:0\d|1[0-2])-[0-3]\d")


class Coded(NamedTuple):
    """What C(...) gives: values that are to be coded as a factor, and how."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


class OutOfRange(ValueError):
    """Some rows lie beyond the ends of a spline."""

    def __init__(self, rows: np.ndarray, low: float, high: float) -> None:
        super().__init__(f"lies outside its range, {low:g} to {high:g},")
        self.rows = rows


def _arguments(name: str, args: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Every argument of a call to one of formulaic's transforms, by name."""
    from formulaic.transforms import TRANSFORMS

    bound = inspect.signature(TRANSFORMS[name]).bind(*args, **keywords)
    bound.apply_defaults()
    return bound.arguments


def sizes_of(name: str, args: list[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Among the arguments of a basis, those that say how large it is."""
    from formulaic.transforms import TRANSFORMS

    given = inspect.signature(TRANSFORMS[name]).bind_partial(*args, **keywords).arguments
    return {key: given[key] for key in ("df", "degree") if key in given}


def check_sizes(name: str, sizes: Mapping[str, Any]) -> None:
    if sizes.get("df") is not None:
        check_count(f"The number of parameters (df) in {name}", sizes["df"], 0, MAX_PARAMETERS)
    if "degree" in sizes:
        check_count(f"The degree of {name}", sizes["degree"], 0, _MAX_DEGREE)


def _is_numeric(value: Any) -> bool:
    return not isinstance(value, list | tuple | dict) and np.asarray(value).dtype.kind in "biuf"


def _check_numbers(*operands: Any) -> None:
    """On text or a list, * repeats and % formats, and either can ask for any amount of memory."""
    if any(isinstance(v, list | tuple) or np.asarray(v).dtype.kind in "OUS" for v in operands):
        raise TypeError("arithmetic takes numbers, and this is text or a factor")


def _kind(value: Any) -> str:
    """NumPy's letter for the type of an array or a column, and "O" for anything else."""
    return value.dtype.kind if hasattr(value, "dtype") else "O"


def _texts(value: Any) -> set[str]:
    """The text that a value holds, unless it is a factor with an order of its own."""
    if _kind(value) not in "OU" or getattr(getattr(value, "dtype", None), "ordered", False):
        return set()
    return {item for item in np.ravel(np.asarray(value, object)) if isinstance(item, str)}


def _power(base: Any, exponent: Any) -> Any:
    """In float64, since Python would spend for ever on 9**9**9. A small whole result is an int."""
    result = np.float_power(base, exponent)
    whole = isinstance(base, int) and isinstance(exponent, int) and exponent >= 0
    return int(result) if whole and abs(result) < 2**53 else result


def _truth(value: Any) -> Any:
    """Flags as booleans and other whole numbers as integers, which is what &, | and ~ take."""
    if not _is_numeric(value) or np.any(value % 1 != 0):
        raise TypeError("&, | and ~ take comparisons, each in brackets: (age > 50) & (dose < 2)")
    return value != 0 if np.isin(value, (0, 1)).all() else (value + np.int64(0)).astype(np.int64)


def _selection(index: Any) -> Any:
    """A column of flags is held as numbers, which pandas would look up as labels."""
    is_flags = getattr(index, "dtype", None) == np.float64 and np.isin(index, (0, 1)).all()
    return index != 0 if is_flags else index


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "USub": operator.neg,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
_ORDERINGS = (
    *(operator.lt, operator.le, operator.gt, operator.ge),
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.minimum, np.maximum),
)
_LOGIC = {"BitAnd": operator.and_, "BitOr": operator.or_}
_OTHERS: dict[str, Callable[..., Any]] = {
    "Pow": _power,
    "Index": _selection,
    "Invert": lambda value: _truth(value) == 0,
}
_OPERATORS = {*_ARITHMETIC, *_LOGIC, *_OTHERS}
# These give a condition from conditions, so their own types are right.
_KEEP_CONDITIONS = (operator.mul, np.multiply, np.minimum, np.maximum, np.abs)


def _call(name: str, *args: Any) -> ast.Call:
    given = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(ast.Name(name, ast.Load()), given, [])


def _reads_rows(node: ast.AST) -> bool:
    """Whether an expression has a column other than inside one of `SUMMARIES`."""
    if function_name(node) in SUMMARIES:
        return False
    return isinstance(node, Column) or any(map(_reads_rows, ast.iter_child_nodes(node)))


class _Rewrite(ast.NodeTransformer):
    """Routes columns, calls and some operators through an `_Evaluation`."""

    def __init__(self) -> None:
        self.calls = 0

    def visit_Column(self, node: Column) -> ast.expr:
        return _call("_column", node.id)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = type(node.op).__name__
        return _call(f"_{name}", node.left, node.right) if name in _OPERATORS else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        name = type(node.op).__name__
        return _call(f"_{name}", node.operand) if name in _OPERATORS else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        name = type(node.ops[0]).__name__
        is_routed = name in _OPERATORS and len(node.ops) == 1
        return _call(f"_{name}", node.left, *node.comparators) if is_routed else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        by_column = isinstance(node.slice, Column)
        self.generic_visit(node)
        node.slice = _call("_Index", node.slice) if by_column else node.slice
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, reads, place = function_name(node), bool(columns_in(node)), self.calls
        unweighted = name not in SUMMARIES and _reads_rows(node)
        self.calls += 1
        self.generic_visit(node)
        if name in _STATEFUL:
            call = _call("_stateful", place, name, *node.args)
            call.keywords = node.keywords
            return call
        if name == "C" or not reads:
            return node
        if is_ufunc(name) and not node.keywords:
            node = _call("_widened", node.func, *node.args)
        if name in weighted.SUMMARIES:
            node = ast.Call(
                ast.Name("_weighted", ast.Load()), [ast.Constant(name), *node.args], node.keywords
            )
        later = ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)
        return _call("_summary", place, later, name in SUMMARIES, unweighted)


@dataclass
class _Evaluation:
    columns: Mapping[str, Any]
    state: State
    learning: bool
    weights: np.ndarray | None

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def is_new(self) -> bool:
        """Whether this is learning, and not that of a `ReleasedFormula`."""
        return self.learning and self.state.get(WIDENED, True)

    def arithmetic(self, name: str, *operands: Any) -> Any:
        if name in ("Mult", "Mod"):
            _check_numbers(*operands)
        return self.widened(_ARITHMETIC[name], *operands)

    def check_order(self, operands: Sequence[Any]) -> None:
        """The alphabet puts "10 mg" before "5 mg", and is right only for dates in ISO form."""
        texts = list(map(_texts, operands))
        if not all(texts):
            return
        if others := [text for own in texts for text in own if not _ISO_DATE.fullmatch(text)]:
            raise TypeError(
                f"text such as {min(others)!r} would be compared by the alphabet. Write dates as "
                "2021-02-01, or make the column numbers, dates or an ordered pd.Categorical"
            )
        self.state[TEXT_DATES] = True

    def widened(self, function: Callable[..., Any], *operands: Any) -> Any:
        """In NumPy True + True is True, -True is False, and a product of small integers wraps."""
        if function in _ORDERINGS and (self.is_new or self.state.get(TEXT_DATES)):
            self.check_order(operands)
        narrow = [_kind(value) in "biu" for value in operands]
        if not any(narrow) or not (self.is_new or self.state.get(WIDENED)):
            return function(*operands)
        wide = [v.astype(float) if flag else v for v, flag in zip(operands, narrow, strict=True)]
        try:
            exact = function(*wide)
        except TypeError:
            return function(*operands)
        if _kind(exact) != "f":
            return function(*operands)
        with suppress(TypeError, NotImplementedError, OverflowError):
            own = function(*operands)
            if _kind(own) == "b" and function in _KEEP_CONDITIONS:
                return own
            if own.dtype.itemsize == 8 and not np.any(abs(own - exact) > _WRAPPED):
                return own
        self.state[WIDENED] = True
        return exact

    def logic(self, name: str, *operands: Any) -> Any:
        conditions = [_truth(value) for value in operands]
        if self.is_new and any(np.asarray(value).dtype != bool for value in conditions):
            raise TypeError("& and | take conditions, or columns of 0 and 1: write (x != 0) for x")
        return _LOGIC[name](*conditions)

    def stateful(self, place: int, name: str, /, *args: Any, **keywords: Any) -> Any:
        from formulaic.transforms import TRANSFORMS

        if name in BASES:
            check_sizes(name, sizes_of(name, list(args), keywords))
        transform, given = TRANSFORMS[name], _arguments(name, args, keywords)
        _check_settings(name, list(given.values())[1:])
        if not self.learning:
            _check_range(given, self.state[place])
            return transform(*args, **keywords, _state=self.state[place])
        own = self.state.setdefault(place, {})
        value = transform(*args, **keywords, _state=own)
        if self.weights is None:
            return value
        weighted.reweigh(name, transform, given, own, self.weights)
        return transform(*args, **keywords, _state=own)

    def weighted_summary(self, name: str, /, *args: Any, **keywords: Any) -> Any:
        _check_settings(name, [*args[1:], keywords.get("q")])
        weights = np.ones(self.rows) if self.weights is None else self.weights
        try:
            return weighted.summary(name, args, keywords, weights)
        except weighted.NoRule:
            if self.weights is not None:
                raise
        return getattr(np, name.removeprefix("np."))(*args, **keywords)

    def summary(self, place: int, call: Callable[[], Any], known: bool, unweighted: bool) -> Any:
        if place in self.state:
            return self.state[place]
        value = call()
        if self.learning and _is_numeric(value) and (known or np.shape(value)[:1] != (self.rows,)):
            if unweighted and self.weights is not None:
                raise weighted.NoRule
            self.state[place] = np.asarray(value)[()]
        return value


def _check_settings(name: str, settings: list[Any]) -> None:
    """A column would be kept as it was fitted, and then paired with new rows by position."""
    if any(hasattr(value, "iloc") and value.index.dtype.kind == "i" for value in settings):
        raise ValueError(f"{name} keeps its settings, so only its first argument may be a column")


def _check_range(given: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    if given.get("extrapolation") == "raise":
        x, low, high = np.asarray(given["x"]), state["lower_bound"], state["upper_bound"]
        if np.any(outside := (x < low) | (x > high)):
            raise OutOfRange(outside, low, high)


def evaluate(
    tree: ast.expr,
    columns: Mapping[str, Any],
    state: State,
    learning: bool,
    weights: np.ndarray | None = None,
) -> Any:
    """The value of an expression. While `learning`, `state` is filled; after, it is only read.

    Raises `weighted.NoRule` if something is to be learned that cannot allow for the `weights`.
    """
    from formulaic.transforms import TRANSFORMS

    own = _Evaluation(columns, state, learning, weights)
    names: dict[str, Callable[..., Any]] = {"C": Coded, "_column": columns.__getitem__}
    names |= {"_stateful": own.stateful, "_summary": own.summary, "_weighted": own.weighted_summary}
    names |= {f"_{name}": partial(own.arithmetic, name) for name in _ARITHMETIC}
    names |= {f"_{name}": partial(own.logic, name) for name in _LOGIC}
    names |= {f"_{name}": function for name, function in _OTHERS.items()}
    names["_widened"] = own.widened
    rewritten = ast.fix_missing_locations(ast.Expression(_Rewrite().visit(copy.deepcopy(tree))))
    with np.errstate(all="ignore"):
        return eval(compile(rewritten, "<formula>", "eval"), TRANSFORMS | names)


def state_to_text(state: State) -> str:
    """JSON that keeps every digit, whole-number keys, and the difference of arrays from lists."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {"items": [[key, plain(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, np.ndarray) and value.ndim:
            return {"array": value.tolist()}
        return value.item() if isinstance(value, np.ndarray | np.generic) else value

    return json.dumps(plain(state))


def state_from_text(text: str) -> State:
    def restored(found: dict[str, Any]) -> Any:
        return np.array(found["array"]) if "array" in found else dict(found["items"])

    return json.loads(text, object_hook=restored)
