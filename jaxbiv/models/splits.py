"""Where an integrand has kinks, jumps or steep steps, so that quadrature can split its range."""

from functools import partial

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.margins import Time
from jaxbiv.models.clocks import marginal_quantile, to_clock
from jaxbiv.models.form import Form, Local
from jaxbiv.models.univariate import Joint
from jaxbiv.parameters import Real

# The shares failed at which the search begins: even on the logit scale in the middle, and sparser
# out to 1e-13 at each end.
_SHARES = 1 / (1 + np.exp(-2 * np.sinh(np.linspace(-3.4, 3.4, 129))))
# Each zoom shortens a bracket 16 times.
_ZOOMS, _PARTS = 5, 32
# Two smooth margins can meet x = y three times, and u + v = 1 once.
_CROSSINGS = 4


def _to_own_time(model: Form, k: int, local: Local, times: list[Real]) -> list[Real]:
    """From times as a margin sees them, to those of side k at these covariates."""
    threshold, predictor = model.margins[k].threshold, local.effects[k]
    start = model.side_params(local.p, k)[threshold] if threshold else 0.0
    stretch = jnp.exp(predictor) if predictor is not None and model.effect == "aft" else 1.0
    return [(start + t) * stretch / (model.law.line_slope if k == 0 else 1.0) for t in times]


def kinks_on_clock(model: Form, k: int, local: Local) -> list[Real]:
    """log x at each kink of side k's margin."""
    if not (times := _to_own_time(model, k, local, [*model.margins[k].kink_times])):
        return []
    return list(to_clock(model, k, local, Time.of(jnp.stack(times))).log_x)


def _gap(model: Form, local: Local, log_scale: Real, diagonal: Real, t: Real) -> Real:
    """How far the point (t, t) lies above x = y if `diagonal`, and else above the other ridge."""
    x, y = (to_clock(model, k, local, Time.of(t)) for k in (0, 1))
    gap = y.log_x - jnp.where(diagonal, x.log_x, model.law.steep_log_y(x.log_x, log_scale))
    return jnp.where(x.started & y.started & jnp.isfinite(gap), gap, jnp.inf)


def _ranks(gaps: Real, weights: Real) -> tuple[Real, Real]:
    """For each inner time: whether the gap changes sign before the next, and a split's worth.

    Crossings come first, and then the dips of a gap that keeps its sign.
    """
    before, here, after = gaps[:, :-2], gaps[:, 1:-1], gaps[:, 2:]
    crosses, signed = (here < 0) != (after < 0), jnp.where(here < 0, -1.0, 1.0)
    is_dip = (signed * here <= signed * before) & (signed * here < signed * after)
    dips = jnp.where(is_dip, 1e-4 / (1 + jnp.abs(here)), 0.0)
    return crosses.ravel(), (weights[None, 1:-1] * jnp.where(crosses, 1.0, dips)).ravel()


def _crossings(model: Form, k: int, local: Local, log_scale: Real, kinks: Real) -> Real:
    """The times at which (t, t) crosses a ridge, or comes nearest to one."""
    fixed, count = lax.stop_gradient((model, local, log_scale)), _CROSSINGS + len(kinks) // 3
    shares = _SHARES * (Joint(*fixed[:2]).marginal(k).cdf(np.inf) if model.may_cure(k) else 1.0)
    times = marginal_quantile(fixed[0], k, fixed[1], shares)
    middle = times[len(_SHARES) // 2]
    # A gap can turn at a kink, and so cross twice in a short time.
    times = jnp.concatenate([jnp.where(jnp.isfinite(times), times, middle), kinks])
    weights = np.r_[_SHARES * (1 - _SHARES), np.full(len(kinks), 0.25)]
    times, weights = lax.sort((lax.stop_gradient(times), weights))
    crosses, rank = _ranks(_gap(*fixed, np.array([[False], [True]]), times[None]), weights)
    chosen, inner = jnp.argsort(-rank)[:count], len(times) - 2
    diagonal, places = chosen >= inner, chosen % inner
    start = jnp.where(crosses[chosen], times[places + 1], times[places])

    def zoom(_: int, bracket: tuple[Real, Real]) -> tuple[Real, Real]:
        low, step = bracket[0], bracket[1] / _PARTS
        tried = low[:, None] + step[:, None] * np.arange(1.0, _PARTS)[None]
        best = jnp.argmin(jnp.abs(_gap(*fixed, diagonal[:, None], tried)), axis=1)
        return low + step * best.astype(float), 2 * step

    low, width = lax.fori_loop(0, _ZOOMS, zoom, (start, times[places + 2] - start))
    found = jnp.where(rank[chosen] > 0, low + width / 2, middle)
    if not model.law.minds_ties:
        return found
    # The integrand may jump there. Newton's step finds the place, and how the parameters move it.
    gap, slope = jax.jvp(partial(_gap, model, local, fixed[2], True), (found,), (jnp.ones(count),))
    slope = lax.stop_gradient(slope)
    crosses = (jnp.abs(gap) < jnp.abs(slope) * width) & (jnp.abs(slope) * width > 1e-13)
    return found - jnp.where(crosses, gap, 0.0) / jnp.where(crosses, slope, 1.0)


def turning_times(model: Form, k: int, local: Local, log_scale: Real) -> Real:
    """The times t at which the chance that the partner outlives side k's failure at t may turn."""
    kinks = [
        t for j in (0, 1) for t in _to_own_time(model, j, local, [*model.margins[j].kink_times])
    ]
    if model.margins[1 - k].threshold:
        kinks += _to_own_time(model, 1 - k, local, [0.0])
    known = jnp.array(kinks, float)
    return jnp.concatenate([_crossings(model, k, local, log_scale, known), known])
