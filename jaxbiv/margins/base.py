"""The margin interface: a transform x = H(t) that takes a time to a law's own clock."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.parameters import Family, Params, Real
from jaxbiv.special.cubic import NaturalCubic
from jaxbiv.special.quadrature import solve


class Time(NamedTuple):
    """A time with its log, which the solver works out once per sample."""

    value: Real
    log: Real

    @classmethod
    def of(cls, value: Real) -> "Time":
        # A margin on the whole line ignores the log, but it must not be NaN.
        return cls(value, jnp.log(jnp.where(value > 0, value, 1.0)))


class Margin(Family):
    """Subclass this to add a margin. `name`, `parameters` and `log_cumulative` are enough.

    Every method is elementwise. Overriding the others only makes the margin faster, or its fits
    indifferent to the unit of time.
    """

    #: The parameter that a one-clock law's rates replace, and the value at which it drops out.
    level: ClassVar[tuple[str, float] | None] = None
    #: A parameter that is taken off the time before any method sees it.
    threshold: ClassVar[str | None] = None
    #: Whether H falls as t grows, as a reversed hazard does.
    falling: ClassVar[bool] = False
    whole_line: ClassVar[bool] = False
    #: Whether H can be bounded, so that some units never fail. `inverse` is then inf for those.
    defective: ClassVar[bool] = False
    #: Whether its parameters take their meaning from times that `adapted` places.
    has_knots: ClassVar[bool] = False
    #: Whether the hazard jumps at given times.
    has_jumps: ClassVar[bool] = False
    #: Values like those of `start`, to try after a failure if the likelihood also has a ridge.
    second_start: ClassVar[Mapping[str, float]] = {}

    @property
    def origin(self) -> float:
        """Times lie above this."""
        return -np.inf if self.whole_line else 0.0

    def log_cumulative(self, p: Params, t: Time) -> Real:
        """log H(t)."""
        raise NotImplementedError(f"{type(self).__name__} must define log_cumulative(p, t).")

    def log_slope(self, p: Params, t: Time) -> Real:
        """log |H'(t)/H(t)|."""
        tangent = Time(jnp.ones_like(t.value), 1 / t.value)
        return jnp.log(jnp.abs(jax.jvp(lambda at: self.log_cumulative(p, at), (t,), (tangent,))[1]))

    def logs(self, p: Params, t: Time) -> tuple[Real, Real]:
        """Both of those, for a margin in which they share most of their work."""
        return self.log_cumulative(p, t), self.log_slope(p, t)

    def inverse(self, p: Params, log_h: Real) -> Real:
        """The time at which H is exp(log_h)."""
        sign = -1.0 if self.falling else 1.0
        undo = jnp.sinh if self.whole_line else jnp.exp

        def miss(s: Real) -> Real:
            return sign * (self.log_cumulative(p, Time.of(undo(s))) - log_h)

        return undo(solve(miss, -300.0, 300.0))

    def is_bounded(self, p: Params) -> Real:
        """Whether a `defective` margin is so at these parameters."""
        return self.defective

    def start(self, shape: Real, latest: Real) -> Params:
        """Starting values for times that look like a Weibull of scale 1 and this shape, and
        that reach about as far as `latest`.
        """
        return {p.name: p.unlink(0.0) for p in self.parameters}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        """What turns H(t) into exp(log_level) H(t/exp(log_time)).

        For each parameter that changes: the log of its factor, or its shift if it is real and not
        `linear`. These may depend only on parameters that do not change. They steer the solver,
        and never enter the likelihood.
        """
        return {}

    def adapted(self, times: np.ndarray) -> Self:
        """This margin with any settings that it takes from the observed event times."""
        return self

    @property
    def is_adapted(self) -> bool:
        return True

    @property
    def curve_names(self) -> tuple[str, ...]:
        """The coefficients of `curve`, some of whose values would make H fall."""
        return ()

    @property
    def curve(self) -> NaturalCubic:
        raise NotImplementedError(f"{type(self).__name__} has curve_names, and so needs a curve.")
