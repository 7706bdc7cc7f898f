"""The settings of JAX and NumPy under which jaxbiv runs, whatever the user's program has chosen.

All of them are set for one thread and for the length of a call, so the user's own code keeps its
settings. Only float64 must come from the user, whose arrays were made with it or without it.
"""

import contextvars
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.runtime.tracing import setting

P = ParamSpec("P")
T = TypeVar("T")
#: By the name of JAX's context manager, the value that jaxbiv is written for.
_STANDARD: dict[str, Any] = {
    # A seed gives the same samples.
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    # Formulas broadcast, and multiply numbers by conditions, in full precision.
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "default_matmul_precision": None,
    # NaN marks a failed fit, and inf a time that was never seen.
    "debug_nans": False,
    "debug_infs": False,
    # Derivatives are built from traces, which are kept; and one key leads to many streams.
    "disable_jit": False,
    "check_tracer_leaks": False,
    "debug_key_reuse": False,
}
# Data come from the host, and results go back to it.
_GUARDS = [
    f"transfer_guard_{way}" for way in ("host_to_device", "device_to_host", "device_to_device")
]
#: The user's choices that jaxbiv's own threads follow.
_FOLLOWED = ("enable_x64", "default_device", "log_compiles", "explain_cache_misses")
_NUMPY_DEFAULTS = {
    "divide": "warn",
    "over": "warn",
    "under": "ignore",
    "invalid": "warn",
}


@contextmanager
def standard_settings() -> Iterator[None]:
    """Run a block under the libraries' default settings."""
    with ExitStack() as stack:
        for name, value in _STANDARD.items():
            if setting(f"jax_{name}") != value:
                stack.enter_context(getattr(jax, name)(value))
        for name in _GUARDS:
            if setting(f"jax_{name}") not in (None, "allow"):
                stack.enter_context(getattr(jax, name)("allow"))
        if (errors := np.geterr()) != _NUMPY_DEFAULTS:
            silenced = {kind: action for kind, action in errors.items() if action == "ignore"}
            wanted: dict[str, Any] = _NUMPY_DEFAULTS | silenced
            stack.enter_context(np.errstate(**wanted))
        yield


def under_standard_settings(target: T) -> T:
    """Decorate a public function, or the public methods and cached properties of a class."""
    if not isinstance(target, type):
        return standard_settings()(target)  # type: ignore[type-var]
    for name, member in list(vars(target).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(target, name, standard_settings()(member))
        elif isinstance(member, cached_property):
            member.func = standard_settings()(member.func)
    return target


def require_float64() -> None:
    if not setting("jax_enable_x64"):
        raise InputError(
            "jaxbiv needs float64, and JAX has it switched off. Unset JAX_ENABLE_X64, or call "
            "jax.config.update('jax_enable_x64', True) before making any array."
        )


def as_the_caller(function: Callable[P, T]) -> Callable[P, T]:
    """`function` for other threads, which inherit neither JAX's context managers nor Python's."""
    followed = {name: setting(f"jax_{name}") for name in _FOLLOWED}
    context = contextvars.copy_context()

    def with_settings(*args: P.args, **keywords: P.kwargs) -> T:
        with standard_settings(), ExitStack() as stack:
            for name, value in followed.items():
                if setting(f"jax_{name}") != value:
                    stack.enter_context(getattr(jax, name)(value))
            return function(*args, **keywords)

    return lambda *args, **keywords: context.copy().run(with_settings, *args, **keywords)
