"""Compiling with XLA's options tuned, and keeping what was compiled."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxbiv.errors import InputError
from jaxbiv.runtime.kernels import hints

T = TypeVar("T")
_SETUP = threading.Lock()
with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()

# XLA's options on a CPU. The passes that are left out would undo or break
# `runtime.kernels`, or split loops over threads that are busy with other replicates.
_ALWAYS: dict[str, Any] = {
    "xla_disable_hlo_passes": ",".join(
        ["cse_barrier_expander", "dot-library-rewriter", "cpu-parallel-task-assigner"]
    ),
    "xla_cpu_prefer_vector_width": 512,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    # Every operation rounds as written.
    "exact": {},
    # Sums may be reordered, without which a sum over rows is not vectorised. Nothing else changes.
    "throughput": {
        "xla_cpu_enable_fast_math": True,
        **{f"xla_cpu_fast_math_honor_{x}": True for x in ("nans", "infs", "division", "functions")},
    },
    # The older code generator, where JAX still has it, compiles in little over half the time.
    "latency": {"xla_cpu_use_fusion_emitters": False},
}
# A call with fewer numbers than this in its largest argument is small.
_SMALL_CALL = 20_000


@cache
def _compiler_options(goal: str) -> dict[str, Any] | None:
    """The options for a goal, less any that this release of JAX does not know."""
    if jax.default_backend() != "cpu":
        return None
    probe = jax.jit(lambda: ()).lower()
    for options in (_ALWAYS | _OPTIONS[goal], _ALWAYS):
        with suppress(jax.errors.JaxRuntimeError):
            probe.compile(options)
            return options
    return None


def compiled(
    statics: int, small: str = "latency", large: str = "throughput"
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with the first `statics` arguments static, and XLA's options tuned to one
    goal for small arguments and another for large ones.

    Options are only allowed at the top level, so under a caller's own transform they are left out.
    Threads that need the same program wait for the first, and do not each compile it.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        locks: dict[Any, threading.Lock] = {}
        ready: set[Any] = set()

        @cache
        def jitted(goal: str | None) -> Callable[..., T]:
            options = _compiler_options(goal) if goal else None

            @wraps(function)
            def hinted(*args: Any) -> T:
                with hints(options is not None):
                    return function(*args)

            return jax.jit(hinted, static_argnums=range(statics), compiler_options=options)

        @wraps(function)
        def call(*args: Any) -> T:
            leaves, structure = jax.tree.flatten(args[statics:])
            if get_opaque_trace_state() != _TOP_LEVEL:
                return jitted(None)(*args)
            goal = small if max(map(np.size, leaves), default=0) < _SMALL_CALL else large
            signature = (args[:statics], structure, *map(np.shape, leaves))
            if signature in ready:
                return jitted(goal)(*args)
            with _SETUP:
                program, lock = jitted(goal), locks.setdefault(signature, threading.Lock())
            with lock:
                result = program(*args)
            ready.add(signature)
            return result

        return call

    return decorate


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    The default folder is `$JAXBIV_CACHE`, or `jaxbiv` in the user's cache folder. JAX runs what it
    finds there, so it must be the user's own: one that others can write to is refused.
    """
    from jax.experimental.compilation_cache import compilation_cache

    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = Path(folder or os.environ.get("JAXBIV_CACHE") or home / "jaxbiv")
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and (path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022):
        raise InputError(
            f"Others can write to the cache folder {path}. Use one that is yours alone."
        )
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    return path
