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
from jaxbiv.runtime.indexing import Function, Unsupported, shape_of
from jaxbiv.runtime.tracing import setting

Rule = Callable[[core.JaxprEqn], Function]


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
    # XLA rounds towards zero, and sets every bit where the divisor is zero.
    return lambda a, b: np.where(b == 0, ~b, (a - np.fmod(a, b)) // b)


def _remainder(equation: core.JaxprEqn) -> Function:
    if dtype_of(equation.outvars[0]).kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _sign(equation: core.JaxprEqn) -> Function:
    if dtype_of(equation.outvars[0]).kind == "f":
        return lambda a: np.copysign(np.sign(a), a)
    return np.sign


def _integer_pow(equation: core.JaxprEqn) -> Function:
    power = equation.params["y"]
    if dtype_of(equation.outvars[0]).kind != "f" and power > np.iinfo(np.int8).max:
        raise Unsupported("a power that a whole number's type may not hold")
    if power == 2:
        return np.square
    return (lambda a: a**power) if power >= 0 else (lambda a: 1 / a**-power)


def _convert(equation: core.JaxprEqn) -> Function:
    old, new = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
    if old.kind == "f" and new.kind in "iu":
        low, high = np.iinfo(new).min, new.type(np.iinfo(new).max)
        return lambda a: np.where(a >= high, high, np.maximum(np.nan_to_num(a), low).astype(new))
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
    if len(equation.invars) == 3 and dtype_of(equation.invars[0]).kind == "b":
        return lambda which, first, second: np.where(which, second, first)
    if len(equation.invars) > 32:
        raise Unsupported("more cases than NumPy can choose from")
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _round(equation: core.JaxprEqn) -> Function:
    if equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda a: np.trunc(a) + np.trunc(2 * np.modf(a)[0])


_UFUNCS: dict[str, Function] = {
    **{name: getattr(np, name) for name in ("add", "abs", "floor", "ceil", "sqrt")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("atan2", "square", "cbrt")},
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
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
    "rem": _remainder,
    "sign": _sign,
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
    if not isinstance(equation.params["precision"], tuple | None):
        raise Unsupported("a product by a named algorithm, which may round")
    if any(not np.can_cast(dtype_of(var), dtype) for var in equation.invars):
        raise Unsupported("a product in a narrower type")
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
    if not equation.params["is_stable"] and len(equation.invars) > keys:
        raise Unsupported("a sort that leaves the order of ties to XLA")

    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:keys][::-1], axis)
        return [np.take_along_axis(a, order, axis) for a in operands]

    return sort


def _random(equation: core.JaxprEqn) -> Function:
    """New keys and 64 random bits are alike: the hash of a count."""
    layout = equation.params.get("bit_width", 64), equation.params.get("num_streams", 1)
    if layout != (64, 1) or not setting("jax_threefry_partitionable"):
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
_SCATTER = "dimension_numbers mode update_jaxpr update_consts indices_are_sorted unique_indices"
#: By primitive, the parameters that its rule follows, or that cannot change a value. Any other,
#: such as one that a later JAX adds, must be None.
PARAMETERS = {
    name: set(parameters.split())
    for names, parameters in {
        "argmax argmin": "axes index_dtype",
        "bitcast_convert_type": "new_dtype",
        "broadcast_in_dim": "shape broadcast_dimensions",
        "concatenate": "dimension",
        "cond": "branches",
        "convert_element_type": "new_dtype weak_type",
        "cumsum": "axis reverse",
        "dot_general": "dimension_numbers precision preferred_element_type",
        "dynamic_slice": "slice_sizes",
        "gather": "dimension_numbers slice_sizes mode fill_value indices_are_sorted unique_indices",
        "integer_pow": "y",
        "iota": "dtype shape dimension",
        "pad": "padding_config",
        "random_bits": "shape bit_width num_streams",
        "random_split": "shape",
        "random_wrap": "impl",
        "reduce": "computation jaxpr consts dimensions",
        "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
        "reshape": "new_sizes dimensions",
        "rev squeeze": "dimensions",
        "round": "rounding_method",
        "scan": "jaxpr length reverse num_consts num_carry ft_in ft_out linear unroll",
        "scatter scatter-add scatter-max scatter-min": _SCATTER,
        "slice": "start_indices limit_indices strides",
        "sort": "dimension num_keys is_stable",
        "split": "sizes axis",
        "stack unstack": "axis",
        "tile": "reps",
        "transpose": "permutation",
        "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    }.items()
    for name in names.split()
}
