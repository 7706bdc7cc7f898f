"""Uniform random numbers whose values do not depend on how many are drawn."""

import jax
import numpy as np
from jax import Array, lax
from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.parameters import Real
from jaxbiv.runtime.kernels import stored
from jaxbiv.runtime.threefry import threefry


def as_key(key: Real | int) -> Array:
    """A JAX key, from a key or a whole-number seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(key)
    if not hasattr(key, "dtype"):
        raise InputError(f"Expected jax.random.key(...) or a whole-number seed, not {key!r}.")
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if typed else jax.random.wrap_key_data(key)


def uniforms(keys: Array, streams: int, n: int, first: int = 0) -> Array:
    """Numbers strictly inside (0, 1), with the shape (streams, *keys.shape, n).

    Each depends only on its key, its stream and its position, so a larger n only appends.
    """
    words = jax.random.key_data(keys)[None]
    shape = (streams, *keys.shape, n)
    # Stream 0 is what `jax.random.split` and `fold_in` use.
    stream = lax.broadcasted_iota(np.uint32, shape, 0) + np.uint32(first + 1)
    position = lax.broadcasted_iota(np.uint32, shape, len(shape) - 1)
    high, low = threefry((words[..., -2:-1], words[..., -1:]), stream, position)
    bits = (high.astype(np.uint64) << np.uint64(20)) | (low >> np.uint32(12)).astype(np.uint64)
    one_to_two = lax.bitcast_convert_type(bits | np.float64(1).view(np.uint64), np.float64)
    return stored(one_to_two - (1 - 2.0**-53))
