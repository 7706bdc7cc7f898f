"""One-dimensional distributions that a model implies: a side, a conditional, the extremes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import numpy as jnp

from jaxbiv.data.pairs import ALL_KINDS
from jaxbiv.errors import InputError
from jaxbiv.margins import Time
from jaxbiv.models.clocks import marginal_quantile, to_clock
from jaxbiv.models.form import Form, Local
from jaxbiv.models.likelihood import log_probability
from jaxbiv.parameters import Real
from jaxbiv.runtime.tracing import is_traced
from jaxbiv.special.quadrature import solve

Curve = Callable[[Real], Real]
Bounds = tuple[Real, Real]


def at(t: Real) -> Bounds:
    return t, t


def after(t: Real) -> Bounds:
    return t, np.inf


def by(t: Real) -> Bounds:
    return -np.inf, t


@dataclass(frozen=True)
class Univariate:
    """The distribution of one time. Every method takes an array, and works under jit and grad."""

    logpdf: Curve
    logsf: Curve
    logcdf: Curve
    _quantile: Curve

    def pdf(self, t: Real) -> Real:
        return jnp.exp(self.logpdf(t))

    def sf(self, t: Real) -> Real:
        return jnp.exp(self.logsf(t))

    def cdf(self, t: Real) -> Real:
        return jnp.exp(self.logcdf(t))

    def hazard(self, t: Real) -> Real:
        return jnp.exp(self.logpdf(t) - self.logsf(t))

    def reversed_hazard(self, t: Real) -> Real:
        return jnp.exp(self.logpdf(t) - self.logcdf(t))

    def quantile(self, q: Real) -> Real:
        if not is_traced(q) and not np.all((np.asarray(q) > 0) & (np.asarray(q) < 1)):
            raise InputError(f"A quantile's probability must lie between 0 and 1, not {q}.")
        return self._quantile(jnp.asarray(q, float))


class Joint(NamedTuple):
    """A model at given parameters and covariates."""

    model: Form
    local: Local

    def log(self, first: Bounds, second: Bounds, kinds: frozenset[str] = ALL_KINDS) -> Real:
        xp = jnp if is_traced(first, second) else np
        edges = tuple(xp.broadcast_arrays(*(xp.asarray(b, float) for b in (*first, *second))))
        return log_probability(self.model, kinds, self.local, edges)

    def _seen_from(self, k: int, own: Bounds, partner: Bounds) -> Real:
        return self.log(partner, own) if k else self.log(own, partner)

    def marginal(self, k: int) -> Univariate:
        def curve(event: Callable[[Real], Bounds]) -> Curve:
            return lambda t: self._seen_from(k, event(t), after(-np.inf))

        def quantile(q: Real) -> Real:
            return marginal_quantile(self.model, k, self.local, q)

        return Univariate(curve(at), curve(after), curve(by), quantile)

    def conditional(self, k: int, partner: Bounds) -> Univariate:
        given = self._seen_from(k, after(-np.inf), partner)

        def curve(event: Callable[[Real], Bounds]) -> Curve:
            return lambda t: self._seen_from(k, event(t), partner) - given

        return self._inverted(curve(at), curve(after), curve(by))

    def _log_tie(self, t: Real) -> Real:
        """The log density of T1 = T2 = t."""
        time = Time.of(jnp.asarray(t, float))
        x, y = (to_clock(self.model, k, self.local, time).log_x for k in (0, 1))
        return jnp.where(self.model.law.on_line(x, y), self.log(at(t), at(t)), -jnp.inf)

    def minimum(self) -> Univariate:
        def logpdf(t: Real) -> Real:
            alone = jnp.logaddexp(self.log(at(t), after(t)), self.log(after(t), at(t)))
            return jnp.logaddexp(alone, self._log_tie(t))

        def logcdf(t: Real) -> Real:
            return jnp.logaddexp(self.log(by(t), after(-np.inf)), self.log(after(t), by(t)))

        return self._inverted(logpdf, lambda t: self.log(after(t), after(t)), logcdf)

    def maximum(self) -> Univariate:
        def logpdf(t: Real) -> Real:
            # Each of the two terms includes the tie.
            twice = jnp.logaddexp(self.log(at(t), by(t)), self.log(by(t), at(t)))
            share = jnp.where(twice > -jnp.inf, jnp.exp(self._log_tie(t) - twice), 0.0)
            return twice + jnp.log1p(-share)

        def logsf(t: Real) -> Real:
            return jnp.logaddexp(self.log(after(t), after(-np.inf)), self.log(by(t), after(t)))

        return self._inverted(logpdf, logsf, lambda t: self.log(by(t), by(t)))

    def _inverted(self, logpdf: Curve, logsf: Curve, logcdf: Curve) -> Univariate:
        """A distribution whose quantiles are found by bisection."""
        whole_line = self.model.margins[0].whole_line

        def quantile(q: Real) -> Real:
            centre = marginal_quantile(self.model, 0, self.local, 0.5)
            unit = jnp.abs(centre) + (1.0 if whole_line else 0.0)

            def time(s: Real) -> Real:
                return unit * (jnp.sinh(s) if whole_line else jnp.exp(s))

            def miss(s: Real) -> Real:
                gap = logcdf(time(s)) - logsf(time(s)) - jnp.log(q) + jnp.log1p(-q)
                # Far out, the clock overflows; the sign is then that of the direction.
                return jnp.where(jnp.isnan(gap), s, gap)

            found = time(solve(miss, -150.0, 150.0))
            return jnp.where(jnp.isnan(logsf(unit)), jnp.nan, found)

        return Univariate(logpdf, logsf, logcdf, quantile)
