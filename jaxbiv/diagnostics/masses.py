"""The distribution on ordered cells that best explains observations of runs of those cells.

Steps of Turnbull's self-consistency alternate with those of the iterative convex minorant (Wellner
and Zhan 1997). The first alone take millions of turns to empty a cell.
"""

import numpy as np

from jaxbiv.errors import InputError

_HALVINGS = 10


def _minorant_step(
    mass: np.ndarray, begin: np.ndarray, stop: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """A diagonal Newton step in the distribution function, kept monotone and made to climb."""
    from scipy.optimize import isotonic_regression

    total = np.r_[0, np.cumsum(mass)]
    chance = total[stop] - total[begin]
    share, size = weight / chance, len(total)
    slope = np.bincount(stop, share, size) - np.bincount(begin, share, size)
    bend = np.bincount(stop, share / chance, size) + np.bincount(begin, share / chance, size)
    aim = isotonic_regression(total[1:-1] + slope[1:-1] / bend[1:-1], weights=bend[1:-1]).x
    aim = np.r_[0, np.clip(aim, 0, 1), 1]
    change = (aim[stop] - aim[begin]) / chance - 1
    for length in 0.5 ** np.arange(_HALVINGS):
        if length * change.min() > -1 and weight @ np.log1p(length * change) > 0:
            return (1 - length) * mass + length * np.diff(aim)
    return mass


def most_likely(
    begin: np.ndarray, stop: np.ndarray, weight: np.ndarray, max_iterations: int
) -> np.ndarray:
    """Each cell's mass. An observation lies in cells `begin` to `stop` - 1; weights add to 1."""
    cells = stop.max()
    mass = np.full(cells, 1 / cells)
    for _ in range(max_iterations):
        total = np.r_[0, np.cumsum(mass)]
        share = weight / (total[stop] - total[begin])
        steps = np.bincount(begin, share, cells + 1) - np.bincount(stop, share, cells + 1)
        slope = np.cumsum(steps)[:-1]
        # At the maximum no slope exceeds 1, and the excess bounds the gap in mean log-likelihood.
        if slope.max() < 1 + 1e-7:
            return mass * slope
        mass = _minorant_step(mass * slope, begin, stop, weight)
    raise InputError("Turnbull's algorithm has not converged: raise max_iterations.")
