"""Estimates that assume no model, to check a model against."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.data.observation import ANY_CENSORING, ONE_WAY, WEIGHTED, Feature, assumes, direction
from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.errors import InputError, check_count
from jaxbiv.inference.product_limit import from_above, observed, product_limit, shares_censoring
from jaxbiv.inference.wald import normal_cutoff, tail_probability
from jaxbiv.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

_MAX_CELLS = 25_000_000
_OTHERS = (
    "For right censoring or entry times use kaplan_meier, for left censoring use "
    "reverse_kaplan_meier, and for any other censoring use turnbull."
)


def _weights(data: Pairs) -> np.ndarray:
    check_pairs(data, batch=False)
    return np.ones(data.n) if data.weights is None else np.asarray(data.weights)


def _curve(data: Pairs, side: int, sign: int, level: float) -> "pd.DataFrame":
    import pandas as pd

    weight, entry = _weights(data), (data.entry1, data.entry2)[side - 1]
    time, at_risk, events, curve = product_limit(*observed(data, side, sign), weight, entry)
    with np.errstate(divide="ignore", invalid="ignore"):
        greenwood = np.sqrt(np.cumsum(events / (at_risk * (at_risk - events))))
        power = np.exp(
            normal_cutoff(tail_probability(level, "both", 1)) * greenwood / -np.log(curve)
        )
        estimate = {
            "stderr": curve * greenwood,
            "lower": curve**power,
            "upper": curve ** (1 / power),
        }
    columns = {"time": sign * time, "at_risk": at_risk, "events": events}
    if sign > 0:
        return pd.DataFrame(columns | {"survival": curve} | estimate)
    # The reversed curve after a step is F just below that time, so each row takes the one before.
    own = {k: np.r_[float(k != "stderr"), v[:-1]] for k, v in ({"cdf": curve} | estimate).items()}
    return pd.DataFrame(columns | {k: v[: len(time)] for k, v in own.items()})[::-1].reset_index(
        drop=True
    )


@assumes("The Kaplan-Meier estimate", WEIGHTED | {Feature.RIGHT, Feature.ENTRY}, _OTHERS)
def kaplan_meier(data: Pairs, side: int, level: float = 0.95) -> "pd.DataFrame":
    """One side's survival at each event time, with Greenwood's error and a log-log band."""
    return _curve(data, side, 1, level)


@assumes("The reverse Kaplan-Meier estimate", WEIGHTED | {Feature.LEFT}, _OTHERS)
def reverse_kaplan_meier(data: Pairs, side: int, level: float = 0.95) -> "pd.DataFrame":
    """One side's distribution function `cdf` at each event time, under left censoring.

    A value censored at the time of an event counts as below it, as with a detection limit.
    """
    return _curve(data, side, -1, level)


@assumes("Turnbull's estimate", WEIGHTED | ANY_CENSORING, _OTHERS)
@waiting("Finding Turnbull's estimate")
def turnbull(data: Pairs, side: int, max_iterations: int = 100_000) -> "pd.DataFrame":
    """The nonparametric maximum for any censoring: `mass` on the intervals (`lower`, `upper`], and
    the `survival` after each. Inside an interval, the data do not say where the mass lies.
    """
    import pandas as pd

    weight, (lower, upper) = _weights(data), data.side(side)
    lower, upper, weight = lower[weight > 0], upper[weight > 0], weight[weight > 0] / weight.sum()
    # Position 2k is the k-th distinct value, and 2k + 1 the gap after it.
    values = np.unique(np.r_[lower, upper])
    last = 2 * np.searchsorted(values, upper)
    first = 2 * np.searchsorted(values, lower) + (lower < upper)
    starts, ends = np.unique(first), np.unique(last)
    closing = ends[np.searchsorted(ends, starts)]
    innermost = np.r_[closing[1:] != closing[:-1], True]
    starts, ends = starts[innermost], closing[innermost]
    begin, stop = np.searchsorted(starts, first), np.searchsorted(ends, last, "right")
    mass = np.full(len(starts), 1 / len(starts))
    for _ in range(check_count("max_iterations", max_iterations)):
        total = np.r_[0, np.cumsum(mass)]
        share = weight / (total[stop] - total[begin])
        slope = np.cumsum(
            np.bincount(begin, share, len(total)) - np.bincount(stop, share, len(total))
        )
        mass = mass * slope[:-1]
        # At the maximum no slope exceeds 1, and the excess bounds the gap in mean log-likelihood.
        if slope[:-1].max() < 1 + 1e-7:
            columns = {"lower": values[starts // 2], "upper": values[ends // 2], "mass": mass}
            return pd.DataFrame(columns | {"survival": np.r_[from_above(mass)[1:], 0.0]})
    raise InputError("Turnbull's algorithm has not converged: raise max_iterations.")


def _surface(data: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Dabrowska's estimate on the event times, with a first row and column for the origin."""
    weight = _weights(data)
    (t1, d1), (t2, d2) = observed(data, 1, 1), observed(data, 2, 1)
    s, _, _, first = product_limit(t1, d1, weight)
    t, _, _, second = product_limit(t2, d2, weight)
    if len(s) * len(t) > _MAX_CELLS:
        raise InputError(
            f"The grid of event times has {len(s) * len(t):,} cells, and the limit is "
            f"{_MAX_CELLS:,}. Round the times, or take a subsample."
        )
    cell = np.searchsorted(s, t1, "right") * (len(t) + 1) + np.searchsorted(t, t2, "right")

    def counts(which: np.ndarray | float) -> np.ndarray:
        return np.bincount(cell, weight * which, (len(s) + 1) * (len(t) + 1)).reshape(
            len(s) + 1, -1
        )

    risk = from_above(from_above(counts(1.0), 0), 1)
    only1, only2, both = from_above(counts(d1), 1), from_above(counts(d2), 0), counts(d1 & d2)
    below = (risk - only1) * (risk - only2)
    factor = np.divide(
        risk * (risk - only1 - only2 + both), below, np.ones_like(risk), where=below > 0
    )
    factor[0] = factor[:, 0] = 1.0
    return s, t, np.outer(np.r_[1.0, first], np.r_[1.0, second]) * factor.cumprod(0).cumprod(1)


