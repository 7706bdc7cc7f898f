"""Moments and measures of association, by one double-exponential quadrature on the law's clocks.

The plane is cut along x = y and along u + v = 1, where laws have their kinks, their singular mass
and, under strong dependence, their ridges. The rules crowd their nodes at those cuts.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.laws import Law
from jaxbiv.margins import Time
from jaxbiv.models.clocks import marginal_quantile, same_clock, to_clock, to_time
from jaxbiv.models.form import Form, Local
from jaxbiv.models.likelihood import log_term
from jaxbiv.models.univariate import Joint, after, at
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.programs import program
from jaxbiv.special.logscale import log1mexp
from jaxbiv.special.quadrature import half_line, unit_interval

_STEP = 1 / 24
# A curve of integrals is worked out at this many times together.
_ROWS_AT_ONCE = 128


def _axis(law: Law, p: Params, step: float = _STEP) -> tuple[Real, Real, Real]:
    """Logs of the nodes and weights on one clock, and of the scale of the slower one."""
    far = [law.first_quantile(law.oriented(p, swapped), np.log(30.0)) for swapped in (False, True)]
    log_scale = lax.stop_gradient(jnp.maximum(*far) - np.log(30.0))
    nodes, weights = half_line(step)
    return nodes + log_scale, weights + log_scale, log_scale


def _plane(law: Law, p: Params) -> tuple[Real, Real, Real]:
    """log x, log y and the probability at each node, x running along the first axis."""
    nodes, weights, log_scale = _axis(law, p)
    log_x = nodes[:, None]
    cut = law.steep_log_y(log_x, log_scale)
    low, high = jnp.minimum(log_x, cut), jnp.maximum(log_x, cut)
    width = high + log1mexp(low - high)
    inside, inside_weights = (a[None] for a in unit_interval(_STEP))
    pieces = [
        (low + inside, low + inside_weights),
        (jnp.logaddexp(low, width + inside), width + inside_weights),
        (jnp.logaddexp(high, nodes[None]), weights[None] + 0 * high),
        (log_x, jnp.where(law.on_line(log_x, log_x), 0 * log_x, -jnp.inf)),
    ]
    log_y, log_w = (jnp.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True))
    log_w = log_w + weights[:, None]
    # Nodes whose area or marginal chance is below exp(-600) add nothing, and can overflow a law.
    used = (log_w > -600) & (log_y > -300) & (log_y - log_scale < np.log(600.0))
    log_x, log_y = jnp.where(used, log_x, log_scale), jnp.where(used, log_y, log_scale + 1)
    mass = jnp.exp(log_term(law, p, log_x, log_y, 1.0, 1.0) + log_w)
    return log_x, log_y, jnp.where(used, mass, 0.0)


def _total(mass: Real, values: Real) -> Real:
    """The sum, or inf where the integral diverges, or NaN where it converges too slowly to tell."""
    terms = jnp.where(mass == 0, 0.0, mass * jnp.where(mass == 0, 0.0, values))
    sizes = jnp.abs(terms).reshape(len(terms), -1).sum(axis=1)
    last = jnp.max(jnp.where(sizes > 0, jnp.arange(len(sizes)), 0))
    edge, inward = sizes[0] + sizes[last], sizes[1] + sizes[last - 1]
    unsettled = jnp.where(edge >= inward, jnp.inf, jnp.nan)
    return jnp.where(edge < 1e-7 * sizes.sum(), terms.sum(), unsettled)


def _for_each(function: Callable[..., Real], at_once: int | None = None) -> Callable[..., Real]:
    """`function` as a program, mapped over parameters and predictors that are arrays."""

    @program("an integral", large="exact")
    def mapped(model: Form, *arguments: Real) -> Real:
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
        if not shape:
            return function(model, *arguments)
        flat = jax.tree.map(lambda a: jnp.broadcast_to(a, shape).ravel(), arguments)
        return lax.map(lambda one: function(model, *one), flat, batch_size=at_once).reshape(shape)

    return mapped


def without_residue(correlation: Real) -> Real:
    """At independence the rules leave up to 6e-13, which would keep 0 out of an interval."""
    residue = jnp.where(jnp.abs(correlation) < 1e-11, correlation, 0.0)
    return correlation - lax.stop_gradient(residue)


@_for_each
def kendall_tau(model: Form, p: Params) -> Real:
    law, own = model.law, model.law_params(p)
    if (tau := law.kendall_tau(own)) is None:
        log_x, log_y, mass = _plane(law, own)
        tau = 4 * jnp.sum(mass * jnp.exp(log_term(law, own, log_x, log_y, 0.0, 0.0))) - 1
        tau = without_residue(tau)
    return model.sign * jnp.asarray(tau)


@_for_each
def spearman_rho(model: Form, p: Params) -> Real:
    law, own = model.law, model.law_params(p)
    if (rho := law.spearman_rho(own)) is None:
        log_x, log_y, mass = _plane(law, own)
        both = law.log_first(own, log_x, 0.0) + law.log_first(law.oriented(own, True), log_y, 0.0)
        rho = without_residue(12 * jnp.sum(mass * jnp.exp(both)) - 3)
    return model.sign * jnp.asarray(rho)


def _side_moment(k: int, model: Form, local: Local, order: Real, centre: Real) -> Real:
    own = model.law.oriented(model.law_params(local.p), k == 1)
    log_x, log_w, _ = _axis(model.law, own, _STEP / 4)
    mass = jnp.exp(model.law.log_first(own, log_x, 1.0) + log_w)
    return _total(mass, (to_time(model, k, local, log_x) - centre) ** order)


#: E[(T - centre)^order] for each side.
side_moment = [_for_each(partial(_side_moment, k)) for k in (0, 1)]


@_for_each
def product_moment(
    model: Form, local: Local, orders: tuple[Real, Real], centres: tuple[Real, Real]
) -> Real:
    """E[(T1 - c1)^a (T2 - c2)^b]."""
    *logs, mass = _plane(model.law, model.law_params(local.p))
    first, second = ((to_time(model, k, local, logs[k]) - centres[k]) ** orders[k] for k in (0, 1))
    # The grid's edges show a heavy tail in x alone, so each side's own moment is checked too.
    sides = sum(_side_moment(k, model, local, orders[k], centres[k]) for k in (0, 1))
    return jnp.where(jnp.isfinite(sides), _total(mass, first * second), jnp.abs(sides))


def _incidence(k: int, model: Form, local: Local, t: Real, step: float = _STEP / 4) -> Real:
    """The mean over this side's times up to t, of the chance that its partner's is later."""
    log_q, log_w = unit_interval(step)
    log_q, log_w = log_q[log_w > -35], log_w[log_w > -35]
    joint = Joint(model, local)
    top = joint.marginal(k).cdf(t)
    own = marginal_quantile(model, k, local, jnp.where(top == 0, 1e-9, top) * np.exp(log_q))
    # A node can round onto a threshold or a cure fraction, where it has no weight to speak of.
    reached = own < jnp.inf
    own = jnp.where(reached, own, own[0])
    density = joint.log_alone(k, at(own))
    later = joint.seen_from(k, at(own), after(own), frozenset({"right"})) - density
    later = jnp.where(reached & (density != -jnp.inf), later, -jnp.inf)
    return jnp.where(top == 0, 0.0, top * jnp.sum(jnp.exp(later + log_w)))


#: The chance that a side fails first, and by t, for each side.
incidence = [_for_each(partial(_incidence, k), _ROWS_AT_ONCE) for k in (0, 1)]


@_for_each
def prob_first(model: Form, local: Local) -> Real:
    """P(T1 < T2)."""
    return _incidence(0, model, local, np.inf, _STEP / 8)


@_for_each
def prob_tie(model: Form, local: Local) -> Real:
    """P(T1 = T2 < inf)."""
    law, own = model.law, model.law_params(local.p)
    log_x, log_w, _ = _axis(law, own)
    if model.may_cure(0):
        # The clock stops at its bound.
        end = to_clock(model, 0, local, Time.of(Joint(model, local).finite(0, np.inf))).log_x
        log_x, log_w = (a + jnp.fmin(end, log_x[-1]) for a in unit_interval(_STEP / 4))
    log_mass = log_term(law, own, log_x, log_x, 1.0, 1.0) + log_w
    tied = law.on_line(log_x, log_x) & same_clock(local) & (law.line_slope == 1)
    return jnp.sum(jnp.exp(jnp.where(tied, log_mass, -jnp.inf)))
