"""The papers' other estimators. Each takes a model and one sample or a batch, as `fit` does."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation import scores
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.solver import Arrays, Extras
from jaxbiv.estimation.status import Status
from jaxbiv.laws import DPRH, Downton, Freund, Independent, Linear, MarshallOlkin
from jaxbiv.margins import Time, weibull
from jaxbiv.models.clocks import to_clock
from jaxbiv.models.model import Model
from jaxbiv.results.estimates import Estimates
from jaxbiv.results.fitting import posed

__all__ = ["han", "log_moments", "moments", "two_stage", "vasudevan", "working_independence"]

_WEIBULLS = (weibull.Weibull, weibull.WeibullPH, weibull.WeibullSEV)


def _with_cov(arrays: Arrays, cov: np.ndarray) -> Arrays:
    return arrays._replace(cov=cov, stderr=np.sqrt(np.einsum("rii->ri", cov)))


def _independent(model: Model) -> Model:
    """The same margins with no dependence."""
    own = {p.name for p in model.law.parameters}
    fixed = tuple(item for item in model.fixed if item[0] not in own and "dep[" not in item[0])
    parts: dict[str, Any] = {
        "formulas": (*model.formulas[:2], None),
        "designs": None,
        "rotation": 0,
    }
    if isinstance(model.law, Linear):
        # The linear law's rates are those of its margins.
        return replace(model, law=MarshallOlkin(), fixed=(*model.fixed, ("lambda3", 0.0)), **parts)
    if model.law.one_clock:
        raise InputError(f"The margins of {model.law.name} have no parameters of their own to fit.")
    equal = tuple(group for group in model.equal if not own & set(group) and "dep[" not in group[0])
    return replace(model, law=Independent(), fixed=fixed, equal=equal, **parts)


def _marginal_fit(
    model: Model, data: Pairs
) -> tuple[Estimates, np.ndarray, np.ndarray, np.ndarray]:
    """The fit, each pair's scores, their weights, and the inverse information."""
    if data.entry1 is not None:
        raise InputError("With entry times, each margin depends on the law: fit the joint model.")
    plain, design = posed(_independent(model), data, None)
    arrays = solve_all(plain, data, design)
    rows, weights, information = scores.derivatives(plain, arrays.last, data, design)
    bread = scores.inverse(information, ~np.isnan(arrays.stderr))
    arrays = _with_cov(arrays, scores.sandwich(bread, rows, weights))
    return Estimates(plain, data, design, arrays), rows, weights, bread


def working_independence(model: Model, data: Pairs) -> Estimates:
    """The margins fitted as if the times were independent, with sandwich standard errors."""
    return _marginal_fit(model, data)[0]


def two_stage(model: Model, data: Pairs) -> Estimates:
    """The margins first, then the copula with those held (Shih and Louis 1995).

    The covariance allows for the first stage, by the sandwich of both stages' equations.
    """
    model, design = posed(model, data, None)
    if model.law.one_clock:
        raise InputError(f"Two stages need a copula, and {model.law.name} is not one.")
    first, rows, weights, bread = _marginal_fit(model, data)
    margin = np.array([model.free.index(name) for name in first.model.free], int)
    held = np.full((len(rows), len(model.free)), np.nan)
    held[:, margin] = first._arrays.last
    arrays = solve_all(model, data, design, Extras(held, held))
    joint, _, information = scores.derivatives(model, arrays.last, data, design)
    joint[:, :, margin] = rows
    whole = scores.inverse(information, np.isnan(held) & ~np.isnan(arrays.stderr))
    whole[:, :, margin] = -whole @ information[:, :, margin] @ bread
    whole[np.ix_(np.arange(len(rows)), margin, margin)] = bread
    on_bound = arrays.on_bound.copy()
    on_bound[:, margin] = first._arrays.on_bound
    status = np.where(first._arrays.status == 0, arrays.status, first._arrays.status)
    arrays = arrays._replace(status=status, on_bound=on_bound)
    return Estimates(model, data, design, _with_cov(arrays, scores.sandwich(whole, joint, weights)))


def _complete(model: Model, data: Pairs, laws: tuple[type, ...], margins: Any, wanted: str) -> Any:
    """Both times with a replicate axis, after checking that a closed form applies."""
    model = posed(model, data, None)[0]
    suited = type(model.law) in laws and (
        not margins or {type(m) for m in model.margins} <= {*margins}
    )
    rates = {p.name for p in model.law.parameters}
    constrained = model.equal or (
        rates & set(model.constants) if model.law.one_clock else model.fixed
    )
    if not suited or constrained or model.rotation or any(model.formulas):
        raise InputError(f"This estimator is for {wanted}, with no covariates or constraints.")
    if data.weights is not None or data.entry1 is not None:
        raise InputError("This estimator takes no weights or entry times: use jb.fit.")
    for side in (1, 2):
        lower, upper = data.side(side)
        refuse(
            lower < upper,
            f"t{side}",
            "is censored",
            "This estimator needs complete data: use jb.fit.",
        )
    return np.atleast_2d(data.lower1), np.atleast_2d(data.lower2)


