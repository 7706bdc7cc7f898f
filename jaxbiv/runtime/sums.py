"""Many sums over rows in one pass."""

import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.parameters import Real


def row_sums(*terms: Real) -> list[Real]:
    """Each term's sum over the last axis, which is kept with length 1.

    One reduction with many outputs becomes one loop, in which the terms share their work.
    """
    shape = jnp.broadcast_shapes(*map(np.shape, terms))
    full = [
        t if np.shape(t) == shape else jnp.broadcast_to(jnp.asarray(t, float), shape) for t in terms
    ]

    def add(left: list[Real], right: list[Real]) -> list[Real]:
        return [lax.add(a, b) for a, b in zip(left, right, strict=True)]

    totals = lax.reduce(full, [np.float64(0)] * len(full), add, (len(shape) - 1,))
    return [lax.expand_dims(total, (len(shape) - 1,)) for total in totals]


def separate_row_sums(*terms: Real) -> list[Real]:
    """`row_sums` for an accelerator, whose threads lack the registers for all the sums at once.

    XLA joins separate sums into a few kernels of a size that it chooses.
    """
    shape = jnp.broadcast_shapes(*map(np.shape, terms))
    return [jnp.sum(jnp.broadcast_to(t, shape), -1, float, keepdims=True) for t in terms]
