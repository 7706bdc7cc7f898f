"""How the columns that a formula reads are laid out as flat rows, and what each row counts for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.checks import RowError, refuse
from jaxbiv.data.covariates import Column
from jaxbiv.errors import InputError
from jaxbiv.parameters import Real

if TYPE_CHECKING:
    import pandas as pd

# A value this many ranges away from those that count would swamp the check for collinearity.
_FAR = 1e3


@dataclass(frozen=True, eq=False)
class Layout:
    """Side 1's rows, and below them side 2's where the sides differ."""

    sides: int
    shape: tuple[int, ...]
    #: Each pair's weight, or None if every pair counts once.
    weights: np.ndarray | None = None
    #: The pairs of weight 0 that take the covariates of the first pair that counts.
    replaced: np.ndarray | None = None
    #: Each side's own weights, where some members were not seen.
    by_side: np.ndarray | None = None

    @classmethod
    def of(cls, columns: dict[str, Column], weights: np.ndarray | None = None) -> "Layout":
        shapes = (values.shape for column in columns.values() for values in column)
        sides, shape = max(map(len, columns.values())), np.broadcast_shapes(*shapes)
        # Unchecked data may have invalid weights, which the solver reports.
        valid = weights is not None and np.all((weights >= 0) & (weights < np.inf))
        if weights is None or not valid or not weights.any() or np.all(weights == 1):
            return cls(sides, shape)
        # Replicates that share their covariates count for each pair by its mean weight.
        pooled = weights.mean(axis=0) if weights.ndim > len(shape) else weights
        return cls(sides, shape, np.broadcast_to(pooled, shape))

    @property
    def rows(self) -> int:
        return self.sides * math.prod(self.shape)

    @property
    def row_weights(self) -> np.ndarray | None:
        if self.by_side is not None and self.sides == 2:
            return self.by_side.ravel()
        return None if self.weights is None else np.tile(self.weights.ravel(), self.sides)

    @property
    def weightless(self) -> np.ndarray:
        """The pairs of weight 0 that still have their own covariates."""
        found = np.zeros(self.shape, bool) if self.weights is None else self.weights == 0
        return found if self.replaced is None else found & ~self.replaced

    def replacing(self, pairs: np.ndarray) -> "Layout":
        if not pairs.any():
            return self
        return replace(self, replaced=pairs if self.replaced is None else pairs | self.replaced)

    def flat(self, column: Column) -> "pd.Series":
        import pandas as pd

        parts = [np.broadcast_to(np.asarray(values), self.shape).ravel() for values in column]
        if self.weights is not None and self.replaced is not None:
            first = np.argmax(self.weights > 0)
            rows = np.where(self.replaced.ravel(), first, np.arange(self.replaced.size))
            parts = [part[rows] for part in parts]
        return pd.Series(np.concatenate(parts * (self.sides // len(parts)))).infer_objects()

    def refuse(self, bad: Real, subject: str, fault: str, cure: str) -> None:
        """Raise for the pairs in which a flat mask holds on either side."""
        pairs = np.asarray(np.reshape(bad, (self.sides, *self.shape)).any(axis=0))
        refuse(pairs if self.replaced is None else pairs & ~self.replaced, subject, fault, cure)


def sparing_weightless(evaluate: Callable[[Layout], Real], layout: Layout) -> Real:
    """A flat matrix that no pair of weight 0 can spoil.

    Such a pair keeps its own covariates, for its residuals, unless they are refused or absurd.
    """
    while layout.weightless.any():
        blamed = np.zeros(layout.shape, bool)
        try:
            flat = evaluate(layout)
        except InputError as error:
            if isinstance(error, RowError):
                blamed[tuple(np.reshape(error.rows, (len(error.rows), -1)).T)] = True
        else:
            blamed = _far_out(flat, layout)
            if not blamed.any():
                return flat
        blamed = blamed & layout.weightless
        layout = layout.replacing(blamed if blamed.any() else layout.weightless)
    return evaluate(layout)


def _far_out(flat: np.ndarray, layout: Layout) -> np.ndarray:
    values = flat.reshape(layout.sides, *layout.shape, -1)
    counted = values[:, ~layout.weightless]
    low, high = counted.min(axis=(0, 1)), counted.max(axis=(0, 1))
    far = (values < low - _FAR * (high - low)) | (values > high + _FAR * (high - low))
    return far.any(axis=(0, -1))
