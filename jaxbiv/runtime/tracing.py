"""Telling values that JAX is tracing from values that the host can look at."""

from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
from jax import numpy as jnp
from jax.extend import core

T = TypeVar("T")


def is_traced(*values: object) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))


def arrays_for(*values: object) -> ModuleType:
    """NumPy unless JAX is tracing these values, since JAX would compile each step by itself."""
    return jnp if is_traced(*values) else np


def setting(name: str) -> object:
    """One of JAX's options, as it stands in this thread."""
    return getattr(jax.config, name)


def open_jaxpr(traced: core.ClosedJaxpr | core.Jaxpr) -> core.Jaxpr:
    return traced.jaxpr if hasattr(traced, "jaxpr") else traced


def fetched(values: T) -> T:
    """As NumPy arrays, unless JAX is tracing them."""
    return values if is_traced(values) else jax.device_get(values)
