"""The solver's coordinates: bounded, and free of the units of time and of covariates.

The likelihood always sees the user's data and parameters. Only the map from coordinates to
parameters takes out a reference time and the covariates' means, so a margin that describes its
units poorly can slow a fit, but cannot change its answer.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import numpy as jnp

from jaxbiv.margins import Time
from jaxbiv.models.clocks import to_clock
from jaxbiv.models.form import Local
from jaxbiv.models.predictors import SIDES
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Parameter, Params, Real

#: Each linear predictor's value at the mean row, by its target.
Shifts = dict[str, Real]
# A start on a closed bound has no link, so it moves this far along the link scale instead.
_NEAR_AN_END = 3.0


class Change(NamedTuple):
    """What a stage does to a parameter: one of the two."""

    log_factor: Real = None
    offset: Real = None


class Held(NamedTuple):
    whether: Real
    value: Real


class Frame(NamedTuple):
    """What the coordinates take from each sample. Arrays have the shape (replicates, 1)."""

    log_time: tuple[Real, Real]
    #: The log of each side's rough Weibull shape, which is the unit of its linear parameters.
    log_shape: tuple[Real, Real]
    #: A typical time, at which a law's rates are of order 1.
    typical: Real
    #: The earliest time by which each side had failed, which bounds a threshold.
    earliest: tuple[Real, Real]
    #: Free parameters held at given values, for profiles.
    held: dict[str, Held]


Stage = Callable[[Local, Shifts, Frame], dict[str, Change]]


class _Stretched(Parameter):
    """A law's real parameter. Far from 0, as for the others, its coordinate is its log."""

    def from_working(self, z: Real) -> Real:
        return (jnp.expm1(z) - jnp.expm1(-z)) / 2

    def to_working(self, value: Real) -> Real:
        size = jnp.abs(value)
        return jnp.sign(value) * jnp.log(size + jnp.sqrt(1 + size * size))


