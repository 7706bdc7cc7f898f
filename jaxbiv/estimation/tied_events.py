"""Events that share a time: the sums of Efron's (1977) method, and the product-limit curve's steps.

Efron lets the m events at one time leave the risk set in m equal parts, so that the k-th of them
meets the total risk R less k/m of their own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

# Weights may count millions of events at one time. Counted back from the last, the first 100 are
# summed one by one, and the others in blocks that grow by 1%, with an error below 1e-8.
_GROWTH = 1.01
_TURNS, _TOLERANCE = 100, 1e-13


class Excess(NamedTuple):
    """Means over a time's events of g, by which R over the risk that an event meets exceeds 1."""

    mean: np.ndarray
    square: np.ndarray
    #: The mean of log(1 + g).
    log: np.ndarray


@dataclass(frozen=True)
class TiedEvents:
    """Arrays have a row for each tied event. Those of one time and stratum are adjacent."""

    #: Where they stand among the members, as an index of (replicates, strata, members).
    places: tuple[np.ndarray, ...]
    weight: np.ndarray
    #: The number of each one's time, counting from 0.
    group: np.ndarray
    #: For each time, how many events it has.
    sizes: np.ndarray

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.group, np.arange(len(self.sizes)))

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each event, the sum over those at its time."""
        return np.add.reduceat(values, self._starts, axis=0)[self.group]

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gauss's two-point rule for each block of k: its time, its values of k/m, their mass."""
        powers = np.arange(np.log(self.sizes.max() + 1) / np.log(_GROWTH) + 2)
        edges = np.unique(np.floor(_GROWTH**powers)) - 1
        blocks = np.searchsorted(edges, self.sizes)
        group = np.repeat(np.arange(len(blocks)), blocks)
        block = np.arange(len(group)) - np.repeat(blocks.cumsum() - blocks, blocks)
        m = self.sizes[group]
        low, high = edges[block], np.minimum(edges[block + 1], m)
        offsets = np.sqrt(((high - low) ** 2 - 1) / 12) * np.array([[-1], [1]])
        return group, 1 - ((low + high + 1) / 2 + offsets) / m, (high - low) / (2 * m)

    def excess(self, failing: np.ndarray) -> Excess:
        """`failing` is the share of the total risk that belongs to the events at the time."""
        group, fraction, mass = self._nodes
        gone = fraction * failing[self._starts][group]
        g = gone / (1 - gone)
        means = (np.bincount(group, mass * a.sum(axis=0)) for a in (g, g * g, np.log1p(g)))
        return Excess(*(mean[self.group] for mean in means))

    def product_limit_step(self, risk: np.ndarray, surviving: np.ndarray) -> np.ndarray:
        """The rise h in the baseline's -log survival (Kalbfleisch and Prentice 1973).

        It makes the events' weighted sum of risk/expm1(risk h) equal to `surviving`, the total risk
        of those who outlive the time. The log of that sum is convex in h, so Newton's method climbs
        to the root from a start below it.
        """
        step = self.total(self.weight) / (surviving + self.total(self.weight * risk) / 2)
        for _ in range(_TURNS):
            odds = risk / np.expm1(risk * step)
            value, slope = (self.total(self.weight * a) for a in (odds, odds * (odds + risk)))
            change = np.log(value / surviving) * value / slope
            moves = change > _TOLERANCE * step
            if not moves.any():
                break
            step = np.where(moves, step + change, step)
        return step
