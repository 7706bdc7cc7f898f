"""Which devices work goes to."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from jaxbiv.runtime.tracing import setting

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
