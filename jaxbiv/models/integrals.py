"""Moments and measures of association, by one double-exponential quadrature on the law's clocks.

The plane is cut along x = y and along u + v = 1, where laws have their kinks, their singular mass
and, under strong dependence, their ridges. It is also cut at the margins' kinks. The rules crowd
their nodes at all those cuts.
"""

from collections.abc import Callable, Sequence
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
from jaxbiv.models.splits import kinks_on_clock, turning_times
from jaxbiv.models.univariate import Joint, after, at
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.programs import program
from jaxbiv.special.quadrature import half_line, unit_interval

_STEP, _INCIDENCE_STEP = 1 / 24, 1 / 18
# The longest steps that keep 1e-8, between two cuts and in the two tails.
_LONGEST_STEP, _LONGEST_TAIL_STEP = 1 / 5, 1 / 12
# The least width between two cuts, as a share of the higher.
_NARROWEST = 1e-30
# A curve of integrals is worked out at this many times together.
_ROWS_AT_ONCE = 128


def _log_scale(law: Law, p: Params) -> Real:
    """The log of the scale of the slower clock."""
    far = [law.first_quantile(law.oriented(p, swapped), np.log(30.0)) for swapped in (False, True)]
    return lax.stop_gradient(jnp.maximum(*far) - np.log(30.0))


def _axis(log_scale: Real, cuts: list[Real], step: float) -> tuple[Real, Real]:
    """Logs of the nodes and weights on one clock, along a last axis, split at these log values."""
    tail_step = min(step, _LONGEST_TAIL_STEP)
    nodes, weights = (a + log_scale for a in half_line(tail_step))
    if not cuts:
        return nodes, weights
    ends = jnp.sort(jnp.stack(jnp.broadcast_arrays(*cuts), axis=-1), axis=-1)[..., None]
    low, high = ends[..., :-1, :], ends[..., 1:, :]
    # Two cuts can coincide, and a width of 0 has no log.
    width = high + jnp.log(_NARROWEST - jnp.expm1(low - high))
    first, inner = unit_interval(tail_step), unit_interval(min(step, _LONGEST_STEP), False)
    pieces = [
        (ends[..., :1, :] + first.log_nodes, ends[..., :1, :] + first.log_weights),
        (jnp.logaddexp(low, width + inner.log_nodes), width + inner.log_weights),
        (jnp.logaddexp(ends[..., -1:, :], nodes), weights + 0 * ends[..., -1:, :]),
    ]
    log_nodes, log_weights = (
        jnp.concatenate([a.reshape(*ends.shape[:-2], -1) for a in parts], axis=-1)
        for parts in zip(*pieces, strict=True)
    )
    return log_nodes, log_weights


def _plane(
    law: Law, p: Params, x_kinks: Sequence[Real] = (), y_kinks: Sequence[Real] = ()
) -> tuple[Real, Real, Real]:
    """log x, log y and the probability at each node, x running along the first axis."""
    log_scale = _log_scale(law, p)
    # Along a ridge, a kink in y is one in x too. More cuts leave shorter pieces, and longer steps.
    cuts = [*x_kinks, *y_kinks, *(law.steep_log_y(kink, log_scale) for kink in y_kinks)]
    log_x, x_weights = _axis(log_scale, cuts, _STEP * np.sqrt(1 + len(cuts)))
    cuts = [log_x, law.steep_log_y(log_x, log_scale), *y_kinks]
    log_y, log_w = _axis(log_scale, cuts, _STEP * np.sqrt(1 + len(y_kinks)))
    log_x, x_weights = log_x[:, None], x_weights[:, None]
    line = jnp.where(law.on_line(log_x, log_x), 0 * log_x, -jnp.inf)
    log_y, log_w = jnp.hstack([log_y, log_x]), jnp.hstack([log_w, line]) + x_weights
    # Nodes whose area or marginal chance is below exp(-600) add nothing, and can overflow a law.
    used = (log_w > -600) & (log_y > -300) & (jnp.maximum(log_x, log_y) - log_scale < np.log(600.0))
    of_x = jnp.exp(law.log_first(p, log_x, 1.0) + x_weights)
    log_x, log_y = jnp.where(used, log_x, log_scale), jnp.where(used, log_y, log_scale + 1)
    mass = jnp.where(used, jnp.exp(log_term(law, p, log_x, log_y, 1.0, 1.0) + log_w), 0.0)
    # On a sharp ridge most of the error is in the total at each x, and that total is known.
    found = mass.sum(axis=1, keepdims=True)
    matters = found > 1e-30
    return log_x, log_y, mass * jnp.where(matters, of_x / jnp.where(matters, found, 1.0), 1.0)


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
        found = lax.map(lambda one: function(model, *one), flat, batch_size=at_once)
        return jax.tree.map(lambda a: a.reshape(shape), found)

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
    log_x, log_w = _axis(_log_scale(model.law, own), kinks_on_clock(model, k, local), _STEP / 4)
    mass = jnp.exp(model.law.log_first(own, log_x, 1.0) + log_w)
    return _total(mass, (to_time(model, k, local, log_x) - centre) ** order)


