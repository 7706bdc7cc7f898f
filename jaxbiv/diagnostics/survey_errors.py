"""The errors of product-limit estimates under survey weights, where Greenwood's are wrong."""

import numpy as np

from jaxbiv.inference.product_limit import product_limit


def incidence_stderr(
    time: np.ndarray, event: np.ndarray, cause: np.ndarray, weight: np.ndarray, entry: np.ndarray
) -> np.ndarray:
    """At each event time, the error of the incidence of the events for which `cause` holds.

    It is the infinitesimal jackknife with squared weights, as in R's `survfit`. With every event
    as the cause, it is also the error of Kaplan and Meier's curve.
    """
    times, at_risk, failures, free = product_limit(time, event, weight, entry)
    first, stop = (np.searchsorted(times, ends, "right") for ends in (entry, time))
    event = event & (weight > 0)
    cause = cause & event
    by_cause = np.r_[1.0, free[:-1]] / at_risk
    of_cause = np.bincount(stop[cause] - 1, weight[cause], len(times))
    curve = np.cumsum(by_cause * of_cause)
    left = at_risk - failures
    by_any = np.divide(1.0, left, np.zeros_like(left), where=free > 0)

    # A unit moves the curve F at a time by a - F b. Both are its own event's jump, less a drift.
    def parts(of_this: np.ndarray, of_any: np.ndarray, at: np.ndarray | slice) -> np.ndarray:
        b = by_any[at] * of_any
        return np.c_[by_cause[at] * of_this + curve[at] * b, b]

    steps = parts(of_cause / at_risk, failures / at_risk, slice(None))
    drift = np.r_[np.zeros((1, 2)), np.cumsum(steps, axis=0)]
    final = drift[first] - drift[stop]
    final[event] += parts(cause[event], event[event], stop[event] - 1)
    # A third coordinate carries the drift that a unit still at risk has yet to stop.
    during, after = np.c_[drift[first], np.ones(len(time))], np.c_[final, np.zeros(len(time))]
    moments, last = np.zeros((len(times) + 1, 3, 3)), np.maximum(stop - 1, first)
    for rows, places, sign in ((during, first, 1), (during, last, -1), (after, last, 1)):
        np.add.at(moments, places, sign * np.einsum("n,ni,nj->nij", weight**2, rows, rows))
    along = np.c_[np.ones(len(times)), -curve, curve * drift[1:, 1] - drift[1:, 0]]
    variance = np.einsum("ti,tij,tj->t", along, np.cumsum(moments, axis=0)[:-1], along)
    return np.sqrt(np.maximum(variance, 0.0))
