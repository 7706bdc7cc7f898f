"""Wald, likelihood ratio and score tests, for one fit or a batch."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.errors import InputError, check_names
from jaxbiv.estimation import scores
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.inference.profile import refit
from jaxbiv.models.model import Model
from jaxbiv.parameters import Parameter, Real

#: Parameters with their null values; a value may be another parameter's name.
Null = Mapping[str, float | str]
#: Null values, or the names of parameters that are to be zero.
Stated = Null | str | Iterable[str]
#: That, or contrasts: each is a weight for some parameters.
Hypothesis = Stated | Sequence[Mapping[str, float]]


@dataclass(frozen=True)
class TestResult:
    """A test. For a batch, `statistic` and `pvalue` are arrays, NaN where a fit failed."""

    __test__ = False

    method: str
    statistic: Real
    df: int | None
    pvalue: Real
    #: The null distribution, in words.
    reference: str

    def __str__(self) -> str:
        if np.ndim(self.pvalue):
            return f"{self.method} on {len(self.pvalue):,} replicates, against {self.reference}"
        return (
            f"{self.method}: {self.statistic:.4g} against {self.reference}, p = {self.pvalue:.4g}"
        )


def _chi_square(statistic: np.ndarray, df: int) -> np.ndarray:
    from scipy.special import chdtrc

    return chdtrc(df, statistic) if df else np.where(np.isnan(statistic), np.nan, statistic <= 1e-8)


def _result(
    record: Record, method: str, statistic: np.ndarray, df: int, null: Null, cov: np.ndarray
) -> TestResult:
    """Null values on a bound make the reference a mixture (Self and Liang 1987)."""
    bounds = len(_on_bounds(record.model, null))
    weights: dict[int, Real] = {df: 1.0} if not bounds else {df - 1: 0.5, df: 0.5}
    reference = f"chi-square({df})"
    if bounds == 2:
        angle = _angle(record.model, null, cov)
        weights = {df - 2: 0.25 - angle / (2 * np.pi), df - 1: 0.5, df: 0.25 + angle / (2 * np.pi)}
    if bounds:
        kind = "a mixture" if bounds == 2 else "an even mixture"
        reference = f"{kind} of chi-square({', '.join(map(str, weights))})"
    if bounds > 2:
        reference += ", which is conservative"
    pvalue = sum(weight * _chi_square(statistic, k) for k, weight in weights.items())
    return TestResult(
        method, record.shown(statistic), df, record.shown(np.asarray(pvalue)), reference
    )


def _column(model: Model, name: str) -> int:
    check_names("parameter", [name], model.parameters)
    if name in model.constants:
        raise InputError(f"{name} is fixed, so it cannot be tested.")
    return model.free.index(model.leaders[name])


def as_null(model: Model, null: Stated) -> dict[str, float | str]:
    """A dict of null values from one, or from names that are to be zero."""
    if not isinstance(null, Mapping):
        null = dict.fromkeys([null] if isinstance(null, str) else null, 0.0)
    if not null:
        raise InputError("Name at least one parameter to test.")
    own = {model.free[_column(model, name)]: value for name, value in null.items()}
    model.check_ranges({name: value for name, value in own.items() if not isinstance(value, str)})
    return {
        n: model.free[_column(model, v)] if isinstance(v, str) else float(v) for n, v in own.items()
    }


def _contrasts(model: Model, hypothesis: Any, value: Real) -> tuple[np.ndarray, np.ndarray]:
    """The hypothesis as matrix @ parameters = target."""
    rows: Sequence[Mapping[str, float]]
    if isinstance(hypothesis, list | tuple) and hypothesis and isinstance(hypothesis[0], Mapping):
        rows, target = hypothesis, value
    else:
        if not isinstance(hypothesis, Mapping):
            names = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
            hypothesis = dict(zip(names, np.broadcast_to(value, len(names)).tolist(), strict=True))
        null = as_null(model, hypothesis)
        rows = [
            {v: -1.0, n: float(v != n)} if isinstance(v, str) else {n: 1.0} for n, v in null.items()
        ]
        target = [0.0 if isinstance(v, str) else v for v in null.values()]
    matrix = np.zeros((len(rows), len(model.free)))
    for i, row in enumerate(rows):
        for name, weight in row.items():
            matrix[i, _column(model, name)] += weight
    if np.linalg.matrix_rank(matrix) < len(rows):
        raise InputError("One of these contrasts follows from the others: remove it.")
    return matrix, np.broadcast_to(np.asarray(target, float), len(rows))


def _on_bounds(model: Model, null: Null) -> list[int]:
    names = [n for n, v in null.items() if v in model.parameters[n].closed_ends]
    for name in names:
        if model.varies(model.tied_to(name)):
            raise InputError(
                f"With {name} on its bound its formula has no effect, so no chi-square describes "
                "this test. Test it in a model with no formula on that parameter."
            )
    return [_column(model, name) for name in names]


def _inward(parameter: Parameter, value: float | str) -> int:
    """The sign of a step into the range from a closed end; 0 for any other value."""
    if value not in parameter.closed_ends:
        return 0
    return 1 if value == parameter.lower else -1


def _angle(model: Model, null: Null, cov: np.ndarray) -> np.ndarray:
    """The arcsine of the correlation of two estimates, each measured inward from its bound."""
    i, j = _on_bounds(model, null)
    signs = [_inward(model.parameters[model.free[k]], null[model.free[k]]) for k in (i, j)]
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = signs[0] * signs[1] * cov[:, i, j] / np.sqrt(cov[:, i, i] * cov[:, j, j])
    # Where it is unknown, a correlation of 1 gives the largest p-value.
    return np.arcsin(np.clip(np.nan_to_num(correlation, nan=1.0), -1, 1))


def _quadratic(vectors: np.ndarray, cov: np.ndarray) -> np.ndarray:
    precision = scores.inverse(cov, np.ones(vectors.shape, bool))
    return np.einsum("ri,rij,rj->r", vectors, precision, vectors)


@assumes("Wald's test", LIKELIHOOD)
def wald(record: Record, hypothesis: Hypothesis, value: Real, cov: np.ndarray) -> TestResult:
    model = record.model
    matrix, target = _contrasts(model, hypothesis, value)
    used = matrix.any(axis=0)
    part = matrix[:, used]
    gaps = record.values[:, used] @ part.T - target
    statistic = _quadratic(gaps, part @ cov[:, used][:, :, used] @ part.T)
    # An estimate that sits on the null value is no evidence, whatever its standard error.
    statistic = np.where((gaps == 0).all(axis=1), 0.0, statistic)
    null: dict[str, float | str] = {}
    for i, row in enumerate(matrix):
        (columns,) = np.nonzero(row)
        if len(columns) == 1:
            null[model.free[columns[0]]] = target[i] / row[columns[0]]
    return _result(record, "Wald test", statistic, len(matrix), null, cov)


class _Restricted(NamedTuple):
    """The fit under a null hypothesis, in the columns of the full model."""

    values: np.ndarray
    on_bound: np.ndarray
    loglik: np.ndarray


def _restricted(record: Record, null: Null) -> _Restricted:
    model = record.model
    if any(isinstance(value, str) for value in null.values()):
        fixed = tuple((n, v) for n, v in null.items() if not isinstance(v, str))
        equal = [(v, n) for n, v in null.items() if isinstance(v, str)]
        own = replace(model, fixed=model.fixed + fixed).with_equal(equal)
        found = solve_all(own, record.data, record.matrices)
        p = own.fill(dict(zip(own.free, found.last.T, strict=True)))
        values = np.stack(np.broadcast_arrays(*(p[name] for name in model.free)), axis=1)
        flags = dict(zip(own.free, found.on_bound.T, strict=True))
        on_bound = np.stack([flags.get(n, found.status < 0) for n in model.free], axis=1)
    else:
        held = np.tile([null.get(name, np.nan) for name in model.free], (len(record.values), 1))
        found = refit(record, np.arange(len(held)), held, np.full_like(held, np.nan))
        values, on_bound = found.last, found.on_bound
    good = found.status == Status.CONVERGED
    # Data that the full model fits can be impossible under the null, as a tie is without shocks.
    bounded = [n for i in _on_bounds(model, null) for n in model.tied_to(model.free[i])]
    impossible = (found.status == Status.INVALID_INPUT) & model.law.rules_out_pairs(bounded)
    loglik = np.where(good, found.loglik, np.where(impossible, -np.inf, np.nan))
    return _Restricted(np.where(good[:, None], values, np.nan), on_bound, loglik)


def _deviance(full: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Twice the gain. A null that fits better shows that the full fit is not the maximum."""
    gain = 2 * (full - null)
    return np.where(gain < -1e-6, np.nan, np.maximum(gain, 0.0))


