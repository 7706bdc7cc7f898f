"""The one rule for when two times are equal.

Arithmetic, such as an exit date less an entry date, parts equal times in their last digits. R's
`survival` joins those by default (`timefix`). Here the gap is measured against the times
themselves, so no unit matters, and small times stay apart however large the others are.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.parameters import Real

#: Half of float64's digits: it covers the difference of two numbers 10 million times as large.
TOLERANCE = 1e-8


def are_equal(a: Real, b: Real, tolerance: float = TOLERANCE) -> Real:
    """Elementwise, for NumPy's arrays or traced ones. An infinite time equals only itself."""
    with np.errstate(invalid="ignore"):
        return (a == b) | (abs(a - b) < tolerance * abs(b))


def joined(times: ArrayLike) -> np.ndarray:
    """The times, with each run of equal ones on the last axis replaced by its smallest.

    To join times of several kinds, such as exits and entries, concatenate them first.
    """
    times = np.asarray(times, float)
    ordered = np.sort(times)
    before, after = ordered[..., :-1], ordered[..., 1:]
    continues = are_equal(before, after)
    if not np.any(continues & (before != after)):
        return times
    starts = np.zeros(times.shape, int)
    starts[..., 1:] = np.where(continues, 0, np.arange(1, times.shape[-1]))
    smallest = np.take_along_axis(ordered, np.maximum.accumulate(starts, -1), -1)
    result = np.empty(times.shape)
    np.put_along_axis(result, np.argsort(times), smallest, -1)
    return result
