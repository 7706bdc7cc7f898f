"""Telling values that JAX is tracing from values that the host can look at."""

import jax


def is_traced(*values: object) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))
