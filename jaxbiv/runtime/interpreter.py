"""Running a traced JAX program with NumPy, which needs no compiling.

A jaxpr is translated once into a flat list of steps. Calls are inlined, repeated and unused steps
are dropped, and a broadcast is put off until something other than arithmetic needs it.
"""

import math
from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxbiv.runtime.choice import STEP, TURNS
from jaxbiv.runtime.indexing import Function, Shape, Unsupported, shape_of
from jaxbiv.runtime.primitives import ELEMENTWISE, OTHERS, PARAMETERS, SEVERAL, dtype_of
from jaxbiv.runtime.tracing import open_jaxpr

# Steps on constants up to this size are done once, while translating.
_FOLDED = 4096
_TINY = np.finfo(float).tiny
# Primitives that only call a jaxpr, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_IDENTITIES = {"stop_gradient", "copy", "optimization_barrier", "device_put"}


class _Value(NamedTuple):
    number: int
    #: What it has so far, which broadcasts to the shape that the jaxpr gives it.
    shape: Shape


class _Step(NamedTuple):
    function: Function
    inputs: list[int]
    output: int
    #: In array elements, over all turns of a loop.
    work: int
    #: How many operations XLA would have to compile.
    size: int


def flushed(values: Any) -> Any:
    """XLA takes a number that is too small to have all its digits to be zero."""
    is_float = getattr(values, "dtype", None) == np.float64
    return values * (np.abs(values) >= _TINY) if is_float else values


def _quietly(function: Function, arguments: Sequence[Any]) -> Any:
    with np.errstate(all="ignore"):
        return flushed(function(*arguments))


class Program:
    """A jaxpr as a function from NumPy arrays to a list of them."""

    def __init__(self, traced: Any) -> None:
        if traced.effects:
            raise Unsupported("a side effect")
        translation = _Translation()
        inputs = [translation.fresh(shape_of(var)) for var in open_jaxpr(traced).invars]
        results = zip(translation.inline(traced, inputs), open_jaxpr(traced).outvars, strict=True)
        outputs = [translation.full(value, shape_of(var)).number for value, var in results]
        steps = _needed(translation.steps, outputs)
        self.work, self.size = sum(s.work for s in steps), sum(s.size for s in steps)

        # A slot is used again after its value's last use, which frees that value's memory.
        last_use = {number: i for i, step in enumerate(steps) for number in step.inputs}
        last_use |= dict.fromkeys(outputs, len(steps))
        constants = {k: v for k, v in translation.constants.items() if k in last_use}
        slots = {number: i for i, number in enumerate([*range(len(inputs)), *constants])}
        self._rest: list[Any] = list(constants.values())
        self._steps, vacant = [], list[int]()
        for i, step in enumerate(steps):
            read = _getter([slots[number] for number in step.inputs])
            vacant += [slots[number] for number in set(step.inputs) if last_use[number] == i]
            if not vacant:
                vacant.append(len(inputs) + len(self._rest))
                self._rest.append(None)
            slots[step.output] = vacant.pop()
            self._steps.append((step.function, read, slots[step.output]))
        self._results = _getter([slots[number] for number in outputs])

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        slots = [*arguments, *self._rest]
        with np.errstate(all="ignore", under="raise"):
            for function, read, slot in self._steps:
                try:
                    slots[slot] = function(*read(slots))
                except FloatingPointError:
                    slots[slot] = _quietly(function, read(slots))
        return self._results(slots)


def _getter(slots: list[int]) -> Function:
    """Gives a sequence even of one item, or of none."""
    if len(slots) > 1:
        return itemgetter(*slots)
    return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _needed(steps: list[_Step], outputs: list[int]) -> list[_Step]:
    live, kept = set(outputs), []
    for step in reversed(steps):
        if step.output in live:
            kept.append(step)
            live.update(step.inputs)
    return kept[::-1]


class _Loop(NamedTuple):
    function: Function
    work: int
    size: int


def _cond(equation: core.JaxprEqn) -> _Loop:
    branches = [Program(branch) for branch in equation.params["branches"]]
    return _Loop(
        lambda which, *operands: branches[min(max(int(which), 0), len(branches) - 1)](*operands),
        max(branch.work for branch in branches),
        sum(branch.size for branch in branches),
    )


def _while(equation: core.JaxprEqn) -> _Loop:
    test, body = Program(equation.params["cond_jaxpr"]), Program(equation.params["body_jaxpr"])
    middle = equation.params["cond_nconsts"]
    end = middle + equation.params["body_nconsts"]

    def loop(*values: Any) -> Sequence[Any]:
        state: Sequence[Any] = values[end:]
        # Under vmap the test has a value for each lane, and a finished lane keeps its state.
        while (going := test(*values[:middle], *state)[0]).any():
            moved = body(*values[middle:end], *state)
            if going.ndim:
                pairs = zip(moved, state, strict=True)
                moved = [np.where(going.T, new.T, old.T).T for new, old in pairs]
            state = moved
        return state

    return _Loop(loop, TURNS * (test.work + body.work), test.size + body.size)


