"""One-dimensional distributions that a model implies: a side, a conditional, the extremes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import check_aligned, check_broadcast, numbers
from jaxbiv.data.construction import ALL_KINDS
from jaxbiv.errors import InputError
from jaxbiv.margins import Time
from jaxbiv.models.clocks import marginal_quantile, to_clock
from jaxbiv.models.form import Form, Local
from jaxbiv.models.likelihood import log_marginal, log_probability
from jaxbiv.parameters import Real
from jaxbiv.public import described
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.tracing import arrays_for, is_traced
from jaxbiv.special.quadrature import solve

Curve = Callable[[Real], Real]
Bounds = tuple[Real, Real]
Event = Callable[[Real], Bounds]
# By this time, every unit that will ever fail has done so.
_AT_LAST = 1e250
# A tail whose log is below this has lost four digits of a ratio to it.
_FAR_OUT = -1e4
# A density that is the same at these two times has that limit at 0.
_NEAR_ZERO = (1e-100, 1e-80)


def at(t: Real) -> Bounds:
    return t, t


def after(t: Real) -> Bounds:
    return t, np.inf


def by(t: Real) -> Bounds:
    return -np.inf, t


@dataclass(frozen=True)
class Curves:
    """The distribution of one time, as functions for JAX to trace."""

    joint: Joint
    #: The log density, but for its value at time 0.
    inside: Curve
    logsf: Curve
    logcdf: Curve
    quantile: Curve

    def logpdf(self, t: Real) -> Real:
        return self.joint.from_above_zero(self.inside, t)

    def pdf(self, t: Real) -> Real:
        return jnp.exp(self.logpdf(t))

    def sf(self, t: Real) -> Real:
        return jnp.exp(self.logsf(t))

    def cdf(self, t: Real) -> Real:
        return jnp.exp(self.logcdf(t))

    def hazard(self, t: Real) -> Real:
        return self._rate(self.logsf, t)

    def reversed_hazard(self, t: Real) -> Real:
        return self._rate(self.logcdf, t)

    def _rate(self, log_tail: Curve, t: Real) -> Real:
        """The density over a tail. Far out their logs cancel, and the tail's slope does not."""
        t = jnp.asarray(t, float)
        level, slope = jax.jvp(log_tail, (t,), (jnp.ones_like(t),))
        far = level < _FAR_OUT
        ratio = jnp.exp(jnp.where(far, 0.0, self.logpdf(t) - level))
        return jnp.where(level == -jnp.inf, jnp.nan, jnp.where(far, jnp.abs(slope), ratio))


