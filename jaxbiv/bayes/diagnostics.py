"""Summaries of draws, whose last two axes are chains and draws.

R-hat and the effective sizes are those of ArviZ, but for all replicates at once. arviz-stats loops
over them, which takes over four times as long, and it has no R-hat for a single chain.
"""

from collections.abc import Callable

import numpy as np
from numpyro import diagnostics
from scipy import ndimage, special, stats

# Draws count as skewed where one tail reaches this many times as far as the other.
_SKEWED = 1.5


def _flat(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(*draws.shape[:-2], -1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(_flat(draws), axis=-1)
    return special.ndtri((ranks - 0.375) / (ranks.shape[-1] + 0.25)).reshape(draws.shape)


def _split(draws: np.ndarray) -> np.ndarray:
    """Each chain's two halves, as chains of their own."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within a chain, and the estimate of the posterior's that adds that between."""
    within = chains.var(axis=-1, ddof=1).mean(axis=-1)
    return within, chains.var(axis=-1).mean(axis=-1) + chains.mean(axis=-1).var(axis=-1, ddof=1)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of Vehtari and others (2021), for location and spread."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True))
    within, total = np.stack([_variances(_normal_scores(d)) for d in (halves, folded)], axis=1)
    with np.errstate(all="ignore"):
        return np.sqrt(total / within).max(axis=0)


def _effective_size(chains: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, as in Vehtari and others (2021, 3.2)."""
    length, count = chains.shape[-1], _flat(chains).shape[-1]
    within, total = (v[..., None] for v in _variances(chains))
    centred = chains - chains.mean(axis=-1, keepdims=True)
    power = np.abs(np.fft.rfft(centred, 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=-2))[..., :length] / length
    with np.errstate(all="ignore"):
        rho = 1 - (within - covariance) / total
    rho[..., 0] = 1.0
    last = (length - 3) // 2
    even, odd = rho[..., : 2 * last + 1 : 2], rho[..., 1 : 2 * last + 2 : 2]
    kept = np.logical_and.accumulate((even + odd)[..., :last] > 0, axis=-1)
    sums = np.minimum.accumulate((even + odd)[..., :last], axis=-1)
    # One more even lag steadies the estimate for chains that alternate, and Stan's cap bounds it.
    extra = np.take_along_axis(even, kept.sum(axis=-1, keepdims=True), axis=-1)[..., 0]
    time = 2 * np.sum(sums, axis=-1, where=kept) - 1 + np.maximum(extra, 0)
    return np.where(total[..., 0] > 0, count / np.maximum(time, 1 / np.log10(count)), np.nan)


def bulk_size(draws: np.ndarray) -> np.ndarray:
    """The effective sample size for the centre of the posterior."""
    return _effective_size(_normal_scores(_split(draws)))


def tail_size(draws: np.ndarray) -> np.ndarray:
    """The smaller of the effective sample sizes for the 5% and the 95% point."""
    points = np.quantile(draws, [0.05, 0.95], axis=(-2, -1), keepdims=True)
    return np.minimum(*(_effective_size(_split(1.0 * (draws <= point))) for point in points))


def highest_density(draws: np.ndarray, level: float) -> np.ndarray:
    return diagnostics.hpdi(_flat(draws), level, axis=-1)


def _kernel_density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel density estimate on a grid, reflected at its ends so that it can peak on a bound."""
    low, first, middle, third, high = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    if not third > first:
        return np.array([middle]), np.array([np.inf])
    ends = max(low, middle - 5 * (third - first)), min(high, middle + 5 * (third - first))
    counts, edges = np.histogram(values, 256, ends)
    step = edges[1] - edges[0]
    width = 0.6 * (third - first) * len(values) ** (-1 / 7) / step
    return edges[1:] - step / 2, ndimage.gaussian_filter1d(counts / (len(values) * step), width)


def smoothed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rising grid, and the density of the finite values on it.

    One bandwidth cannot suit both a steep side and a long tail. So skewed values are smoothed on a
    log scale, and the density is transformed back (Wand, Marron and Ruppert 1991). The log's origin
    makes the 5% and 95% points symmetric about the median. It is not the parameter's own bound,
    since a prior may set another, and a density that peaks on a bound has no peak on its log scale.
    """
    values = values[np.isfinite(values)]
    if not len(values):
        return np.array([np.nan]), np.array([np.nan])
    least, edge, low, middle, high = np.quantile(values, [0, 0.01, 0.05, 0.5, 0.95])
    below, above = middle - low, high - middle
    if below > _SKEWED * above > 0:
        grid, density = smoothed(-values)
        return -grid[::-1], density[::-1]
    if not above > _SKEWED * below > 0:
        return _kernel_density(values)
    # An origin close to the least draw would make a spike of that draw.
    gap = max(below * above / (above - below) - (middle - least), edge - least) or below
    logs, density = _kernel_density(np.log(values - least + gap))
    return np.exp(logs) - gap + least, density / np.exp(logs)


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


def quantiles(draws: np.ndarray, q: list[float], axis: int | tuple[int, ...]) -> np.ndarray:
    """As `np.quantile`, but right where draws are infinite, as a time that never comes is."""
    with np.errstate(invalid="ignore"):
        between = np.quantile(draws, q, axis)
    return np.where(np.isnan(between), np.quantile(draws, q, axis, method="higher"), between)


def deviation(draws: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The standard deviation, which is infinite if any draw is."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.isinf(draws).any(axis), np.inf, draws.std(axis, ddof=1))


def or_median(
    estimate: np.ndarray | float, limits: np.ndarray, draws: np.ndarray, axis: int | tuple[int, ...]
) -> np.ndarray:
    """The estimate, or the median where a few extreme draws carry it outside its limits."""
    inside = (limits[0] <= estimate) & (estimate <= limits[1]) & np.isfinite(estimate)
    return np.where(inside, estimate, quantiles(draws, [0.5], axis)[0])
