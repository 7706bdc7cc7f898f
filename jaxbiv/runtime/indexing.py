"""JAX's primitives that only move values about, in NumPy. None changes its arguments."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

Function = Callable[..., Any]
Shape = tuple[int, ...]
_MODES = [lax.GatherScatterMode[name] for name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")]


class Unsupported(Exception):
    """The program needs something that only XLA has."""


def shape_of(atom: Any) -> Shape:
    return atom.aval.shape


def _type_of(atom: Any) -> Any:
    return atom.aval.dtype


def _reshape(equation: core.JaxprEqn) -> Function:
    shape, order = shape_of(equation.outvars[0]), equation.params.get("dimensions")
    if equation.primitive.name == "reshape" and order is not None:
        return lambda a: a.transpose(order).reshape(shape)
    return lambda a: a.reshape(shape)


def _slice(equation: core.JaxprEqn) -> Function:
    starts, stops = equation.params["start_indices"], equation.params["limit_indices"]
    steps = equation.params["strides"] or [1] * len(starts)
    return itemgetter(tuple(map(slice, starts, stops, steps)))


def _iota(equation: core.JaxprEqn) -> Function:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    counts = np.indices(shape, equation.params["dtype"], sparse=True)[axis]
    return lambda: np.broadcast_to(counts, shape)


def _pad(equation: core.JaxprEqn) -> Function:
    """Spread the values out and add margins. A negative margin then cuts some off."""
    wide, filled, kept = [], [], []
    sizes = shape_of(equation.invars[0])
    for size, (low, high, gap) in zip(sizes, equation.params["padding_config"], strict=True):
        start, span = max(low, 0), max(size * (gap + 1) - gap, 0)
        wide.append(start + span + max(high, 0))
        filled.append(slice(start, start + span, gap + 1))
        kept.append(slice(start - low, start + span + high))

    def pad(values: np.ndarray, fill: np.ndarray) -> np.ndarray:
        result = np.full(wide, fill)
        result[tuple(filled)] = values
        return result[tuple(kept)]

    return pad


def _window(shape: Shape, sizes: Shape, starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
    """A window that would stick out is moved back inside."""
    firsts = (
        min(max(int(s), 0), n - size) for s, n, size in zip(starts, shape, sizes, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(equation: core.JaxprEqn) -> Function:
    sizes = equation.params["slice_sizes"]
    return lambda a, *starts: a[_window(a.shape, sizes, starts)]


def _dynamic_update_slice(a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(a)
    result[_window(a.shape, update.shape, starts)] = update
    return result


class _Windows:
    """The places in a flat operand that a gather reads, or that a scatter writes.

    `shape` is that of the values that move. Its `window_axes` run inside a window, along the
    operand's axes that are not `dropped` or batched. Its other axes are those of the indices.
    """

    def __init__(
        self,
        operand: Shape,
        shape: Shape,
        window_axes: Shape,
        dropped: Shape,
        indexed: Shape,
        batched: tuple[Shape, Shape],
    ) -> None:
        strides = [math.prod(operand[d + 1 :]) for d in range(len(operand))]
        spanned = [d for d in range(len(operand)) if d not in (*dropped, *batched[0])]
        index_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
        along = dict(zip(spanned, window_axes, strict=True))
        sizes = {d: shape[axis] for d, axis in along.items()}
        along |= {d: index_axes[i] for d, i in zip(*batched, strict=True)}
        counts = np.indices(shape, sparse=True)
        self.offsets = np.zeros(shape, int) + sum(counts[a] * strides[d] for d, a in along.items())
        self.last = np.array([operand[d] - sizes.get(d, 1) for d in indexed], int)
        self.strides = np.array([strides[d] for d in indexed], int)
        self.spread = [1 if axis in window_axes else size for axis, size in enumerate(shape)]

    def places(self, indices: np.ndarray) -> np.ndarray:
        starts = np.minimum(np.maximum(indices, 0).astype(int), self.last) @ self.strides
        return starts.reshape(self.spread) + self.offsets

    def inside(self, indices: np.ndarray) -> np.ndarray:
        whole = ((indices >= 0) & (indices <= self.last)).all(axis=-1)
        return np.broadcast_to(whole.reshape(self.spread), self.offsets.shape)


def _check_indexing(equation: core.JaxprEqn) -> None:
    operand, indices = equation.invars[:2]
    if equation.params["mode"] not in _MODES:
        raise Unsupported("another treatment of indices out of bounds")
    if 0 in shape_of(operand) or _type_of(indices) == np.uint64:
        raise Unsupported("indices that NumPy cannot bring within bounds")


def _gather(equation: core.JaxprEqn) -> Function:
    _check_indexing(equation)
    axes = equation.params["dimension_numbers"]
    windows = _Windows(
        shape_of(equation.invars[0]),
        shape_of(equation.outvars[0]),
        axes.offset_dims,
        axes.collapsed_slice_dims,
        axes.start_index_map,
        (axes.operand_batching_dims, axes.start_indices_batching_dims),
    )
    if equation.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return lambda a, indices: a.take(windows.places(indices))
    fill = equation.params["fill_value"]
    if not isinstance(_type_of(equation.outvars[0]), np.dtype):
        raise Unsupported("a key as the fill value")
    return lambda a, indices: np.where(
        windows.inside(indices), a.take(windows.places(indices)), a.dtype.type(fill)
    )


def _updates_by(equation: core.JaxprEqn, operation: str | None) -> bool:
    """Whether a scatter joins the old value and the new by this primitive, or with None by none."""
    update = equation.params["update_jaxpr"]
    if update is None:
        return operation is None
    steps = [(each.primitive.name, each.invars, each.outvars) for each in update.eqns]
    return steps == [(operation, list(update.invars), list(update.outvars))]


def _scatter(operation: str | None, combine: Function) -> Callable[[core.JaxprEqn], Function]:
    def rule(equation: core.JaxprEqn) -> Function:
        _check_indexing(equation)
        if not _updates_by(equation, operation):
            raise Unsupported("a scatter that applies a function")
        axes = equation.params["dimension_numbers"]
        windows = _Windows(
            shape_of(equation.invars[0]),
            shape_of(equation.invars[2]),
            axes.update_window_dims,
            axes.inserted_window_dims,
            axes.scatter_dims_to_operand_dims,
            (axes.operand_batching_dims, axes.scatter_indices_batching_dims),
        )
        clips = equation.params["mode"] == lax.GatherScatterMode.CLIP

        def scatter(a: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            flat, kept = a.flatten(), windows.inside(indices) | clips
            combine(flat, windows.places(indices)[kept], updates[kept])
            return flat.reshape(a.shape)

        return scatter

    return rule


def _with(name: str, function: Function) -> Callable[[core.JaxprEqn], Function]:
    """A function that takes one of the equation's parameters first."""

    def rule(equation: core.JaxprEqn) -> Function:
        setting = equation.params[name]
        return lambda *arrays: function(setting, *arrays)

    return rule


def _split(equation: core.JaxprEqn) -> Function:
    ends, axis = np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"]
    return lambda a: np.split(a, ends, axis)


RULES: dict[str, Callable[[core.JaxprEqn], Function]] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "iota": _iota,
    "pad": _pad,
    "split": _split,
    "transpose": _with("permutation", lambda order, a: a.transpose(order)),
    "rev": _with("dimensions", lambda axes, a: np.flip(a, axes)),
    "tile": _with("reps", lambda counts, a: np.tile(a, counts)),
    "concatenate": _with("dimension", lambda axis, *arrays: np.concatenate(arrays, axis)),
    "stack": _with("axis", lambda axis, *arrays: np.stack(arrays, axis)),
    "unstack": _with("axis", lambda axis, a: list(np.moveaxis(a, axis, 0))),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": lambda _: _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None, np.put),
    "scatter-add": _scatter("add", np.add.at),
    "scatter-max": _scatter("max", np.maximum.at),
    "scatter-min": _scatter("min", np.minimum.at),
}
