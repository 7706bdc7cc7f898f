"""One side's curve without a model, to check a model against."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv.checks import check_bounds, check_weights, refuse
from jaxbiv.data.equal_times import joined
from jaxbiv.data.observation import ANY_CENSORING, WEIGHTED, Feature, assumes, has
from jaxbiv.data.pairs import Pairs, check_pairs, side_index
from jaxbiv.diagnostics.masses import most_likely
from jaxbiv.diagnostics.survey_errors import incidence_stderr
from jaxbiv.errors import InputError, check_count
from jaxbiv.inference.product_limit import from_above, observed, product_limit
from jaxbiv.inference.wald import normal_cutoff, tail_probability
from jaxbiv.progress import waiting
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd

MAX_STEPS = 10_000_000
_CENSORING = (
    "For right censoring use kaplan_meier, for left censoring use reverse_kaplan_meier, and for "
    "any other censoring use turnbull."
)
_FITTED = "a fitted model's curve: jb.fit(model, data).predict('survival', side=..., t=...)."


def checked_weights(data: Pairs) -> np.ndarray:
    check_pairs(data, batch=False)
    for k in (1, 2):
        check_bounds(f"lower{k}", f"upper{k}", *data.side(k), signed=True)
    weight = np.ones(data.n) if data.weights is None else np.asarray(data.weights)
    check_weights(weight)
    if not weight.any():
        raise InputError("Every weight is 0. Give the pairs that count a weight such as 1.")
    return weight


def with_equal_times(data: Pairs) -> Pairs:
    """One sample, with times that differ by rounding alone made equal across all its columns."""
    check_pairs(data, batch=False)
    names = ["lower1", "upper1", "lower2", "upper2"]
    names += [] if data.entry1 is None else ["entry1", "entry2"]
    times = joined(np.concatenate([getattr(data, name) for name in names]))
    columns: dict[str, Any] = dict(zip(names, times.reshape(len(names), -1), strict=True))
    return replace(data, **columns)


def entry_times(data: Pairs, side: int) -> np.ndarray:
    """One side's entry times, with -inf for none. Refuses any that bias its Kaplan-Meier curve."""
    if data.entry1 is None:
        return np.full(data.n, -np.inf)
    _refuse_partners_entry(data, side)
    entry = data.entries[side - 1]
    refuse_gaps(f"entry{side}", entry, *observed(data, side, 1), checked_weights(data) > 0)
    return entry


def _refuse_partners_entry(data: Pairs, side: int) -> None:
    """Where members come in no order, each is the other's partner."""
    counted = checked_weights(data) > 0
    for k in (0, 1) if data.exchangeable else (1 - side_index(side),):
        refuse(
            counted & (data.entries[k] != -np.inf),
            f"entry{k + 1}",
            "is given",
            "The Kaplan-Meier estimate does not allow for the partner's entry times: pairs are "
            "selected on both times, which biases each side's curve if the two are dependent. "
            f"Use {_FITTED}",
        )


def refuse_gaps(
    name: str, entry: np.ndarray, time: np.ndarray, event: np.ndarray, counted: np.ndarray
) -> None:
    rows = np.flatnonzero(counted)[np.argsort(entry[counted], kind="stable")]
    # A unit that is censored at another's entry hands over to it. One that fails then does not.
    reach = np.maximum.accumulate(np.where(event, np.nextafter(time, -np.inf), time)[rows])
    alone = np.zeros(len(entry), bool)
    alone[rows[1:]] = entry[rows[1:]] > reach[:-1]
    refuse(
        alone,
        name,
        "comes when no other unit is at risk",
        "A product-limit estimate cannot cross that gap. Remove the pairs that left before it, "
        "to estimate survival from then on, or use a fitted model's curve.",
    )


