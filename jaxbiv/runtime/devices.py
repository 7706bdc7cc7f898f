"""Which devices work goes to."""

from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbiv.runtime.forks import lacks_xla
from jaxbiv.runtime.tracing import setting

T = TypeVar("T")
# The memory assumed where a device does not report its own.
_DEFAULT_MEMORY = 2**30


def devices() -> list[jax.Device]:
    """Those that `jax.default_device` names in this thread, or else all of this process's."""
    chosen: Any = setting("jax_default_device")
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    return devices()[0].platform


def memory() -> int:
    """The bytes that a device lets this process have."""
    return (devices()[0].memory_stats() or {}).get("bytes_limit", _DEFAULT_MEMORY)


@lru_cache(maxsize=256, typed=True)
def _number_on(number: np.integer, device: jax.Device) -> Any:
    # Under a caller's `jit` this would otherwise keep a tracer.
    with jax.ensure_compile_time_eval():
        return jax.device_put(number, device)


def moved(values: T, device: jax.Device) -> T:
    """`jax.device_put`, which is slow even for values that are there already."""
    if isinstance(values, np.integer):
        return _number_on(values, device)
    leaves = jax.tree.leaves(values)
    if all(isinstance(leaf, jax.Array) and leaf.devices() == {device} for leaf in leaves):
        return values
    return jax.device_put(values, device)


def as_results(values: T) -> T:
    """JAX arrays, except after a fork, where copying one or computing with it would hang."""
    return values if lacks_xla() else jax.device_put(values)


def on_the_host() -> AbstractContextManager[Any]:
    """Keep this thread's arrays and programs on the CPU, unless JAX_PLATFORMS leaves that out."""
    try:
        if platform() == "cpu":
            return nullcontext()
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return nullcontext()


def start_only_the_cpu() -> None:
    """Leave every accelerator unopened by this process. It must come before JAX's first array."""
    jax.config.update("jax_platforms", "cpu")
