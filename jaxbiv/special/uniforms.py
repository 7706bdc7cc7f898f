"""Uniform random numbers whose values do not depend on how many are drawn."""

from typing import Any

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.errors import InputError


def as_key(key: Any) -> Any:
    """A JAX key, from a key or a whole-number seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(key)
    if not hasattr(key, "dtype"):
        raise InputError(f"Expected jax.random.key(...) or a whole-number seed, not {key!r}.")
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if typed else jax.random.wrap_key_data(key)


def uniforms(key: Any, streams: int, n: int, first: int = 0) -> list[Any]:
    """`streams` arrays of n numbers strictly inside (0, 1). A larger n only appends to each."""
    drawn = []
    with jax.threefry_partitionable(True):
        for stream in range(first, first + streams):
            bits = jax.random.bits(jax.random.fold_in(key, stream), (n,), np.uint64)
            one_to_two = (bits >> np.uint64(12)) | np.float64(1).view(np.uint64)
            drawn.append(lax.bitcast_convert_type(one_to_two, np.float64) - (1 - 2.0**-53))
    return drawn
