"""One likelihood for every law, margin and kind of censoring.

On the law's clock, a time is exact, or lies between a near and a far bound, either of which may be
absent. Where no time has both, a pair takes one evaluation of the law. Other data take the four
corners of a rectangle, as differences of conditional probabilities.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs
from jaxbiv.laws import Law
from jaxbiv.margins import Margin, Time
from jaxbiv.models.clocks import to_clock
from jaxbiv.models.form import Form, Local
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.models.ties import with_ties
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.forward import inner
from jaxbiv.runtime.kernels import traced_once
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.tracing import arrays_for
from jaxbiv.special.logscale import log1mexp, reflect
from jaxbiv.special.quadrature import legendre

# log x at the start of the clock. Any law is at its limit there to float64 precision.
_LOG_ORIGIN = -200.0
# A rectangle that keeps less than this share of its first term is integrated instead.
_CANCELLED = 1e-5


class Reading(NamedTuple):
    """One side's bounds, ready for the likelihood. `far` is None where no pair has two."""

    near: Time
    far: Time | None
    exact: Real
    #: 1.0 where the one bound, which `near` holds, is a far one. None if none can be.
    below: Real = None


class Rows(NamedTuple):
    sides: tuple[Reading, ...]
    entries: tuple[Reading, ...] | None


class _Span(NamedTuple):
    """One side's bounds on the law's clock. Where no pair has two, `near` holds either kind."""

    near: Real
    far: Real
    has_near: Real
    has_far: Real
    exact: Real


class _Strip(NamedTuple):
    """The joint term at one x, with y in its span, as mass * exp(level)."""

    level: Real
    mass: Real


def _reading(model: Form, k: int, lower: Real, upper: Real, general: bool) -> Reading:
    near, far = (upper, lower) if model.falls(k) else (lower, upper)
    exact = jnp.where(lower == upper, 1.0, 0.0)
    return Reading(Time.of(near), Time.of(far) if general else None, exact)


def _one_bound(model: Form, k: int, lower: Real, upper: Real) -> Reading:
    """For times that are exact, or censored on one side."""
    is_left = (lower < upper) & (upper < jnp.inf)
    below = (upper == jnp.inf) if model.falls(k) else is_left
    exact = jnp.where(lower == upper, 1.0, 0.0)
    return Reading(
        Time.of(jnp.where(is_left, upper, lower)), None, exact, jnp.where(below, 1.0, 0.0)
    )


def _readings(
    model: Form, bounds: tuple[Real, ...], kinds: frozenset[str], precise: bool
) -> tuple[Reading, ...]:
    left = {"left"} if model.margins[0].whole_line else {"left", "zero"}
    with_the_grain = [kinds <= (left if model.falls(k) else {"right"}) for k in (0, 1)]
    general = not all(with_the_grain) and (precise or not kinds <= {"right", *left})
    return tuple(
        _reading(model, k, lower, upper, general)
        if general or with_the_grain[k]
        else _one_bound(model, k, lower, upper)
        for k, (lower, upper) in enumerate((bounds[:2], bounds[2:]))
    )


def prepare(model: Form, data: Pairs, precise: bool = False) -> Rows:
    """The work on the data that does not depend on the parameters, for `log_rows`."""
    data, entries = with_ties(model.law, data), None
    if data.entry1 is not None:
        never = jnp.full_like(data.entry1, jnp.inf)
        first, second = (jnp.where(e == 0, -jnp.inf, e) for e in (data.entry1, data.entry2))
        entries = _readings(model, (first, never, second, never), frozenset({"right"}), precise)
    return Rows(_readings(model, data.bounds, data.kinds, precise), entries)


def _present(margin: Margin, time: Time) -> tuple[Real, Time]:
    """Whether a bound lies inside the margin's range, and a harmless time where it does not."""
    inside = (time.value > margin.origin) & (time.value < jnp.inf)
    return inside, Time(jnp.where(inside, time.value, 1.0), jnp.where(inside, time.log, 0.0))


