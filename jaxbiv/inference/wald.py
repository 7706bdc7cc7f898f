"""Intervals from an estimate and its standard error, the model's own or the sandwich."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.errors import check_level, check_names
from jaxbiv.estimation import scores
from jaxbiv.estimation.record import Record
from jaxbiv.parameters import Parameter, Real

WALD_METHODS = ("auto", "wald", "transformed")
SIDES = ("both", "lower", "upper")
# "auto" moves a closed bound out by this many standard errors before taking the link, which would
# otherwise never let an interval reach that bound. The value was chosen by simulated coverage.
_ROOM = 2.0


def tail_probability(level: float, side: str, family: int) -> float:
    """The chance to leave outside each finite end, for one of `family` simultaneous intervals."""
    check_level(level)
    check_names("side", [side], SIDES)
    return (1 - level) / family / (2 if side == "both" else 1)


def normal_cutoff(tail: float) -> float:
    return -NormalDist().inv_cdf(tail)


def wald_limits(
    parameter: Parameter,
    estimate: np.ndarray,
    stderr: np.ndarray,
    cutoff: float,
    method: str,
    clearance: Real = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Limits on the natural scale ("wald") or on the link scale ("transformed", "auto").

    `clearance` is the estimate's distance from a closed bound in standard errors, free of units.
    """
    plain = [estimate + sign * cutoff * stderr for sign in (-1, 1)]
    if method == "wald":
        return plain[0], plain[1]
    scale = parameter
    with np.errstate(all="ignore"):
        if method == "auto" and (ends := parameter.closed_ends):
            distance = np.min([np.abs(estimate - end) for end in ends], axis=0)
            room = _ROOM * np.where(clearance > 0, distance / clearance, stderr)
            moved: list[Real] = [
                end + sign * room if end in ends else end
                for end, sign in ((parameter.lower, -1), (parameter.upper, 1))
            ]
            scale = Parameter(parameter.name, *moved)
        centre, spread = scale.link(estimate, np), stderr * scale.link_slope(estimate)
        linked = [scale.unlink(centre + sign * cutoff * spread, np) for sign in (-1, 1)]
    limits = np.where((stderr == 0) | np.isinf(centre), plain, linked)
    lower, upper = np.clip(limits, parameter.lower, parameter.upper)
    return lower, upper


@assumes("A Wald interval", LIKELIHOOD)
def parameter_limits(
    record: Record, method: str, tail: float, names: Sequence[str], stderr: np.ndarray
) -> np.ndarray:
    """Limits of free parameters, as (2, replicates, names). `stderr` is laid out as the values."""
    model, clearance = record.model, record.arrays.clearance
    found = np.empty((2, len(record.values), len(names)))
    for place, name in enumerate(names):
        i = model.free.index(name)
        error = np.where(record.solution.converged, stderr[:, i], np.nan)
        room = 0.0 if clearance is None else clearance[:, i]
        found[:, :, place] = wald_limits(
            model.parameters[name], record.values[:, i], error, normal_cutoff(tail), method, room
        )
    return found


@assumes("The sandwich covariance", LIKELIHOOD)
def robust_cov(record: Record) -> np.ndarray:
    found = scores.derivatives(record.model, record.values, record.data, record.matrices)
    bread = scores.inverse(found.information, ~np.isnan(record.arrays.stderr))
    return scores.sandwich(bread, found.scores, found.weights)
