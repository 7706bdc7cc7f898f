"""Dabrowska's estimate of the joint survival function."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.checks import numbers, refuse
from jaxbiv.data.equal_times import TOLERANCE
from jaxbiv.data.observation import WEIGHTED, Feature, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.diagnostics.nonparametric import checked_weights, with_equal_times
from jaxbiv.errors import InputError
from jaxbiv.inference.product_limit import from_above, observed, product_limit
from jaxbiv.progress import waiting
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd

#: The most values in a result, and the most cells of the grid of event times that lead to them.
MAX_VALUES, MAX_CELLS = 25_000_000, 2_500_000_000
_BLOCK_CELLS = 2**16


class _Axis(NamedTuple):
    """One side of the grid. Place 0 is the origin, and place i the i-th event time. The grid ends
    at the latest time that is asked for.
    """

    #: The times that are asked for, their places, and the side's own survival at them.
    times: np.ndarray
    places: np.ndarray
    survival: np.ndarray
    #: For each unit, the last place at which it is at risk, and the last that it outlasts.
    at_risk: np.ndarray
    outlasts: np.ndarray

    @classmethod
    def of(cls, data: Pairs, side: int, weight: np.ndarray, given: ArrayLike | None) -> "_Axis":
        time, event = observed(data, side, 1)
        steps = product_limit(time, event, weight)
        times = np.r_[0.0, steps.times] if given is None else numbers(f"t{side}", given).flatten()
        refuse(np.isnan(times), f"t{side}", "is missing (NaN)", "Remove it.")
        # An event that rounding put just after a time has happened by then.
        reached = times * (1 + TOLERANCE * np.sign(times))
        places, own = (np.searchsorted(steps.times, t, "right") for t in (reached, time))
        at_risk, outlasts = np.clip([own, own - event], 0, places.max(initial=0))
        return cls(times, places, np.r_[1.0, steps.survival][places], at_risk, outlasts)

    @property
    def size(self) -> int:
        return int(self.places.max(initial=0)) + 1


def _cross_ratios(first: _Axis, second: _Axis, weight: np.ndarray) -> np.ndarray:
    """At the places asked for, the product of the cross-ratios of all cells up to there.

    The grid is swept from its last row to its first, a few rows at a time.
    """
    from scipy.sparse import csr_array

    # Counting the units that outlast a cell, where one could subtract the failures, leaves an empty
    # set at exactly 0 whatever the weights.
    placed: list[Any] = [
        csr_array((weight, (i, j)), (first.size, second.size))
        for i in (first.at_risk, first.outlasts)
        for j in (second.at_risk, second.outlasts)
    ]
    wanted, row = np.unique(first.places, return_inverse=True)
    # The product over the rows from each wanted one back to the one before.
    between = np.ones((len(wanted), len(second.places)))
    later, height = np.zeros((4, second.size)), max(_BLOCK_CELLS // second.size, 1)
    for stop in range(first.size, 1, -height):
        start = max(stop - height, 1)
        counts = np.array([own[start:stop].toarray() for own in placed])
        counts[:, -1] += later
        counts = from_above(counts, 1)
        later, beyond = counts[:, 0], from_above(counts, 2)
        above, below = beyond[0] * beyond[3], beyond[1] * beyond[2]
        ratio = np.divide(above, below, np.ones_like(above), where=below > 0)
        ratio[:, 0] = 1.0
        which = np.searchsorted(wanted, np.arange(start, stop))
        np.multiply.at(between, which, ratio.cumprod(1)[:, second.places])
    return np.cumprod(between, 0, out=between)[row]


@under_standard_settings
@assumes(
    "Dabrowska's estimate",
    WEIGHTED | {Feature.RIGHT},
    "Use a fitted model's: jb.fit(model, data).predict('joint_survival', t1=..., t2=...).",
)
@waiting("Finding Dabrowska's estimate")
def dabrowska(
    data: Pairs, t1: ArrayLike | None = None, t2: ArrayLike | None = None
) -> "pd.DataFrame":
    """Dabrowska's (1988) estimate of the joint survival function. It need not be monotone.

    The time that it takes grows as the product of the two sides' numbers of distinct event times,
    up to the latest `t1` and `t2`. That product may be 2,500,000,000, and the result may have
    25,000,000 values.

    Args:
        data: One sample of exact or right-censored times.
        t1, t2: Each side's times to estimate at. The default is 0 and that side's event times.

    Returns:
        A data frame of P(T1 > t1, T2 > t2), with a row for each `t1` and a column for each `t2`.
    """
    import pandas as pd

    weight, data = checked_weights(data), with_equal_times(data)
    first, second = _Axis.of(data, 1, weight, t1), _Axis.of(data, 2, weight, t2)
    if (count := len(first.times) * len(second.times)) > MAX_VALUES:
        raise InputError(
            f"The result would have {count:,} values, and the limit is {MAX_VALUES:,}. Give t1= "
            "and t2= the times that you need."
        )
    if (count := first.size * second.size) > MAX_CELLS:
        raise InputError(
            f"The grid of event times up to t1 and t2 has {count:,} cells, and the limit is "
            f"{MAX_CELLS:,}. Ask for earlier times, or round the data's times."
        )
    values = _cross_ratios(first, second, weight)
    values *= first.survival[:, None]
    values *= second.survival
    return pd.DataFrame(values, pd.Index(first.times, name="t1"), pd.Index(second.times, name="t2"))
