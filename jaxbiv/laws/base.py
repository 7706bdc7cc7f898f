"""The law interface: the joint distribution of a pair (x, y) of transformed times.

Methods take log x and log y, with flags d1 and d2 that are 1.0 where the time is observed and 0.0
where it is only known to be exceeded. All are elementwise.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import jax
from jax import numpy as jnp

from jaxbiv.laws.kinds import Kind
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.sums import row_sums
from jaxbiv.special.logscale import by_flags, sharpened
from jaxbiv.special.quadrature import solve


class Sample(NamedTuple):
    """Roughly transformed data, for starting values. Rows run along the last axis."""

    x: Real
    y: Real
    d1: Real
    d2: Real
    weight: Real
    #: -1.0 where a rotation reverses the dependence.
    sign: float
    #: A better guess of Kendall's tau than the residuals give, if there is one.
    tau: Real = None

    def totals(self, *terms: Real) -> list[Real]:
        return row_sums(*(self.weight * term for term in terms))

    def residuals(self) -> tuple[Real, Real]:
        """Functions of each side that have mean zero under any right censoring."""
        first = 1 - (1 + self.d1) * jnp.exp(-self.x)
        return self.sign * first, 1 - (1 + self.d2) * jnp.exp(-self.y)

    def rough_tau(self) -> Real:
        """Kendall's tau, guessed from the residuals' correlation."""
        if self.tau is not None:
            return self.tau
        a, b = self.residuals()
        both, first, second = self.totals(a * b, a * a, b * b)
        r = jnp.nan_to_num(both / jnp.sqrt(first * second))
        return jnp.clip(jnp.arcsin(0.99 * r) * 2.2 / jnp.pi, -0.9, 0.9)


class _Internal(Kind):
    """What the package asks of a law, besides what `Law` offers to users."""

    log_conditional: Callable[..., Real]
    near_tau: Callable[..., Params]

    #: Whether S(x, y) = S(y, x).
    exchangeable: ClassVar[bool] = False
    #: Whether the law is its own rotation by 180 degrees. Say so if P(X <= x, Y <= y) can be far
    #: smaller than either side's own chance, since it is otherwise found as a difference.
    is_own_rotation: ClassVar[bool] = False
    #: Which pairs have probability zero, and what to do about them.
    impossible: ClassVar[str] = "Check those pairs, or choose another model."
    #: Values of `dependence` that every fit also starts from, since a second maximum may lie there.
    more_starts: ClassVar[tuple[float, ...]] = ()
    #: How many uniform numbers `draw` takes.
    uniforms: ClassVar[int] = 2

    def log_first(self, p: Params, log_x: Real, d1: Real) -> Real:
        """The log of x's own density, or of its survival function."""
        return -jnp.exp(log_x)

    def log_term(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        """The log of S, -dS/dx, -dS/dy or the density, as the flags say: the solver's fast path."""
        return self.log_first(p, log_x, d1) + self.log_conditional(p, log_x, log_y, d1, d2)

    def factor(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        """A factor left out of `log_conditional` and `log_term` because it can be zero, or None."""
        return None

    def oriented(self, p: Params, swapped: Real) -> Params:
        """Parameters under which x and y change places, where `swapped` holds."""
        return p if self.exchangeable else {**p, "swapped": swapped}

    def first_quantile(self, p: Params, log_h: Real) -> Real:
        """The log x at which x's own cumulative hazard is exp(log_h)."""
        return log_h

    def start(self, sample: Sample) -> Params:
        return self.near_tau(sample.rough_tau())

    def spearman_rho(self, p: Params) -> Real:
        """Spearman's rho in closed form, or None for quadrature."""
        return None

    @property
    def dependence(self) -> str | None:
        """The parameter that a dependence formula acts on."""
        return self.parameters[0].name if self.parameters else None

    def floors(self, p: Params) -> Params:
        """Lower bounds that depend on other parameters."""
        return {}

    def _from_complement(
        self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real, complement: Real
    ) -> Real:
        """`log_conditional`, for a law that has `log_term` and the conditional P(Y <= y)."""
        direct = self.log_term(p, log_x, log_y, d1, d2) - self.log_first(p, log_x, d1)
        return sharpened(direct, complement, d2 == 0)


class Law(_Internal):
    """Subclass this to add a survival copula. `name`, `parameters` and `log_sf` are enough.

    A law joins the sides' cumulative hazards, x and y. Write its methods in elementwise
    `jax.numpy`, and pass an instance to `jaxbiv.model`. Never change an instance, since programs
    are kept by its class and attributes. For speed and for accuracy far in the tails, override
    `log_conditional` instead of `log_sf`.

    The methods and flags that `Law` inherits are private. Do not reuse their names.

    Attributes:
        name: What results call the law.
        parameters: A tuple of `Parameter`. "tau" and `dependence_formula` refer to the first.
        formula: The law as text, which a fit prints.
        independence: The values that make the times independent, such as {"theta": 0.0}, for the
            test of independence. A value may be another parameter's name. None if there are none.

    Example:
        >>> class GumbelBarnett(jb.Law):
        ...     name = "gumbel_barnett"
        ...     parameters = (jb.Parameter("theta", 0.0, 1.0, closed="both"),)
        ...     def log_sf(self, p, x, y):
        ...         return -x - y - p["theta"] * x * y
        >>> jb.model(GumbelBarnett(), "exponential")
        Model(gumbel_barnett / exponential; free: rate1, rate2, theta)
    """

    _public = ("independence", "log_sf", "log_conditional", "draw", "near_tau", "kendall_tau")

    independence: ClassVar[Mapping[str, float | str] | None] = None

    def log_sf(self, p: Params, x: Real, y: Real) -> Real:
        """The log of the joint survival function.

        Args:
            p: The law's parameters by name.
            x, y: The sides' cumulative hazards, each of which is unit exponential.

        Returns:
            log S(x, y).
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_sf(p, x, y).")

    def log_conditional(self, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
        """y's part of the likelihood, given what is known of x. By default, from `log_sf`.

        Left and interval censoring subtract these, so a value near 0 should keep its relative
        accuracy.

        Args:
            p: The law's parameters by name.
            log_x, log_y: The logs of the sides' cumulative hazards.
            d1, d2: 1.0 where that side is observed, and 0.0 where it is only known to be exceeded.

        Returns:
            The log of y's density (d2 = 1) or survival function (d2 = 0), given x (d1 = 1) or
            given that x is exceeded (d1 = 0).
        """
        x, y = jnp.broadcast_arrays(jnp.exp(log_x), jnp.exp(log_y))
        # A law written with maximum or minimum has no second derivative on the diagonal. A slope
        # is taken just beside it, where a censored time is the later one.
        apart = jnp.where((x == y) & (d1 + d2 > 0), 1 + 2.0**-50, 1.0)
        x, y = x * jnp.where(d1 > 0, 1.0, apart), y * jnp.where(d1 > 0, apart, 1.0)
        swapped, one = p.get("swapped", False), jnp.ones_like(x)

        def level(x: Real, y: Real) -> Real:
            return self.log_sf(p, jnp.where(swapped, y, x), jnp.where(swapped, x, y))

        def along_x(y: Real) -> tuple[Real, Real]:
            return jax.jvp(lambda x: level(x, y), (x,), (one,))

        (value, by_x), (by_y, by_both) = jax.jvp(along_x, (y,), (one,))
        return value + x + jnp.log(by_flags(d1, d2, 1.0, -by_x, -by_y, by_x * by_y + by_both))

    def draw(self, p: Params, u: Real) -> tuple[Real, Real]:
        """Turn uniform numbers into pairs. By default, by bisection of `log_conditional`.

        Args:
            p: The law's parameters by name.
            u: Two arrays of independent uniform numbers, `u[0]` and `u[1]`.

        Returns:
            log x and log y.
        """
        log_x, target = jnp.log(-jnp.log(u[0])), jnp.log(u[1])

        def miss(log_y: Real) -> Real:
            return target - self.log_conditional(p, log_x, log_y, 1.0, 0.0)

        return log_x, solve(miss, -80.0, 5.0, steps=52)

    def near_tau(self, tau: Real) -> Params:
        """Starting values for a fit. By default, they ignore `tau`.

        Args:
            tau: A rough estimate of Kendall's tau, which JAX may trace.

        Returns:
            A dict of valid parameters whose Kendall's tau is roughly `tau`.
        """
        return {p.name: p.unlink(0.0) for p in self.parameters}

    def kendall_tau(self, p: Params) -> Real:
        """Kendall's tau in closed form.

        Args:
            p: The law's parameters by name.

        Returns:
            Tau, or None, the default, to have it found by quadrature.
        """
        return None


def log_exponential(u: Real) -> Real:
    """The log of a unit exponential variable, from a uniform one."""
    return jnp.log(-jnp.log(u))
