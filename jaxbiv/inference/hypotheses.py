"""Wald, likelihood ratio and score tests, for one fit or a batch."""

from __future__ import annotations

from dataclasses import asdict, astuple, dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.display import Part, Tabulated
from jaxbiv.errors import InputError, check_names
from jaxbiv.estimation import scores
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.record import Record, read_only
from jaxbiv.estimation.status import Status
from jaxbiv.inference.criteria import weight_scale
from jaxbiv.inference.nulls import (
    Hypothesis,
    Null,
    Stated,
    as_null,
    column_of,
    contrasts,
    independence,
    nested_null,
)
from jaxbiv.inference.profile import refit
from jaxbiv.models.model import Model
from jaxbiv.parameters import Parameter, Real
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd

_WALD = "Wald test"


@under_standard_settings
@dataclass(frozen=True)
class TestResult(Tabulated):
    """A test. For a batch, `statistic` and `pvalue` are arrays, NaN where a fit failed.

    Attributes:
        method: The test's name.
        statistic: Its value. Larger is further from the null.
        df: How many constraints the null sets, or None for a bootstrap test.
        pvalue: The chance under the null of a statistic at least as large.
        reference: The null distribution, in words.
        caution: Why the p-value may not hold its level, if there is a reason.
    """

    __test__ = False
    _public = ("method", "statistic", "df", "pvalue", "reference", "caution")

    method: str
    statistic: Real
    df: int | None
    pvalue: Real
    reference: str
    caution: str = ""

    def __post_init__(self) -> None:
        for name in ("statistic", "pvalue"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        return TestResult, astuple(self)

    def to_frame(self) -> pd.DataFrame:
        """The test as a table. `jaxbiv.to_latex` stacks a list or dict of tests.

        Returns:
            A row with `method`, `statistic`, `df`, `pvalue`, `reference` and `caution`; for a
            batch, a row for each replicate.
        """
        import pandas as pd

        rows = pd.RangeIndex(len(self.pvalue), name="replicate") if np.ndim(self.pvalue) else [0]
        return pd.DataFrame(asdict(self), rows).astype({"df": "Int64"})

    def _parts(self) -> list[Part]:
        caution = [f"Caution: {self.caution}."] if self.caution else []
        if np.ndim(self.pvalue):
            return [str(self), *caution]
        table = self.to_frame().drop(columns=["method", "caution"])
        return [self.method, table if self.pvalue else table.assign(pvalue="<1e-300"), *caution]

    def __str__(self) -> str:
        if np.ndim(self.pvalue):
            return f"{self.method} on {len(self.pvalue):,} replicates, against {self.reference}"
        pvalue = "< 1e-300" if self.pvalue == 0 else f"= {self.pvalue:.4g}"
        return f"{self.method}: {self.statistic:.4g} against {self.reference}, p {pvalue}"


def _chi_square(statistic: np.ndarray, df: int) -> np.ndarray:
    from scipy.special import chdtrc

    return chdtrc(df, statistic) if df else np.where(np.isnan(statistic), np.nan, statistic <= 1e-8)


def _beyond(statistic: np.ndarray, df: int, error_df: np.ndarray) -> np.ndarray:
    """The tail of chi-square, or of Hotelling's T-square where `error_df` is finite."""
    found = _chi_square(statistic, df)
    if not df or not np.isfinite(error_df).any():
        return found
    from scipy.special import fdtrc

    with np.errstate(invalid="ignore"):
        residual = np.maximum(error_df - df + 1, 1.0)
        tail = fdtrc(df, residual, statistic * residual / (df * (residual + df - 1)))
    return np.where(np.isfinite(error_df), tail, found)


def _error_df(record: Record, matrix: np.ndarray) -> np.ndarray:
    """The degrees of freedom of a Wishart matrix that varies as much as the constraints' covariance
    (Pustejovsky and Tipton 2018). A constraint that is not on coefficients alone has the least of
    its parameters'.
    """
    each = np.where(matrix != 0, record.df[:, None], np.inf).min(axis=2)
    on_effects = ~matrix[:, np.isin(record.model.free, list(record.model.declared))].any(axis=1)
    if on_effects.any() and (few := np.isfinite(each).any(axis=1, keepdims=True)).any():
        together = record.contrasts().of_hypothesis(matrix[on_effects])
        each = np.where(few & on_effects, together[:, None], each)
    each = np.where(_are_unmeasured(record.arrays.stderr, matrix), each.max(axis=1)[:, None], each)
    spread = 1 / np.maximum(each[:, :, None], each[:, None])
    with np.errstate(divide="ignore"):
        return len(matrix) * (len(matrix) + 1) / (spread.sum((1, 2)) + (1 / each).sum(axis=1))


def _are_unmeasured(errors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """For each replicate, the constraints on a parameter whose error is infinite."""
    return (np.isinf(errors)[:, None] & (matrix != 0)).any(axis=2)


def _reference(weights: dict[int, Real], error_df: np.ndarray) -> str:
    orders = ", ".join(map(str, weights))
    if not np.isfinite(error_df).any():
        return f"chi-square({orders})"
    denominator = f"{error_df[0]:.3g}" if len(error_df) == 1 else "each replicate's df"
    if orders == "1":
        return f"F(1, {denominator})"
    return f"Hotelling's T-square({orders}; {denominator})"


def _result(
    record: Record,
    method: str,
    statistic: np.ndarray,
    df: int,
    null: Null,
    cov: np.ndarray,
    stuck: np.ndarray,
    error_df: np.ndarray,
) -> TestResult:
    """Null values on a bound make the reference a mixture (Self and Liang 1987).

    `stuck` flags the estimates that lie on a bound, for each replicate and free parameter.
    """
    model = record.model
    tested = _on_bounds(model, null)
    bounds = len(tested)
    weights: dict[int, Real] = {df: 1.0} if not bounds else {df - 1: 0.5, df: 0.5}
    reference, caution = _reference(weights, error_df), ""
    if bounds == 2:
        signs = [_inward(model.parameters[model.free[k]], null[model.free[k]]) for k in tested]
        turn = _angle(cov, tested[0], tested[1], signs[0] * signs[1]) / (2 * np.pi)
        weights = {df - 2: 0.25 - turn, df - 1: 0.5, df: 0.25 + turn}
    if bounds:
        kind = "a mixture" if bounds == 2 else "an even mixture"
        reference = f"{kind} of {_reference(weights, error_df)}"
    if bounds > 2:
        reference += ", which is conservative"
    stuck = stuck & record.solution.converged[:, None] & ~np.isin(model.free, list(null))
    if bounds and stuck.any():
        others = ", ".join(compress(model.free, stuck.any(axis=0)))
        if bounds == 1 and method != _WALD:
            extra = _extra_weight(record, tested[0], null, stuck)
            weights = {df - 1: 0.5 - extra, df: 0.5, df + 1: extra}
            reference = (
                f"a mixture of {_reference(weights, error_df)}, "
                f"which allows for {others} on a bound"
            )
        else:
            caution = f"{others} lies on a bound too, so the p-value may be too small"
            reference += f" ({caution})"
    pvalue = sum(weight * _beyond(statistic, k, error_df) for k, weight in weights.items())
    shown = record.shown(statistic), df, record.shown(np.asarray(pvalue))
    return TestResult(method, *shown, reference, caution)


def _extra_weight(record: Record, tested: int, null: Null, stuck: np.ndarray) -> np.ndarray:
    """The chance that freeing the tested parameter also lifts another off its bound.

    It is that of Self and Liang's case 8, given where the null fit lies (as in Susko 2013). With
    several on their bounds, the chances are added.
    """
    model, total = record.model, np.zeros(len(stuck))
    own = _inward(model.parameters[model.free[tested]], null[model.free[tested]])
    for j in np.flatnonzero(stuck.any(axis=0)).tolist():
        other, value = model.parameters[model.free[j]], record.values[:, j]
        low = other.closed != "upper" and (other.closed != "both" or value < other.unlink(0.0, np))
        angle = _angle(record.arrays.cov, tested, j, own * np.where(low, 1, -1))
        total += np.where(stuck[:, j], np.maximum(angle, 0) / np.pi, 0.0)
    return np.minimum(total, 0.5)


def _on_bounds(model: Model, null: Null) -> list[int]:
    names = [n for n, v in null.items() if v in model.parameters[n].closed_ends]
    for name in names:
        if model.varies(model.tied_to(name)):
            raise InputError(
                f"With {name} on its bound its formula has no effect, so no chi-square describes "
                "this test. Test it in a model with no formula on that parameter."
            )
    return [column_of(model, name) for name in names]


def _inward(parameter: Parameter, value: float | str) -> int:
    """The sign of a step into the range from a closed end; 0 for any other value."""
    if value not in parameter.closed_ends:
        return 0
    return 1 if value == parameter.lower else -1


def _angle(cov: np.ndarray, i: int, j: int, sign: Real) -> np.ndarray:
    """The arcsine of two estimates' correlation. `sign` measures each inward from its bound."""
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = sign * cov[:, i, j] / np.sqrt(cov[:, i, i] * cov[:, j, j])
    # Where it is unknown, a correlation of 1 gives the largest p-value.
    return np.arcsin(np.clip(np.nan_to_num(correlation, nan=1.0), -1, 1))


@assumes("Wald's test", COMPOSITE)
def wald(record: Record, hypothesis: Hypothesis, value: Real, cov: np.ndarray) -> TestResult:
    model = record.model
    matrix, target = contrasts(model, hypothesis, value)
    used = matrix.any(axis=0)
    part = matrix[:, used]
    gaps = record.values[:, used] @ part.T - target
    # A constraint with an infinite error adds nothing to the evidence of the others.
    errors = np.einsum("rii->ri", cov)
    unmeasured, known = _are_unmeasured(errors, matrix), ~np.isinf(errors)
    finite = np.where(known[:, None] & known[..., None], cov, 0.0)[:, used][:, :, used]
    precision = scores.inverse(part @ finite @ part.T, ~unmeasured)
    statistic = np.einsum("ri,rij,rj->r", gaps, precision, gaps)
    # An estimate that sits on the null value is no evidence, whatever its standard error.
    statistic = np.where((gaps == 0).all(axis=1), 0.0, statistic)
    null: dict[str, float | str] = {}
    for i, row in enumerate(matrix):
        (columns,) = np.nonzero(row)
        if len(columns) == 1:
            null[model.free[columns[0]]] = target[i] / row[columns[0]]
    stuck, error_df = record.arrays.on_bound, _error_df(record, matrix)
    return _result(record, _WALD, statistic, len(matrix), null, cov, stuck, error_df)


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


@assumes("The likelihood ratio test", COMPOSITE)
def likelihood_ratio(record: Record, null: Stated | Record) -> TestResult:
    composite = record.is_composite
    if isinstance(null, Record) and composite.any():
        raise InputError(
            "With clusters or survey weights, the ratio of two likelihoods is no chi-square. State "
            "the null as names or values, as in fit.lr_test(['b[age]']), and it is adjusted."
        )
    if isinstance(null, Record):
        return _between_fits(record, null)
    null = as_null(record.model, null)
    _, stuck, loglik = _restricted(record, null)
    scale = weight_scale(record)
    statistic, cov = _deviance(record.solution.loglik / scale, loglik / scale), record.arrays.cov
    method, error_df = "Likelihood ratio test", np.full(len(loglik), np.inf)
    if composite.any():
        # Wald's statistics show how far the clusters shrink it (Chandler and Bate 2007).
        right, naive = (wald(record, null, 0.0, c).statistic for c in (cov, record.curvature.bread))
        with np.errstate(invalid="ignore", divide="ignore"):
            adjusted = np.where(statistic < 1e-8, 0.0, statistic * scale * right / naive)
        # Data that the null rules out refute it, however they were sampled.
        statistic = np.where(composite & (loglik != -np.inf), adjusted, statistic)
        error_df[composite] = _error_df(record, contrasts(record.model, null, 0.0)[0])[composite]
        method += (
            f", adjusted for {'survey weights' if record.data.cluster is None else 'clusters'}"
        )
    return _result(record, method, statistic, len(null), null, cov, stuck, error_df)


def _between_fits(record: Record, smaller: Record) -> TestResult:
    null, model = nested_null(record, smaller), record.model
    df, flags = len(model.free) - len(smaller.model.free), smaller.solution.on_bound
    stuck = np.stack([flags.get(name, smaller.arrays.status < 0) for name in model.free], axis=1)
    statistic = _deviance(record.solution.loglik, smaller.solution.loglik)
    cov, error_df = record.arrays.cov, np.full(len(statistic), np.inf)
    return _result(record, "Likelihood ratio test", statistic, df, null, cov, stuck, error_df)


@assumes("The score test", COMPOSITE)
def score(record: Record, null: Stated) -> TestResult:
    """Rao's test, with the variance of the efficient score estimated from the pairs' own scores.

    Unlike the observed information away from the maximum, that estimate is never negative.
    """
    model, null = record.model, as_null(record.model, null)
    values, on_bound, loglik = _restricted(record, null)
    rows, weights, information = scores.derivatives(model, values, record.data, record.matrices)
    tested = [column_of(model, name) for name in null]
    # Under an equality, the nuisance parameter moves both of its members.
    basis = np.eye(len(model.free))
    for name, value in null.items():
        if isinstance(value, str):
            basis[column_of(model, name), column_of(model, value)] = 1.0
    rows, information = rows @ basis, basis.T @ information @ basis
    nuisance = ~on_bound & ~np.isin(np.arange(len(model.free)), tested)
    regression = scores.inverse(information, nuisance) @ information[:, :, tested]
    efficient = rows[:, :, tested] - rows @ regression
    total = np.einsum("rn,rnk->rk", weights, efficient)
    variance = scores.variance(efficient, record.data)
    statistic = _within_bounds(model, null, total, variance)
    cov = np.full_like(information, np.nan)
    cov[np.ix_(range(len(cov)), tested, tested)] = scores.inverse(
        variance, np.ones(total.shape, bool)
    )
    error_df = _error_df(record, contrasts(model, null, 0.0)[0])
    if np.isfinite(error_df).any():
        # The statistic cannot exceed the number of units. With the units' scores centred it is
        # Hotelling's, as R-squared becomes an F in a regression.
        count = scores.units_of(record.data).copies.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            centred = statistic * np.maximum(count - 1 - len(null), 0) / abs(count - statistic)
        statistic = np.where(np.isfinite(error_df), centred, statistic)
    statistic = np.where(loglik == -np.inf, np.inf, statistic)
    return _result(record, "Score test", statistic, len(null), null, cov, on_bound, error_df)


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


def by_name(record: Record, method: str, null: Stated) -> TestResult:
    """The "lr", "score" or "wald" test of a null, which may be the word "independence"."""
    check_names("test", [method], ["lr", "score", "wald"])
    if null == "independence":
        null = independence(record.model)
    if method == "wald":
        return wald(record, null, 0.0, record.solution.cov)
    return likelihood_ratio(record, null) if method == "lr" else score(record, null)
