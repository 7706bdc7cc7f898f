"""Pure JAX functions that the host calls, each run by the interpreter or by XLA."""

import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.progress import waiting
from jaxbiv.runtime import cache as disk
from jaxbiv.runtime.choice import at_top_level, interprets
from jaxbiv.runtime.compiling import goal_for, jitted
from jaxbiv.runtime.interpreter import Program, flushed
from jaxbiv.runtime.plan import Plan
from jaxbiv.runtime.primitives import Unsupported, dtype_of
from jaxbiv.runtime.threefry import packed, unpacked
from jaxbiv.runtime.tracing import setting

T = TypeVar("T")
#: Each empties something that has been kept from a family's code.
_FORGETTERS: list[Callable[[], None]] = []
_SETUP = threading.Lock()
# Compiling anything at all costs as much as compiling this many more operations.
_EMPTY = 40
_OWN_RULE = "Write it with other operations, or give it a jax.custom_jvp."
#: By the words of JAX's error: the operation, and the cure.
_NO_DERIVATIVE = {
    "custom_vjp": ("a custom_vjp function", "Use jax.custom_jvp in its place."),
    "custom_lin": ("a custom_vjp function", "Use jax.custom_jvp in its place."),
    "igamma": ("gammainc or gammaincc with a free shape", _OWN_RULE),
    "Betainc gradient": ("betainc with a free shape", _OWN_RULE),
    "callbacks do not support JVP": ("a callback", _OWN_RULE),
    "Differentiation rule for": ("an operation", _OWN_RULE),
}


def _on_host(value: Any, dtype: np.dtype) -> np.ndarray:
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        return packed(jax.device_get(jax.random.key_data(value)))
    value = jax.device_get(value) if isinstance(value, jax.Array) else value
    return flushed(np.asarray(value, dtype))


def _on_device(value: np.ndarray, is_key: bool) -> jax.Array:
    if is_key:
        return jax.random.wrap_key_data(jax.device_put(unpacked(value)), impl="threefry2x32")
    # A result may be an argument itself, whose memory JAX would share with the caller.
    return jax.device_put(np.array(value))


class _Interpreted:
    """A traced function, from the leaves of its arguments to its result in JAX arrays."""

    def __init__(self, traced: Any) -> None:
        jaxpr = traced.jaxpr.jaxpr
        self.are_keys = [not isinstance(var.aval.dtype, np.dtype) for var in jaxpr.outvars]
        self.dtypes = [dtype_of(var) for var in jaxpr.invars]
        self.structure = jax.tree.structure(traced.out_info)
        self.program = Program(traced.jaxpr)
        #: For each operation, as `interprets` takes it.
        self.work = self.program.work / (self.program.size + _EMPTY)

    def __call__(self, leaves: list[Any]) -> Any:
        results = self.program(*map(_on_host, leaves, self.dtypes))
        return jax.tree.unflatten(self.structure, map(_on_device, results, self.are_keys))


def _translated(function: Callable[..., Any], statics: int, args: Any) -> _Interpreted | None:
    """None if it needs XLA. The trace is not kept, nor are its objects scanned as garbage."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return _Interpreted(jitted(function, statics, None).trace(*args))
    except Unsupported:
        return None
    finally:
        if collecting:
            gc.enable()


@dataclass(eq=False)
class _Version:
    """A program for one signature. Threads that need it wait for the first to prepare it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    is_translated: bool = False
    interpreted: _Interpreted | None = None
    is_compiled: bool = False


def _kind(leaf: Any) -> tuple[object, ...]:
    return np.shape(leaf), getattr(leaf, "dtype", type(leaf))


@contextmanager
def _naming_missing_derivatives() -> Iterator[None]:
    """Restate JAX's errors about an operation that a user's family cannot be fitted with."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        for words, (operation, cure) in _NO_DERIVATIVE.items():
            if words in str(error) and not isinstance(error, InputError):
                raise InputError(
                    f"A family uses {operation}, which JAX cannot differentiate twice in forward "
                    f"mode. {cure} JAX said: {error}"
                ) from error
        if isinstance(error, jax.errors.JAXTypeError) or "Pred must be a scalar" in str(error):
            raise InputError(
                "A family must be written with elementwise jax.numpy: jnp.log for np.log, and "
                f"jnp.where for if or lax.cond. JAX said: {error}"
            ) from error
        raise


def program(
    purpose: str,
    statics: int = 0,
    small: str = "latency",
    large: str = "throughput",
    *,
    steady: bool = False,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit`, with the first `statics` arguments static, but small work is interpreted.

    A static `Plan` has made that choice already, for a whole batch of calls. Under a caller's own
    transform this is a plain `jit`.

    Args:
        purpose: What a long wait is said to be for.
        small, large: The compiler's goal for small arguments, and for large ones.
        steady: Whether to choose by each call alone, so that a call always gives the same bits.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        versions: dict[Hashable, _Version] = {}
        for_goal = cache(partial(jitted, function, statics))
        _FORGETTERS.extend([versions.clear, for_goal.cache_clear])

        def interpreted(version: _Version, args: tuple[Any, ...]) -> _Interpreted | None:
            with version.lock:
                if not version.is_translated:
                    with waiting(f"Preparing {purpose}"):
                        version.interpreted = _translated(function, statics, args)
                    version.is_translated = True
            return version.interpreted

        def by_xla(version: _Version, args: tuple[Any, ...], goal: str | None) -> T:
            if version.is_compiled:
                return for_goal(goal)(*args)
            disk.before_compiling()
            with _SETUP:
                compiled = for_goal(goal)
            with version.lock, waiting(f"Compiling {purpose}"):
                result = compiled(*args)
            version.is_compiled = True
            disk.after_compiling()
            return result

        def run(*args: Any) -> T:
            leaves, structure = jax.tree.flatten(args[statics:])
            signature = (args[:statics], structure, setting("jax_enable_x64"), *map(_kind, leaves))
            version = versions.get(signature) or versions.setdefault(signature, _Version())
            size = max(map(np.size, leaves), default=0)
            plans = [arg.interpreted for arg in args[:statics] if isinstance(arg, Plan)]
            might = plans[0] if plans else interprets(size)
            found = interpreted(version, args) if might else None
            if found and (plans or interprets(found.work, None if steady else version)):
                return found(leaves)
            return by_xla(version, args, goal_for(size, small, large))

        @wraps(function)
        def call(*args: Any) -> T:
            with _naming_missing_derivatives():
                return run(*args) if at_top_level() else for_goal(None)(*args)

        return call

    return decorate


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """A cache of results that depend on a family's code."""
    cached = lru_cache(maxsize=256)(function)
    _FORGETTERS.append(cached.cache_clear)
    return cached


def forget() -> None:
    """Trace every program anew when it is next called."""
    for forgetter in _FORGETTERS:
        forgetter()
    jax.clear_caches()


def run_once(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` for a function that may not be the same next time, such as a user's own.

    It is traced afresh. If it cannot be traced or interpreted, JAX runs it step by step.
    """
    if interprets(0):
        try:
            found = _translated(function, 0, args)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            found = None
        if found and interprets(found.work):
            return found(jax.tree.leaves(args))
    return function(*args)