class Joint(NamedTuple):
    """A model at given parameters and covariates."""

    model: Form
    local: Local

    def log(self, first: Bounds, second: Bounds, kinds: frozenset[str] = ALL_KINDS) -> Real:
        xp = arrays_for(first, second)
        edges = tuple(xp.broadcast_arrays(*(xp.asarray(b, float) for b in (*first, *second))))
        return log_probability(kinds, self.model, self.local, edges)

    def log_alone(self, k: int, own: Bounds) -> Real:
        return log_marginal(k, self.model, self.local, *own)

    def finite(self, k: int, t: Real) -> Real:
        """A time as good as t. Where some units never fail, inf stands for the limit."""
        if not self.model.may_cure(k):
            return t
        xp = arrays_for(t, self.local)
        return xp.where((t == np.inf) & self.model.cures(self.local.p, k), _AT_LAST, t)

    def bounds(self, k: int, event: Event, t: Real) -> Bounds:
        """That side k's time is `at`, `after` or `by` t."""
        return event(t if event is at else self.finite(k, t))

    def both(self, first: Event, second: Event, t: Real) -> Real:
        """The log chance of these two events at one time."""
        return self.log(self.bounds(0, first, t), self.bounds(1, second, t))

    def from_above_zero(self, log_density: Callable[..., Real], *times: Real) -> Real:
        """A log density, which at a time of 0 is its limit: a number, or plus or minus infinity."""
        if self.model.margins[0].whole_line:
            return log_density(*times)
        shape = jax.eval_shape(log_density, *times).shape
        times = tuple(jnp.broadcast_to(jnp.asarray(t, float), shape) for t in times)
        probes = np.reshape(_NEAR_ZERO, (2, *[1] * len(shape)))
        nearer, further = log_density(*(jnp.where(t[None] == 0, probes, t[None]) for t in times))
        change = jnp.where(sum(t == 0 for t in times) > 0, nearer - further, 0.0)
        return jnp.where(change > 1e-8, jnp.inf, jnp.where(change < -1e-8, -jnp.inf, nearer))

    def seen_from(
        self, k: int, own: Bounds, partner: Bounds, kinds: frozenset[str] = ALL_KINDS
    ) -> Real:
        return self.log(partner, own, kinds) if k else self.log(own, partner, kinds)

    def marginal(self, k: int) -> Curves:
        def curve(event: Event) -> Curve:
            return lambda t: self.log_alone(k, self.bounds(k, event, t))

        def quantile(q: Real) -> Real:
            return marginal_quantile(self.model, k, self.local, q)

        return Curves(self, curve(at), curve(after), curve(by), quantile)

    def conditional(self, k: int, partner: Bounds) -> Curves:
        if self.model.may_cure(1 - k):
            lower, upper = partner
            last = jnp.where(lower == -np.inf, self.finite(1 - k, upper), upper)
            partner = self.finite(1 - k, lower), last
        given = self.log_alone(1 - k, partner)

        def curve(event: Event) -> Curve:
            return lambda t: self.seen_from(k, self.bounds(k, event, t), partner) - given

        return self.inverted(curve(at), curve(after), curve(by))

    def _log_tie(self, t: Real) -> Real:
        """The log density of T1 = T2 = t."""
        time = Time.of(jnp.asarray(t, float))
        x, y = (to_clock(self.model, k, self.local, time).log_x for k in (0, 1))
        return jnp.where(self.model.law.on_line(x, y), self.log(at(t), at(t)), -jnp.inf)

    def minimum(self) -> Curves:
        def logpdf(t: Real) -> Real:
            alone = jnp.logaddexp(self.log(at(t), after(t)), self.log(after(t), at(t)))
            return jnp.logaddexp(alone, self._log_tie(t))

        def logcdf(t: Real) -> Real:
            return jnp.logaddexp(self.marginal(0).logcdf(t), self.both(after, by, t))

        return self.inverted(logpdf, partial(self.both, after, after), logcdf)

    def maximum(self) -> Curves:
        def logpdf(t: Real) -> Real:
            # Each of the two terms includes the tie.
            twice = jnp.logaddexp(self.log(at(t), by(t)), self.log(by(t), at(t)))
            share = jnp.where(twice > -jnp.inf, jnp.exp(self._log_tie(t) - twice), 0.0)
            return twice + jnp.log1p(-share)

        def logsf(t: Real) -> Real:
            return jnp.logaddexp(self.marginal(0).logsf(t), self.both(by, after, t))

        return self.inverted(logpdf, logsf, partial(self.both, by, by))

    def inverted(self, logpdf: Curve, logsf: Curve, logcdf: Curve) -> Curves:
        """A distribution whose quantiles are found by bisection."""
        whole_line = self.model.margins[0].whole_line

        def quantile(q: Real) -> Real:
            half = 0.5 * self.marginal(0).cdf(np.inf) if self.model.may_cure(0) else 0.5
            centre = marginal_quantile(self.model, 0, self.local, half)
            unit = jnp.abs(centre) + (1.0 if whole_line else 0.0)

            def time(s: Real) -> Real:
                return unit * (jnp.sinh(s) if whole_line else jnp.exp(s))

            def miss(s: Real) -> Real:
                gap = logcdf(time(s)) - logsf(time(s)) - jnp.log(q) + jnp.log1p(-q)
                # Far out, the clock overflows; the sign is then that of the direction.
                return jnp.where(jnp.isnan(gap), s, gap)

            found = time(solve(miss, -150.0, 150.0))
            if self.model.any_cure:
                found = jnp.where(jnp.log(q) < logcdf(np.inf), found, jnp.inf)
            return jnp.where(jnp.isnan(logsf(unit)), jnp.nan, found)

        return Curves(self, logpdf, logsf, logcdf, quantile)


