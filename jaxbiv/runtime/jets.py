"""Jets: arrays with their sparse first and second derivatives, and the chain rule on them.

Derivatives are held in dicts that leave out the structural zeros, and the second ones only for the
upper triangle. `jaxbiv.runtime.forward` pushes jets through JAX functions.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax import numpy as jnp


class Jet(NamedTuple):
    """A value, its derivatives by variable, and its second derivatives by pair i <= j."""

    value: Any
    first: dict[int, Any]
    second: dict[tuple[int, int], Any]
    #: The jet whose exponential this is, so that taking the log again costs and rounds nothing.
    log: "Jet | None" = None


def constant(value: Any) -> Jet:
    return Jet(value, {}, {})


def variable(value: Any, index: int) -> Jet:
    return Jet(value, {index: 1.0}, {})


def filled(tangent: Any, like: Any) -> Any:
    """A derivative, which may be a number or a smaller array, at the shape of its value."""
    if getattr(tangent, "shape", None) == np.shape(like):
        return tangent
    return jnp.broadcast_to(jnp.asarray(tangent, np.float64), np.shape(like))


def times(a: Any, b: Any) -> Any:
    if isinstance(a, float) and isinstance(b, float):
        return float(a * b)
    for number, other in ((a, b), (b, a)):
        if isinstance(number, float):
            return other if number == 1.0 else lax.mul(other, np.float64(number))
    return lax.mul(a, b) if a.ndim == b.ndim else a * b


def accumulate(sums: dict[Any, Any], key: Any, term: Any) -> None:
    if key not in sums:
        sums[key] = term
    elif getattr(term, "ndim", 0) == getattr(sums[key], "ndim", 0) > 0:
        sums[key] = lax.add(sums[key], term)
    else:
        sums[key] = sums[key] + term


def chain(local: Jet, arguments: Sequence[Jet], order: int) -> Jet:
    """The chain rule: `local` holds derivatives by argument position."""
    first: dict[int, Any] = {}
    second: dict[tuple[int, int], Any] = {}
    for a, slope in local.first.items():
        for i, tangent in arguments[a].first.items():
            accumulate(first, i, times(slope, tangent))
        for pair, tangent in arguments[a].second.items():
            accumulate(second, pair, times(slope, tangent))
    for (a, b), curvature in local.second.items() if order > 1 else ():
        for i, left in arguments[a].first.items():
            scaled = times(curvature, left)
            for j, right in arguments[b].first.items():
                if a != b or i <= j:
                    term = times(2.0 if a != b and i == j else 1.0, times(scaled, right))
                    accumulate(second, (min(i, j), max(i, j)), term)
    return Jet(local.value, first, second)


def mapped(value: Any, jets: Sequence[Jet], apply: Callable[..., Any]) -> Jet:
    """The jet of `value`, where a linear map `apply` gives it from the arguments."""

    def over(tables: list[dict[Any, Any]]) -> dict[Any, Any]:
        keys = sorted({key for table in tables for key in table})
        return {key: apply(*(table.get(key, 0.0) for table in tables)) for key in keys}

    return Jet(value, over([jet.first for jet in jets]), over([jet.second for jet in jets]))
