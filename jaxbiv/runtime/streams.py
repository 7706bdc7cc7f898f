"""Keys and generators from seeds, and uniform numbers that do not depend on how many are drawn."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array, lax
from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.parameters import Real
from jaxbiv.runtime.kernels import stored
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.threefry import threefry, unpacked
from jaxbiv.runtime.tracing import fetched, is_traced

# By the number of words in the raw keys of `jax.random.PRNGKey`.
_KINDS_OF_KEY = {2: "threefry2x32", 4: "rbg"}


def _words(seed: Real | int) -> Real:
    """A seed's two words of 32 bits. Where `jax.random.key` takes the seed, they are its own."""
    if isinstance(seed, int):
        if seed >= 2**64:
            return np.random.SeedSequence(seed).generate_state(2)
        if seed < -(2**63):
            raise InputError(f"A seed must be at least -2**63, not {seed}.")
        seed = np.uint64(seed % 2**64)
    bits = seed.astype(f"u{max(seed.dtype.itemsize, 4)}").astype(np.uint64)
    return jnp.stack([bits >> 32, bits]).astype(np.uint32) if is_traced(seed) else unpacked(bits)


@under_standard_settings
def as_key(key: Real | int) -> Array:
    """A JAX key, from a key or a whole-number seed. None of JAX's settings changes it."""
    is_whole = isinstance(key, int) and not isinstance(key, bool)
    dtype = getattr(key, "dtype", np.dtype(int if is_whole else object))
    if not isinstance(dtype, np.dtype) and isinstance(key, Array):
        return key
    words: Real = _words(fetched(key)) if dtype.kind in "iu" and not np.shape(key) else key
    if getattr(words, "dtype", None) != np.uint32 or words.shape[-1] not in _KINDS_OF_KEY:
        raise InputError(f"Expected jax.random.key(...) or a whole-number seed, not {key!r}.")
    return jax.random.wrap_key_data(jax.device_put(words), impl=_KINDS_OF_KEY[words.shape[-1]])


def as_generator(seed: int | Sequence[int]) -> np.random.Generator:
    """NumPy's generator, for what is drawn on the host."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None


@program("a random key", steady=True)
def folded(key: Array, number: int) -> Array:
    """`jax.random.fold_in` for the host, where that would be compiled."""
    return jax.random.fold_in(key, number)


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