@assumes("The likelihood ratio test", LIKELIHOOD)
def likelihood_ratio(record: Record, null: Stated | Record) -> TestResult:
    if isinstance(null, Record):
        return _between_fits(record, null)
    null = as_null(record.model, null)
    statistic = _deviance(record.solution.loglik, _restricted(record, null).loglik)
    return _result(record, "Likelihood ratio test", statistic, len(null), null, record.arrays.cov)


def _between_fits(record: Record, smaller: Record) -> TestResult:
    full, part = record.model, smaller.model
    if not record.data.same_times(smaller.data):
        raise InputError("The two fits are of different data, so their likelihoods do not compare.")
    df = len(full.free) - len(part.free)
    if df <= 0:
        raise InputError("The null fit must have fewer parameters: call larger.lr_test(smaller).")
    null: dict[str, float | str] = {n: v for n, v in part.constants.items() if n in full.free}
    nested = full.margins == part.margins and set(part.parameters) <= set(full.parameters)
    if part.law.name == "independent" and full.law != part.law:
        null |= independence(full)
    elif (full.law, full.rotation) != (part.law, part.rotation):
        nested = False
    if not nested or (part.has_effects and part.effect != full.effect):
        raise InputError(
            "The null must be this model with fewer covariates, with fixed or equal parameters, or "
            "with the independent law. Otherwise state it as values, "
            "such as lr_test({'shape1': 1})."
        )
    statistic = _deviance(record.solution.loglik, smaller.solution.loglik)
    return _result(record, "Likelihood ratio test", statistic, df, null, record.arrays.cov)