def _side(model: Form, k: int, local: Local, reading: Reading) -> tuple[_Span, Real, Real]:
    """The side's span, the log Jacobian of an exact time, and whether the span is possible."""
    margin = model.margins[k]
    has_near, time = _present(margin, reading.near)
    near = to_clock(model, k, local, time)
    has_far, far, far_time = False, near, time
    if reading.far is not None:
        has_far, far_time = _present(margin, reading.far)
        far = to_clock(model, k, local, far_time)
    elif reading.below is not None:
        has_near, has_far = has_near & (reading.below == 0), has_near & (reading.below > 0)
    possible: Real = True
    if margin.threshold:
        # Before the threshold, a lower bound says nothing and an upper bound is impossible.
        has_upper, upper = (has_near, near) if model.falls(k) else (has_far, far)
        possible = jnp.where(
            reading.exact > 0, near.started, upper.started | ~jnp.asarray(has_upper)
        )
        has_near, has_far = has_near & near.started, has_far & far.started
    if reading.far is None:
        log_near = jnp.where(has_near | has_far, near.log_x, _LOG_ORIGIN)
        return _Span(log_near, None, has_near, has_far, reading.exact), near.log_rate, possible
    log_near = jnp.where(has_near, near.log_x, 0.0)
    span = _Span(log_near, jnp.where(has_far, far.log_x, 0.0), has_near, has_far, reading.exact)
    return span, near.log_rate, possible


def log_term(law: Law, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
    """The law's `log_term` with its factor."""
    value, factor = law.log_term(p, log_x, log_y, d1, d2), law.factor(p, log_x, log_y, d1, d2)
    return value if factor is None else value + jnp.log(factor)


def _precise_term(law: Law, p: Params, log_x: Real, log_y: Real, d1: Real, d2: Real) -> Real:
    value = law.log_first(p, log_x, d1) + law.log_conditional(p, log_x, log_y, d1, d2)
    factor = law.factor(p, log_x, log_y, d1, d2)
    return value if factor is None else value + jnp.log(factor)


def _at_corners(
    law: Law, together: bool, p: Params, xs: list[Real], d1: Real, y: _Span
) -> list[Real]:
    """`log_conditional` at each x, with y's near and then its far bound.

    Apart, the corners fuse into one fast loop. `together`, they are one short program.
    """
    conditional = inner(law.log_conditional)
    corners = [jnp.broadcast_arrays(x, end) for x in xs for end in (y.near, y.far)]
    if not together:
        return [conditional(p, x, end, d1, y.exact) for x, end in corners]
    p, d1, d2 = jax.tree.map(lambda a: a[None] if jnp.ndim(a) else a, (p, d1, y.exact))
    x, end = map(jnp.stack, zip(*corners, strict=True))
    return list(jnp.broadcast_to(conditional(p, x, end, d1, d2), x.shape))


def _strip(law: Law, p: Params, log_x: Real, d1: Real, y: _Span, corners: list[Real]) -> _Strip:
    near, far = corners
    near, has_far = jnp.where(y.has_near, near, 0.0), y.has_far & (y.exact == 0)
    drop = jnp.expm1(jnp.where(has_far, far - near, 0.0))
    level = near + law.log_first(p, log_x, d1)
    first, second = (law.factor(p, log_x, end, d1, y.exact) for end in (y.near, y.far))
    if first is None:
        return _Strip(level, jnp.where(has_far, -drop, 1.0))
    first = jnp.where(y.has_near, first, 1.0)
    return _Strip(level, jnp.where(has_far, (first - second) - second * drop, first))


def _ordered(swapped: Real, a: _Span, b: _Span) -> tuple[_Span, _Span]:
    return jax.tree.map(partial(jnp.where, swapped), (b, a), (a, b))


def _safe_log(mass: Real) -> Real:
    empty = mass <= 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1.0, mass)))


