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
from jaxbiv.models.structure import Structure, Triple
from jaxbiv.parameters import Parameter, Params, Real

#: For each parameter that a stage changes: the log of its factor, or else what is added.
Changes = dict[str, tuple[Real, Real]]


class Frame(NamedTuple):
    """What the coordinates take from each sample. Arrays have the shape (replicates, 1)."""

    log_time: tuple[Real, Real]
    #: The log of each side's rough Weibull shape, which is the unit of its linear parameters.
    log_shape: tuple[Real, Real]
    #: A typical time, at which a one-clock law's rates are of order 1.
    typical: Real
    #: The earliest time by which each side had failed, which bounds a threshold.
    earliest: tuple[Real, Real]
    #: Free parameters held at given values, for profiles: (whether, value) by name.
    held: dict[str, tuple[Real, Real]]


class Coordinates:
    """The map for one model. Coordinates are ordered as `model.free`: coefficients come last.

    A sampler passes `narrowed`, the ranges that its priors cut. All coordinates are then on link
    scales, and those parameters, whose bounds are in the user's units, keep those units.
    """

    def __init__(self, model: Structure, narrowed: tuple[Parameter, ...] | None = None) -> None:
        self.model, self.interior = model, narrowed is not None
        self.direct = {parameter.name: parameter for parameter in narrowed or ()}
        coefficients = {name for group in model.coefficients for name in group}
        self.base = [name for name in model.free if name not in coefficients]
        self.coefficients = [name for name in model.free if name in coefficients]
        self.sides = (0,) if model.law.one_clock else (0, 1)
        self.linked = model.law.dependence if model.coefficients[2] else None
        self.thresholds = {
            model.side_names(k)[name]: k for k in self.sides if (name := model.margins[k].threshold)
        }
        self.working = [self._working(model.parameters[name]) for name in model.free]
        self.lower, self.upper = np.array([p.working_bounds for p in self.working]).reshape(-1, 2).T

    def _working(self, parameter: Parameter) -> Parameter:
        if parameter.name in self.direct:
            return self.direct[parameter.name]
        if self.interior or parameter.name == self.linked:
            parameter = replace(parameter, closed="neither", linear=False)
        if parameter.name in self.thresholds and not self._accelerated(
            self.thresholds[parameter.name]
        ):
            return replace(parameter, upper=1.0)
        return parameter

    def _accelerated(self, k: int) -> bool:
        return self.model.effect == "aft" and bool(self.model.coefficients[k])

    def limits(self) -> np.ndarray:
        """How far each coordinate may go before the likelihood is called unbounded."""
        model, scaled = self.model, set()
        for k in self.sides:
            ones = dict.fromkeys(model.side_params(dict.fromkeys(model.parameters), k), 1.0)
            scaled |= {model.side_names(k).get(n) for n in model.margins[k].units(ones, 0.0, 0.0)}
        if model.law.one_clock:
            scaled |= {p.name for p in model.law.parameters}

        def limit(p: Parameter) -> float:
            if p.is_real or p.linear or p.closed == "both":
                return 1e4
            return 25.0 if p.name in self.thresholds else 300.0 if p.name in scaled else 13.0

        return np.array([limit(p) for p in self.working])

    def _constrained(self, own: Params, frame: Frame) -> dict[str, Real]:
        own = {
            name: jnp.where(*frame.held[name], value) if name in frame.held else value
            for name, value in own.items()
        }
        return self.model.fill(own | dict.fromkeys(self.coefficients))

    def _shape_stage(self, p: Params, shifts: Triple, frame: Frame) -> Changes:
        return {
            name: (frame.log_shape[k], None)
            for k in self.sides
            for name in self.model.side_names(k).values()
            if self.model.parameters[name].linear
        }

    def _margin_stage(self, p: Params, shifts: Triple, frame: Frame) -> Changes:
        changes: Changes = {}
        for k in self.sides:
            names, shift = self.model.side_names(k), 0.0 if shifts[k] is None else shifts[k]
            time_shift, level = (shift, 0.0) if self.model.effect == "aft" else (0.0, -shift)
            own = self.model.side_params(p, k)
            units = self.model.margins[k].units(own, frame.log_time[k] - time_shift, level)
            for name, amount in ((names[n], amount) for n, amount in units.items() if n in names):
                real = self.model.parameters[name].is_real
                changes[name] = (None, amount) if real else (amount, None)
            if threshold := self.model.margins[k].threshold:
                changes[names[threshold]] = (jnp.log(frame.earliest[k]) - time_shift, None)
        return changes

    def log_typical(self, p: Params, shifts: Triple, frame: Frame) -> Real:
        """log x at the typical time, on a one-clock law's clock."""
        return to_clock(self.model, 1, p, Time.of(frame.typical), shifts[1]).log_x

    def _rate_stage(self, p: Params, shifts: Triple, frame: Frame) -> Changes:
        if not self.model.law.one_clock:
            return {}
        log_factor = -self.log_typical(p, shifts, frame)
        return {rate.name: (log_factor, None) for rate in self.model.law.parameters}

    def _floor_stage(self, p: Params, shifts: Triple, frame: Frame) -> Changes:
        return {name: (None, floor) for name, floor in self.model.floors(p).items()}

    @property
    def _stages(self) -> tuple[Callable[[Params, Triple, Frame], Changes], ...]:
        """Each depends only on parameters that it and the later ones leave alone."""
        return self._shape_stage, self._margin_stage, self._rate_stage, self._floor_stage

    def natural(self, z: list[Real], shifts: Triple, frame: Frame) -> dict[str, Real]:
        """Every parameter but the coefficients. `shifts` are the predictors at the mean row."""
        own = {
            p.name: p.from_working(value - shifts[2] if p.name == self.linked else value)
            for p, value in zip(self.working, z, strict=False)
        }
        for stage in self._stages:
            own = self._changed(own, stage(self._constrained(own, frame), shifts, frame), 1.0)
        return self._constrained(own, frame)

    def _changed(self, own: Params, changes: Changes, sign: float) -> dict[str, Real]:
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

    def from_natural(self, p: Params, shifts: Triple, frame: Frame) -> list[Real]:
        own = {name: p[name] for name in self.base}
        for stage in reversed(self._stages):
            own = self._changed(own, stage(p, shifts, frame), -1.0)
        z = self.from_unit_free(own)
        return [v + shifts[2] if n == self.linked else v for n, v in zip(self.base, z, strict=True)]

    def from_unit_free(self, own: Params) -> list[Real]:
        """The coordinates of values that are already free of units, as starting values are."""
        return [p.to_working(own[p.name]) for p in self.working[: len(self.base)]]
