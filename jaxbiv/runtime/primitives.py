"""JAX's primitives in NumPy.

A rule takes an equation and gives a function of arrays. It raises `Unsupported` for a case that it
does not cover.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

from jaxbiv.runtime import indexing, threefry
from jaxbiv.runtime.indexing import Function, shape_of
from jaxbiv.runtime.tracing import setting

Rule = Callable[[core.JaxprEqn], Function]


class Unsupported(Exception):
    """The program needs something that only XLA has."""


def dtype_of(atom: Any) -> np.dtype:
    """A key's two words are held as one. Shorter floats would round otherwise than in XLA."""
    dtype = atom.aval.dtype
    if isinstance(dtype, np.dtype) and (dtype == np.float64 or dtype.kind in "biu"):
        return dtype
    if str(dtype) == "key<fry>":
        return np.dtype(np.uint64)
    raise Unsupported(str(dtype))


def _always(function: Function) -> Rule:
    return lambda _: function


def _from_scipy(name: str) -> Rule:
    def rule(_: core.JaxprEqn) -> Function:
        from scipy import special

        return getattr(special, name)

    return rule


def _divide(equation: core.JaxprEqn) -> Function:
    if dtype_of(equation.outvars[0]).kind == "f":
        return np.divide
    return lambda a, b: (a - np.fmod(a, b)) // b


def _integer_pow(equation: core.JaxprEqn) -> Function:
    power = equation.params["y"]
    if power == 2:
        return np.square
    return (lambda a: a**power) if power >= 0 else (lambda a: 1 / a**-power)


def _convert(equation: core.JaxprEqn) -> Function:
    old, new = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
    if old.kind == "f" and new.kind in "iu":
        low, high = np.iinfo(new).min, np.nextafter(np.iinfo(new).max + 1.0, 0)
        return lambda a: np.clip(np.nan_to_num(a), low, high).astype(new)
    return lambda a: a.astype(new)


def _bitcast(equation: core.JaxprEqn) -> Function:
    old, new = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
    if old.itemsize != new.itemsize:
        raise Unsupported("a bitcast to another size")
    return lambda a: a.view(new)


def _shift_right(kind: str) -> Rule:
    """NumPy shifts logically in an unsigned type, and arithmetically in a signed one."""

    def rule(equation: core.JaxprEqn) -> Function:
        own = dtype_of(equation.outvars[0])
        other = np.dtype(f"{kind}{own.itemsize}")
        return lambda a, bits: (a.view(other) >> bits.view(other)).view(own)

    return rule


def _select(equation: core.JaxprEqn) -> Function:
    if len(equation.invars) == 3:
        return lambda which, first, second: np.where(which, second, first)
    if len(equation.invars) > 32:
        raise Unsupported("more cases than NumPy can choose from")
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _round(equation: core.JaxprEqn) -> Function:
    if equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda a: np.trunc(a) + np.trunc(2 * np.modf(a)[0])


_UFUNCS: dict[str, Function] = {
    **{name: getattr(np, name) for name in ("add", "abs", "sign", "floor", "ceil", "sqrt")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("atan2", "square", "cbrt", "nextafter")},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "is_finite": np.isfinite,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "one_minus_square": lambda a: (1 - a) * (1 + a),
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
    "random_fold_in": lambda keys, data: threefry.hashed(keys, data.astype(np.uint64)),
}
#: Rules whose functions broadcast their arguments.
ELEMENTWISE: dict[str, Rule] = {
    **{name: _always(function) for name, function in _UFUNCS.items()},
    "div": _divide,
    "integer_pow": _integer_pow,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "shift_right_logical": _shift_right("u"),
    "shift_right_arithmetic": _shift_right("i"),
    "select_n": _select,
    "round": _round,
    "erf": _from_scipy("erf"),
    "erfc": _from_scipy("erfc"),
    "erf_inv": _from_scipy("erfinv"),
    "lgamma": _from_scipy("gammaln"),
}


def _reduction(operation: np.ufunc) -> Rule:
    def rule(equation: core.JaxprEqn) -> Function:
        if not math.prod(shape_of(equation.invars[0])) and operation.identity is None:
            raise Unsupported("the extreme of no values")
        axes, dtype = tuple(equation.params["axes"]), dtype_of(equation.outvars[0])
        return lambda a: operation.reduce(a, axes, dtype)

    return rule


def _place(find: Function) -> Rule:
    def rule(equation: core.JaxprEqn) -> Function:
        (axis,), dtype = equation.params["axes"], dtype_of(equation.outvars[0])
        return lambda a: find(a, axis).astype(dtype)

    return rule