def _corner(law: Law, below: tuple[bool, ...], p: Params, a: _Span, b: _Span) -> Real:
    """Each side has one bound. `below` says which sides' may be far ones.

    The law is conditioned on a side whose bound is not, or else on the one further out.
    """
    swapped: Real = below[0]
    x, y = (b, a) if swapped else (a, b)
    if all(below):
        swapped = a.has_far & (~b.has_far | (b.near > a.near))
        x, y = _ordered(swapped, a, b)
    own, at = law.oriented(p, swapped), (x.near, y.near, x.exact, y.exact)
    level, given = law.log_first(own, x.near, x.exact), inner(law.log_conditional)(own, *at)
    mass, beyond = -jnp.expm1(jnp.where(y.has_far, given, -1.0)), 1.0
    if (factor := law.factor(own, *at)) is not None:
        mass, beyond = (1 - factor) + factor * mass, factor
    if all(below) and not law.is_own_rotation:
        alone = -jnp.expm1(law.log_first(law.oriented(p, ~swapped), y.near, 0.0))
        mass = jnp.where(x.has_far, alone - jnp.exp(jnp.where(x.has_far, level, 0.0)) * mass, mass)
        level = jnp.where(x.has_far, 0.0, level)
    return level + jnp.where(y.has_far, 0.0, given) + _safe_log(jnp.where(y.has_far, mass, beyond))


def _integrated(law: Law, p: Params, x: _Span, y: _Span, wanted: Real) -> Real:
    """A rectangle's log probability by quadrature over x, which subtracts nothing in x."""
    nodes, weights = (a.reshape(-1, *[1] * wanted.ndim) for a in legendre(32))
    start = jnp.where(wanted & x.has_near, jnp.exp(x.near), 0.0)
    width = jnp.where(wanted, jnp.exp(x.far) - start, 1.0)
    p, y = jax.tree.map(lambda a: a[None] if jnp.ndim(a) else a, (p, y))
    log_x = jnp.log(start[None] + width[None] * nodes**2)
    level, mass = _strip(law, p, log_x, 1.0, y, _at_corners(law, True, p, [log_x], 1.0, y))
    top = lax.stop_gradient(jnp.max(level, axis=0))
    total = jnp.sum(2 * nodes * weights * mass * jnp.exp(level - top[None]), axis=0)
    return top + _safe_log(total * width)


def _difference(law: Law, precise: bool, p: Params, swapped: Real, x: _Span, y: _Span) -> Real:
    """A rectangle's log probability, from the strips at its two ends in x."""
    own = law.oriented(p, swapped)
    corners = _at_corners(law, precise, own, [x.near, x.far], x.exact, y)
    near = _strip(law, own, x.near, x.exact, y, corners[:2])
    far = _strip(law, own, x.far, x.exact, y, corners[2:])
    # With no near bound in x, y has none either, and the first strip is y's own probability.
    alone = -jnp.expm1(law.log_first(law.oriented(p, ~swapped), y.far, 0.0))
    top = jnp.where(x.has_near, near.level, 0.0)
    first = jnp.where(x.has_near, near.mass, jnp.where(y.has_far, alone, 1.0))
    closed = x.has_far & (x.exact == 0)
    fall = jnp.where(closed, far.level - top, -1.0)
    close = (first - far.mass) - far.mass * jnp.expm1(fall)
    kept = jnp.where(closed, jnp.where(fall > -0.5, close, first - far.mass * jnp.exp(fall)), first)
    value = top + _safe_log(kept)
    if not precise:
        return value
    lost = closed & (kept < _CANCELLED * first)

    def by_quadrature() -> Real:
        better = lax.cond(lost.any(), lambda: _integrated(law, own, x, y, lost), lambda: value)
        return jnp.where(lost, better, value)

    return law.better_rectangle(value, by_quadrature)


