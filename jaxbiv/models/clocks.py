"""From a side's time to the law's clock and back: covariates, threshold, margin and rotation."""

import math
from typing import NamedTuple

from jax import numpy as jnp

from jaxbiv.margins import Time
from jaxbiv.models.structure import Structure, Triple
from jaxbiv.parameters import Params, Real
from jaxbiv.special.logscale import log_odds, log_softplus, reflect


class Clocked(NamedTuple):
    log_x: Real
    #: log |dx/dt|
    log_rate: Real
    #: Whether the time is past the margin's threshold.
    started: Real


def to_clock(model: Structure, k: int, p: Params, time: Time, predictor: Real) -> Clocked:
    margin, own = model.margins[k], model.side_params(p, k)
    effect = None if predictor is None else model.effect
    log_speed: Real = math.log(model.law.line_slope) if k == 0 else 0.0
    if log_speed:
        time = Time(time.value * model.law.line_slope, time.log + log_speed)
    if effect == "aft":
        time = Time(time.value * jnp.exp(-predictor), time.log - predictor)
        log_speed = log_speed - predictor
    started = True
    if margin.threshold:
        started = time.value > own[margin.threshold]
        past = jnp.where(started, time.value - own[margin.threshold], time.value)
        time = Time(past, jnp.log(past))
    log_x = margin.log_cumulative(own, time)
    log_rate = log_x + margin.log_slope(own, time) + log_speed
    if effect == "ph":
        log_x, log_rate = log_x + predictor, log_rate + predictor
    if effect == "po":
        before, log_x = log_x, log_softplus(log_odds(log_x) + predictor)
        log_rate = log_rate + predictor + jnp.exp(before) - jnp.exp(log_x)
    if model.flips[k]:
        before, log_x = log_x, reflect(log_x)
        log_rate = log_rate - jnp.exp(before) + jnp.exp(log_x)
    return Clocked(log_x, log_rate, started)


def to_time(model: Structure, k: int, p: Params, log_x: Real, predictor: Real) -> Real:
    margin, own = model.margins[k], model.side_params(p, k)
    effect = None if predictor is None else model.effect
    if model.flips[k]:
        log_x = reflect(log_x)
    if effect == "po":
        log_x = log_softplus(log_odds(log_x) - predictor)
    t = margin.inverse(own, log_x - predictor if effect == "ph" else log_x)
    if margin.threshold:
        t = t + own[margin.threshold]
    if effect == "aft":
        t = t * jnp.exp(predictor)
    return t / model.law.line_slope if k == 0 else t


def same_clock(predictors: Triple) -> Real:
    """Whether the covariates act alike on both sides."""
    first, second = (0.0 if eta is None else eta for eta in predictors[:2])
    return first == second


def draw_times(model: Structure, p: Params, predictors: Triple, u: Real) -> tuple[Real, Real]:
    """Both times, from the law's uniform numbers."""
    log_x, log_y = model.law.draw(model.law_params(p, predictors[2]), u)
    t1 = to_time(model, 0, p, log_x, predictors[0])
    t2 = to_time(model, 1, p, log_y, predictors[1])
    if model.law.singular:
        # A tie must be one to the last digit.
        t2 = jnp.where((log_x == log_y) & same_clock(predictors), model.law.line_slope * t1, t2)
    return t1, t2


def marginal_quantile(model: Structure, k: int, p: Params, predictors: Triple, q: Real) -> Real:
    own = model.law.oriented(model.law_params(p, predictors[2]), k == 1)
    log_h = jnp.log(-jnp.log(q) if model.falls(k) else -jnp.log1p(-q))
    return to_time(model, k, p, model.law.first_quantile(own, log_h), predictors[k])