@assumes("The score test", LIKELIHOOD)
def score(record: Record, null: Stated) -> TestResult:
    """Rao's test, with the variance of the efficient score estimated from the pairs' own scores.

    Unlike the observed information away from the maximum, that estimate is never negative.
    """
    model, null = record.model, as_null(record.model, null)
    values, on_bound, loglik = _restricted(record, null)
    rows, weights, information = scores.derivatives(model, values, record.data, record.matrices)
    tested = [_column(model, name) for name in null]
    # Under an equality, the nuisance parameter moves both of its members.
    basis = np.eye(len(model.free))
    for name, value in null.items():
        if isinstance(value, str):
            basis[_column(model, name), _column(model, value)] = 1.0
    rows, information = rows @ basis, basis.T @ information @ basis
    nuisance = ~on_bound & ~np.isin(np.arange(len(model.free)), tested)
    regression = scores.inverse(information, nuisance) @ information[:, :, tested]
    efficient = rows[:, :, tested] - rows @ regression
    total = np.einsum("rn,rnk->rk", weights, efficient)
    variance = (efficient * weights[..., None]).swapaxes(1, 2) @ efficient
    statistic = _within_bounds(model, null, total, variance)
    cov = np.full_like(information, np.nan)
    cov[np.ix_(range(len(cov)), tested, tested)] = scores.inverse(
        variance, np.ones(total.shape, bool)
    )
    statistic = np.where(loglik == -np.inf, np.inf, statistic)
    return _result(record, "Score test", statistic, len(null), null, cov)


def _within_bounds(model: Model, null: Null, total: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The quadratic form's maximum over steps that stay inside the parameters' ranges."""
    parameters = [model.parameters[name] for name in null]
    inward = np.array(list(map(_inward, parameters, null.values())))
    best = np.zeros(len(total))
    for pinned in np.ndindex(*(2 if sign else 1 for sign in inward)):
        free = np.broadcast_to(np.array(pinned) == 0, total.shape)
        step = np.einsum("rij,rj->ri", scores.inverse(variance, free), total)
        best = np.maximum(
            best, np.where((step * inward < 0).any(axis=1), 0.0, (step * total).sum(1))
        )
    return best


def independence(model: Model) -> Null:
    """The null hypothesis that the times are independent."""
    null = model.law.independence
    if null is None or model.varies([*null, *null.values()]):
        raise InputError(
            f"No parameter value makes {model.name} independent. Test it in a model with no "
            "formula on the dependence, whose law has independence as a special case."
        )
    return {n: v for n, v in null.items() if model.constants.get(n) != v}


def by_name(record: Record, method: str, null: Stated) -> TestResult:
    """The "lr", "score" or "wald" test of a null, which may be the word "independence"."""
    check_names("test", [method], ["lr", "score", "wald"])
    if null == "independence":
        null = independence(record.model)
    if method == "wald":
        return wald(record, null, 0.0, record.solution.cov)
    return likelihood_ratio(record, null) if method == "lr" else score(record, null)