def _scan(equation: core.JaxprEqn) -> _Loop:
    params, body = equation.params, Program(equation.params["jaxpr"])
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    order = range(params["length"])[:: -1 if params["reverse"] else 1]
    layouts = [(shape_of(var), dtype_of(var)) for var in equation.outvars[carried:]]

    def loop(*values: Any) -> list[Any]:
        state: Sequence[Any] = values[fixed : fixed + carried]
        stacks = [np.empty(*layout) for layout in layouts]
        for i in order:
            results = body(*values[:fixed], *state, *(a[i] for a in values[fixed + carried :]))
            state = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[i] = result
        return [*state, *stacks]

    return _Loop(loop, len(order) * body.work, body.size)


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}


class _Translation:
    def __init__(self) -> None:
        self.count = 0
        self.steps: list[_Step] = []
        self.constants: dict[int, np.ndarray] = {}
        #: Values already worked out, by operation and arguments.
        self.seen: dict[Hashable, _Value] = {}

    def fresh(self, shape: Shape) -> _Value:
        self.count += 1
        return _Value(self.count - 1, shape)

    def constant(self, array: np.ndarray) -> _Value:
        key = self.count if array.ndim else (array.dtype, array.tobytes())
        if key not in self.seen:
            self.seen[key] = self.fresh(array.shape)
            self.constants[self.seen[key].number] = array
        return self.seen[key]

    def given(self, value: Any, atom: Any) -> _Value:
        """A constant that the jaxpr holds."""
        return self.constant(np.asarray(flushed(np.asarray(value, dtype_of(atom)))))

    def apply(
        self, name: Hashable, function: Function, inputs: Sequence[_Value], shape: Shape
    ) -> _Value:
        """The value of one step. Steps with the same name and inputs must be the same."""
        numbers = [value.number for value in inputs]
        key = (name, *numbers)
        if key not in self.seen:
            size = math.prod(shape)
            if size <= _FOLDED and all(number in self.constants for number in numbers):
                folded = _quietly(function, [self.constants[number] for number in numbers])
                self.seen[key] = self.constant(np.asarray(folded))
            else:
                self.seen[key] = value = self.fresh(shape)
                self.steps.append(_Step(function, numbers, value.number, STEP + size, 1))
        return self.seen[key]

    def full(self, value: _Value, shape: Shape) -> _Value:
        if value.shape == shape:
            return value
        return self.apply(("full", shape), lambda a: np.full(shape, a), [value], shape)

    def inline(self, traced: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = open_jaxpr(traced)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, given in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            if not isinstance(getattr(var.aval, "dtype", None), np.dtype):
                raise Unsupported("a key that is a constant")
            known[var] = self.given(given, var)

        def read(atom: Any) -> _Value:
            if isinstance(atom, core.Literal):
                return self.given(atom.val, atom)
            return known[atom]

        for equation in jaxpr.eqns:
            results = self.equation(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], inputs)
        dtypes = [dtype_of(var) for var in equation.outvars]
        if name in _IDENTITIES or (
            name == "convert_element_type" and dtypes == [dtype_of(equation.invars[0])]
        ):
            return inputs
        known = PARAMETERS.get(name, ())
        if any(value is not None and key not in known for key, value in params.items()):
            raise Unsupported(f"a parameter of {name}")
        if name == "broadcast_in_dim":
            return [self.widened(inputs[0], params["broadcast_dimensions"], len(params["shape"]))]
        if name in ELEMENTWISE:
            shapes = {value.shape for value in inputs} - {()}
            shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
            return [self.apply((name, *params.items()), ELEMENTWISE[name](equation), inputs, shape)]
        inputs = list(map(self.full, inputs, map(shape_of, equation.invars)))
        if name in _CONTROL:
            return self.several(equation, inputs, _CONTROL[name](equation))
        if name not in OTHERS or (len(dtypes) > 1 and name not in SEVERAL):
            raise Unsupported(name)
        if name in SEVERAL:
            work = sum(STEP + math.prod(value.shape) for value in inputs)
            return self.several(equation, inputs, _Loop(OTHERS[name](equation), work, 1))
        shape = shape_of(equation.outvars[0])
        return [self.apply((name, *params.items()), OTHERS[name](equation), inputs, shape)]

    def widened(self, value: _Value, axes: Shape, rank: int) -> _Value:
        """The value with axes of length 1 added, which is all that a broadcast needs for now."""
        if list(axes) != sorted(axes):
            raise Unsupported("a broadcast that transposes")
        sizes = dict(zip(axes[::-1], value.shape[::-1], strict=False))
        shape = tuple(sizes.get(axis, 1) for axis in range(min(sizes, default=rank), rank))
        if shape == value.shape:
            return value
        return self.apply(("widen", shape), lambda a: a.reshape(shape), [value], shape)

    def several(self, equation: core.JaxprEqn, inputs: list[_Value], loop: _Loop) -> list[_Value]:
        together = self.fresh(())
        numbers = [value.number for value in inputs]
        self.steps.append(_Step(loop.function, numbers, together.number, loop.work, loop.size))
        parts = [self.fresh(shape_of(var)) for var in equation.outvars]
        for i, part in enumerate(parts):
            self.steps.append(_Step(itemgetter(i), [together.number], part.number, 0, 0))
        return parts