class Coordinates:
    """The map for one model. Coordinates are ordered as `model.free`: coefficients come last.

    A sampler passes `narrowed`, the ranges that its priors cut. All coordinates are then on link
    scales. A parameter whose range a prior or a tie has cut keeps the user's units.
    """

    def __init__(self, model: Structure, narrowed: tuple[Parameter, ...] | None = None) -> None:
        self.model, self.interior = model, narrowed is not None
        self.base = [name for name in model.free if model.roles[name].kind != "coefficient"]
        self.coefficients = [name for name in model.free if model.roles[name].kind == "coefficient"]
        self.sides = model.law.distinct_sides
        self.targets = [predictor.target for predictor in model.acting]
        self.direct = {n: model.parameters[n] for n in self.base if self._cut_by_a_tie(n)}
        self.direct |= {parameter.name: parameter for parameter in narrowed or ()}
        #: Parameters whose coordinate is the link of their value at the mean row.
        self.centred = {n for n in self.base if n in self.targets}
        self.thresholds = {
            model.side_names(k)[name]: k for k in self.sides if (name := model.margins[k].threshold)
        }
        #: The splines whose coordinates are their rises, by side. Those never fall.
        self.rising = {
            k: names for k in self.sides if self._are_plain(names := model.curve_names(k))
        }
        self.rises = {name for names in self.rising.values() for name in names}
        self.working = [self._working(name) for name in model.free]
        self.lower, self.upper = np.array([p.working_bounds for p in self.working]).reshape(-1, 2).T

    def _cut_by_a_tie(self, name: str) -> bool:
        own, shared = self.model.declared[name], self.model.parameters[name]
        return (own.lower, own.upper) != (shared.lower, shared.upper)

    def _has_formula(self, name: str) -> bool:
        return any(member in self.targets for member in self.model.tied_to(name))

    def _are_plain(self, names: list[str]) -> bool:
        if not names or names[0] in self.model.by_coefficients:
            return False
        return all(
            n in self.base and n not in self.direct and not self._has_formula(n) for n in names
        )

    def _working(self, name: str) -> Parameter:
        parameter = self.direct.get(name) or self.model.parameters[name]
        if name in self.rises:
            parameter = Parameter(name, closed="lower", linear=True)
        if self.interior or self._has_formula(name):
            parameter = replace(parameter, closed="neither", linear=False)
        elif any(name in self.model.curve_names(k) for k in self.sides):
            parameter = replace(parameter, linear=not parameter.is_real)
        elif parameter.is_real and self.model.roles[name].kind == "law":
            parameter = _Stretched.real(name)
        if name in self.thresholds and name not in self.direct and not self.moves(name):
            return replace(parameter, upper=1.0)
        return parameter

    def moves(self, threshold: str) -> bool:
        """Whether a threshold differs between the pairs, so that no one event bounds it."""
        accelerated = (
            self.model.effect == "aft" and SIDES[self.thresholds[threshold]] in self.targets
        )
        return accelerated or self._has_formula(threshold)

    def open_below(self) -> np.ndarray:
        """Which lower bounds only stand in for an open end, such as a shape's 0."""
        return np.array([p.linear and not (p.closed_ends or p.is_real) for p in self.working])

    def limits(self) -> np.ndarray:
        """How far each coordinate may go before the likelihood is called unbounded."""
        model, scaled = self.model, set(self.model.law.clock_rates)
        for k in self.sides:
            ones = model.side_params(dict.fromkeys(model.declared, 1.0), k)
            with_units = model.margins[k].units(ones, 0.0, 0.0)
            scaled |= {name for own, name in model.side_names(k).items() if own in with_units}

        def limit(p: Parameter) -> float:
            if isinstance(p, _Stretched):
                return 13.0
            if p.is_real or p.linear or p.closed == "both":
                return 1e4
            if p.name in self.thresholds or (
                p.name in model.closed_targets and p.name not in scaled
            ):
                return 25.0
            # An odds ratio such as Plackett's is e^13 at a tau of 0.996.
            of_law = model.roles[p.name].kind == "law" and not p.closed_ends and p.upper == np.inf
            return 300.0 if p.name in scaled else 25.0 if of_law else 13.0

        return np.array([limit(p) for p in self.working])

    def _constrained(self, own: Params, frame: Frame) -> dict[str, Real]:
        own = {
            name: jnp.where(*frame.held[name], value) if name in frame.held else value
            for name, value in own.items()
        }
        return self.model.fill(own | dict.fromkeys(self.coefficients))

    def _shape_stage(self, mean: Local, shifts: Shifts, frame: Frame) -> dict[str, Change]:
        return {
            name: Change(frame.log_shape[k])
            for k in self.sides
            for name in self.model.side_names(k).values()
            if self.model.parameters[name].linear
        }

    def _margin_stage(self, mean: Local, shifts: Shifts, frame: Frame) -> dict[str, Change]:
        changes = {}
        for k in self.sides:
            names, shift = self.model.side_names(k), shifts.get(SIDES[k], 0.0)
            time_shift, level = (shift, 0.0) if self.model.effect == "aft" else (0.0, -shift)
            own = self.model.side_params(mean.p, k)
            units = self.model.margins[k].units(own, frame.log_time[k] - time_shift, level)
            for name, amount in ((names[n], amount) for n, amount in units.items() if n in names):
                shifts_it = (
                    self.model.declared[name].is_real and not self.model.declared[name].linear
                )
                changes[name] = Change(offset=amount) if shifts_it else Change(amount)
            if threshold := self.model.margins[k].threshold:
                changes[names[threshold]] = Change(jnp.log(frame.earliest[k]) - time_shift)
        return changes

    def log_typical(self, mean: Local, frame: Frame) -> Real:
        """log x at the typical time, on a clock that both sides share."""
        return to_clock(self.model, 1, mean, Time.of(frame.typical)).log_x

    def _rate_stage(self, mean: Local, shifts: Shifts, frame: Frame) -> dict[str, Change]:
        rates = self.model.law.clock_rates
        return dict.fromkeys(rates, Change(-self.log_typical(mean, frame))) if rates else {}

    def floors(self, mean: Local, shifts: Shifts) -> dict[str, Real]:
        """The floors that coordinates start from. The likelihood keeps to any others."""
        found = {}
        for name, floor in self.model.floors(mean.p).items():
            if name in shifts:
                floor = self.model.declared[name].shifted(floor, -shifts[name])
            if name not in self.direct and len(self.model.tied_to(name)) == 1:
                found[name] = floor
        return found

    def _floor_stage(self, mean: Local, shifts: Shifts, frame: Frame) -> dict[str, Change]:
        return {name: Change(offset=floor) for name, floor in self.floors(mean, shifts).items()}

    @property
    def _stages(self) -> tuple[Stage, ...]:
        """Each depends only on parameters that it and the later ones leave alone."""
        return self._shape_stage, self._margin_stage, self._rate_stage, self._floor_stage

    def natural(self, z: list[Real], shifts: Shifts, frame: Frame) -> dict[str, Real]:
        """Every parameter but the coefficients."""
        own = {
            p.name: p.from_working(value - shifts[p.name] if p.name in self.centred else value)
            for p, value in zip(self.working, z, strict=False)
        }
        for k, names in self.rising.items():
            found = self.model.margins[k].rising_curve.from_rises([own[name] for name in names])
            own.update(zip(names, found, strict=True))
        for stage in self._stages:
            mean = self.model.shifted(self._constrained(own, frame), shifts)
            own = self._changed(own, stage(mean, shifts, frame), 1.0)
        return self._constrained(own, frame)

    def _changed(self, own: Params, changes: dict[str, Change], sign: float) -> dict[str, Real]:
        own = dict(own)
        for name in (name for name in changes if name in own and name not in self.direct):
            log_factor, offset = changes[name]
            if log_factor is None:
                own[name] = own[name] + sign * offset
            elif self.model.parameters[name].closed_ends or self.model.parameters[name].linear:
                own[name] = own[name] * jnp.exp(sign * log_factor)
            else:
                # In this form, a margin that takes the log gets the sum back at no cost.
                own[name] = jnp.exp(jnp.log(own[name]) + sign * log_factor)
        return own

    def from_natural(self, p: Params, shifts: Shifts, frame: Frame) -> list[Real]:
        own, mean = {name: p[name] for name in self.base}, self.model.shifted(p, shifts)
        for stage in reversed(self._stages):
            own = self._changed(own, stage(mean, shifts, frame), -1.0)
        own |= self._as_rises(own)
        z = [self.coordinate(p, own[p.name]) for p in self.working[: len(self.base)]]
        return [
            v + shifts[n] if n in self.centred else v for n, v in zip(self.base, z, strict=True)
        ]

    def _as_rises(self, p: Params) -> dict[str, Real]:
        rises: dict[str, Real] = {}
        for k, names in self.rising.items():
            found = self.model.margins[k].rising_curve.to_rises([p[name] for name in names])
            rises.update(zip(names, found, strict=True))
        return rises

    def coordinate(self, working: Parameter, value: Real) -> Real:
        z = working.to_working(value)
        if self.interior or self._has_formula(working.name):
            return jnp.where(jnp.isinf(z), jnp.sign(z) * _NEAR_AN_END, z)
        return z

    def from_starts(self, starts: Params) -> list[Real]:
        """The coordinates of starting values, which are free of units.

        Where equal parameters differ in range, the first start that lies in all of them serves.
        """
        z, starts = [], {**starts, **self._as_rises(starts)}
        for working in self.working[: len(self.base)]:
            value, group = starts[working.name], self.model.tied_to(working.name)
            if len({self.model.declared[name].range for name in group}) > 1:
                value = working.unlink(0.0)
                for name in reversed(group):
                    inside = (starts[name] > working.lower) & (starts[name] < working.upper)
                    value = jnp.where(inside, starts[name], value)
            z.append(self.coordinate(working, value))
        return z
