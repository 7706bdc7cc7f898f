"""Aalen and Johansen's estimate of the chance that a side fails first, and by a time."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.observation import WEIGHTED, Feature, assumes, has
from jaxbiv.data.pairs import Pairs, check_pairs, side_index
from jaxbiv.data.risks import FirstEvents, watched_until_death
from jaxbiv.diagnostics.nonparametric import band, checked_weights, refuse_gaps, with_equal_times
from jaxbiv.diagnostics.survey_errors import incidence_stderr
from jaxbiv.inference.product_limit import product_limit
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd


def with_first_deaths(data: Pairs) -> Pairs:
    """One sample, in which a death that follows the last visit for progression is a first event."""
    if data.risks != "semi_competing":
        return data
    times = watched_until_death(data.bounds, data.entries[0], checked_weights(data))
    return replace(data, lower1=times)


@assumes(
    "The Aalen-Johansen estimate",
    WEIGHTED | {Feature.RIGHT, Feature.ENTRY, Feature.RISKS},
    "Use a fitted model's: fit.predict('incidence', side=..., t=...).",
)
def of_cause(data: Pairs, cause: np.ndarray | None, level: float) -> "pd.DataFrame":
    """The incidence of those first events for which `cause` holds; by default, of all."""
    import pandas as pd

    data = with_first_deaths(with_equal_times(data))
    weight, first, (entry, other) = checked_weights(data), FirstEvents.of(data.bounds), data.entries
    refuse(
        (weight > 0) & (entry != other),
        "entry1",
        "differs from entry2",
        "The Aalen-Johansen estimate does not allow for sides that enter at different times. "
        "If they enter on one date at different ages, count both times from that date, and leave "
        "out entry1 and entry2.",
    )
    refuse_gaps("entry1", entry, first.time, first.event, weight > 0)
    time, at_risk, failures, free = product_limit(first.time, first.event, weight, entry)
    own = first.event & (weight > 0) & (True if cause is None else cause)
    events = np.bincount(np.searchsorted(time, first.time[own]), weight[own], len(time))
    before = np.r_[1.0, free[:-1]]
    steps = before * events / at_risk
    curve = np.minimum(np.cumsum(steps), 1.0)
    # The delta method, as for Greenwood's formula (Marubini and Valsecchi 1995, 10.12).
    left = at_risk * (at_risk - failures)
    greenwood = np.divide(failures, left, np.zeros_like(left), where=left > 0)
    cross = steps / at_risk
    variance = (
        curve**2 * np.cumsum(greenwood)
        - 2 * curve * np.cumsum(curve * greenwood + cross)
        + np.cumsum(curve**2 * greenwood + 2 * curve * cross + cross * (before - steps))
    )
    stderr = np.sqrt(np.maximum(variance, 0.0))
    if has(data, Feature.FRACTIONS):
        stderr = incidence_stderr(first.time, first.event, own, weight, entry)
    limits = band(curve, stderr, level)
    limits = {name: np.where(curve == 0, 0.0, values) for name, values in limits.items()}
    columns = {"time": time, "at_risk": at_risk, "events": events, "incidence": curve}
    return pd.DataFrame(columns | limits | {"event_free": free})


@under_standard_settings
def aalen_johansen(data: Pairs, side: int, level: float = 0.95) -> "pd.DataFrame":
    """Aalen and Johansen's estimate of the chance that a side fails first, and by each time.

    Two events at one time count for side 1. Under semi-competing risks, a death soon after the last
    visit that showed no progression counts as a first event.

    Args:
        data: One sample of exact or right-censored times, which may be competing or semi-competing
            risks. Any entry times must be the same for both sides.
        side: 1 or 2.
        level: The coverage of the pointwise limits, which are set on the log-log scale.

    Returns:
        A data frame with a row for the time of each first event: `time`, `at_risk`, this side's
        `events`, its `incidence` with `stderr`, `lower` and `upper`, and the `event_free` survival.
    """
    check_pairs(data, batch=False)
    first = FirstEvents.of(data.bounds).failed[0]
    return of_cause(data, ~first if side_index(side) else first, level)
