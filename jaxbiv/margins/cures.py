"""Cure models: a share of the units never fails, and the margin describes the others.

Each turns the margin's cumulative hazard H0 into a bounded one, x = -log S.
"""

from typing import ClassVar

from jax import numpy as jnp

from jaxbiv.parameters import Parameter, Real
from jaxbiv.special.logscale import log_failure, log_hazard, log_one_plus

# Below this, log x moves just as log H0 does. Above the other, exp(-H0) is 0 many times over.
_EARLY, _LATE = -40.0, 300.0


class Cure:
    formula: ClassVar[str]
    parameter: ClassVar[Parameter]

    def log_clock(self, cure: Real, log_h: Real) -> tuple[Real, Real]:
        """log x, and log dx/dH0."""
        raise NotImplementedError

    def log_failed(self, cure: Real, log_x: Real) -> Real:
        """log(1 - S0) where the clock shows x. From 0 on, the clock never gets there."""
        raise NotImplementedError

    def inverse(self, cure: Real, log_x: Real) -> tuple[Real, Real]:
        """Whether the clock ever reaches x, and if so log H0 there."""
        log_f = self.log_failed(cure, log_x)
        # Far out a plain margin's log(1 - S0) rounds to 0, and it is still reached.
        plain, reached = cure == 0, log_f < 0
        log_h = log_hazard(jnp.where(reached, log_f, -1.0))
        return reached | plain, jnp.where(plain & ~reached, log_x, log_h)


class Mixture(Cure):
    """Boag (1949), and Berkson and Gage (1952). At a cure of 0 it is the margin itself."""

    formula = "S = cure + (1 - cure) S0"
    parameter = Parameter("cure", 0.0, 1.0, closed="lower")

    def log_clock(self, cure: Real, log_h: Real) -> tuple[Real, Real]:
        below = jnp.where(log_h < _EARLY, log_h - _EARLY, 0.0)
        h = jnp.exp(jnp.where(log_h > _LATE, _LATE, log_h - below))
        # With no cure, S itself would underflow.
        beyond = jnp.where((cure == 0) & (h > _LATE), h - _LATE, 0.0)
        fall = jnp.where(beyond > 0, -_LATE, -h)
        change, survival = (1 - cure) * jnp.expm1(fall), cure + (1 - cure) * jnp.exp(fall)
        x = beyond - log_one_plus(change, survival)
        return jnp.log(x) + below, jnp.log1p(-cure) + (x - h)

    def log_failed(self, cure: Real, log_x: Real) -> Real:
        return log_failure(log_x) - jnp.log1p(-cure)


class Promotion(Cure):
    """Yakovlev and Tsodikov (1996). At a cure of 0 all would fail at once, so that end is open."""

    formula = "S = cure^(1 - S0)"
    parameter = Parameter("cure", 0.0, 1.0)

    def log_clock(self, cure: Real, log_h: Real) -> tuple[Real, Real]:
        log_h, log_bound = jnp.where(log_h > _LATE, _LATE, log_h), jnp.log(-jnp.log(cure))
        return log_bound + log_failure(log_h), log_bound - jnp.exp(log_h)

    def log_failed(self, cure: Real, log_x: Real) -> Real:
        return log_x - jnp.log(-jnp.log(cure))


CURES: dict[str, Cure] = {"mixture": Mixture(), "promotion": Promotion()}
