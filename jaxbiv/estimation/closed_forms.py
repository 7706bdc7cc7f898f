"""The papers' estimators in closed form. Each is for one family, and for complete data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.observation import COMPLETE, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation import scores
from jaxbiv.estimation.posing import posed
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays
from jaxbiv.estimation.status import Status
from jaxbiv.laws import DPRH, Downton, Freund, Linear
from jaxbiv.margins import Time, weibull
from jaxbiv.models.clocks import to_clock
from jaxbiv.models.form import Local
from jaxbiv.models.model import Model
from jaxbiv.models.ties import with_ties
from jaxbiv.parameters import Real
from jaxbiv.runtime.programs import run_once

_CURE = "It needs complete data: use jb.fit."


class _Scope(NamedTuple):
    """The models that an estimator is for. No margins means any."""

    words: str
    laws: tuple[type, ...]
    margins: tuple[type, ...] = ()


_DAVIES = _Scope(
    "downton with Weibull margins",
    (Downton,),
    (weibull.Weibull, weibull.WeibullPH, weibull.WeibullSEV),
)
_HAN = _Scope(
    "linear with an exponential or Weibull margin",
    (Linear,),
    (weibull.Exponential, weibull.Weibull, weibull.WeibullPH),
)
_VASUDEVAN = _Scope("dprh or freund", (DPRH, Freund))


def _times(model: Model, data: Pairs, scope: _Scope) -> tuple[np.ndarray, np.ndarray]:
    """Both times with a replicate axis, after checking that the closed form is for this model."""
    model = posed(model, data)[0]
    margins = not scope.margins or all(type(margin) in scope.margins for margin in model.margins)
    # Only the baseline of a law with rates may be known.
    needed = model.law.clock_rates or model.parameters
    constrained = model.equal or set(model.constants) & set(needed)
    if (
        type(model.law) not in scope.laws
        or not margins
        or constrained
        or model.rotation
        or model.predictors
    ):
        raise InputError(f"This estimator is for {scope.words}, with no covariates or constraints.")
    data = with_ties(model.law, data)
    return np.atleast_2d(data.lower1), np.atleast_2d(data.lower2)


def _closed_form(
    model: Model, data: Pairs, p: dict[str, np.ndarray], cov: Real = np.nan, **flags: np.ndarray
) -> Record:
    """`flags` say where a parameter is on its bound."""
    values = np.stack([p[name] for name in model.free], axis=1)
    count, size = values.shape
    on_bound = np.stack([flags.get(name, np.zeros(count, bool)) for name in model.free], axis=1)
    inside = np.stack([model.parameters[name].contains(p[name]) for name in model.free], axis=1)
    status = np.where((inside | on_bound).all(axis=1), Status.CONVERGED, Status.UNBOUNDED)
    arrays = Arrays(
        values, None, None, on_bound, np.full(count, np.nan), status, np.zeros(count, int)
    )
    arrays = arrays.with_cov(np.broadcast_to(cov, (count, size, size)))
    return Record(model, data, {}, arrays, is_maximum=False)


def _bisect(falling: Callable[..., np.ndarray], size: int) -> np.ndarray:
    """The shape at which a decreasing function is zero; NaN if that is outside (0.001, 1000)."""
    low, high = np.full(size, -7.0), np.full(size, 7.0)
    for _ in range(52):
        middle = (low + high) / 2
        above = falling(np.exp(middle)) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(np.abs(low) < 6.99, np.exp(low), np.nan)


def _downton(
    model: Model, data: Pairs, sides: list[tuple[np.ndarray, np.ndarray]], rho: np.ndarray
) -> Record:
    """From each side's shape and log scale. As in the paper, rho is cut to [0, 1]."""
    p = {"rho": np.clip(rho, 0.0, 1.0)}
    for k, (shape, log_scale) in enumerate(sides):
        margin = model.margins[k]
        own = dict(margin.start(shape, 1.0))
        for name, amount in margin.units(own, log_scale, 0.0).items():
            real = model.parameters[model.side_names(k)[name]].is_real
            own[name] = own[name] + amount if real else own[name] * np.exp(amount)
        p |= {name: own[local] for local, name in model.side_names(k).items()}
    return _closed_form(model, data, p, rho=(rho <= 0) | (rho >= 1))


