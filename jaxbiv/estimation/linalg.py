"""Small symmetric systems, solved for many replicates at once along the last axis."""

import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.parameters import Real
from jaxbiv.runtime.kernels import traced_once

# On a unit diagonal, a pivot below this is rounding error.
_SINGULAR = 1e-11
# What stands in for a pivot that is not positive, at least.
_LEAST_PIVOT = 0.05
# Up to this size elementwise sums are fastest. Beyond it their cube of terms is too much to hold.
_SMALL = 32


def diagonal(matrix: Real) -> Real:
    size = len(matrix)
    return matrix.reshape(size * size, -1)[:: size + 1]


def outer(vector: Real) -> Real:
    return vector[:, None] * vector[None]


@traced_once()
def invert(matrix: Real, free: Real) -> tuple[Real, Real]:
    """The inverse of the rows and columns that are `free`, zero elsewhere, by the sweep operator;
    and whether that block is positive definite.

    Where it is not, the result inverts a positive definite matrix near it. That gives a direction
    of ascent, and must not be reported as a covariance.
    """
    size = len(matrix)
    identity = np.eye(size, dtype=bool)[..., None]
    scale = outer(jnp.where(free, lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), 1e-30)), 0.0))
    scaled = jnp.where(free[:, None] & free[None], matrix * scale, jnp.where(identity, 1.0, 0.0))

    def sweep(k: Real, state: tuple[Real, Real]) -> tuple[Real, Real]:
        a, definite = state
        here = (jnp.arange(size) == k)[:, None]
        row = lax.dynamic_index_in_dim(a, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k)
        good = pivot > _SINGULAR
        inverse = 1 / jnp.where(good, pivot, jnp.maximum(-pivot, _LEAST_PIVOT))
        kept = jnp.where(here[:, None] | here[None], 0.0, a)
        return kept - outer(jnp.where(here, -1.0, row)) * inverse[None], definite & good[0]

    swept, definite = lax.fori_loop(0, size, sweep, (scaled, jnp.ones(free.shape[1:], bool)))
    return -swept * scale, definite


def eliminated(matrix: Real, vector: Real, free: Real) -> tuple[Real, Real]:
    """The pivots of the `free` block in their order, however small, and 1 elsewhere; and
    vector' inverse(matrix) vector over that block.
    """
    size = len(matrix)
    block = jnp.where(free[:, None] & free[None], matrix, np.eye(size)[..., None])

    def eliminate(k: Real, state: tuple[Real, Real]) -> tuple[Real, Real]:
        a, b = state
        row, top = (lax.dynamic_index_in_dim(x, k, keepdims=False) for x in state)
        later = (jnp.arange(size) > k)[:, None]
        factors = jnp.where(later, row / lax.dynamic_index_in_dim(row, k), 0.0)
        return a - factors[:, None] * row[None], b - factors * top[None]

    a, b = lax.fori_loop(0, size, eliminate, (block, jnp.where(free, vector, 0.0)))
    return diagonal(a), jnp.sum(b * b / diagonal(a), axis=0)


def product(matrix: Real, vector: Real) -> Real:
    """Matrix times vector; a sum of slices fuses, where a batched dot of this size would not."""
    return jnp.sum(matrix * vector[None], axis=1)


def sandwiched(bread: Real, matrix: Real) -> Real:
    """bread matrix bread'."""
    if len(matrix) > _SMALL:
        return jnp.einsum("ikr,lkr->ilr", jnp.einsum("ijr,jkr->ikr", bread, matrix), bread)
    half = jnp.sum(bread[:, :, None] * matrix[None], axis=1)
    return jnp.sum(half[:, None] * bread[None], axis=2)


@traced_once("bounds")
def bounded_step(inverse: Real, gradient: Real, low: Real, high: Real, bounds: int) -> Real:
    """The Newton step within [low, high], by the primal active-set method.

    It walks towards the unconstrained step, pins the first coordinate that meets a bound, and aims
    again with the rest. Each leg improves the quadratic model.
    """
    target = product(inverse, gradient)

    def leg(state: tuple[Real, ...]) -> tuple[Real, ...]:
        legs, inverse, here, target = state
        end = jnp.clip(target, low, high)
        outside = (end != target) & (diagonal(inverse) > 0)
        share = jnp.where(outside, (end - here) / jnp.where(outside, target - here, 1.0), 2.0)
        least = jnp.min(share, axis=0, keepdims=True)
        first = jnp.argmin(share, axis=0)[None] == jnp.arange(len(share))[:, None]
        pinned = first & outside
        column = product(inverse, jnp.where(pinned, 1.0, 0.0))
        pivot = jnp.sum(jnp.where(pinned, column, 0.0), axis=0, keepdims=True)
        weight = jnp.where(pivot > 0, 1 / pivot, 0.0)
        excess = jnp.sum(jnp.where(pinned, target - end, 0.0), axis=0, keepdims=True)
        reduced = inverse - outer(column) * weight[None]
        return (
            legs + 1,
            jnp.where(pinned[:, None] | pinned[None], 0.0, reduced),
            here + jnp.minimum(least, 1.0) * (target - here),
            jnp.where(pinned, end, target - column * (excess * weight)),
        )

    def unfinished(state: tuple[Real, ...]) -> Real:
        return (state[0] < bounds) & ((state[3] < low) | (state[3] > high)).any(axis=0).any()

    if bounds:
        target = lax.while_loop(unfinished, leg, (0, inverse, jnp.zeros_like(target), target))[3]
    return jnp.clip(target, low, high)
