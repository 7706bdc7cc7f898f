"""Jets: arrays with their sparse first and second derivatives, and the chain rule on them.

Derivatives are held in dicts that leave out the structural zeros, and the second ones only for the
upper triangle. `jaxbiv.runtime.forward` pushes jets through JAX functions.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.parameters import Real

#: What a derivative is taken by: a variable, or a pair of them.
Key = TypeVar("Key", int, tuple[int, int])


class Jet(NamedTuple):
    """A value, its derivatives by variable, and its second derivatives by pair i <= j."""

    value: Real
    first: dict[int, Real]
    second: dict[tuple[int, int], Real]
    #: The jet whose exponential this is, so that taking the log again costs and rounds nothing.
    log: "Jet | None" = None


def constant(value: Real) -> Jet:
    return Jet(value, {}, {})


def variable(value: Real, index: int) -> Jet:
    return Jet(value, {index: 1.0}, {})


def filled(tangent: Real, like: Real) -> Real:
    """A derivative, which may be a number or a smaller array, at the shape of its value."""
    if np.iscomplexobj(like):
        return jnp.broadcast_to(jnp.asarray(tangent, like.dtype), np.shape(like))
    if getattr(tangent, "shape", None) == np.shape(like):
        return tangent
    if isinstance(tangent, float):
        return lax.broadcast_in_dim(np.float64(tangent), np.shape(like), ())
    return jnp.broadcast_to(jnp.asarray(tangent, np.float64), np.shape(like))


def _lax_takes(a: Real, b: Real) -> bool:
    """Whether `lax` can combine them as they are. It traces several times faster than `jnp`."""
    ranks = np.ndim(a), np.ndim(b)
    return max(ranks) > 0 and min(ranks) in (0, max(ranks))


def times(a: Real, b: Real) -> Real:
    if isinstance(a, float) and isinstance(b, float):
        return float(a * b)
    for number, other in ((a, b), (b, a)):
        if isinstance(number, float):
            return other if number == 1.0 else lax.mul(other, np.float64(number))
    return lax.mul(a, b) if _lax_takes(a, b) else a * b


def accumulate(sums: dict[Key, Real], key: Key, term: Real) -> None:
    if key not in sums:
        sums[key] = term
    elif _lax_takes(sums[key], term):
        sums[key] = lax.add(sums[key], term)
    else:
        sums[key] = sums[key] + term


def chain(local: Jet, arguments: Sequence[Jet], order: int) -> Jet:
    """The chain rule: `local` holds derivatives by argument position."""
    first: dict[int, Real] = {}
    second: dict[tuple[int, int], Real] = {}
    for a, slope in local.first.items():
        for i, tangent in arguments[a].first.items():
            accumulate(first, i, times(slope, tangent))
        for pair, tangent in arguments[a].second.items():
            accumulate(second, pair, times(slope, tangent))
    if order < 2:
        return Jet(local.value, first, second)
    for (a, b), curvature in local.second.items():
        for i, left in arguments[a].first.items():
            scaled = times(curvature, left)
            for j, right in arguments[b].first.items():
                if a == b and i > j:
                    continue
                # (a, b) stands for (b, a) too, and on the diagonal both give the same entry.
                count = 2.0 if a != b and i == j else 1.0
                accumulate(second, (min(i, j), max(i, j)), times(count, times(scaled, right)))
    return Jet(local.value, first, second)


def mapped(value: Real, jets: Sequence[Jet], apply: Callable[..., Real]) -> Jet:
    """The jet of `value`, where a linear map `apply` gives it from the arguments."""

    def over(tables: list[dict[Key, Real]]) -> dict[Key, Real]:
        keys = sorted({key for table in tables for key in table})
        return {key: apply(*(table.get(key, 0.0) for table in tables)) for key in keys}

    return Jet(value, over([jet.first for jet in jets]), over([jet.second for jet in jets]))
