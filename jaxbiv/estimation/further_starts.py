"""The one rule for when a likelihood may have several maxima, and where else a fit then starts.

No start depends on a unit or on a covariate's origin. They were chosen by simulation, as a few that
other starts seldom beat. `search.py` tries them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.problem import placing
from jaxbiv.models.predictors import SIDES
from jaxbiv.models.structure import Structure

# Kendall's taus to start from, where one event censors the other.
_TAUS = {"semi_competing": (-0.7, 0.0, 0.85), "competing": (-0.7, 0.4, 0.85)}
# Cure fractions; and with a formula, pairs of a fraction at the mean row and a slope of its logit.
_CURES = (0.05, 0.7)
_STEEP_CURES = ((0.3, 2.5), (0.05, 3.0))
# Moves of an accelerating coefficient.
_MOVES = (0.6, 1.2)
# A threshold's starts, as shares of the first event's time.
_SHARES = (0.0, 0.5)
# Beyond this many columns in a predictor, several move together.
_MOST_DIRECTIONS = 8
# With this many events for each direction, a maximum was almost never beaten.
_MANY_EVENTS = 150


class Start(NamedTuple):
    """A start, as changes to the first one."""

    #: Free of units, as a margin's `start` gives them. A coefficient's is per standard deviation.
    values: dict[str, float] = {}
    #: The law's parameters go near this Kendall's tau.
    tau: float | None = None
    #: The side that it changes. The other side stays at the best fit, so that their gains add up.
    side: int | None = None
    #: Added to the best fit's coefficients, in units of the spread of that side's log times.
    moves: dict[str, float] = {}
    #: With this many events, on that side or else on both, it is tried only after a failure.
    enough_events: float = math.inf
    #: Whether `values` stay fixed at first, while the other parameters adjust to them.
    settles: bool = False


def further_starts(coordinates: Coordinates, risks: str | None) -> list[Start]:
    """In the order in which they are tried. A model with one maximum has none."""
    model = coordinates.model
    starts = list(_of_dependence(model, risks))
    for k in coordinates.sides:
        starts += [*_of_cure(model, k), *_of_spline(model, k)]
    return [*starts, *_of_thresholds(coordinates)]


def free_coefficients(model: Structure, target: str) -> list[str]:
    acting = (predictor for predictor in model.acting if predictor.target == target)
    return [model.free[i] for predictor in acting for i in placing(model, predictor).positions]


def _directions(model: Structure, target: str) -> list[list[str]]:
    """A predictor's free coefficients, in groups that move together."""
    names = free_coefficients(model, target)
    return [names[j::_MOST_DIRECTIONS] for j in range(min(len(names), _MOST_DIRECTIONS))]


def _of_dependence(model: Structure, risks: str | None) -> Iterator[Start]:
    """Where one event censors the other, a late margin with weak dependence and an early one with
    strong dependence can explain the same data.
    """
    name = model.law.dependence
    if name is None or name in model.constants or model.law.clock_rates:
        return
    for value in model.law.more_starts:
        yield Start({name: value})
    # Under competing risks no number of events pins the dependence down.
    enough = math.inf if risks == "competing" else _MANY_EVENTS
    for tau in _TAUS.get(risks or "", ()):
        yield Start(tau=tau, enough_events=enough)


def _of_cure(model: Structure, k: int) -> Iterator[Start]:
    """A covariate can explain late censored times by cure or by delay, and a cure fraction that is
    nearly a step in a covariate can fit a few of them closely.
    """
    if not (model.cure[k] and model.acting):
        return
    cure = model.side_names(k)["cure"]
    directions = _directions(model, cure)
    start = Start(side=k, enough_events=_MANY_EVENTS * max(len(directions), 1))
    for fraction in _CURES:
        yield start._replace(values={cure: fraction})
    for names in directions:
        for fraction, slope in _STEEP_CURES:
            for sign in (1, -1):
                yield start._replace(values={cure: fraction} | dict.fromkeys(names, sign * slope))


def _of_spline(model: Structure, k: int) -> Iterator[Start]:
    """Acceleration slides the times along a spline, whose bends can match them in several ways."""
    if model.effect != "aft" or len(model.curve_names(k)) < 2:
        return
    directions = _directions(model, SIDES[k])
    start = Start(side=k, enough_events=_MANY_EVENTS * len(directions))
    for names in directions:
        for move in _MOVES:
            for sign in (1, -1):
                yield start._replace(moves=dict.fromkeys(names, sign * move))


def _of_thresholds(coordinates: Coordinates) -> Iterator[Start]:
    """A threshold that starts near the first event can run up to it, past a maximum below."""
    model = coordinates.model
    names = [name for name in coordinates.thresholds if name not in model.constants]
    for share in _SHARES if names else ():
        yield Start(dict.fromkeys(names, share), enough_events=0, settles=True)
    second = {
        model.side_names(k)[name]: value
        for k in coordinates.sides
        for name, value in model.margins[k].second_start.items()
    }
    if second:
        yield Start(second | dict.fromkeys(names, 0.0), enough_events=0)
