"""Covariates of pairs: named columns, each common to the pair or given for each side."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxbiv.errors import InputError, unknown
from jaxbiv.runtime.tracing import is_traced

# One array for the pair, or one for each side.
Column = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class _Constant:
    """Columns that JAX does not trace, so that any formula works on them under `jit`."""

    columns: dict[str, Column]

    @cached_property
    def digest(self) -> str:
        total = hashlib.sha256()
        for name, column in self.columns.items():
            for values in column:
                plain = isinstance(values, np.ndarray) and values.dtype != object
                total.update(f"{name} {values.dtype} {getattr(values, 'categories', '')}".encode())
                total.update(values.tobytes() if plain else repr(list(values)).encode())
        return total.hexdigest()

    def __hash__(self) -> int:
        return hash(tuple(self.columns))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Constant) and self.digest == other.digest)


@jax.tree_util.register_pytree_node_class
class Covariates(Mapping[str, Any]):
    """A mapping from a name to a column, or to a pair of columns where the sides differ.

    Columns that vary over replicates, or that JAX is tracing, are leaves of the pytree.
    """

    def __init__(self, constant: _Constant, mapped: dict[str, Column]) -> None:
        self._constant, self._mapped = constant, mapped

    @classmethod
    def of(cls, source: Any, shape: tuple[int, ...] | None = None) -> "Covariates":
        """From a data frame, a dict of columns, or a pair of either, one for each side."""
        if isinstance(source, Covariates):
            columns = source.columns
        elif isinstance(source, tuple | list) and len(source) == 2:
            first, second = (cls.of(side, shape).columns for side in source)
            if first.keys() != second.keys():
                lone = sorted(first.keys() ^ second.keys())
                raise InputError(f"Covariates {lone} are given for one side only: give both.")
            columns = {name: _merged(first[name][0], second[name][0]) for name in first}
        else:
            columns = {str(name): _column(values, shape) for name, values in columns_of(source)}
        for name, column in columns.items():
            for values in column:
                if shape is not None and values.shape not in (shape, shape[-1:]):
                    raise InputError(
                        f"Covariate {name!r} has shape {values.shape} and the times have {shape}. "
                        "Give one value per pair, or a tuple of two such columns."
                    )
        return cls.from_columns(columns)

    @classmethod
    def from_columns(cls, columns: dict[str, Column]) -> "Covariates":
        mapped = {k: v for k, v in columns.items() if is_traced(v) or any(a.ndim > 1 for a in v)}
        return cls(_Constant({k: v for k, v in columns.items() if k not in mapped}), mapped)

    @property
    def columns(self) -> dict[str, Column]:
        return self._constant.columns | self._mapped

    @property
    def digest(self) -> str:
        """A fingerprint of the columns that are the same in every replicate."""
        return self._constant.digest

    def select(self, names: Iterable[str]) -> dict[str, Column]:
        """These columns. A name may differ from its column's in case alone."""
        columns, found = self.columns, {}
        for name in names:
            alike = [name] if name in columns else [c for c in columns if c.lower() == name.lower()]
            if len(alike) != 1:
                raise unknown("covariate", name, columns)
            found[name] = columns[alike[0]]
        return found

    def map(self, change: Callable[[Any], Any]) -> "Covariates":
        return self.from_columns({k: tuple(map(change, v)) for k, v in self.columns.items()})

    def __getitem__(self, name: str) -> Any:
        column = self.columns[name]
        return column[0] if len(column) == 1 else column

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def __repr__(self) -> str:
        return f"Covariates({', '.join(self)})"

    def tree_flatten(self) -> tuple[tuple[dict[str, Column]], _Constant]:
        return (self._mapped,), self._constant

    @classmethod
    def tree_unflatten(cls, constant: _Constant, leaves: tuple[Any]) -> "Covariates":
        return cls(constant, leaves[0])


def columns_of(table: Any) -> list[tuple[Any, Any]]:
    """The named columns of a pandas or Polars data frame, or of a dict."""
    if isinstance(table, Mapping) or hasattr(table, "iloc"):
        return list(table.items())
    if hasattr(table, "columns"):
        return [(name, table[name]) for name in table.columns]
    raise InputError(f"Expected a data frame or a dict of columns, not {type(table).__name__}.")


def _array(values: Any) -> Any:
    if is_traced(values):
        return values
    if getattr(getattr(values, "dtype", None), "name", "") == "category":
        return getattr(values, "array", values).copy()
    array = np.array(values.to_numpy() if hasattr(values, "to_numpy") else values)
    if array.dtype.kind in "US":
        # NumPy would turn a NaN among strings into the level "nan".
        array = np.array(values, dtype=object)
    array.flags.writeable = False
    return array


def _column(values: Any, shape: tuple[int, ...] | None) -> Column:
    if isinstance(values, tuple) and len(values) == 2 and (shape is None or np.ndim(values[0]) > 0):
        return _array(values[0]), _array(values[1])
    array = _array(values)
    if shape is not None and array.shape == (*shape, 2):
        return array[..., 0], array[..., 1]
    return (array,)


def _merged(first: Any, second: Any) -> Column:
    if is_traced(first, second):
        return first, second
    import pandas as pd

    same = pd.Series(first.ravel()).equals(pd.Series(second.ravel()))
    return (first,) if same else (first, second)
