"""Sparse second-order forward differentiation of elementwise JAX functions.

A `Jet` is an array with its first derivatives and the upper triangle of its second derivatives,
each held in a dict that leaves out the structural zeros. `propagate` traces a function once and
pushes jets through its operations. The result is a flat graph of elementwise arithmetic, with one
output per distinct derivative, which XLA fuses into a single loop. `jax.hessian` gives the same
numbers, but carries dense tangents through every operation.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp
from jax.extend import core

from jaxbiv.special import vectorised

Pair = tuple[int, int]
_INNER = "inner_coordinates"


class Jet(NamedTuple):
    """A value, its derivatives by variable, and its second derivatives by pair i <= j."""

    value: Any
    first: dict[int, Any]
    second: dict[Pair, Any]


def constant(value: Any) -> Jet:
    return Jet(value, {}, {})


def variable(value: Any, index: int) -> Jet:
    return Jet(value, {index: 1.0}, {})


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark an elementwise function to be differentiated in its own arguments, then chained.

    That saves work where a few arguments each depend on several variables.
    """

    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = marked.__qualname__ = _INNER
    return jax.jit(marked)


def propagate(
    function: Callable[..., Any], jets: Sequence[Jet], *, order: int = 2, native: bool = True
) -> list[Jet]:
    """The jets of the leaves of `function(*values)`.

    With `native=False`, logarithms come from `jaxbiv.special.vectorised`.
    """
    traced = jax.make_jaxpr(function)(*(jet.value for jet in jets))
    return _Interpreter(order, native).run(traced, jets)


def with_fast_math(function: Callable[..., Any], *args: Any, native: bool) -> Any:
    """`function(*args)`, with vectorised logarithms unless `native`."""
    if native:
        return function(*args)
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    outputs = _Interpreter(0, native).run(traced, [constant(a) for a in jax.tree.leaves(args)])
    return jax.tree.unflatten(jax.tree.structure(shape), [jet.value for jet in outputs])


def _times(a: Any, b: Any) -> Any:
    if isinstance(a, float) and isinstance(b, float):
        return float(a * b)
    for number, other in ((a, b), (b, a)):
        if isinstance(number, float):
            return other if number == 1.0 else lax.mul(other, np.float64(number))
    return lax.mul(a, b) if a.ndim == b.ndim else a * b


def _accumulate(sums: dict[Any, Any], key: Any, term: Any) -> None:
    if key not in sums:
        sums[key] = term
    elif getattr(term, "ndim", 0) == getattr(sums[key], "ndim", 0) > 0:
        sums[key] = lax.add(sums[key], term)
    else:
        sums[key] = sums[key] + term


def _chain(local: Jet, arguments: Sequence[Jet], order: int) -> Jet:
    """The chain rule: `local` holds derivatives by argument position."""
    first: dict[int, Any] = {}
    second: dict[Pair, Any] = {}
    for a, slope in local.first.items():
        for i, tangent in arguments[a].first.items():
            _accumulate(first, i, _times(slope, tangent))
        for pair, tangent in arguments[a].second.items():
            _accumulate(second, pair, _times(slope, tangent))
    for (a, b), curvature in local.second.items() if order > 1 else ():
        for i, left in arguments[a].first.items():
            scaled = _times(curvature, left)
            for j, right in arguments[b].first.items():
                if a != b or i <= j:
                    term = _times(scaled, right)
                    twice = a != b and i == j
                    _accumulate(second, (min(i, j), max(i, j)), _times(2.0 if twice else 1.0, term))
    return Jet(local.value, first, second)


def _reciprocal(x: Any) -> Any:
    return lax.div(np.float64(1.0), x)


def _quotient(value: Any, _: Any, denominator: Any) -> Jet:
    inverse = _reciprocal(denominator)
    slope = -_times(value, inverse)
    second = {(0, 1): -_times(inverse, inverse), (1, 1): _times(-2.0, _times(slope, inverse))}
    return Jet(value, {0: inverse, 1: slope}, second)


def _unary(value: Any, slope: Any, curvature: Any) -> Jet:
    return Jet(value, {0: slope}, {(0, 0): curvature})


