"""Coordinates for the few parameters that one prediction depends on, at its own covariates.

They are the solver's coordinates, with the prediction's row in place of the mean row, and then that
row's linear predictors. So they are free of the unit of time and of a covariate's origin, and their
box holds only parameters that give a distribution.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import numpy as jnp

from jaxbiv.estimation.coordinates import Coordinates, Frame
from jaxbiv.inference.prediction import Prediction, linearised
from jaxbiv.models.univariate import Joint
from jaxbiv.parameters import Real
from jaxbiv.runtime.programs import program

_FARTHEST_SHAPE = 10.0
_OF_THE_UNCURED = 0.5


class Chart:
    """Which coordinates a prediction moves, and what is done with each."""

    def __init__(self, function: Prediction) -> None:
        model = self.model = function.model
        self.coordinates, follows = Coordinates(model), function.follows
        base = self.coordinates.base
        self.targets = self.coordinates.targets if function.matrices else []
        leaders = {model.leaders.get(name) for name in follows}
        #: The parameters that move. The predictors that move come after them.
        self.names = [name for name in base if name in leaders]
        #: Their places among all parameters but the coefficients, and then all predictors.
        self.places = [base.index(name) for name in self.names]
        self.moving_targets = [target for target in self.targets if target in follows]
        self.places += [len(base) + self.targets.index(target) for target in self.moving_targets]
        #: The sides whose margins the prediction depends on.
        self.sides = [k for k in (0, 1) if follows & set(model.side_names(k).values())]

    def mask(self, names: list[str]) -> np.ndarray:
        return np.isin(np.arange(len(self.places)), np.flatnonzero(np.isin(self.names, names)))

    @cached_property
    def cures(self) -> list[str]:
        return [self.model.leaders[f"cure{k + 1}"] for k in self.sides if self.model.cure[k]]

    @cached_property
    def plain(self) -> list[str]:
        """The parameters that have no unit and no formula: the dependence, and cure fractions."""
        model = self.model
        return [
            name
            for name in self.names
            if (name in self.cures or not model.roles[name].sides)
            and not model.varies(model.tied_to(name))
        ]

    @cached_property
    def at_the_row(self) -> list[str]:
        """The parameters whose coordinates give their values at the row, with no need of their
        predictors. A detour through their values at a remote zero would lose digits.
        """
        centred = self.coordinates.centred.intersection(self.targets)
        return [name for name in centred if len(self.model.tied_to(name)) == 1]

    @cached_property
    def idle(self) -> np.ndarray:
        """Which of the moving coordinates are the predictors of `at_the_row`."""
        return np.r_[np.zeros(len(self.names)), np.isin(self.moving_targets, self.at_the_row)] > 0

    @cached_property
    def shifted_dependence(self) -> list[str]:
        """The law's parameters that have a formula and a closed bound, but no unit."""
        model = self.model
        return [n for n in self.names if n in model.closed_targets and not model.roles[n].sides]

    @cached_property
    def curved_sides(self) -> list[int]:
        """Those whose log cumulative hazard may be far from linear in the solver's coordinates."""
        model = self.model
        if model.law.clock_rates or set(self.names) <= set(self.cures):
            return []
        several = [k for k in self.sides if len(model.side_names(k)) > 1]
        return [k for k in several if not model.margins[k].has_knots]

    @cached_property
    def bent(self) -> list[str]:
        """The parameters that give those sides' curves their level and their shape."""
        model = self.model
        return [
            model.leaders[name]
            for k in self.curved_sides
            for local, name in model.side_names(k).items()
            if local not in ("cure", model.margins[k].threshold)
        ]

    @cached_property
    def shapes(self) -> list[str]:
        """Those of `bent` that the unit of time leaves alone."""
        model, found = self.model, []
        for k in self.curved_sides:
            ones = model.side_params(dict.fromkeys(model.declared, 1.0), k)
            timed = [n for n, change in model.margins[k].units(ones, 1.0, 0.0).items() if change]
            found += [
                model.leaders[n] for local, n in model.side_names(k).items() if local not in timed
            ]
        return [name for name in found if name in self.bent]

    @property
    def is_flexible(self) -> bool:
        """Whether a curved side has three parameters or more."""
        return any(len(self.model.side_names(k)) > 2 for k in self.curved_sides)

    @cached_property
    def probed(self) -> list[str]:
        """A flexible curve may have another local extreme at either end of these."""
        return self.cures + self.shapes if self.is_flexible else self.cures

    def box(self) -> np.ndarray:
        """The lower and upper bounds. An open end is where the solver would give up."""
        solver, count = self.coordinates, len(self.names)
        box = np.repeat([[-np.inf], [np.inf]], len(self.places), axis=1)
        bounds = np.clip([solver.lower, solver.upper], -solver.limits(), solver.limits())
        box[:, :count] = bounds[:, self.places[:count]]
        # Far along a shape a margin has all but become its limit, as a Lomax the exponential.
        levels_off = self.mask([n for n in self.shapes if not self.model.parameters[n].linear])
        return np.where(levels_off, np.clip(box, -_FARTHEST_SHAPE, _FARTHEST_SHAPE), box)

    def at_an_open_end(self, points: np.ndarray) -> np.ndarray:
        """Whether each point has gone as far as the box lets it towards no distribution."""
        lower, upper = self.box()
        closed = [p.name for p in self.coordinates.working if p.closed_ends]
        return (((points <= lower) | (points >= upper)) & ~self.mask(closed)).any(axis=-1)


