"""The product-limit estimate, of lifetimes or of censoring times."""

from typing import NamedTuple

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.pairs import Pairs


class Steps(NamedTuple):
    """The distinct event times, the numbers at risk and failing, and the survival after each."""

    times: np.ndarray
    at_risk: np.ndarray
    events: np.ndarray
    survival: np.ndarray

    def before(self, t: np.ndarray) -> np.ndarray:
        """The survival just before each time."""
        return np.r_[1.0, self.survival][np.searchsorted(self.times, t)]


def observed(data: Pairs, side: int, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and event flags. For left censoring the times are negated, which makes it right."""
    lower, upper = data.side(side)
    if sign < 0 and np.any(upper <= 0):
        cure = "With negative times that is an interval. For left censoring, start it at -inf."
        refuse((lower == 0) & (upper > 0), f"t{side}", "is censored from 0", cure)
    return lower if sign > 0 else -upper, lower == upper


def from_above(counts: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.flip(np.cumsum(np.flip(counts, axis), axis), axis)


def product_limit(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray, entry: np.ndarray | None = None
) -> Steps:
    times, place = np.unique(time, return_inverse=True)
    events, at_risk = np.bincount(place, weight * event), from_above(np.bincount(place, weight))
    if entry is not None:
        waiting = np.bincount(np.searchsorted(times, entry, "right"), weight, len(times) + 1)
        # Rounding must not leave fewer at risk than fail.
        at_risk = np.maximum(at_risk - from_above(waiting)[1:], events)
    seen = events > 0
    return Steps(
        times[seen], at_risk[seen], events[seen], np.cumprod(1 - events[seen] / at_risk[seen])
    )


def censoring_curve(time: np.ndarray, event: np.ndarray, weight: np.ndarray) -> Steps:
    """The estimate for the censoring times. An event comes before a censoring at the same time."""
    times, place = np.unique(time, return_inverse=True)
    steps = product_limit(2 * place + ~event, ~event, weight)
    return steps._replace(times=times[steps.times // 2])


def shares_censoring(t1: np.ndarray, d1: np.ndarray, t2: np.ndarray, d2: np.ndarray) -> bool:
    """Whether one censoring time per pair explains the data: no side outlasts a censored one."""
    return not np.any((~d1 & (t2 > t1)) | (~d2 & (t1 > t2)))