def _closed_form(
    model: Model, data: Pairs, p: dict[str, Any], cov: Any = np.nan, **flags: Any
) -> Estimates:
    values = np.stack([p[name] for name in model.free], axis=1)
    count, size = values.shape
    on_bound = np.stack([flags.get(name, np.zeros(count, bool)) for name in model.free], axis=1)
    inside = np.stack([model.parameters[name].contains(p[name]) for name in model.free], axis=1)
    status = np.where((inside | on_bound).all(axis=1), Status.CONVERGED, Status.UNBOUNDED)
    arrays = Arrays(
        values, None, None, on_bound, np.full(count, np.nan), status, np.zeros(count, int)
    )
    return Estimates(
        model, data, (None,) * 3, _with_cov(arrays, np.broadcast_to(cov, (count, size, size)))
    )


def _bisect(falling: Any, size: int) -> np.ndarray:
    """The shape at which a decreasing function is zero; NaN if that is outside (0.001, 1000)."""
    low, high = np.full(size, -7.0), np.full(size, 7.0)
    for _ in range(52):
        middle = (low + high) / 2
        above = falling(np.exp(middle)) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(np.abs(low) < 6.99, np.exp(low), np.nan)


def _downton(model: Model, data: Pairs, sides: list[tuple[Any, Any]], rho: np.ndarray) -> Estimates:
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


def moments(model: Model, data: Pairs) -> Estimates:
    """Davies, Mitra and Volterman's moment estimator (their 3.2). It has no standard errors."""
    from scipy.special import gammaln

    sides, clocks = [], []
    for t in _complete(model, data, (Downton,), _WEIBULLS, "downton with Weibull margins"):
        mean = t.mean(axis=1)
        target = np.log(np.mean((t / mean[:, None]) ** 2, axis=1))
        shape = _bisect(lambda k, c=target: gammaln(1 + 2 / k) - 2 * gammaln(1 + 1 / k) - c, len(t))
        log_scale = np.log(mean) - gammaln(1 + 1 / shape)
        sides.append((shape, log_scale))
        clocks.append((t / np.exp(log_scale)[:, None]) ** shape[:, None])
    return _downton(model, data, sides, np.mean(clocks[0] * clocks[1], axis=1) - 1)


def log_moments(model: Model, data: Pairs) -> Estimates:
    """Their starting values (3.1.1): moments of log t, and Pearson's correlation for rho."""
    times = _complete(model, data, (Downton,), _WEIBULLS, "downton with Weibull margins")
    with np.errstate(all="ignore"):
        shapes = [np.pi / np.sqrt(6) / np.log(t).std(axis=1, ddof=1) for t in times]
        sides = [
            (k, np.log(t).mean(axis=1) + np.euler_gamma / k)
            for k, t in zip(shapes, times, strict=True)
        ]
        a, b = ((t - t.mean(axis=1, keepdims=True)) / t.std(axis=1, keepdims=True) for t in times)
        return _downton(model, data, sides, np.mean(a * b, axis=1))


def han(model: Model, data: Pairs) -> Estimates:
    """Han's closed form for the linear law (2.16), with its covariance (2.17).

    With an unknown Weibull shape, one equation gives the shape and the closed form the rates
    (2.27); the covariance is then the inverse of the observed information.
    """
    margins = (weibull.Exponential, weibull.Weibull, weibull.WeibullPH)
    t1, t2 = _complete(
        model, data, (Linear,), margins, "linear with an exponential or Weibull margin"
    )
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
        information = scores.derivatives(model, values, data, (None,) * 3)[2]
        cov = scores.inverse(information, np.ones(values.shape, bool))
    else:
        cross = a * second**2
        cov = (
            np.array([[first * (first - a * second) + a * cross, cross], [cross, second**2]]).T / n
        )
    return _closed_form(model, data, p, cov, lambda1=count == 0)


def vasudevan(model: Model, data: Pairs) -> Estimates:
    """Vasudevan and Asha's closed form (their 4.1) for dprh or freund with a known baseline."""
    times = _complete(model, data, (DPRH, Freund), None, "dprh or freund")
    if unknown := list(model.free[4:]):
        raise InputError(f"This estimator needs a known baseline: give fixed= for {unknown}.")
    known = model.fill(dict.fromkeys(model.free, 1.0))
    x, y = (np.exp(to_clock(model, k, known, Time.of(t), None).log_x) for k, t in enumerate(times))
    refuse(
        (times[0] == times[1]).reshape(data.shape),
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