#: E[(T - centre)^order] for each side.
side_moment = [_for_each(partial(_side_moment, k)) for k in (0, 1)]


@_for_each
def product_moment(
    model: Form, local: Local, orders: tuple[Real, Real], centres: tuple[Real, Real]
) -> Real:
    """E[(T1 - c1)^a (T2 - c2)^b]."""
    # A spline's knots are smooth enough to leave 1e-7, and cuts in a plane cost much.
    kinks = (kinks_on_clock(model, k, local) if model.margins[k].has_jumps else [] for k in (0, 1))
    *logs, mass = _plane(model.law, model.law_params(local.p), *kinks)
    first, second = ((to_time(model, k, local, logs[k]) - centres[k]) ** orders[k] for k in (0, 1))
    # The grid's edges show a heavy tail in x alone, so each side's own moment is checked too.
    sides = sum(_side_moment(k, model, local, orders[k], centres[k]) for k in (0, 1))
    return jnp.where(jnp.isfinite(sides), _total(mass, first * second), jnp.abs(sides))


def _splits(k: int, model: Form, local: Local) -> list[Real]:
    """The shares of this side that have failed, at the times where an incidence is split."""
    times = turning_times(model, k, local, _log_scale(model.law, model.law_params(local.p)))
    return list(jnp.sort(Joint(model, local).marginal(k).cdf(times)))


def _incidence(k: int, model: Form, local: Local, splits: list[Real], t: Real) -> Real:
    """The mean over this side's times up to t, of the chance that its partner's is later."""
    joint = Joint(model, local)
    top = joint.marginal(k).cdf(t)
    ends = jnp.stack([0 * top, *splits, top])[:, None]
    ends = jnp.where(ends < top, ends, top)
    nodes, weights = map(np.exp, unit_interval(_INCIDENCE_STEP, False))
    widths = ends[1:] - ends[:-1]
    q = ends[:-1] + widths * nodes
    # A node can round onto an end, a threshold or a cure fraction, where it has next to no weight.
    inside = (q > 0) & (q < 1)
    own = marginal_quantile(model, k, local, jnp.where(inside, q, 1e-9))
    reached = inside & (own < jnp.inf)
    own = jnp.where(reached, own, 1.0)
    density = joint.log_alone(k, at(own))
    later = joint.seen_from(k, at(own), after(own), frozenset({"right"})) - density
    later = jnp.where(reached & (density != -jnp.inf), later, -jnp.inf)
    return jnp.sum(widths * weights * jnp.exp(later))


def _incidence_curve(k: int) -> Callable[..., Real]:
    splits, curve = _for_each(partial(_splits, k)), _for_each(partial(_incidence, k), _ROWS_AT_ONCE)

    @program("an incidence", large="exact")
    def at_times(model: Form, local: Local, t: Real) -> Real:
        # The splits do not depend on t, so a curve searches for them once.
        return curve(model, local, splits(model, local), t)

    return at_times


#: The chance that a side fails first, and by t, for each side.
incidence = [_incidence_curve(k) for k in (0, 1)]


def prob_first(model: Form, local: Local) -> Real:
    """P(T1 < T2)."""
    return incidence[0](model, local, np.inf)


@_for_each
def prob_tie(model: Form, local: Local) -> Real:
    """P(T1 = T2 < inf)."""
    law, own = model.law, model.law_params(local.p)
    log_x, log_w = _axis(_log_scale(law, own), [], _STEP)
    if model.may_cure(0):
        # The clock stops at its bound.
        end = to_clock(model, 0, local, Time.of(Joint(model, local).finite(0, np.inf))).log_x
        log_x, log_w = (a + jnp.fmin(end, log_x[-1]) for a in unit_interval(_STEP / 4))
    log_mass = log_term(law, own, log_x, log_x, 1.0, 1.0) + log_w
    tied = law.on_line(log_x, log_x) & same_clock(local) & (law.line_slope == 1)
    return jnp.sum(jnp.exp(jnp.where(tied, log_mass, -jnp.inf)))
