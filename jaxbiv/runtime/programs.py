"""Pure JAX functions that the host calls, each run by the interpreter or by XLA."""

import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.progress import waiting
from jaxbiv.runtime.cache import on_disk
from jaxbiv.runtime.choice import at_top_level, interprets
from jaxbiv.runtime.compiling import goal_for, jitted
from jaxbiv.runtime.devices import as_results
from jaxbiv.runtime.forks import lacks_xla
from jaxbiv.runtime.indexing import Unsupported
from jaxbiv.runtime.interpreter import Program, flushed
from jaxbiv.runtime.plan import TILE, Plan
from jaxbiv.runtime.primitives import dtype_of
from jaxbiv.runtime.recent import Recent
from jaxbiv.runtime.settings import (
    as_the_caller,
    require_float64,
    standard_settings,
    under_standard_settings,
)
from jaxbiv.runtime.threads import interruptibly, is_main_thread, stop_if_abandoned
from jaxbiv.runtime.threefry import packed, unpacked

T = TypeVar("T")
#: Each empties something that has been kept from a family's code.
_FORGETTERS: list[Callable[[], None]] = []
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


def _on_device(value: np.ndarray, is_key: bool) -> jax.Array | np.ndarray:
    if is_key:
        return jax.random.wrap_key_data(jax.device_put(unpacked(value)), impl="threefry2x32")
    # A result may be an argument itself, whose memory JAX would share with the caller.
    return as_results(np.array(value))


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
        #: What its work is counted against, which must not keep it alive.
        self.account = object()

    def __call__(self, leaves: list[Any]) -> Any:
        results = self.program(*map(_on_host, leaves, self.dtypes))
        return jax.tree.unflatten(self.structure, map(_on_device, results, self.are_keys))


def _translated(function: Callable[..., Any], statics: int, args: Any) -> _Interpreted | None:
    """None if it needs XLA. The trace is not kept, nor are its objects scanned as garbage."""
    if collecting := gc.isenabled():
        gc.disable()
    try:
        return _Interpreted(jitted(function, statics, None).trace(*args))
    except Unsupported:
        return None
    finally:
        if collecting:
            gc.enable()


@dataclass(eq=False)
class _Translation:
    """A program for one signature. Threads that need it wait for the first to prepare it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    is_ready: bool = False
    interpreted: _Interpreted | None = None


@dataclass(eq=False)
class _Compilation:
    """Each signature has a `jit` of its own, since JAX keeps compiled code while that lives."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    is_ready: bool = False
    function: Callable[..., Any] | None = None


_translations = Recent[_Translation](128)
# A solver takes about 30 MB and 400 memory maps, and Linux allows a process 65,530 maps.
_compilations = Recent[_Compilation](48)
_under_transforms = Recent[Callable[..., Any]](64)
_STORES = (_translations, _compilations, _under_transforms)
# JAX's own traces are dropped whenever so many programs have been.
_DROPPED_AT_ONCE = 32


def _drop_inner_traces() -> None:
    """JAX keeps a trace of every `jit` inside a program, such as `jnp.where`, for every shape.

    `jax.clear_caches` would drop those too, but with them all that the user has compiled.
    """
    if sum(store.dropped for store in _STORES) >= _DROPPED_AT_ONCE:
        from jax._src.interpreters.partial_eval import trace_to_jaxpr

        for store in _STORES:
            store.dropped = 0
        trace_to_jaxpr.cache_clear()
        gc.collect()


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
        def signature_of(args: tuple[Any, ...]) -> tuple[Hashable, list[Any]]:
            leaves, structure = jax.tree.flatten(args[statics:])
            return (function, args[:statics], structure, *map(_kind, leaves)), leaves

        def interpreted(signature: Hashable, args: tuple[Any, ...]) -> _Interpreted | None:
            own = _translations.get(signature, _Translation)
            with own.lock:
                if not own.is_ready:
                    with waiting(f"Preparing {purpose}"):
                        own.interpreted = _translated(function, statics, args)
                    own.is_ready = True
            return own.interpreted

        def by_xla(signature: Hashable, args: tuple[Any, ...], size: int) -> T:
            require_xla()
            goal = goal_for(size, small, large)
            own = _compilations.get((signature, goal), _Compilation)

            def started() -> T:
                own.function = own.function or jitted(function, statics, goal)
                return own.function(*args)

            def finished() -> T:
                return jax.block_until_ready(started())

            with own.lock:
                if not own.is_ready:
                    result = compiling(purpose, finished)
                    own.is_ready = True
                    return result
            # XLA may run a call on the thread that makes it, which then cannot take Ctrl-C.
            is_long = size > TILE and is_main_thread()
            return interruptibly(as_the_caller(finished)) if is_long else started()

        def run(*args: Any) -> T:
            stop_if_abandoned()
            signature, leaves = signature_of(args)
            size = max(map(np.size, leaves), default=0)
            plans = [arg.interpreted for arg in args[:statics] if isinstance(arg, Plan)]
            might = plans[0] if plans else interprets(size)
            found = interpreted(signature, args) if might else None
            if found and (plans or interprets(found.work, None if steady else found.account)):
                return found(leaves)
            return by_xla(signature, args, size)

        @wraps(function)
        def call(*args: Any) -> T:
            require_float64()
            _drop_inner_traces()
            with standard_settings(), _naming_missing_derivatives():
                if at_top_level():
                    return run(*args)
                plain = partial(jitted, function, statics, None)
                return _under_transforms.get(signature_of(args)[0], plain)(*args)

        return call

    return decorate


def require_xla() -> None:
    if lacks_xla():
        raise InputError(
            "This needs compiled code, which JAX cannot run in a process that was forked after JAX "
            "had started. Start the workers afresh, as with "
            "multiprocessing.get_context('spawn').Pool()."
        )


def compiling(purpose: str, call: Callable[[], T]) -> T:
    """Make a call in which XLA compiles. Its code is kept on disk, and Ctrl-C ends the wait."""

    def kept() -> T:
        with on_disk():
            return call()

    require_xla()
    with waiting(f"Compiling {purpose}"):
        return interruptibly(as_the_caller(kept))


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """A cache of results that depend on a family's code."""
    cached = lru_cache(maxsize=256)(function)
    _FORGETTERS.append(cached.cache_clear)
    return cached


def forget() -> None:
    """Trace every program anew when it is next called."""
    for store in _STORES:
        store.clear()
    for forgetter in _FORGETTERS:
        forgetter()
    jax.clear_caches()


@under_standard_settings
def run_once(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` for a function that may not be the same next time, such as a user's own.

    It is traced afresh. If it cannot be traced or interpreted, JAX runs it step by step.
    """
    require_float64()
    if interprets(0):
        try:
            found = _translated(function, 0, args)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            found = None
        if found and interprets(found.work):
            return found(jax.tree.leaves(args))
    require_xla()
    return function(*args)
