"""Users' own functions. What one reads may have changed since it was last called, so each is traced
anew, and its programs are kept by what was traced.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxbiv.runtime.programs import program
from jaxbiv.runtime.settings import require_float64, under_standard_settings
from jaxbiv.runtime.tracing import is_traced, open_jaxpr

# Their rules are Python functions, and play no part once a function has been traced.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr")


def _words(value: Any) -> Iterator[str]:
    """All that a jaxpr, or a parameter of one of its operations, consists of."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from _words(list(getattr(value, "consts", ())))
        yield from _operations(open_jaxpr(value))
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _words(item)
    elif isinstance(value, Mapping):
        yield from _words(sorted(value.items()))
    elif isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        yield from _words(jax.random.key_data(value))
    elif hasattr(value, "__array__"):
        array = np.asarray(jax.device_get(value))
        yield f"{array.dtype}{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        yield repr(value)


def _operations(jaxpr: core.Jaxpr) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def variables(own: Any) -> Iterator[str]:
        for var in own:
            yield str(var.aval)
            if isinstance(var, core.Literal):
                yield from _words(np.asarray(var.val))
            else:
                yield str(numbers.setdefault(var, len(numbers)))

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        yield from variables([*eqn.invars, *eqn.outvars])
        has_rules = eqn.primitive.name in _WITH_RULES
        yield from _words(eqn.params.get("call_jaxpr", eqn.params) if has_rules else eqn.params)
    yield from variables(jaxpr.outvars)


@dataclass(frozen=True)
class Trace:
    """Two are equal if they do the same operations with the same constants."""

    digest: str
    jaxpr: core.ClosedJaxpr = field(compare=False)
    #: The layout of the result.
    structure: Any = field(compare=False)

    @classmethod
    @under_standard_settings
    def of(cls, function: Callable[..., Any], *args: Any) -> "Trace":
        require_float64()
        # JAX keeps a trace for each function object, so it is given a new one.
        jaxpr, shapes = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*args)
        # The values of a caller's own `jit` or `grad` are not known, and nothing is kept for them.
        words = [] if is_traced(jaxpr.consts) else _words(jaxpr)
        digest = hashlib.sha256("\n".join(words).encode()).hexdigest()[:32]
        return cls(digest, jaxpr, jax.tree.structure(shapes))

    def __call__(self, *args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        run = _evaluated if is_traced(self.jaxpr.consts) else _run
        return jax.tree.unflatten(self.structure, run(self, leaves))


def _evaluated(trace: Trace, leaves: list[Any]) -> list[Any]:
    return core.jaxpr_as_fun(trace.jaxpr)(*leaves)


_run = program("a function of your own", 1, small="exact", large="exact", steady=True)(_evaluated)


class Fresh:
    """A function that is traced once for each layout of its arguments, while this object lives."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._traces: dict[Hashable, Trace] = {}

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        layout = (structure, *((np.shape(a), getattr(a, "dtype", type(a))) for a in leaves))
        if layout not in self._traces:
            self._traces[layout] = Trace.of(self.function, *args)
        return self._traces[layout](*args)
