"""From a side's time to the law's clock and back: covariates, margin, cure and rotation."""

from typing import NamedTuple

from jax import numpy as jnp

from jaxbiv.margins import Time
from jaxbiv.models.form import Form, Local
from jaxbiv.parameters import Real
from jaxbiv.special.logscale import log_odds, log_softplus, reflect


class Clocked(NamedTuple):
    log_x: Real
    #: log |dx/dt|
    log_rate: Real
    #: Whether the time is past the margin's threshold.
    started: Real


def to_clock(model: Form, k: int, local: Local, time: Time) -> Clocked:
    margin, own, predictor = model.margins[k], model.side_params(local.p, k), local.effects[k]
    effect = None if predictor is None else model.effect
    log_speed: Real = 0.0
    if k == 0 and (log_slope := model.law.log_line_slope) is not None:
        log_speed = log_slope
        time = Time(time.value * model.law.line_slope, time.log + log_speed)
    if effect == "aft":
        time = Time(time.value * jnp.exp(-predictor), time.log - predictor)
        log_speed = log_speed - predictor
    started = True
    if margin.threshold:
        started = time.value > own[margin.threshold]
        past = jnp.where(started, time.value - own[margin.threshold], time.value)
        time = Time(past, jnp.log(past))
    log_x, log_slope = margin.log_cumulative_and_slope(own, time)
    log_rate = log_x + log_slope + log_speed
    if effect == "ph":
        log_x, log_rate = log_x + predictor, log_rate + predictor
    if effect == "po":
        before, log_x = log_x, log_softplus(log_odds(log_x) + predictor)
        log_rate = log_rate + predictor + jnp.exp(before) - jnp.exp(log_x)
    if cure := model.cure_of(k):
        log_x, log_slope = cure.log_clock(own["cure"], log_x)
        log_rate = log_rate + log_slope
    log_x, log_rate = model.law.to_clock(local.p, log_x, log_rate)
    if model.flips[k]:
        before, log_x = log_x, reflect(log_x)
        log_rate = log_rate - jnp.exp(before) + jnp.exp(log_x)
    return Clocked(log_x, log_rate, started)


def to_time(model: Form, k: int, local: Local, log_x: Real) -> Real:
    margin, own, predictor = model.margins[k], model.side_params(local.p, k), local.effects[k]
    effect = None if predictor is None else model.effect
    if model.flips[k]:
        log_x = reflect(log_x)
    log_x = model.law.from_clock(local.p, log_x)
    if cure := model.cure_of(k):
        reached, log_x = cure.inverse(own["cure"], log_x)
    if effect == "po":
        log_x = log_softplus(log_odds(log_x) - predictor)
    t = margin.inverse(own, log_x - predictor if effect == "ph" else log_x)
    if margin.threshold:
        t = t + own[margin.threshold]
    if effect == "aft":
        t = t * jnp.exp(predictor)
    if cure:
        t = jnp.where(reached, t, jnp.inf)
    return t / model.law.line_slope if k == 0 else t


def same_clock(local: Local) -> Real:
    """Whether the covariates act alike on both sides."""
    first, second = (0.0 if eta is None else eta for eta in local.effects)
    return first == second


def draw_times(model: Form, local: Local, u: Real) -> tuple[Real, Real]:
    """Both times, from the law's uniform numbers."""
    log_x, log_y = model.law.draw(model.law_params(local.p), u)
    t1, t2 = to_time(model, 0, local, log_x), to_time(model, 1, local, log_y)
    # A tie must be one to the last digit.
    tied = model.law.on_line(log_x, log_y) & same_clock(local)
    t2 = jnp.where(tied, model.law.line_slope * t1, t2)
    valid = model.above_floors(local.p) & model.is_monotone(local.p)
    return jnp.where(valid, t1, jnp.nan), jnp.where(valid, t2, jnp.nan)


def marginal_quantile(model: Form, k: int, local: Local, q: Real) -> Real:
    own = model.law.oriented(model.law_params(local.p), k == 1)
    log_h = jnp.log(-jnp.log(q) if model.falls(k) else -jnp.log1p(-q))
    return to_time(model, k, local, model.law.first_quantile(own, log_h))
