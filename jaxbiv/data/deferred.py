"""Simulated pairs that stay on the device where they are drawn, unless the host looks at them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxbiv.data.pairs import Pairs
from jaxbiv.parameters import Real

#: How many pairs of each sample are enough to know it again.
HEAD = 8


class Drawn(NamedTuple):
    """Replicates on the device."""

    #: With their weights.
    pairs: Pairs
    #: The four bounds of the first pairs, which the host can fetch by themselves.
    head: Real


#: `draw(rows, chunk, device)` gives these replicates, padded to `chunk`.
Draw = Callable[[slice, int, jax.Device | None], Drawn]


class Deferred:
    """A batch of this shape. The solver takes it in parts, and all other code as NumPy arrays."""

    def __init__(self, shape: tuple[int, int], draw: Draw, on_host: Callable[[], Pairs]) -> None:
        self.shape, self._draw, self._on_host = shape, draw, on_host
        self._parts: dict[tuple[int, int, int], Drawn] = {}

    def pairs(self) -> Pairs:
        first, second, third, fourth = (_Bound(self, i) for i in range(4))
        return Pairs(first, second, third, fourth)

    def part(self, rows: slice, chunk: int, device: jax.Device | None) -> Pairs:
        if (place := (rows.start, rows.stop, chunk)) not in self._parts:
            self._parts[place] = self._draw(rows, chunk, device)
        return self._parts[place].pairs

    def joined(self, pick: Callable[[Drawn], Any]) -> Any:
        """What `pick` takes from each part, on the host; None unless the parts are the whole."""
        if sum(stop - start for start, stop, _ in self._parts) != self.shape[0]:
            return None
        pieces = [
            np.asarray(jax.device_get(pick(part)))[:, : stop - start, : self.shape[1]]
            for (start, stop, _), part in sorted(self._parts.items())
        ]
        return np.concatenate(pieces, axis=1)

    @cached_property
    def bounds(self) -> Any:
        found = self.joined(lambda part: part.pairs.bounds)
        return self._on_host().bounds if found is None else found


class _Bound(NDArrayOperatorsMixin):
    ndim, dtype = 2, np.dtype(float)

    def __init__(self, batch: Deferred, place: int) -> None:
        self.batch, self._place, self.shape = batch, place, batch.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.batch.bounds[self._place], dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(_as_array, inputs), **options)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self)[index]


def _as_array(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, _Bound) else value


def deferred(data: Pairs) -> Deferred | None:
    """The batch behind these pairs, if they are just as it was drawn."""
    plain = data.weights is None and data.entry1 is None
    return data.lower1.batch if plain and all(isinstance(b, _Bound) for b in data.bounds) else None


def on_host(data: Pairs) -> Pairs:
    return jax.tree.map(_as_array, data)
