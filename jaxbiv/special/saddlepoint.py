"""Tails of a weighted sum of independent draws from one sample, by saddlepoint approximation.

The draws' cumulant generating function is the sample's own, as in Bi and others (2020). The sample
and the coefficients are each put in bins, so the search costs the same for any number of terms.
"""

from typing import NamedTuple

import numpy as np

_SAMPLE_BINS, _COEFFICIENT_BINS = 512, 12
# An even number, so that no point of the table is 0.
_TABLE_SIZE = 2000
_TURNS = 7


class Bins(NamedTuple):
    """Values in bins of equal width, with a row for each bin and a column for each set."""

    means: np.ndarray
    counts: np.ndarray


def _binned(values: np.ndarray, counts: np.ndarray, size: int) -> Bins:
    low, sets = values.min(axis=0), values.shape[1]
    width = (values.max(axis=0) - low) * (1 + 1e-9) / size + np.finfo(float).tiny
    places = (((values - low) / width).astype(np.intp) * sets + np.arange(sets)).ravel()
    number, total = (
        np.bincount(places, each.ravel(), size * sets).reshape(size, sets)
        for each in (np.broadcast_to(counts[:, None], values.shape), counts[:, None] * values)
    )
    return Bins(total / np.where(number > 0, number, 1), number)


class Resampled:
    """Independent draws from a sample of mean 0 and variance 1, whose values have these counts."""

    def __init__(self, sample: np.ndarray, counts: np.ndarray) -> None:
        self.counts = counts
        values, number = _binned(sample[:, None], counts, _SAMPLE_BINS)
        values, shares = values[number > 0], number[number > 0] / counts.sum()
        squeezed = np.linspace(-1, 1, _TABLE_SIZE + 2)[1:-1]
        t = squeezed / (1 - np.abs(squeezed))
        powers = t[:, None] * values
        top = powers.max(axis=1)
        tilted = shares * np.exp(powers - top[:, None])
        total = tilted.sum(axis=1)
        mean = tilted @ values / total
        variance = np.sum(tilted * (values - mean[:, None]) ** 2, axis=1) / total
        #: K(t)/t^2, K'(t)/t and K''(t), which are smooth enough to be interpolated.
        self.table = (top + np.log(total)) / t**2, mean / t, variance
        self.second_moment = shares @ values**2

    def _summed(self, bins: Bins, t: np.ndarray, *orders: int) -> list[np.ndarray]:
        """These rows of the table, for a sum of variance 1. What the bins leave out is normal."""
        at, squares = t * bins.means, bins.counts * bins.means**2
        place = (at / (1 + np.abs(at)) + 1) * ((_TABLE_SIZE + 1) / 2) - 1
        index = np.clip(place.astype(np.intp), 0, _TABLE_SIZE - 2)
        place -= index
        rest = np.maximum(1 - self.second_moment * squares.sum(axis=0), 1e-9)
        return [
            np.sum(squares * (row[index] + place * np.diff(row)[index]), axis=0)
            + rest / (1 if order else 2)
            for order in orders
            for row in [self.table[order]]
        ]

    def _upper_tail(self, bins: Bins, z: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        # Newton's method for log K'(t) = log z in log t, with bisection where it overshoots.
        log_t, low, high = np.log(z), np.log(z) - 5, np.log(z) + 5
        for _ in range(_TURNS):
            slope, curvature = self._summed(bins, np.exp(log_t), 1, 2)
            miss = np.log(slope / z) + log_t
            low, high = np.where(miss < 0, log_t, low), np.where(miss < 0, high, log_t)
            log_t = log_t - miss * slope / curvature
            log_t = np.where((low <= log_t) & (log_t <= high), log_t, (low + high) / 2)
        t = np.exp(log_t)
        level, curvature = self._summed(bins, t, 0, 2)
        # Barndorff-Nielsen's r*. It fails near the end of the range, where Chernoff's bound serves.
        root = np.sqrt(2 * (t * z - level * t * t))
        corrected = root + np.log(t * np.sqrt(curvature) / root) / root
        return np.minimum(ndtr(-corrected), np.exp(-root * root / 2))

    def both_tails(self, coefficients: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The chance that each column's sum is further from 0 than its z, which is about 2 or more.

        A column's squares add up to at most 1, and a normal term brings the variance up to 1.
        """
        means, counts = _binned(coefficients, self.counts, _COEFFICIENT_BINS)
        mirrored = Bins(np.c_[means, -means], np.c_[counts, counts])
        return self._upper_tail(mirrored, np.abs(np.r_[z, z])).reshape(2, -1).sum(axis=0)
