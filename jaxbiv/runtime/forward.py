"""Sparse second-order forward differentiation of elementwise JAX functions.

`propagate` traces a function once and pushes jets through its operations. The result is a flat
graph of elementwise arithmetic, with one output per distinct derivative, which XLA fuses into a
single loop. `jax.hessian` gives the same numbers, but carries dense tangents through every step.

Unless `native` is set, the graph is also shaped for a CPU: logs and exponentials are vectorised,
and long computations are stored once, where XLA would repeat them in every loop that uses them.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, lru_cache, wraps
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp
from jax.extend import core

from jaxbiv.errors import InputError
from jaxbiv.parameters import Real
from jaxbiv.runtime import vectorised
from jaxbiv.runtime.jets import Jet, accumulate, chain, constant, filled, mapped, times, variable
from jaxbiv.runtime.kernels import HINTING, stored
from jaxbiv.runtime.tracing import open_jaxpr

Tree = TypeVar("Tree")

_INNER = "inner_coordinates"
# A call with this many operations is traced once and stored once.
_LONG = 30


def inner(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Mark an elementwise function to be differentiated in its own arguments, then chained.

    That saves work where a few arguments each depend on several variables.
    """

    @wraps(function, assigned=("__doc__",))
    def marked(*args: Real) -> Tree:
        return function(*args)

    marked.__name__ = marked.__qualname__ = _INNER
    return jax.jit(marked)


def propagate(
    function: Callable[..., object], jets: Sequence[Jet], *, order: int = 2, native: bool = True
) -> list[Jet]:
    """The jets of the leaves of `function(*values)`."""
    traced = jax.make_jaxpr(function)(*(jet.value for jet in jets))
    return _Interpreter(order, native, {}).run(traced, jets)


def with_fast_math(function: Callable[..., Tree], *args: object, native: bool) -> Tree:
    """`function(*args)`, shaped for a CPU unless `native`."""
    if native:
        return function(*args)
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shape), _values(traced, *jax.tree.leaves(args)))


def _values(traced: core.ClosedJaxpr, *args: Real) -> list[Real]:
    return [jet.value for jet in _Interpreter(0, False, {}).run(traced, [*map(constant, args)])]


@lru_cache(maxsize=256)
def _rewritten(traced: core.ClosedJaxpr, hinting: bool) -> Callable[..., list[Real]]:
    """A call shaped for a CPU. Its trace depends on `hinting`, which is thus part of the key."""
    return jax.jit(lambda *args: _values(traced, *args))


def _reciprocal(x: Real) -> Real:
    return lax.div(np.float64(1.0), x)


def _quotient(value: Real, _: Real, denominator: Real) -> Jet:
    inverse = _reciprocal(denominator)
    slope = -times(value, inverse)
    second = {(0, 1): -times(inverse, inverse), (1, 1): times(-2.0, times(slope, inverse))}
    return Jet(value, {0: inverse, 1: slope}, second)


