"""Two hints to XLA's CPU compiler. Neither changes a result.

They need the compiler options of `compiling.jitted`, so they act only in code that it traces.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

P = ParamSpec("P")
T = TypeVar("T")
HINTING = ContextVar("hinting", default=False)


@contextmanager
def hints(on: bool) -> Iterator[None]:
    token = HINTING.set(on)
    try:
        yield
    finally:
        HINTING.reset(token)


def stored(values: Any) -> Any:
    """Keep these arrays in memory, where XLA would recompute them in every loop that uses them."""
    return jax.tree.map(lax.optimization_barrier, values) if HINTING.get() else values


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, with its many small operations compiled together.

    XLA's runtime otherwise dispatches each by itself, which costs more than the arithmetic.
    Releases after JAX 0.10 find such regions unaided.
    """
    if not HINTING.get() or jax.__version_info__ >= (0, 11):
        return function(*args)
    with hints(False):
        traced, shape = jax.make_jaxpr(jax.jit(function), return_shape=True)(*args)
    (call,) = traced.jaxpr.eqns
    known = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    known.update(zip(traced.jaxpr.invars, jax.tree.leaves(args), strict=True))
    # The call is bound by hand so that the mark falls on it alone, and not on all that it holds.
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = call.primitive.bind(*(known[v] for v in call.invars), **call.params)
    known.update(zip(call.outvars, results, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shape), [known[v] for v in traced.jaxpr.outvars])


def traced_once(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Let programs share one trace of a function, unless it is being laid out with hints."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted = jax.jit(function, static_argnames=static)

        @wraps(function)
        def call(*args: P.args, **keywords: P.kwargs) -> T:
            return (function if HINTING.get() else jitted)(*args, **keywords)

        return call

    return decorate