@assumes("Dabrowska's estimate", WEIGHTED | {Feature.RIGHT}, "Look at each side by itself.")
@waiting("Finding Dabrowska's estimate")
def dabrowska(
    data: Pairs, t1: ArrayLike | None = None, t2: ArrayLike | None = None
) -> "pd.DataFrame":
    """Dabrowska's (1988) estimate of P(T1 > t1, T2 > t2) under right censoring.

    Rows are `t1` and columns `t2`, by default 0 and the event times. It need not be monotone.
    """
    import pandas as pd

    s, t, surface = _surface(data)
    rows, columns = (
        np.r_[0.0, own] if at is None else np.atleast_1d(at) for own, at in ((s, t1), (t, t2))
    )
    values = surface[
        np.ix_(np.searchsorted(s, rows, "right"), np.searchsorted(t, columns, "right"))
    ]
    return pd.DataFrame(values, pd.Index(rows, name="t1"), pd.Index(columns, name="t2"))


@assumes(
    "The nonparametric tau", WEIGHTED | ONE_WAY, "Use a fitted model's: predict('kendall_tau')."
)
@waiting("Comparing pairs for Kendall's tau")
def kendall_tau(data: Pairs) -> float:
    """Kendall's tau from the couples of pairs whose order is known on both sides (Oakes 2008).

    Each couple is weighted by the inverse of its chance of being so (Lakhal, Rivest and Beaudoin
    2009). Dependence after the end of follow-up cannot be seen, and is left out.
    """
    weight, sign = _weights(data), direction(data, 1, 2) or 1
    (t1, d1), (t2, d2) = observed(data, 1, sign), observed(data, 2, sign)
    common = shares_censoring(t1, d1, t2, d2)

    def uncensored(time: np.ndarray, event: np.ndarray, at: np.ndarray) -> np.ndarray:
        return product_limit(time, ~event, weight).before(at)

    g1, g2 = (
        uncensored(np.maximum(t1, t2), d1 & d2, t) if common else uncensored(t, d, t)
        for t, d in ((t1, d1), (t2, d2))
    )
    concordance = total = 0.0
    for i in range(1, data.n):
        orders, chances = [], []
        for t, d, g in ((t1, d1, g1), (t2, d2, g2)):
            before = d[i] & ((t[i] < t[:i]) | ((t[i] == t[:i]) & ~d[:i]))
            later = d[:i] & ((t[:i] < t[i]) | ((t[i] == t[:i]) & ~d[i]))
            orders.append(before * 1.0 - later)
            chances.append(np.maximum(g[i], g[:i]))
        chance = np.minimum(*chances) if common else chances[0] * chances[1]
        signs = orders[0] * orders[1] * weight[i] * weight[:i] / chance**2
        concordance, total = concordance + signs.sum(), total + np.abs(signs).sum()
    if not total:
        raise InputError("No two pairs can be ordered on both sides, so tau cannot be estimated.")
    return float(concordance / total)
