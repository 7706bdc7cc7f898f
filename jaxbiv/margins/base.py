"""The margin interface: a transform x = H(t) that takes a time to a law's own clock."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.parameters import Family, Params, Real
from jaxbiv.special.cubic import NaturalCubic
from jaxbiv.special.quadrature import solve


class Time(NamedTuple):
    """A time with its log, as a margin's methods get it. The solver takes the log once per sample.

    Args:
        value: The times.
        log: Their logs.
    """

    value: Real
    log: Real

    @classmethod
    def of(cls, value: Real) -> Time:
        """Pair times with their logs.

        Args:
            value: A number or a JAX or NumPy array.

        Returns:
            A `Time`, whose log is 0 where the value is not positive.
        """
        # A margin on the whole line ignores the log, but it must not be NaN.
        return cls(value, jnp.log(jnp.where(value > 0, value, 1.0)))


class _Internal(Family):
    """What the package asks of a margin, besides what `Margin` offers to users."""

    #: The parameter that a one-clock law's rates replace, and the value at which it drops out.
    level: ClassVar[tuple[str, float] | None] = None
    #: A parameter that is taken off the time before any method sees it.
    threshold: ClassVar[str | None] = None
    #: Whether H falls as t grows, as a reversed hazard does.
    falling: ClassVar[bool] = False
    whole_line: ClassVar[bool] = False
    #: Whether H can be bounded, so that some units never fail. `inverse` is then inf for those.
    may_be_bounded: ClassVar[bool] = False
    #: Whether its parameters take their meaning from times that `adapted` places.
    has_knots: ClassVar[bool] = False
    #: The effects that lead out of the family, so that a covariate's zero is part of the model.
    unabsorbed_effects: ClassVar[tuple[str, ...]] = ("po",)
    #: Whether the hazard jumps at given times.
    has_jumps: ClassVar[bool] = False
    #: Values like those of `start`, to try after a failure if the likelihood also has a ridge.
    second_start: ClassVar[Mapping[str, float]] = {}

    @property
    def origin(self) -> float:
        """Times lie above this."""
        return -np.inf if self.whole_line else 0.0

    @property
    def kink_times(self) -> tuple[Real, ...]:
        """The times at which H is not smooth. Quadrature splits its range there."""
        return ()

    def is_bounded(self, p: Params) -> Real:
        """Whether H is bounded at these parameters."""
        return self.may_be_bounded

    def adapted(self, times: np.ndarray) -> Self:
        """This margin with any settings that it takes from the observed event times."""
        return self

    @property
    def is_adapted(self) -> bool:
        return True

    @property
    def curve_names(self) -> tuple[str, ...]:
        """The coefficients of `rising_curve`, some of whose values would make H fall."""
        return ()

    @property
    def rising_curve(self) -> NaturalCubic:
        raise NotImplementedError(f"{type(self).__name__} has curve_names, but no rising_curve.")


class Margin(_Internal):
    """Subclass this to add a margin. `name`, `parameters` and `log_cumulative` are enough.

    A margin is a cumulative hazard H(t). Write its methods in elementwise `jax.numpy`, and pass an
    instance to `jaxbiv.model`. Never change an instance, since programs are kept by its class and
    attributes. Overriding the other methods only makes the margin faster, or its fits indifferent
    to the unit of time.

    The methods and flags that `Margin` inherits are private. Do not reuse their names.

    Attributes:
        name: What results call the margin.
        parameters: A tuple of `Parameter`.
        formula: The margin as text, which a fit prints.

    Example:
        >>> import jax.numpy as jnp
        >>> class Chen(jb.Margin):
        ...     name = "chen"
        ...     parameters = (jb.Parameter("rate"), jb.Parameter("shape"))
        ...     def log_cumulative(self, p, t):
        ...         return jnp.log(p["rate"] * jnp.expm1(t.value ** p["shape"]))
        >>> jb.model("clayton", Chen())
        Model(clayton / chen; free: rate1, shape1, rate2, shape2, theta)
    """

    _public: ClassVar[tuple[str, ...]] = (
        *("log_cumulative", "log_slope", "log_cumulative_and_slope", "inverse"),
        *("start", "units"),
    )

    def log_cumulative(self, p: Params, t: Time) -> Real:
        """The log of the cumulative hazard.

        Args:
            p: The margin's parameters by name, without a side's number.
            t: The times, as `t.value` and `t.log`.

        Returns:
            log H(t).
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_cumulative(p, t).")

    def log_slope(self, p: Params, t: Time) -> Real:
        """The log of the hazard over the cumulative hazard. By default, by autodiff.

        Args:
            p: The margin's parameters by name, without a side's number.
            t: The times, as `t.value` and `t.log`.

        Returns:
            log abs(H'(t)/H(t)).
        """
        tangent = Time(jnp.ones_like(t.value), 1 / t.value)
        return jnp.log(jnp.abs(jax.jvp(lambda at: self.log_cumulative(p, at), (t,), (tangent,))[1]))

    def log_cumulative_and_slope(self, p: Params, t: Time) -> tuple[Real, Real]:
        """Both logs at once, for a margin in which they share most of their work.

        Args:
            p: The margin's parameters by name, without a side's number.
            t: The times, as `t.value` and `t.log`.

        Returns:
            The values of `log_cumulative` and of `log_slope`.
        """
        return self.log_cumulative(p, t), self.log_slope(p, t)

    def inverse(self, p: Params, log_h: Real) -> Real:
        """The inverse of `log_cumulative`, for samples and quantiles. By default, by bisection.

        Args:
            p: The margin's parameters by name, without a side's number.
            log_h: Values of log H.

        Returns:
            The time at which H is exp(log_h).
        """
        sign = -1.0 if self.falling else 1.0
        undo = jnp.sinh if self.whole_line else jnp.exp

        def miss(s: Real) -> Real:
            return sign * (self.log_cumulative(p, Time.of(undo(s))) - log_h)

        return undo(solve(miss, -300.0, 300.0))

    def start(self, shape: Real, latest: Real) -> Params:
        """Starting values, for times that look like a Weibull of scale 1.

        Args:
            shape: That Weibull's shape.
            latest: About how far the times reach, in that scale.

        Returns:
            A value for each parameter, by name.
        """
        return {p.name: p.unlink(0.0) for p in self.parameters}

    def units(self, p: Params, log_time: Real, log_level: Real) -> Params:
        """What turns H(t) into exp(log_level) H(t/exp(log_time)).

        This steers the solver, and never enters the likelihood.

        Args:
            p: The margin's parameters by name, without a side's number.
            log_time: The log of the factor that stretches time.
            log_level: The log of the factor that multiplies H.

        Returns:
            For each parameter that changes: the log of its factor, or its shift if it is real and
            not `linear`. These may depend only on parameters that do not change.
        """
        return {}


def level_names(margin: Margin) -> list[str]:
    """The parameter for a margin's level, or without one, those that follow the unit of time."""
    ones = {parameter.name: 1.0 for parameter in margin.parameters}
    return [margin.level[0]] if margin.level else list(margin.units(ones, 0.0, 0.0))
