"""Coordinates in which the likelihood's contours stay nearly elliptical when events are few.

A Weibull scale then lies far beyond the data, and the contours bend round it as 1/shape does.
The log of the cumulative hazard at the time of the events has no such bend.
"""

from functools import cached_property

import numpy as np
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.coordinates import Coordinates, Frame, Shifts
from jaxbiv.parameters import Params, Real


class ByLevel(Coordinates):
    """The coordinate of a margin's scale is in units of the log of its cumulative hazard."""

    @cached_property
    def scales(self) -> dict[int, tuple[int, str]]:
        """By position: the side and the margin's own name for each scale."""
        model, found = self.model, {}
        for k in self.sides:
            margin, ones = model.margins[k], dict.fromkeys(model.declared, 1.0)
            with_units = list(margin.units(model.side_params(ones, k), 0.0, 0.0))
            if len(with_units) == 1 and not (margin.whole_line or margin.threshold):
                name = model.side_names(k).get(with_units[0])
                if name in self.base and self.lower[self.base.index(name)] == -np.inf:
                    found[self.base.index(name)] = k, with_units[0]
        return found

    def at_events(self, frame: Frame, data: Pairs) -> Frame:
        """The frame whose reference times are the geometric means of the times' upper bounds."""
        log_time = list(frame.log_time)
        for k, _ in self.scales.values():
            upper = (data.upper1, data.upper2)[k]
            weight = jnp.where(upper < np.inf, data.weights, 0.0)
            logs = weight * jnp.log(jnp.where(weight > 0, upper, 1.0))
            log_time[k] = logs.sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        return frame._replace(log_time=(log_time[0], log_time[1]))

    def _stretched(self, z: list[Real], shifts: Shifts, frame: Frame, power: int) -> list[Real]:
        """From these coordinates to the solver's, or back if `power` is -1."""
        if not self.scales:
            return z
        p = super().natural(
            [0.0 if i in self.scales else v for i, v in enumerate(z)], shifts, frame
        )
        z = list(z)
        for i, (k, name) in self.scales.items():
            units, margin_params = self.model.margins[k].units, self.model.side_params(p, k)
            slope = units(margin_params, 0.0, 1.0)[name] - units(margin_params, 0.0, 0.0)[name]
            z[i] = z[i] * jnp.where(slope == 0, 1.0, slope) ** power
        return z

    def natural(self, z: list[Real], shifts: Shifts, frame: Frame) -> dict[str, Real]:
        return super().natural(self._stretched(z, shifts, frame, 1), shifts, frame)

    def from_natural(self, p: Params, shifts: Shifts, frame: Frame) -> list[Real]:
        return self._stretched(super().from_natural(p, shifts, frame), shifts, frame, -1)