def _many_sums(equation: core.JaxprEqn) -> Function:
    """`lax.reduce`, where it adds up each of its operands."""
    body, count = equation.params["jaxpr"], len(equation.outvars)
    found = [(each.primitive.name, each.invars, each.outvars) for each in body.eqns]
    if found != [("add", list(body.invars[i::count]), [body.outvars[i]]) for i in range(count)]:
        raise Unsupported("a reduction other than sums")
    axes = tuple(equation.params["dimensions"])

    def sums(*values: np.ndarray) -> list[np.ndarray]:
        pairs = zip(values[:count], values[count:], strict=True)
        return [np.add.reduce(a, axes, a.dtype, initial=start) for a, start in pairs]

    return sums


def _cumsum(equation: core.JaxprEqn) -> Function:
    axis = equation.params["axis"]
    turned = partial(np.flip, axis=axis if equation.params["reverse"] else ())
    return lambda a: turned(np.cumsum(turned(a), axis, a.dtype))


def _dot(equation: core.JaxprEqn) -> Function:
    summed, batched = equation.params["dimension_numbers"]
    shapes, dtype = [*map(shape_of, equation.invars)], dtype_of(equation.outvars[0])
    kept = [
        [d for d in range(len(shapes[k])) if d not in (*summed[k], *batched[k])] for k in (0, 1)
    ]

    def as_stack(k: int, *groups: Sequence[int]) -> Function:
        order = [d for group in groups for d in group]
        sizes = [math.prod(shapes[k][d] for d in group) for group in groups]
        return lambda a: a.transpose(order).reshape(sizes).astype(dtype, copy=False)

    left = as_stack(0, batched[0], kept[0], summed[0])
    right = as_stack(1, batched[1], summed[1], kept[1])
    shape = shape_of(equation.outvars[0])
    return lambda a, b: np.matmul(left(a), right(b)).reshape(shape)


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """NaN for a matrix that is not positive definite."""
    roots = np.full(matrices.shape, np.nan)
    for index in np.ndindex(matrices.shape[:-2]):
        try:
            roots[index] = np.linalg.cholesky(matrices[index])
        except np.linalg.LinAlgError:
            continue
    return roots


def _sort(equation: core.JaxprEqn) -> Function:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]

    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:keys][::-1], axis)
        return [np.take_along_axis(a, order, axis) for a in operands]

    return sort


def _random(equation: core.JaxprEqn) -> Function:
    """New keys and 64 random bits are alike: the hash of a count."""
    if equation.params.get("bit_width", 64) != 64 or not setting("jax_threefry_partitionable"):
        raise Unsupported("another layout of random bits")
    shape = equation.params["shape"]
    counts = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    return lambda keys: threefry.hashed(keys.reshape(keys.shape + (1,) * len(shape)), counts)


#: Rules whose functions take their arguments at full shape.
OTHERS: dict[str, Rule] = {
    **indexing.RULES,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "argmax": _place(np.argmax),
    "argmin": _place(np.argmin),
    "reduce": _many_sums,
    "cumsum": _cumsum,
    "dot_general": _dot,
    "cholesky": _always(_cholesky),
    "sort": _sort,
    "random_unwrap": _always(threefry.unpacked),
    "random_wrap": _always(threefry.packed),
    "random_split": _random,
    "random_bits": _random,
}
#: Those whose functions give a list.
SEVERAL = {"reduce", "sort", "split", "unstack"}
#: The parameters that the rules follow, or that cannot change a value. A later JAX may add others.
SETTINGS = {
    "axes", "axis", "bit_width", "body_jaxpr", "body_nconsts", "branches", "broadcast_dimensions",
    "computation", "cond_jaxpr", "cond_nconsts", "consts", "dimension", "dimension_numbers",
    "dimensions", "dtype", "fill_value", "ft_in", "ft_out", "impl", "index_dtype",
    "indices_are_sorted", "is_stable", "jaxpr", "length", "limit_indices", "linear", "mode",
    "new_dtype", "new_sizes", "num_carry", "num_consts", "num_keys", "num_streams",
    "padding_config", "permutation", "precision", "preferred_element_type", "reps", "reverse",
    "rounding_method", "shape", "sizes", "slice_sizes", "start_indices", "strides",
    "unique_indices", "unroll", "update_consts", "update_jaxpr", "weak_type", "y",
}  # fmt: skip
