"""Compiling with XLA's options tuned."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

import jax

from jaxbiv.runtime.devices import platform
from jaxbiv.runtime.kernels import hints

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
    # Any sum or product may be reassociated, without which a sum over rows is not vectorised.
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
    """A CPU's options for a goal, less any that this release of JAX does not know."""
    probe = jax.jit(lambda: ()).lower()
    for options in (_ALWAYS | _OPTIONS[goal], _ALWAYS):
        with suppress(jax.errors.JaxRuntimeError):
            probe.compile(options)
            return options
    return None


def goal_for(size: int, small: str, large: str) -> str | None:
    """None where this thread's work goes to an accelerator, which has no such options."""
    if platform() != "cpu":
        return None
    return small if size < _SMALL_CALL else large


def jitted(function: Callable[..., Any], statics: int, goal: str | None) -> Any:
    """`jax.jit` with the first `statics` arguments static, and XLA's options tuned to a goal.

    Options are only allowed at the top level. With no goal there are none, and no hints either.
    """
    options = _compiler_options(goal) if goal else None

    @wraps(function)
    def hinted(*args: Any) -> Any:
        with hints(options is not None):
            return function(*args)

    return jax.jit(hinted, static_argnums=range(statics), compiler_options=options)
