"""Starting values, from a rough Weibull fit to each side."""

from types import ModuleType
from typing import NamedTuple

from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.coordinates import Coordinates, Frame, Shifts
from jaxbiv.laws.base import Sample
from jaxbiv.margins import Time
from jaxbiv.models.clocks import to_clock
from jaxbiv.models.likelihood import Reading, Rows
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real
from jaxbiv.runtime.kernels import traced_once
from jaxbiv.runtime.sums import row_sums

# pi/sqrt(6): a Weibull's shape times the standard deviation of its log.
_SPREAD = 1.2825
_CURE_STEPS = 3
_MOST_THINNED = 4.0


class _Rough(NamedTuple):
    """One side, reduced to a single time per unit and a Weibull through those."""

    time: Time
    #: 1.0 unless the law's clock is only known to exceed the time.
    seen: Real
    shape: Real
    log_scale: Real
    typical: Real
    threshold: Real
    #: The Weibull's cumulative hazard at each time.
    clock: Real
    #: The share that never fails, where the model has one.
    cure: Real = None


def _single_times(model: Structure, k: int, data: Pairs, reading: Reading) -> tuple[Time, Real]:
    """One time for each unit, and whether it stands for an event on the margin's own clock."""
    margin, (lower, upper) = model.margins[k], data.bounds[2 * k : 2 * k + 2]
    has_lower, has_upper = lower > margin.origin, upper < jnp.inf
    seen = has_lower if margin.falling else has_upper
    if reading.far is None and reading.below is None and not model.flips[k]:
        return reading.near, seen
    early = upper if margin.falling else 0.5 * upper
    return Time.of(
        jnp.where(has_upper, jnp.where(has_lower, (lower + upper) / 2, early), lower)
    ), seen


@traced_once()
def _weibull(log_t: Real, event: Real, weight: Real) -> tuple[Real, Real, Real]:
    """The shape from the spread of the logs, improved by one Newton step on its profile."""
    total, events, first, event_first, second = row_sums(
        weight, event, weight * log_t, event * log_t, weight * log_t * log_t
    )
    mean = first / total
    # With no events there is no maximum, but a posterior still needs somewhere to start.
    event_first, events = (
        jnp.where(events > 0, event_first, 0.5 * mean),
        jnp.where(events > 0, events, 0.5),
    )
    shape = _SPREAD / jnp.sqrt(jnp.maximum(second / total - mean * mean, 1e-8))
    shape = shape * (0.6 + 0.4 * events / total)
    # Early censored times hide how tightly the events cluster. But the score equation shows that
    # 1/shape is at most the distance from the events' mean to the last time. That bound replaces a
    # first guess which is far below it.
    last = jnp.max(jnp.where(weight > 0, log_t, -jnp.inf), axis=-1, keepdims=True)
    reach = last - event_first / events
    shape = jnp.where((reach > 1e-9) & (shape * reach < 0.1), 1 / reach, shape)
    centred = log_t - last
    power = jnp.exp(jnp.minimum(shape * centred, 30.0))
    mass, tilted, square = row_sums(
        weight * power, weight * power * centred, weight * power * centred * centred
    )
    tilted = tilted / mass
    spread = square / mass - tilted * tilted
    slope = 1 / shape - reach - tilted
    step = jnp.clip(slope / (1 / shape**2 + spread), -0.5 * shape, 0.5 * shape)
    log_level = jnp.log(mass / events) + step * (tilted + 0.5 * step * spread)
    return shape + step, last + log_level / (shape + step), power * (events / mass)


def _cured_weibull(log_t: Real, event: Real, weight: Real) -> tuple[Real, Real, Real, Real]:
    """As `_weibull` for the units that will fail, and the others' share: some steps of EM."""
    total, events = row_sums(weight, event)
    cure, liable = 0.8 * (1 - events / total), event
    for _ in range(_CURE_STEPS):
        shape, log_scale, clock = _weibull(log_t, event, liable)
        waiting = (1 - cure) * jnp.exp(-clock)
        liable = event + (weight - event) * waiting / (cure + waiting + 1e-300)
        cure = jnp.clip(1 - row_sums(liable)[0] / total, 0.02, 0.98)
    return shape, log_scale, -jnp.log(cure + (1 - cure) * jnp.exp(-clock)), cure


def _rough(
    model: Structure, k: int, data: Pairs, rows: Rows, weight: Real, earliest: Real
) -> _Rough:
    margin = model.margins[k]
    time, seen = _single_times(model, k, data, rows.sides[k])
    usable = (time.value > margin.origin) & (time.value < jnp.inf)
    time = Time(jnp.where(usable, time.value, margin.origin), jnp.where(usable, time.log, 0.0))
    weight, seen = jnp.where(usable, weight, 0.0), jnp.where(seen, 1.0, 0.0)
    threshold: Real = 0.0
    log_t, t = time.log, jnp.where(usable, time.value, 0.0)
    if margin.whole_line or margin.threshold:
        total, first = row_sums(weight, weight * t)
        mean = first / total
    if margin.whole_line:
        (square,) = row_sums(weight * (t - mean) ** 2)
        return _Rough(time, seen, _SPREAD + 0 * total, 0.5 * jnp.log(square / total), mean, 0.0, t)
    if margin.threshold:
        threshold = jnp.maximum(
            earliest - jnp.maximum(0.25 * (mean - earliest), 1e-3 * earliest), 0.0
        )
        weight = jnp.where(t > threshold, weight, 0.0)
        log_t = jnp.log(jnp.where(t > threshold, t - threshold, 1.0))
    # A falling margin is like a Weibull in 1/t.
    sign = -1.0 if margin.falling else 1.0
    fitted = _cured_weibull if model.cure[k] else _weibull
    shape, log_scale, *rest = fitted(sign * log_t, seen * weight, weight)
    typical = threshold + jnp.exp(sign * log_scale)
    if margin.threshold:
        typical = jnp.maximum(typical, 2 * earliest - threshold)
    return _Rough(time, seen, shape, sign * log_scale, typical, threshold, *rest)


