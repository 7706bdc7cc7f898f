"""Kendall's tau without a model, in a time of order n log n."""

from typing import NamedTuple

import numpy as np

from jaxbiv.data.observation import ONE_WAY, WEIGHTED, assumes, direction
from jaxbiv.data.pairs import Pairs
from jaxbiv.diagnostics.nonparametric import checked_weights, with_equal_times
from jaxbiv.errors import InputError
from jaxbiv.inference.product_limit import Steps, censoring_curve, observed, shares_censoring
from jaxbiv.inference.quadrants import sums_below
from jaxbiv.progress import waiting
from jaxbiv.runtime.settings import under_standard_settings


class _Side(NamedTuple):
    time: np.ndarray
    event: np.ndarray
    #: The distinct times, and each unit's place in an order where events precede censoring.
    times: np.ndarray
    rank: np.ndarray
    #: 1 over the chance that two units are both followed until this one's time.
    inverse: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, censoring: Steps) -> "_Side":
        times, place = np.unique(time, return_inverse=True)
        return cls(time, event, times, 2 * place + ~event, censoring.before(times)[place] ** -2.0)


def _discordant(a: _Side, b: _Side, weight: np.ndarray, common: bool) -> float:
    """The weight of the couples in which one pair fails first on side a, and the other on b."""
    i, j = a.event, b.event

    def partners(values: np.ndarray, last: np.ndarray) -> np.ndarray:
        return sums_below(-a.rank[j], b.rank[j], values[j], -a.rank[i] - 1, last)

    last = b.rank[i] - 1
    if not common:
        return (weight * a.inverse)[i] @ partners(weight * b.inverse, last)
    # With one censoring time, a couple must be followed until the later of those two failures.
    sooner = np.minimum(2 * np.searchsorted(b.times, a.time[i], "right") - 1, last)
    later = partners(weight * b.inverse, last) - partners(weight * b.inverse, sooner)
    return weight[i] @ (a.inverse[i] * partners(weight, sooner) + later)


def _weighted_tau(
    t1: np.ndarray, d1: np.ndarray, t2: np.ndarray, d2: np.ndarray, weight: np.ndarray
) -> float:
    """NaN if no couple can be ordered."""
    if common := shares_censoring(t1, d1, t2, d2):
        first = second = censoring_curve(np.maximum(t1, t2), d1 & d2, weight)
    else:
        first, second = censoring_curve(t1, d1, weight), censoring_curve(t2, d2, weight)
    a, b, both = _Side.of(t1, d1, first), _Side.of(t2, d2, second), d1 & d2
    inverse = np.maximum(a.inverse, b.inverse) if common else a.inverse * b.inverse
    # The partners that fail later on both sides; then with ties on side 2; then on side 1.
    x, y = -a.rank[both], -b.rank[both]
    partners = sums_below(-a.rank, -b.rank, weight, np.r_[x - 1, x - 1, x], np.r_[y - 1, y, y - 1])
    concordant, *with_ties = partners.reshape(3, len(x)) @ (weight * inverse)[both]
    discordant = _discordant(a, b, weight, common)
    with np.errstate(invalid="ignore"):
        return (concordant - discordant) / np.sqrt(np.prod(np.add(with_ties, discordant)))


@under_standard_settings
@assumes(
    "The nonparametric tau",
    WEIGHTED | ONE_WAY,
    "Use a fitted model's: jb.fit(model, data).predict('kendall_tau').",
)
@waiting("Comparing pairs for Kendall's tau")
def kendall_tau(data: Pairs) -> float:
    """Kendall's tau-b, from the couples of pairs whose order or tie is known on both sides.

    Each couple is weighted by the inverse of its chance of being so (Oakes 2008; Lakhal, Rivest and
    Beaudoin 2009). Dependence after the end of follow-up cannot be seen, and is left out.

    Args:
        data: One sample, censored only on the right or only on the left.

    Returns:
        The estimate, from -1 to 1.
    """
    data = with_equal_times(data)
    weight, sign = checked_weights(data), direction(data, 1, 2) or 1
    counted = weight > 0
    t1, d1, t2, d2 = (a[counted] for side in (1, 2) for a in observed(data, side, sign))
    if data.weights is None and data.n > 1 and d1.all() and d2.all():
        from scipy.stats import kendalltau

        tau = kendalltau(t1, t2).statistic
    else:
        tau = _weighted_tau(t1, d1, t2, d2, weight[counted])
    if np.isnan(tau):
        raise InputError("No two pairs can be ordered on both sides, so tau cannot be estimated.")
    return float(tau)