def _rectangle(law: Law, precise: bool, p: Params, a: _Span, b: _Span) -> Real:
    """Condition on an exact side, or else on the one further out: its difference cancels least."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((p, a, b))))
    a, b = jax.tree.map(lambda v: jnp.broadcast_to(v, shape), (a, b))
    p = jax.tree.map(lambda v: jnp.reshape(v, (1,) * (len(shape) - jnp.ndim(v)) + jnp.shape(v)), p)
    nears = [jnp.where(s.has_near, s.near, -jnp.inf) for s in (a, b)]
    fars = [jnp.where(s.has_far, s.far, jnp.inf) for s in (a, b)]
    further = jnp.where(a.has_near | b.has_near, nears[1] > nears[0], fars[1] > fars[0])
    swapped = jnp.where(a.exact + b.exact > 0, b.exact > a.exact, further)
    return inner(partial(_difference, law, precise))(p, swapped, *_ordered(swapped, a, b))


def _mirrored(a: _Span, b: _Span) -> tuple[_Span, _Span]:
    """Pairs that have only far bounds, turned by 180 degrees so that they have only near ones."""
    both = a.has_far & ~a.has_near & b.has_far & ~b.has_near

    def turned(own: _Span) -> _Span:
        near = jnp.where(both, reflect(own.near if own.far is None else own.far), own.near)
        return own._replace(near=near, has_near=own.has_near | both, has_far=own.has_far & ~both)

    return turned(a), turned(b)


def _observed(model: Form, local: Local, readings: tuple[Reading, ...], precise: bool) -> Real:
    law, own = model.law, model.law_params(local.p)
    a, rate1, possible1 = _side(model, 0, local, readings[0])
    b, rate2, possible2 = _side(model, 1, local, readings[1])
    below = tuple(reading.below is not None for reading in readings)
    if law.is_own_rotation and (all(below) or readings[0].far is not None):
        a, b = _mirrored(a, b)
    if any(below):
        value = inner(partial(_corner, law, below))(own, a, b)
    elif readings[0].far is None:
        term = inner(partial(_precise_term if precise else log_term, law))
        value = term(own, a.near, b.near, a.exact, b.exact)
    else:
        value = inner(partial(_rectangle, law, precise))(own, a, b)
    # The density along a line takes one Jacobian, not two.
    second = jnp.where(law.on_line(a.near, b.near), b.exact > a.exact, b.exact > 0)
    value = value + jnp.where(a.exact > 0, rate1, 0.0) + jnp.where(second, rate2, 0.0)
    possible = possible1 & possible2 & model.above_floors(local.p)
    return value if possible is True else jnp.where(possible, value, -jnp.inf)


@traced_once("precise")
def log_rows(model: Form, local: Local, rows: Rows, *, precise: bool = False) -> Real:
    """Each pair's unweighted log-likelihood.

    `precise` spends more to keep the digits of extremely improbable pairs, which cannot matter at
    a maximum.
    """
    value = _observed(model, local, rows.sides, precise)
    if rows.entries is None:
        return value
    return value - _observed(model, local, rows.entries, precise)


def invalid_rows(model: Form, data: Pairs) -> Real:
    """Pairs that the checks would have refused, for data that did not pass through them."""
    bad: Real = False
    for k, entry in enumerate((data.entry1, data.entry2)):
        lower, upper = data.bounds[2 * k : 2 * k + 2]
        good = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        if not model.margins[k].whole_line:
            good = good & (upper > 0) & ((lower >= 0) | (lower == -jnp.inf))
        if entry is not None:
            good = good & ((entry <= lower) | (entry == 0))
        bad = bad | ~good
    return bad if data.weights is None else bad | ~((data.weights >= 0) & (data.weights < jnp.inf))


def counted_only(data: Pairs, matrices: Matrices) -> tuple[Pairs, Matrices]:
    """Each row of weight zero replaced by one that counts, since 0 times inf or NaN is NaN."""
    if data.weights is None:
        return data, matrices
    xp = arrays_for(data, matrices)
    weights = xp.broadcast_to(data.weights, data.shape)
    rows = xp.where(weights == 0, xp.argmax(weights > 0, axis=-1)[..., None], np.arange(data.n))

    def times(values: Real) -> Real:
        return xp.take_along_axis(xp.broadcast_to(values, data.shape), rows, -1)

    def columns(matrix: Real) -> Real:
        whole = xp.broadcast_to(matrix, (*data.shape, matrix.shape[-1]))
        return xp.take_along_axis(whole, rows[..., None], -2)

    return jax.tree.map(times, data).with_weights(data.weights), jax.tree.map(columns, matrices)


def loglik(model: Structure, p: Params, data: Pairs, matrices: Matrices) -> Real:
    """Each pair's weighted log-likelihood; NaN for invalid data or parameters."""
    return _loglik(model.bare, model.for_bare(p), data, matrices)