def band(curve: np.ndarray, stderr: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """A probability's standard error, and its limits on the log-log scale."""
    cutoff = normal_cutoff(tail_probability(level, "both", 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        power = np.exp(cutoff * stderr / (curve * -np.log(curve)))
        return {"stderr": stderr, "lower": curve**power, "upper": curve ** (1 / power)}


def _curve(data: Pairs, side: int, sign: int, level: float) -> pd.DataFrame:
    import pandas as pd

    data = with_equal_times(data)
    weight, entry = checked_weights(data), entry_times(data, side)
    times, failed = observed(data, side, sign)
    time, at_risk, events, curve = product_limit(times, failed, weight, entry)
    with np.errstate(divide="ignore", invalid="ignore"):
        stderr = curve * np.sqrt(np.cumsum(events / (at_risk * (at_risk - events))))
    if has(data, Feature.FRACTIONS):
        stderr = incidence_stderr(times, failed, failed, weight, entry)
        stderr[curve == 0] = np.nan
    estimate = band(curve, stderr, level)
    columns = {"time": sign * time, "at_risk": at_risk, "events": events}
    if sign > 0:
        return pd.DataFrame(columns | {"survival": curve} | estimate)
    # The reversed curve after a step is F just below that time, so each row takes the one before.
    own = {k: np.r_[float(k != "stderr"), v[:-1]] for k, v in ({"cdf": curve} | estimate).items()}
    return pd.DataFrame(columns | {k: v[: len(time)] for k, v in own.items()})[::-1].reset_index(
        drop=True
    )


@assumes(
    "The Kaplan-Meier estimate",
    WEIGHTED | {Feature.RIGHT, Feature.ENTRY},
    f"{_CENSORING} With entry times too, use {_FITTED}",
)
def _forward_curve(data: Pairs, side: int, level: float) -> pd.DataFrame:
    return _curve(data, side, 1, level)


@under_standard_settings
def kaplan_meier(data: Pairs, side: int, level: float = 0.95) -> pd.DataFrame:
    """Kaplan and Meier's estimate of one side's survival.

    Args:
        data: One sample of exact or right-censored times. Only this side may have entry times, and
            the curve is then of those alive at the earliest of them.
        side: 1 or 2.
        level: The coverage of the pointwise limits, which are set on the log-log scale.

    Returns:
        A data frame with a row for each event time: `time`, `at_risk`, `events`, `survival`,
        Greenwood's `stderr`, and the limits `lower` and `upper`.

    Example:
        >>> data = jb.Pairs.right_censored([1, 2, 3, 4], [1, 0, 1, 0], [2, 1, 5, 3], [1, 1, 1, 1])
        >>> jb.nonparametric.kaplan_meier(data, 1)[["time", "at_risk", "survival"]]
           time  at_risk  survival
        0   1.0      4.0     0.750
        1   3.0      2.0     0.375
    """
    # This comes first, because no other estimate without a model would take these data either.
    if isinstance(data, Pairs) and data.entry1 is not None and not data.risks:
        _refuse_partners_entry(data, side)
    return _forward_curve(data, side, level)


@under_standard_settings
@assumes(
    "The reverse Kaplan-Meier estimate",
    WEIGHTED | {Feature.LEFT},
    f"{_CENSORING} With entry times, use {_FITTED}",
)
def reverse_kaplan_meier(data: Pairs, side: int, level: float = 0.95) -> pd.DataFrame:
    """One side's distribution function under left censoring.

    A value censored at the time of an event counts as below it, as with a detection limit.

    Args:
        data: One sample of exact or left-censored times.
        side: 1 or 2.
        level: The coverage of the pointwise limits, which are set on the log-log scale.

    Returns:
        A data frame with a row for each event time: `time`, `at_risk` (the units at or below it),
        `events`, `cdf`, Greenwood's `stderr`, and the limits `lower` and `upper`.
    """
    return _curve(data, side, -1, level)


@under_standard_settings
@assumes(
    "Turnbull's estimate",
    WEIGHTED | ANY_CENSORING | {Feature.CLUSTERS, Feature.UNORDERED},
    f"Use {_FITTED}",
)
@waiting("Finding Turnbull's estimate")
def turnbull(data: Pairs, side: int, max_iterations: int = 100_000) -> pd.DataFrame:
    """Turnbull's nonparametric maximum likelihood estimate for one side, under any censoring.

    Args:
        data: One sample, without entry times.
        side: 1 or 2.
        max_iterations: The most steps that the search may take, up to 10,000,000.

    Returns:
        A data frame with the `mass` on each interval from `lower` to `upper`, and the `survival`
        after it. An interval includes its upper end. Inside it, the data do not say where the mass
        lies.
    """
    import pandas as pd

    data = with_equal_times(data)
    max_iterations = check_count("max_iterations", max_iterations, 1, MAX_STEPS)
    weight, (lower, upper) = checked_weights(data.pooled), data.pooled.side(side)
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
    mass = most_likely(begin, stop, weight, max_iterations)
    columns = {"lower": values[starts // 2], "upper": values[ends // 2], "mass": mass}
    return pd.DataFrame(columns | {"survival": np.r_[from_above(mass)[1:], 0.0]})
