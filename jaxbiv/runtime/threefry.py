"""The generator behind JAX's keys, in operators that NumPy and JAX arrays share."""

import numpy as np

from jaxbiv.parameters import Real


def threefry(key: tuple[Real, Real], a: Real, b: Real) -> tuple[Real, Real]:
    """JAX's own generator, Threefry-2x32 with 20 rounds (Salmon and others 2011).

    On a CPU, JAX runs the rounds as a loop over memory. Written out, they fuse into one pass.
    """
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for i in range(1, 6):
        rotations = (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24)
        for bits in rotations:
            a = a + b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + keys[i % 3], b + keys[(i + 1) % 3] + np.uint32(i)
    return a, b


def packed(words: np.ndarray) -> np.ndarray:
    """Each two words on the last axis as one, which is how the interpreter holds a key."""
    return (words[..., 0].astype(np.uint64) << np.uint64(32)) | words[..., 1]


def unpacked(values: np.ndarray) -> np.ndarray:
    return np.stack([values >> np.uint64(32), values], axis=-1).astype(np.uint32)


def hashed(keys: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`threefry` on packed words."""
    first, second = np.moveaxis(unpacked(keys), -1, 0)
    words = threefry((first, second), *np.moveaxis(unpacked(counts), -1, 0))
    return packed(np.stack(words, axis=-1))