# Local derivatives of the commonest primitives, from (result, *arguments). JAX's own rules
# serve for all others, but take longer to trace.
_PARTIALS: dict[str, Callable[..., Jet]] = {
    "add": lambda v, a, b: Jet(v, {0: 1.0, 1: 1.0}, {}),
    "add_any": lambda v, a, b: Jet(v, {0: 1.0, 1: 1.0}, {}),
    "sub": lambda v, a, b: Jet(v, {0: 1.0, 1: -1.0}, {}),
    "neg": lambda v, a: Jet(v, {0: -1.0}, {}),
    "mul": lambda v, a, b: Jet(v, {0: b, 1: a}, {(0, 1): 1.0}),
    "div": _quotient,
    "exp": lambda v, a: _unary(v, v, v),
    "abs": lambda v, a: Jet(v, {0: jnp.where(a < 0, -1.0, 1.0)}, {}),
}
_SUBSTITUTES = {name: getattr(vectorised, name) for name in ("log", "log1p", "expm1")}
_LINEAR = {"broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "reduce_sum", "stack"}
_ELEMENTWISE = {
    "custom_jvp_call",
    "integer_pow",
    "pow",
    "sqrt",
    "square",
    "erf",
    "erfc",
    "logistic",
}
_CALLS = {"jit", "pjit"}


@cache
def _substitute(name: str) -> Callable[[Any], Any]:
    return jax.jit(_SUBSTITUTES[name])


def _is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


def filled(tangent: Any, like: Any) -> Any:
    if getattr(tangent, "shape", None) == np.shape(like):
        return tangent
    return jnp.broadcast_to(jnp.asarray(tangent, np.float64), np.shape(like))


def _bind(equation: Any, values: Sequence[Any]) -> list[Any]:
    params = equation.primitive.get_bind_params(equation.params)
    # Older releases of JAX return a pair whose first part leads the arguments.
    leading, params = params if isinstance(params, tuple) else ((), params)
    result = equation.primitive.bind(*leading, *values, **params)
    return list(result) if equation.primitive.multiple_results else [result]


def _needed(jaxpr: Any) -> list[Any]:
    """The equations that some output depends on."""
    live = {v for v in jaxpr.outvars if not isinstance(v, core.Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if any(v in live for v in equation.outvars):
            kept.append(equation)
            live.update(v for v in equation.invars if not isinstance(v, core.Literal))
    return kept[::-1]


class _Interpreter(NamedTuple):
    order: int
    native: bool
    rank: int | None = None

    def run(self, traced: Any, jets: Sequence[Jet]) -> list[Jet]:
        jaxpr = getattr(traced, "jaxpr", traced)
        if self.rank is None:
            rank = max((np.ndim(jet.value) for jet in jets), default=0)
            return self._replace(rank=rank).run(traced, jets)
        known = dict(zip(jaxpr.constvars, map(constant, traced.consts), strict=True))
        known.update(zip(jaxpr.invars, jets, strict=True))

        def read(atom: Any) -> Jet:
            if isinstance(atom, core.Literal):
                return constant(np.asarray(atom.val, atom.aval.dtype))
            return known[atom]

        for equation in _needed(jaxpr):
            results = self.step(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def step(self, equation: Any, jets: list[Jet]) -> list[Jet]:
        name = equation.primitive.name
        moving = any(jet.first for jet in jets)
        if name in _CALLS:
            return self.call(equation, jets, moving)
        if name == "stop_gradient":
            return [constant(jets[0].value)]
        if not moving or not any(_is_real(v.aval) for v in equation.outvars):
            return [constant(value) for value in self.values(equation, jets)]
        if name == "convert_element_type":
            return [jets[0]._replace(value=self.values(equation, jets)[0])]
        if name in _PARTIALS or name in _SUBSTITUTES:
            return [self.simple(name, self.values(equation, jets)[0], jets)]
        if name in ("select_n", "max", "min"):
            return [self.choice(equation, jets)]
        if name in _LINEAR:
            return [self.linear(equation, jets)]
        flat = all(np.ndim(jet.value) <= (self.rank or 0) for jet in jets)
        if name in _ELEMENTWISE and flat and len(equation.outvars) == 1:
            return [self.elementwise(equation, jets)]
        return self.general(equation, jets)

    def values(self, equation: Any, jets: Sequence[Jet]) -> list[Any]:
        name = equation.primitive.name
        if not self.native and name in _SUBSTITUTES and jets[0].value.dtype == np.float64:
            return [_substitute(name)(jets[0].value)]
        if not self.native and name == "custom_jvp_call":
            outputs = self.run(equation.params["call_jaxpr"], [constant(j.value) for j in jets])
            return [jet.value for jet in outputs]
        return _bind(equation, [jet.value for jet in jets])

    def call(self, equation: Any, jets: list[Jet], moving: bool) -> list[Jet]:
        body = equation.params["jaxpr"]
        if equation.params["name"] != _INNER or not moving:
            return self.run(body, jets)
        seeds = [variable(jet.value, a) if jet.first else jet for a, jet in enumerate(jets)]
        outputs = self._replace(rank=None).run(body, seeds)
        return [_chain(local, jets, self.order) for local in outputs]

    def simple(self, name: str, value: Any, jets: list[Jet]) -> Jet:
        x = jets[0].value
        if name in ("log", "log1p"):
            # Divide before squaring, so that a tiny argument does not overflow.
            inverse = _reciprocal(x if name == "log" else 1.0 + x)
            relative = _chain(Jet(value, {0: inverse}, {}), jets, self.order)
            square = _chain(Jet(value, {}, {(0, 0): -1.0}), [relative], self.order)
            for pair, term in square.second.items():
                _accumulate(relative.second, pair, term)
            return relative
        if name == "expm1":
            slope = lax.exp(x)
            return _chain(_unary(value, slope, slope), jets, self.order)
        if name == "div" and not jets[1].first:
            return _chain(Jet(value, {0: _reciprocal(jets[1].value)}, {}), jets, self.order)
        return _chain(_PARTIALS[name](value, *(jet.value for jet in jets)), jets, self.order)

    def choice(self, equation: Any, jets: list[Jet]) -> Jet:
        """Select derivatives as the value is selected, so that the other branch cannot leak."""
        name = equation.primitive.name
        (value,) = self.values(equation, jets)
        if name == "select_n":
            which, cases = jets[0].value, jets[1:]
        else:
            cases = jets
            which = (lax.lt if name == "max" else lax.gt)(jets[0].value, jets[1].value)
        return _each(value, cases, lambda *ts: lax.select_n(which, *(filled(t, value) for t in ts)))

    def linear(self, equation: Any, jets: list[Jet]) -> Jet:
        def apply(*tangents: Any) -> Any:
            full = [filled(t, jet.value) for t, jet in zip(tangents, jets, strict=True)]
            return _bind(equation, full)[0]

        return _each(self.values(equation, jets)[0], jets, apply)

    def elementwise(self, equation: Any, jets: list[Jet]) -> Jet:
        """Take the partial derivatives from JAX's rule, and differentiate those once more."""
        moving = [a for a, jet in enumerate(jets) if jet.first]

        def partials(*values: Any) -> list[Any]:
            primal = _of_moving(equation, values, moving)
            points = [values[a] for a in moving]
            (value,), tangent = jax.linearize(primal, *points)
            units = np.eye(len(moving))
            return [value] + [tangent(*map(filled, unit, points))[0] for unit in units]

        seeds = [
            variable(jet.value, a) if a in moving and self.order > 1 else constant(jet.value)
            for a, jet in enumerate(jets)
        ]
        traced = jax.make_jaxpr(partials)(*(jet.value for jet in jets))
        value, *slopes = self._replace(order=1).run(traced, seeds)
        first = {a: slope.value for a, slope in zip(moving, slopes, strict=True)}
        second = {
            (a, b): term
            for a, slope in zip(moving, slopes, strict=True)
            for b, term in slope.first.items()
            if a <= b
        }
        return _chain(Jet(value.value, first, second), jets, self.order)

    def general(self, equation: Any, jets: list[Jet]) -> list[Jet]:
        """Any other operation, by nested `jax.jvp`: always right, and slow."""
        moving = [a for a, jet in enumerate(jets) if jet.first]
        values = [jet.value for jet in jets]
        primal = _of_moving(equation, values, moving)
        points = [jnp.asarray(values[a]) for a in moving]

        def along(key: Any) -> list[Any]:
            tables = [jets[a].second if isinstance(key, tuple) else jets[a].first for a in moving]
            return [filled(t.get(key, 0.0), x) for t, x in zip(tables, points, strict=True)]

        def slope(at: list[Any], tangents: list[Any]) -> Any:
            return [t for t in jax.jvp(primal, at, tangents)[1] if _is_real(t)]

        indices = sorted({i for jet in jets for i in jet.first})
        outputs = [constant(value) for value in _bind(equation, values)]
        real = [jet for jet in outputs if _is_real(jet.value)]
        for i in indices:
            for jet, term in zip(real, slope(points, along(i)), strict=True):
                jet.first[i] = term
            for j in (j for j in indices if j >= i and self.order > 1):
                terms = jax.jvp(slope, (points, along(i)), (along(j), along((i, j))))[1]
                for jet, term in zip(real, terms, strict=True):
                    jet.second[i, j] = term
        return outputs


def _of_moving(equation: Any, values: Sequence[Any], moving: list[int]) -> Callable[..., Any]:
    """The equation as a function of the arguments at the positions `moving`."""

    def function(*points: Any) -> list[Any]:
        given = dict(zip(moving, points, strict=True))
        return _bind(equation, [given.get(a, value) for a, value in enumerate(values)])

    return function


def _each(value: Any, jets: Sequence[Jet], apply: Callable[..., Any]) -> Jet:
    """Apply a linear map to every derivative."""

    def mapped(tables: list[dict[Any, Any]]) -> dict[Any, Any]:
        keys = sorted({key for table in tables for key in table})
        return {key: apply(*(table.get(key, 0.0) for table in tables)) for key in keys}

    return Jet(value, mapped([j.first for j in jets]), mapped([j.second for j in jets]))