class Row(NamedTuple):
    """What a prediction takes from its fit. The last axis runs over predictions."""

    #: All parameters but the coefficients, and then the linear predictors.
    values: Real
    #: The lower and upper limits of each of `Chart.plain`.
    ends: Real
    #: Each side's share of times that are events.
    shares: Real
    #: Each side's earliest failure.
    earliest: Real


class Origin(NamedTuple):
    """A chart at the estimates. The last axis runs over predictions."""

    point: Real
    frame: Frame
    #: For each of `Chart.curved_sides`, times spread over those at which it has events.
    anchors: list[Real]


def _moved(chart: Chart, values: Real, by: Real) -> tuple[list[Real], dict[str, Real]]:
    """The base's rows and the predictors, with `by` added to those that move."""
    rows, count = list(values), len(chart.coordinates.base)
    for i, place in enumerate(chart.places):
        rows[place] = rows[place] + by[i]
    return rows[:count], dict(zip(chart.targets, rows[count:], strict=True))


def _anchors(joint: Joint, k: int, share: Real) -> Real:
    """An odd number of quantiles, more than the side has parameters, within its share of events."""
    curves, count = joint.marginal(k), (len(joint.model.side_names(k)) + 1) | 1
    share = jnp.minimum(share, curves.cdf(np.inf)) if joint.model.may_cure(k) else share
    return curves.quantile((np.arange(count)[:, None] + 0.5) / count * share)


def _log_rises(hazard: Real) -> Real:
    return jnp.log(jnp.concatenate([hazard[:1], hazard[1:] - hazard[:-1]]))


def _curve(joint: Joint, k: int, anchors: Real) -> Real:
    """The log cumulative hazard at the anchors, on which a side's coordinates are bent.

    A flexible margin could lie flat between them, which its events rule out. So it takes the logs
    of the hazard's rises.
    """
    names, hazard = joint.model.side_names(k), -joint.marginal(k).logsf(anchors)
    if not joint.model.cure[k]:
        return _log_rises(hazard) if len(names) > 2 else jnp.log(hazard)
    # A cure caps the hazard. With a part of the uncured's curve added, no value is beyond reach.
    uncured = -jnp.log1p(jnp.expm1(-hazard) / (1 - joint.local.p[names["cure"]]))
    return _log_rises(hazard) + _OF_THE_UNCURED * _log_rises(uncured)


@program("a prediction", large="exact")
def locate(function: Prediction, row: Row) -> tuple[Origin, Real, Real]:
    """The origin; the coordinates' Jacobian in the moving `row.values`; and those of `row.ends`."""
    chart, model = Chart(function), function.model
    solver, zeros = chart.coordinates, jnp.zeros(len(chart.places))

    def parameters(base: list[Real]) -> dict[str, Real]:
        return model.fill(dict.fromkeys(model.free) | dict(zip(solver.base, base, strict=True)))

    base, shifts = _moved(chart, row.values, zeros)
    joint = Joint(model.form, model.shifted(parameters(base), shifts))
    anchors = {k: _anchors(joint, k, row.shares[k]) for k in chart.sides}
    typical = [jnp.abs(anchors[k][len(anchors[k]) // 2]) for k in anchors] or [row.shares[0]]
    if model.law.clock_rates:
        typical = [jnp.sqrt(typical[0]) * jnp.sqrt(typical[-1])]
    logs, level = (jnp.log(typical[0]), jnp.log(typical[-1])), 0 * row.shares[0]
    frame = Frame(logs, (level, level), typical[-1], tuple(row.earliest), {})

    def charted(by: Real) -> Real:
        base, shifts = _moved(chart, row.values, by)
        z = solver.from_natural(parameters(base), shifts, frame)
        return jnp.stack(jnp.broadcast_arrays(*z, *shifts.values()))

    jacobian, point = linearised(charted, zeros)
    working = [solver.working[solver.base.index(name)] for name in chart.plain]
    ends = [p.to_working(row.ends[:, i]) for i, p in enumerate(working)]
    origin = Origin(point, frame, [anchors[k] for k in chart.curved_sides])
    return origin, jacobian[np.array(chart.places, int)].swapaxes(1, 2), ends


def _readings(function: Prediction, origin: Origin, point: Real) -> tuple[Real, Real]:
    """At these moving coordinates: the slopes and the values of the quantity, of its guide, and of
    each `_curve`.
    """
    chart, model = Chart(function), function.model
    rows = list(origin.point)
    for place, value in zip(chart.places, point, strict=True):
        rows[place] = value

    def read(by: Real) -> Real:
        base, shifts = _moved(chart, rows, by)
        shifts |= {name: 0 * shifts[name] for name in chart.at_the_row}
        local = model.shifted(chart.coordinates.natural(base, shifts, origin.frame), shifts)
        value, guide = function.with_guide(local)
        if len(chart.coordinates.rising) < sum(bool(model.curve_names(k)) for k in (0, 1)):
            value = jnp.where(model.is_monotone(local.p), value, jnp.nan)
        curves = [
            _curve(Joint(model.form, local), k, t)
            for k, t in zip(chart.curved_sides, origin.anchors, strict=True)
        ]
        both = [jnp.broadcast_to(a, (1, point.shape[1])) for a in (value, guide)]
        return jnp.concatenate([*both, *curves])

    slopes, values = linearised(read, jnp.zeros(len(chart.places)))
    return slopes.swapaxes(1, 2), values


#: For a study, which reads its quantities often enough that compiling pays.
batch_readings = program("a prediction", large="exact")(_readings)
#: For one fit. Its search takes a few readings, and compiling can take as long as fifty.
single_readings = program("a prediction", large="exact", steady=True)(_readings)