class Variable(NamedTuple):
    """Which time a distribution is of: a method of `Joint`, and the side if it takes one."""

    curves: Callable[..., Curves]
    side: tuple[int, ...] = ()


@program("a distribution", 2, large="exact")
def _evaluate(
    name: str, variable: Variable, joint: Joint, facts: tuple[Bounds, ...], t: Real
) -> Real:
    return getattr(variable.curves(joint, *variable.side, *facts), name)(t)


def as_floats(name: str, values: Real) -> Real:
    """A copy, which later changes to the source cannot reach."""
    return jnp.array(values, float) if is_traced(values) else numbers(name, values)


def check_probabilities(q: Real) -> None:
    values = as_floats("q", q)
    if not is_traced(q) and not np.all((values > 0) & (values < 1)):
        raise InputError(f"A quantile's probability must lie between 0 and 1, not {q}.")


def partner_seen(failed_at: Real = None, failed_by: Real = None, survived: Real = None) -> Bounds:
    facts = [(at, failed_at), (by, failed_by), (after, survived)]
    given = [event(as_floats("The partner's time", t)) for event, t in facts if t is not None]
    if len(given) != 1:
        raise InputError("Give exactly one of failed_at, failed_by and survived.")
    return given[0]


@under_standard_settings
@described(t="A time, or an array of them.")
class Univariate:
    """One time T's distribution: a model's `marginal`, `conditional`, `minimum` or `maximum`.

    Every method takes an array, which broadcasts against the covariates' rows, and works under
    `jit` and `grad`. At t = 0, a density or hazard is its limit from above.
    """

    def __init__(
        self, variable: Variable, joint: Joint, given: Mapping[str, object], *facts: Bounds
    ) -> None:
        # `given` has the user's own inputs, whose rows the times must line up with.
        check_aligned(given)
        self._arguments, self._given = (variable, joint, facts), given

    def _curve(self, name: str, t: Real) -> Real:
        check_aligned({**self._given, "t": t})
        (variable, joint, facts), t = self._arguments, as_floats("t", t)
        check_broadcast(joint.local, facts, t)
        return _evaluate(name, variable, joint, facts, t)

    def logpdf(self, t: Real) -> Real:
        """The log density.

        Returns:
            log f(t).
        """
        return self._curve("logpdf", t)

    def logsf(self, t: Real) -> Real:
        """The log of the survival function.

        Returns:
            log P(T > t).
        """
        return self._curve("logsf", t)

    def logcdf(self, t: Real) -> Real:
        """The log of the distribution function.

        Returns:
            log P(T <= t).
        """
        return self._curve("logcdf", t)

    def pdf(self, t: Real) -> Real:
        """The density.

        Returns:
            f(t).
        """
        return self._curve("pdf", t)

    def sf(self, t: Real) -> Real:
        """The survival function.

        Returns:
            P(T > t).
        """
        return self._curve("sf", t)

    def cdf(self, t: Real) -> Real:
        """The distribution function.

        Returns:
            P(T <= t).
        """
        return self._curve("cdf", t)

    def hazard(self, t: Real) -> Real:
        """The rate of failure among those that have survived.

        Returns:
            f(t)/P(T > t), or NaN where that chance is 0.
        """
        return self._curve("hazard", t)

    def reversed_hazard(self, t: Real) -> Real:
        """The density of failure among those that have failed.

        Returns:
            f(t)/P(T <= t), or NaN where that chance is 0.
        """
        return self._curve("reversed_hazard", t)

    def quantile(self, q: Real) -> Real:
        """The time by which a given share has failed.

        Args:
            q: A probability strictly between 0 and 1, or an array of them.

        Returns:
            The t at which P(T <= t) = q. It is inf if that share is never reached.
        """
        check_probabilities(q)
        return self._curve("quantile", q)
