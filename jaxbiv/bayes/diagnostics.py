"""Summaries of draws, whose last two axes are chains and draws."""

from collections.abc import Callable

import numpy as np
from numpyro import diagnostics
from scipy import ndimage, special, stats


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(*draws.shape[:-2], -1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(_flat(draws), axis=-1)
    return special.ndtri((ranks - 0.375) / (ranks.shape[-1] + 0.25)).reshape(draws.shape)


def _split(draws: np.ndarray) -> np.ndarray:
    """Half chains, with their two axes first as NumPyro wants them."""
    half = draws.shape[-1] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)
    return np.moveaxis(halves, (-2, -1), (0, 1))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of Vehtari and others (2021), for location and spread."""
    folded = np.abs(draws - np.median(draws, axis=(-2, -1), keepdims=True))
    with np.errstate(all="ignore"):
        return np.maximum(
            *(diagnostics.gelman_rubin(_split(_normal_scores(d))) for d in (draws, folded))
        )


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size."""
    count = _flat(draws).shape[-1]
    with np.errstate(all="ignore"):
        size = diagnostics.effective_sample_size(_split(_normal_scores(draws)))
    # Chains that alternate can drive the estimate without bound, so it is capped as in Stan.
    return np.where(size < 0, count * np.log10(count), np.minimum(size, count * np.log10(count)))


def highest_density(draws: np.ndarray, level: float) -> np.ndarray:
    return diagnostics.hpdi(_flat(draws), level, axis=-1)


def smoothed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel density estimate on a grid, reflected at its ends so that it can peak on a bound."""
    low, first, middle, third, high = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    if not third > first:
        return np.array([middle]), np.array([np.inf])
    ends = max(low, middle - 5 * (third - first)), min(high, middle + 5 * (third - first))
    counts, edges = np.histogram(values, 256, ends)
    step = edges[1] - edges[0]
    width = 0.6 * (third - first) * len(values) ** (-1 / 7) / step
    return edges[1:] - step / 2, ndimage.gaussian_filter1d(counts / (len(values) * step), width)


def mode(draws: np.ndarray) -> np.ndarray:
    def peak(values: np.ndarray) -> float:
        grid, density = smoothed(values)
        return grid[np.argmax(density)]

    return np.apply_along_axis(peak, -1, _flat(draws))


POINT_ESTIMATES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda draws: draws.mean(axis=(-2, -1)),
    "median": lambda draws: np.median(draws, axis=(-2, -1)),
    "mode": mode,
}
