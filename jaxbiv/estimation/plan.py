"""How work is laid out on the hardware, and how it is compiled."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbiv.data.checks import is_traced
from jaxbiv.errors import InputError, check_names

T = TypeVar("T")
#: Rows beyond this many are summed tile by tile, so that temporaries stay in cache.
TILE = 4096
# Pairs in flight on a CPU: in the solver's lanes, and in one compiled call.
_LANE_PAIRS = 3400
_CALL_PAIRS = 56_000
# On an accelerator: a generous bound on the bytes per pair in flight, and the memory assumed
# where the device does not report its own.
_BYTES_PER_PAIR = 4096
_DEFAULT_MEMORY = 2**30

# Sets of XLA options that let it vectorise a sum with many outputs, the best first. The first
# exists up to JAX 0.10. The second allows sums to be reordered, and nothing else.
_CPU_OPTIONS: tuple[dict[str, Any], ...] = (
    {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512},
    {
        "xla_cpu_enable_fast_math": True,
        "xla_cpu_prefer_vector_width": 512,
        **{f"xla_cpu_fast_math_honor_{x}": True for x in ("nans", "infs", "division", "functions")},
    },
)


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
def _compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    probe = jax.jit(lambda x: x + 1).lower(np.float64(0))
    for options in _CPU_OPTIONS:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return None


def compiled(statics: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with the first `statics` arguments static, and XLA's options tuned.

    Options are only allowed at the top level, so under a caller's own transform they are left out.
    Threads that need the same program wait for the first, and do not each compile it.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        plain = jax.jit(function, static_argnums=range(statics))
        locks: dict[Any, threading.Lock] = {}
        ready: set[Any] = set()

        @cache
        def tuned() -> Any:
            options = _compiler_options()
            return jax.jit(function, static_argnums=range(statics), compiler_options=options)

        @wraps(function)
        def call(*args: Any) -> T:
            # Inside a trace, even an operation on constants returns a tracer.
            if is_traced(args[statics:]) or not _at_top_level():
                return plain(*args)
            leaves, structure = jax.tree.flatten(args[statics:])
            signature = (args[:statics], structure, *map(np.shape, leaves))
            if signature in ready:
                return tuned()(*args)
            with _SETUP:
                jitted, lock = tuned(), locks.setdefault(signature, threading.Lock())
            with lock:
                result = jitted(*args)
            ready.add(signature)
            return result

        return call

    return decorate


_SETUP = threading.Lock()


def _at_top_level() -> bool:
    return not is_traced(jax.device_put(np.float64(0)))


def in_parallel(work: Callable[[Any, Any], T], tasks: Iterable[Any], workers: int) -> Iterator[T]:
    """`work(task, device)` for each task in order, with a bounded number in flight."""
    devices = jax.local_devices()
    if workers == 1:
        yield from (work(task, devices[0]) for task in tasks)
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