# Local derivatives of the commonest primitives, from (result, *arguments). JAX's own rules
# serve for all others, but take longer to trace.
_PARTIALS: dict[str, Callable[..., Jet]] = {
    "add": lambda v, a, b: Jet(v, {0: 1.0, 1: 1.0}, {}),
    "add_any": lambda v, a, b: Jet(v, {0: 1.0, 1: 1.0}, {}),
    "sub": lambda v, a, b: Jet(v, {0: 1.0, 1: -1.0}, {}),
    "neg": lambda v, a: Jet(v, {0: -1.0}, {}),
    "mul": lambda v, a, b: Jet(v, {0: b, 1: a}, {(0, 1): 1.0}),
    "div": _quotient,
    "exp": lambda v, a: Jet(v, {0: v}, {(0, 0): v}),
    "abs": lambda v, a: Jet(v, {0: jnp.where(a < 0, -1.0, 1.0)}, {}),
}
_VECTORISED = {
    name: jax.jit(getattr(vectorised, name)) for name in ("log", "log1p", "exp", "expm1")
}
_NOT_VECTORISED = (np.float16, np.float32, np.complex64, np.complex128)
_LINEAR = {"broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "reduce_sum", "stack"}
_ELEMENTWISE = {"custom_jvp_call", "integer_pow", "pow", "sqrt", "square", "erf", "logistic"}


def _is_float(value: Real) -> bool:
    """Whether an array, or the abstract value of one, holds real or complex floats."""
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _other_floats(equation: core.JaxprEqn) -> set[str]:
    """The types besides float64 that the equation takes or gives derivatives in."""
    avals: list[Real] = [var.aval for var in (*equation.invars, *equation.outvars)]
    return {aval.dtype.name for aval in avals if _is_float(aval)} - {"float64"}


def _bind(equation: core.JaxprEqn, values: Sequence[Real]) -> list[Real]:
    result = equation.primitive.bind(*values, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def _of_moving(
    equation: core.JaxprEqn, values: Sequence[Real], moving: list[int]
) -> Callable[..., list[Real]]:
    """The equation as a function of the arguments at the positions `moving`."""

    def function(*points: Real) -> list[Real]:
        given = dict(zip(moving, points, strict=True))
        return _bind(equation, [given.get(a, value) for a, value in enumerate(values)])

    return function


def _needed(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """The equations that some output depends on."""
    live = {v for v in jaxpr.outvars if not isinstance(v, core.Literal)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if any(v in live for v in equation.outvars):
            kept.append(equation)
            live.update(v for v in equation.invars if not isinstance(v, core.Literal))
    return kept[::-1]


def _identity(value: Real) -> Hashable:
    """Equal constants count as one argument, and any other value only as itself."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value.dtype, value.tobytes()
    return id(value)


class _Known(NamedTuple):
    results: list[Real]
    #: Kept so that their ids are not reused.
    arguments: list[Real]


class _Interpreter(NamedTuple):
    order: int
    native: bool
    #: Values already worked out, by operation and arguments.
    seen: dict[Hashable, _Known]
    #: The arguments' rank. Arrays with more axes than this are not taken to be elementwise.
    rank: int | None = None

    def run(self, traced: core.ClosedJaxpr, jets: Sequence[Jet]) -> list[Jet]:
        if self.rank is None:
            rank = max((np.ndim(jet.value) for jet in jets), default=0)
            return self._replace(rank=rank).run(traced, jets)
        jaxpr = open_jaxpr(traced)
        known = dict(zip(jaxpr.constvars, map(constant, traced.consts), strict=True))
        known.update(zip(jaxpr.invars, jets, strict=True))

        def read(atom: core.Var | core.Literal) -> Jet:
            if isinstance(atom, core.Literal):
                return constant(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
            return known[atom]

        for equation in _needed(jaxpr):
            results = self.step(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def step(self, equation: core.JaxprEqn, jets: list[Jet]) -> list[Jet]:
        name = equation.primitive.name
        moving = any(jet.first for jet in jets)
        if name == "jit" and (moving or len(open_jaxpr(equation.params["jaxpr"]).eqns) < _LONG):
            return self.call(equation, jets)
        if name == "stop_gradient":
            return [constant(jets[0].value)]
        if name == "log" and jets[0].log is not None:
            return [jets[0].log]
        if not moving or not any(_is_float(v.aval) for v in equation.outvars):
            return [constant(value) for value in self.values(equation, jets)]
        if coarse := _other_floats(equation) - {"complex128"}:
            raise InputError(
                f"A family takes a parameter through {coarse.pop()}, in the operation {name}. "
                "That is too coarse to find a maximum: keep every step in float64."
            )
        if _other_floats(equation):
            return self.general(equation, jets)
        if name == "convert_element_type":
            return [jets[0]._replace(value=self.values(equation, jets)[0])]
        if name in _PARTIALS or name in _VECTORISED:
            return [self.simple(name, self.values(equation, jets)[0], jets)]
        if name in ("select_n", "max", "min"):
            return [self.choice(equation, jets)]
        if name in _LINEAR:
            return [self.linear(equation, jets)]
        flat = all(np.ndim(jet.value) <= (self.rank or 0) for jet in jets)
        if name in _ELEMENTWISE and flat and len(equation.outvars) == 1:
            return [self.elementwise(equation, jets)]
        return self.general(equation, jets)

    def values(self, equation: core.JaxprEqn, jets: Sequence[Jet]) -> list[Real]:
        name, values = equation.primitive.name, [jet.value for jet in jets]
        if name == "custom_jvp_call":
            return [
                jet.value
                for jet in self.run(equation.params["call_jaxpr"], [*map(constant, values)])
            ]
        return self.once(name, equation.params, values, lambda *given: _bind(equation, given))

    def once(
        self,
        name: str,
        params: Mapping[str, Hashable],
        values: list[Real],
        plain: Callable[..., list[Real]],
    ) -> list[Real]:
        settings = [(option, value) for option, value in params.items() if value is not None]
        key = (name, *map(_identity, values), *settings)
        if key not in self.seen:
            # What has one value per replicate costs little to run, and more to compile.
            rows = any(np.shape(v)[-1:] > (1,) for v in values)
            plainly = self.native or any(np.result_type(v) in _NOT_VECTORISED for v in values)
            if plainly or not rows or name not in ("jit", *_VECTORISED):
                results = plain(*values)
            elif name == "jit":
                results = stored(_rewritten(params["jaxpr"], HINTING.get())(*values))
            else:
                results = stored([_VECTORISED[name](values[0])])
            self.seen[key] = _Known(results, values)
        return self.seen[key].results

    def call(self, equation: core.JaxprEqn, jets: list[Jet]) -> list[Jet]:
        body = equation.params["jaxpr"]
        if equation.params["name"] != _INNER:
            return self.run(body, jets)
        seeds = [variable(jet.value, a) if jet.first else jet for a, jet in enumerate(jets)]
        outputs = self._replace(rank=None).run(body, seeds)
        return [chain(local, jets, self.order) for local in outputs]

    def simple(self, name: str, value: Real, jets: list[Jet]) -> Jet:
        if name in ("log", "log1p"):
            # Divide before squaring, so that a tiny argument does not overflow.
            inverse = _reciprocal(jets[0].value if name == "log" else 1.0 + jets[0].value)
            relative = chain(Jet(value, {0: inverse}, {}), jets, self.order)
            square = chain(Jet(value, {}, {(0, 0): -1.0}), [relative], self.order)
            for pair, term in square.second.items():
                accumulate(relative.second, pair, term)
            return relative
        if name == "expm1":
            slope = self.once("exp", {}, [jets[0].value], lambda x: [lax.exp(x)])[0]
            return chain(Jet(value, {0: slope}, {(0, 0): slope}), jets, self.order)
        result = chain(_PARTIALS[name](value, *(jet.value for jet in jets)), jets, self.order)
        return result._replace(log=jets[0]) if name == "exp" else result

    def choice(self, equation: core.JaxprEqn, jets: list[Jet]) -> Jet:
        """Select derivatives as the value is selected, so that the other branch cannot leak."""
        name = equation.primitive.name
        (value,) = self.values(equation, jets)
        if name == "select_n":
            which, cases = jets[0].value, jets[1:]
        elif name == "max":
            which, cases = lax.lt(jets[0].value, jets[1].value), jets
        else:
            which, cases = lax.gt(jets[0].value, jets[1].value), jets

        # Most derivatives are zero in some case, and one array of zeros serves them all.
        number = cache(lambda term: filled(term, value))
        tied = cache(lambda: lax.eq(jets[0].value, jets[1].value))

        def select(*terms: Real) -> Real:
            full = (number(t) if isinstance(t, float) else filled(t, value) for t in terms)
            if name == "select_n":
                return lax.select_n(which, *full)
            # At a tie each argument has half the slope, as in JAX.
            first, second = full
            return lax.select_n(tied(), lax.select_n(which, first, second), 0.5 * (first + second))

        result = mapped(value, cases, select)
        # A parameter that may be held keeps its log, which is finite where the parameter is not.
        is_parameter = np.shape(value)[-1:] == (1,) and name == "select_n"
        if not (is_parameter and all(case.log or not case.first for case in cases)):
            return result
        logs = [case.log or constant(lax.log(case.value)) for case in cases]
        return result._replace(log=mapped(select(*(log.value for log in logs)), logs, select))

    def linear(self, equation: core.JaxprEqn, jets: list[Jet]) -> Jet:
        def apply(*tangents: Real) -> Real:
            if isinstance(tangents[0], float) and equation.primitive.name == "broadcast_in_dim":
                return tangents[0]
            full = [filled(t, jet.value) for t, jet in zip(tangents, jets, strict=True)]
            return _bind(equation, full)[0]

        return mapped(self.values(equation, jets)[0], jets, apply)

    def elementwise(self, equation: core.JaxprEqn, jets: list[Jet]) -> Jet:
        """Take the partial derivatives from JAX's rule, and differentiate those once more."""
        moving = [a for a, jet in enumerate(jets) if jet.first]

        def partials(*values: Real) -> list[Real]:
            points = [values[a] for a in moving]
            (value,), tangent = jax.linearize(_of_moving(equation, values, moving), *points)
            return [value] + [
                tangent(*map(filled, unit, points))[0] for unit in np.eye(len(moving))
            ]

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
        return chain(Jet(value.value, first, second), jets, self.order)

    def general(self, equation: core.JaxprEqn, jets: list[Jet]) -> list[Jet]:
        """Any other operation, by nested `jax.jvp`: always right, and slow."""
        moving = [a for a, jet in enumerate(jets) if jet.first]
        values = [jet.value for jet in jets]
        primal = _of_moving(equation, values, moving)
        points = [jnp.asarray(values[a]) for a in moving]

        def along(i: int) -> list[Real]:
            terms = [jets[a].first.get(i, 0.0) for a in moving]
            return list(map(filled, terms, points))

        def along_both(i: int, j: int) -> list[Real]:
            terms = [jets[a].second.get((i, j), 0.0) for a in moving]
            return list(map(filled, terms, points))

        def slope(at: list[Real], tangents: list[Real]) -> list[Real]:
            _, slopes = jax.jvp(primal, at, tangents)
            return [term for term in slopes if _is_float(term)]

        indices = sorted({i for jet in jets for i in jet.first})
        outputs = [constant(value) for value in _bind(equation, values)]
        real = [jet for jet in outputs if _is_float(jet.value)]
        for i in indices:
            for jet, term in zip(real, slope(points, along(i)), strict=True):
                jet.first[i] = term
            if self.order < 2:
                continue
            for j in indices[indices.index(i) :]:
                _, terms = jax.jvp(slope, (points, along(i)), (along(j), along_both(i, j)))
                for jet, term in zip(real, terms, strict=True):
                    jet.second[i, j] = term
        return outputs