@assumes("The moment estimator", COMPLETE, _CURE)
def moments(model: Model, data: Pairs) -> Record:
    from scipy.special import gammaln

    sides, clocks = [], []
    for t in _times(model, data, _DAVIES):
        mean = t.mean(axis=1)
        target = np.log(np.mean((t / mean[:, None]) ** 2, axis=1))
        shape = _bisect(lambda k, c=target: gammaln(1 + 2 / k) - 2 * gammaln(1 + 1 / k) - c, len(t))
        log_scale = np.log(mean) - gammaln(1 + 1 / shape)
        sides.append((shape, log_scale))
        clocks.append((t / np.exp(log_scale)[:, None]) ** shape[:, None])
    return _downton(model, data, sides, np.mean(clocks[0] * clocks[1], axis=1) - 1)


@assumes("The log-moment estimator", COMPLETE, _CURE)
def log_moments(model: Model, data: Pairs) -> Record:
    times = _times(model, data, _DAVIES)
    with np.errstate(all="ignore"):
        shapes = [np.pi / np.sqrt(6) / np.log(t).std(axis=1, ddof=1) for t in times]
        sides = [
            (k, np.log(t).mean(axis=1) + np.euler_gamma / k)
            for k, t in zip(shapes, times, strict=True)
        ]
        a, b = ((t - t.mean(axis=1, keepdims=True)) / t.std(axis=1, keepdims=True) for t in times)
        return _downton(model, data, sides, np.mean(a * b, axis=1))


@assumes("Han's estimator", COMPLETE, _CURE)
def han(model: Model, data: Pairs) -> Record:
    t1, t2 = _times(model, data, _HAN)
    ratio, n = model.law.line_slope, data.n
    off = t2 > ratio * t1 * (1 + 1e-13)
    refuse(
        (t2 < ratio * t1 * (1 - 1e-13)).reshape(data.shape),
        "t2",
        "is below the line",
        model.law.impossible,
    )
    count, logs = off.sum(axis=1), (np.log(t1), np.log(t2))
    total = np.sum(logs[0] + np.where(off, logs[1], np.log(ratio)), axis=1)

    def slope(shape: np.ndarray) -> np.ndarray:
        tilts = [np.exp(shape[:, None] * (z - z.max(axis=1, keepdims=True))) for z in logs]
        means = [np.sum(w * z, axis=1) / w.sum(axis=1) for w, z in zip(tilts, logs, strict=True)]
        return (n + count) / shape + total - count * means[0] - n * means[1]

    known = np.full(len(t1), model.constants.get("shape", 1.0))
    shape = _bisect(slope, len(t1)) if "shape" in model.free else known
    a, second = ratio**shape, n / np.sum(t2 ** shape[:, None], axis=1)
    first = a * second + count / np.sum(t1 ** shape[:, None], axis=1)
    p = {"lambda1": first, "lambda2": second, "shape": shape}
    if "shape" in model.free:
        values = np.stack([p[name] for name in model.free], axis=1)
        information = scores.derivatives(model, values, data, {}).information
        cov = scores.inverse(information, np.ones(values.shape, bool))
    else:
        cross = a * second**2
        cov = (
            np.array([[first * (first - a * second) + a * cross, cross], [cross, second**2]]).T / n
        )
    return _closed_form(model, data, p, cov, lambda1=count == 0)


@assumes("Vasudevan's estimator", COMPLETE, _CURE)
def vasudevan(model: Model, data: Pairs) -> Record:
    times = _times(model, data, _VASUDEVAN)
    if unknown := list(model.free[4:]):
        raise InputError(f"This estimator needs a known baseline: give fixed= for {unknown}.")
    known = Local(model.fill(dict.fromkeys(model.free, 1.0)))

    def clocks(*sides: Real) -> list[Real]:
        return [to_clock(model, k, known, Time.of(t)).log_x for k, t in enumerate(sides)]

    x, y = map(np.exp, jax.device_get(run_once(clocks, *times)))
    refuse(
        np.isclose(times[0], times[1], rtol=1e-13, atol=0).reshape(data.shape),
        "The pair",
        "is tied",
        "Use jb.fit with ties='average'.",
    )
    firsts = np.sum(x < y, axis=1), np.sum(y < x, axis=1)
    shared = np.minimum(x, y).sum(axis=1)
    counts = np.array([*firsts, *firsts[::-1]])
    exposures = np.array([shared, shared, np.maximum(x - y, 0).sum(1), np.maximum(y - x, 0).sum(1)])
    with np.errstate(invalid="ignore"):
        cov = (counts / exposures**2).T[:, None] * np.eye(4)
        return _closed_form(
            model, data, dict(zip(model.free, counts / exposures, strict=True)), cov
        )