@program("the likelihood", large="exact")
def _loglik(model: Structure, p: Params, data: Pairs, matrices: Matrices) -> Real:
    times, matrices = counted_only(data, matrices)
    local = model.at_rows(p, matrices)
    value = log_rows(model.form, local, prepare(model, times, True), precise=True)
    if data.weights is not None:
        value = jnp.where(data.weights == 0, 0.0, value) * data.weights
    return jnp.where(
        invalid_rows(model, data) | ~jnp.asarray(model.admits(local.p)), jnp.nan, value
    )


@program("a probability", 1, large="exact")
def log_probability(
    kinds: frozenset[str], model: Form, local: Local, bounds: tuple[Real, ...]
) -> Real:
    """The log density or probability of any bounds, also of ones outside the margins' range."""
    bounds = tuple(jnp.broadcast_arrays(*(jnp.asarray(b, float) for b in bounds)))
    value = _observed(model, local, _readings(model, bounds, kinds, True), True)
    for k in (0, 1):
        value = _in_range(model, k, value, *bounds[2 * k : 2 * k + 2])
    return jnp.where(model.admits(local.p), value, jnp.nan)


@program("a probability", 1, large="exact")
def log_marginal(k: int, model: Form, local: Local, lower: Real, upper: Real) -> Real:
    """`log_probability` where nothing is known of the other side. It needs no joint term."""
    # A rotation leaves the margins as they are.
    model = replace(model, rotation=0)
    lower, upper = jnp.broadcast_arrays(jnp.asarray(lower, float), jnp.asarray(upper, float))
    span, log_rate, possible = _side(model, k, local, _reading(model, k, lower, upper, True))
    own = model.law.oriented(model.law_params(local.p), k == 1)
    near = jnp.where(span.has_near, model.law.log_first(own, span.near, span.exact), 0.0)
    closed = span.has_far & (span.exact == 0)
    far = jnp.where(span.far < _LOG_ORIGIN, _LOG_ORIGIN, span.far)
    fall = jnp.where(closed, model.law.log_first(own, far, 0.0) - near, -1.0)
    value = near + jnp.where(closed, log1mexp(fall), jnp.where(span.exact > 0, log_rate, 0.0))
    # So near the clock's start, the chance is in proportion to x, which may underflow.
    early = closed & ~span.has_near & (span.far < _LOG_ORIGIN)
    at_origin = jnp.log(-model.law.log_first(own, jnp.asarray(_LOG_ORIGIN), 0.0))
    value = jnp.where(early, at_origin + (span.far - _LOG_ORIGIN), value)
    value = _in_range(model, k, jnp.where(possible, value, -jnp.inf), lower, upper)
    return jnp.where(model.admits(local.p), value, jnp.nan)


def _in_range(model: Form, k: int, value: Real, lower: Real, upper: Real) -> Real:
    value = jnp.where((upper <= model.margins[k].origin) | (lower == jnp.inf), -jnp.inf, value)
    return jnp.where(lower <= upper, value, jnp.nan)