def _despite_deaths(a: _Rough, b: _Rough, weight: Real) -> tuple[_Rough, Real]:
    """Side 1 and Kendall's tau under semi-competing risks, where plain guesses of both fall short.

    Under Clayton's law, progression multiplies the hazard of death by 1 + theta, and deaths thin
    out progressions by a known factor (Day, Bryant and Lefkopoulou 1997), which weights undo.
    """
    y = b.clock * jnp.exp(b.shape * jnp.minimum(a.time.log - b.time.log, 0.0))
    deaths, later, exposure, early = row_sums(
        weight * b.seen, weight * b.seen * a.seen, weight * b.clock, weight * y
    )
    ratio = (later + 0.5) / (exposure - early + 0.5) * (early + 0.5) / (deaths - later + 0.5)
    theta = jnp.clip(ratio - 1, -0.6, 6.0)
    both = jnp.exp(-jnp.maximum(theta, 0.0) * jnp.array([a.clock, y]))
    thinned = jnp.minimum(1 + both[0] * (1 / (both[1] + 1e-9) - 1), _MOST_THINNED)
    shape, log_scale, clock = _weibull(a.time.log, a.seen * weight * thinned, weight)
    own = a._replace(shape=shape, log_scale=log_scale, typical=jnp.exp(log_scale), clock=clock)
    return own, theta / (theta + 2)


def _is_plain(model: Structure) -> bool:
    """Whether the law is an upright copula, and each side's rough Weibull is in its own time."""
    odd = (m.falling or m.threshold or m.whole_line for m in model.margins)
    return not (model.law.clock_rates or model.rotation or any(model.cure) or any(odd))


def _with_both_shapes(own: _Rough, other: _Rough) -> _Rough:
    shape, log_scale = jnp.sqrt(own.shape * other.shape), (own.log_scale + other.log_scale) / 2
    return own._replace(shape=shape, log_scale=log_scale)


def _steepest_fall(model: Structure, k: int) -> Real:
    """The slope that a spline needs, to make up for its fixed coefficients."""
    held = [0.0, *(model.constants.get(name, 0.0) for name in model.curve_names(k)[1:])]
    return -jnp.min(model.margins[k].rising_curve.slope(held, jnp.linspace(0, 1, 65)))


def earliest(model: Structure, data: Pairs, xp: ModuleType = jnp) -> tuple[Real, Real]:
    """The time by which each side has a failure, which bounds its threshold."""
    first, second = (xp.min(u, axis=-1, keepdims=True) for u in (data.upper1, data.upper2))
    names = [model.side_names(k).get(model.margins[k].threshold or "") for k in (0, 1)]
    if None not in names and len({model.leaders[name] for name in names if name}) == 1:
        first = second = xp.minimum(first * model.law.line_slope, second)
    return first, second


def starting_point(
    coordinates: Coordinates, data: Pairs, rows: Rows, weight: Real, shifts: Shifts
) -> tuple[Frame, list[Real]]:
    """The sample's frame, and the starting coordinates of all but the coefficients."""
    model, law = coordinates.model, coordinates.model.law
    firsts = earliest(model, data)
    a, b = (_rough(model, k, data, rows, weight, firsts[k]) for k in (0, 1))
    tau = None
    if data.risks == "semi_competing" and _is_plain(model):
        a, tau = _despite_deaths(a, b, weight)
    a, b = law.for_each_margin(a, b, _with_both_shapes)
    frame = Frame(
        (a.log_scale, b.log_scale), (jnp.log(a.shape), jnp.log(b.shape)), b.typical, firsts, {}
    )
    own = {}
    for k in coordinates.sides:
        side, margin = (a, b)[k], model.margins[k]
        latest = jnp.max(side.time.value, axis=-1, keepdims=True) * jnp.exp(-side.log_scale)
        values = {"cure": side.cure, **margin.start(side.shape, latest)}
        if margin.threshold:
            values[margin.threshold] = side.threshold / firsts[k]
        if model.constants.keys() & set(model.curve_names(k)):
            values[margin.curve_names[0]] += _steepest_fall(model, k)
        for local, name in model.side_names(k).items():
            own[name] = values[local] / (side.shape if model.parameters[name].linear else 1.0)
    clocks = [a.clock, b.clock]
    if law.clock_rates:
        # Rates are counts over exposures, so they need the margin's own clock.
        z = coordinates.from_starts(own | dict.fromkeys(law.clock_rates, 1.0))
        mean = model.shifted(coordinates.natural(z, shifts, frame), shifts)
        for k, side in enumerate((a, b)):
            inside = side.time.value > model.margins[k].origin
            time = Time(jnp.where(inside, side.time.value, 1.0), side.time.log)
            log_x = to_clock(model, k, mean, time).log_x - coordinates.log_typical(mean, frame)
            clocks[k] = jnp.where(inside, jnp.exp(jnp.minimum(log_x, 30.0)), 0.0)
    own |= law.start(Sample(clocks[0], clocks[1], a.seen, b.seen, weight, model.sign, tau))
    return frame, coordinates.from_starts(own)
