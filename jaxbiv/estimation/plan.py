"""How work is laid out on the hardware, and how it is compiled."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxbiv.data.checks import is_traced
from jaxbiv.errors import InputError, check_names
from jaxbiv.special.kernels import hints

T = TypeVar("T")
_PINNED: ContextVar[tuple[Any, tuple[int, ...]]] = ContextVar("pinned", default=(None, ()))
_SETUP = threading.Lock()
with jax.ensure_compile_time_eval():
    _TOP_LEVEL = get_opaque_trace_state()
#: Rows beyond this many are summed tile by tile, so that temporaries stay in cache.
TILE = 4096
# Pairs in flight on a CPU: in the solver's lanes, and in one compiled call.
_LANE_PAIRS = 3400
_CALL_PAIRS = 56_000
# On an accelerator: a generous bound on the bytes per pair in flight, and the memory assumed
# where the device does not report its own.
_BYTES_PER_PAIR = 4096
_DEFAULT_MEMORY = 2**30

# XLA's options on a CPU. The passes that are left out would undo or break
# `special.kernels`, or split loops over threads that are busy with other replicates.
_ALWAYS = {
    "xla_disable_hlo_passes": "cse_barrier_expander,dot-library-rewriter,cpu-parallel-task-assigner",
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
# A call with fewer numbers than this in its largest argument is compiled for latency.
_SMALL_CALL = 20_000


@dataclass(frozen=True)
class Plan:
    """On a CPU: narrow lanes, a thread per core and vectorised logs. On an accelerator: one wide
    batch per device and native logs.
    """

    accelerator: bool

    @classmethod
    def choose(cls) -> "Plan":
        """By platform, unless JAXBIV_PLAN is "cpu" or "accelerator"."""
        require_float64()
        name = os.environ.get("JAXBIV_PLAN") or None
        check_names("JAXBIV_PLAN", [name] if name else [], ["cpu", "accelerator"])
        return cls(name == "accelerator" if name else jax.default_backend() != "cpu")

    def workers(self) -> int:
        if _PINNED.get()[0] is not None:
            return 1
        devices = jax.local_device_count()
        if self.accelerator:
            return devices
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        asked = os.environ.get("JAXBIV_THREADS", "")
        if asked and not (asked.isdigit() and int(asked)):
            raise InputError(f"JAXBIV_THREADS must be a positive whole number, not {asked!r}.")
        return int(asked) if asked else max(cores or 1, devices)

    def chunk(self, n: int, replicates: int) -> int:
        """How many replicates one compiled call takes."""
        if not self.accelerator:
            return min(power_below(_CALL_PAIRS // n), 512)
        memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _DEFAULT_MEMORY)
        share = -(-replicates // self.workers())
        return min(power_below(memory // 2 // (_BYTES_PER_PAIR * n)), power_below(2 * share - 1))

    def lanes(self, n: int, replicates: int) -> int:
        """How many replicates the solver works on at once."""
        return (
            replicates if self.accelerator else min(power_below(_LANE_PAIRS // n), 32, replicates)
        )


def power_below(number: int) -> int:
    return 1 << (max(int(number), 1).bit_length() - 1)


def padded_size(n: int, batch: bool) -> int:
    """The size that n pairs are padded to, so that nearby sizes share compiled code."""
    if chosen := [size for size in _PINNED.get()[1] if size >= n]:
        return min(chosen)
    if n > TILE:
        step = max(TILE, power_below(n) // 4)
    elif batch:
        step = max(8, power_below(n) // 8)
    else:
        return 512 if n <= 512 else TILE
    return -(-n // step) * step


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxbiv needs float64, and JAX has it switched off. Unset JAX_ENABLE_X64, or call "
            "jax.config.update('jax_enable_x64', True) before making any array."
        )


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


def compiled(statics: int, exact: bool = False) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with the first `statics` arguments static, and XLA's options tuned.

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
            if is_traced(leaves) or get_opaque_trace_state() != _TOP_LEVEL:
                return jitted(None)(*args)
            small = max(map(np.size, leaves)) < _SMALL_CALL
            goal = "exact" if exact else "latency" if small else "throughput"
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


@contextmanager
def pinned(device: Any, sizes: tuple[int, ...]) -> Iterator[None]:
    """Keep all work in this thread and on this device, with samples padded to these sizes."""
    token = _PINNED.set((device, sizes))
    try:
        yield
    finally:
        _PINNED.reset(token)


def in_parallel(work: Callable[[Any, Any], T], tasks: Iterable[Any], workers: int) -> Iterator[T]:
    """`work(task, device)` for each task in order, with a bounded number in flight."""
    devices, own = jax.local_devices(), _PINNED.get()[0]
    if workers == 1 or own is not None:
        yield from (work(task, own or devices[0]) for task in tasks)
        return
    pool = ThreadPoolExecutor(workers)
    pending: list[Future[T]] = []
    try:
        for i, task in enumerate(tasks):
            pending.append(pool.submit(work, task, devices[i % len(devices)]))
            if len(pending) >= 8 * workers:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        pool.shutdown(cancel_futures=True)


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
