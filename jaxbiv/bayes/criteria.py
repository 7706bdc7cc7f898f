"""DIC, WAIC and leave-one-out cross-validation, from one sample's draws."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from jaxbiv.bayes.centre import centre
from jaxbiv.bayes.pointwise import logliks
from jaxbiv.bayes.record import Draws
from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.display import Part, Tabulated
from jaxbiv.errors import warn
from jaxbiv.estimation.record import read_only
from jaxbiv.export import fixed_text
from jaxbiv.progress import waiting
from jaxbiv.runtime.settings import under_standard_settings


class Pointwise(NamedTuple):
    """For each pair that has a weight, over the draws."""

    log_mean_likelihood: np.ndarray
    mean_loglik: np.ndarray
    variance: np.ndarray


@under_standard_settings
@dataclass(frozen=True, eq=False)
class Criterion(Tabulated):
    """An estimate of the expected log predictive density of new pairs.

    Attributes:
        elpd: The estimate. Higher is better.
        stderr: Its standard error.
        effective_parameters: How far it lies below the density of the data that were fitted.
        pointwise: Its term for one copy of each pair; 0 where the weight is 0.
        pareto_k: For leave-one-out, each pair's tail shape. Above 0.7 its term is not reliable.
    """

    _public = ("elpd", "stderr", "effective_parameters", "pointwise", "pareto_k", "deviance")

    elpd: float
    stderr: float
    effective_parameters: float
    pointwise: np.ndarray
    pareto_k: np.ndarray | None = None

    @property
    def deviance(self) -> float:
        """On the scale of AIC and DIC, where lower is better."""
        return -2 * self.elpd

    def to_frame(self) -> pd.DataFrame:
        """The criterion as a table. `jaxbiv.to_latex` stacks a dict of them, by model.

        Returns:
            A row with `elpd`, `stderr`, `effective_parameters` and `deviance`.
        """
        names = ("elpd", "stderr", "effective_parameters", "deviance")
        return pd.DataFrame([{name: getattr(self, name) for name in names}])

    def _parts(self) -> list[Part]:
        name = "WAIC" if self.pareto_k is None else "Leave-one-out cross-validation"
        return [name, self.to_frame().map(fixed_text, decimals=2)]

    def __repr__(self) -> str:
        return (
            f"elpd {fixed_text(self.elpd, 2)} (se {fixed_text(self.stderr, 2)}), "
            f"{fixed_text(self.effective_parameters, 2)} effective parameters"
        )


def _pareto_fit(excess: np.ndarray) -> tuple[float, float]:
    """Zhang and Stephens's (2009) estimate of a generalised Pareto's shape and scale."""
    n = len(excess)
    m = 30 + int(np.sqrt(n))
    b = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (
        3 * excess[int(n / 4 + 0.5) - 1]
    )
    k = np.log1p(-b[:, None] * excess).mean(axis=1)
    best = special.softmax(n * (np.log(-b / k) - k - 1)) @ b
    shape = np.log1p(-best * excess).mean()
    # The shape is drawn towards 0.5 by a prior worth ten draws.
    return (n * shape + 5) / (n + 10), -shape / best


def leave_one_out(loglik: np.ndarray) -> tuple[float, float]:
    """One pair's elpd by Pareto-smoothed importance sampling (Vehtari and others 2024), and k."""
    loglik = np.sort(loglik)[::-1]
    log_weights, k = loglik[-1] - loglik, 0.0
    tail = int(np.ceil(min(len(loglik) / 5, 3 * np.sqrt(len(loglik)))))
    cutoff = np.exp(log_weights[-tail - 1])
    excess = np.exp(log_weights[-tail:]) - cutoff
    if tail < 5 or excess[int(tail / 4 + 0.5) - 1] <= 0:
        k = np.inf if excess[-1] > 0 else 0.0
    else:
        k, scale = _pareto_fit(excess)
        smooth = stats.genpareto.ppf((np.arange(tail) + 0.5) / tail, k, scale=scale)
        log_weights[-tail:] = np.minimum(np.log(cutoff + smooth), 0.0)
    return special.logsumexp(log_weights + loglik) - special.logsumexp(log_weights), k


def _total(record: Draws, values: np.ndarray) -> float:
    return float(record.weights[record.weights > 0] @ values)


def _by_row(record: Draws, values: np.ndarray) -> np.ndarray:
    rows = np.zeros(record.data.n)
    rows[record.weights > 0] = values
    return read_only(rows)


@assumes("A posterior's information criterion", LIKELIHOOD)
@waiting("Working out each pair's likelihood at each draw")
def pointwise(record: Draws) -> Pointwise:
    parts = [
        [special.logsumexp(part, axis=0) - np.log(len(part)), part.mean(0), part.var(0, ddof=1)]
        for part in logliks(record, record.thinned())
    ]
    return Pointwise(*np.hstack(parts))


def mean_deviance(record: Draws, pairs: Pointwise) -> float:
    return -2 * _total(record, pairs.mean_loglik)


def effective_parameters(record: Draws, pairs: Pointwise) -> float:
    """DIC's pD: the mean deviance, less the deviance at the posterior's centre."""
    point = {name: np.array([value]) for name, value in centre(record, record.thinned()).items()}
    loglik = _total(record, np.hstack(list(logliks(record, point)))[0])
    found = mean_deviance(record, pairs) + 2 * loglik
    if not found > -0.5:
        warn(f"pD is {found:.1f}, so no one point describes this posterior. Use loo, and not DIC.")
    return found


def _criterion(
    record: Draws, pairs: Pointwise, values: np.ndarray, pareto_k: np.ndarray | None = None
) -> Criterion:
    elpd = _total(record, values)
    stderr = np.sqrt(_total(record, (values - elpd / record.weights.sum()) ** 2))
    effective = _total(record, pairs.log_mean_likelihood) - elpd
    return Criterion(elpd, float(stderr), effective, _by_row(record, values), pareto_k)


def waic(record: Draws, pairs: Pointwise) -> Criterion:
    return _criterion(record, pairs, pairs.log_mean_likelihood - pairs.variance)


@waiting("Leaving out each pair")
def loo(record: Draws, pairs: Pointwise) -> Criterion:
    parts = logliks(record, record.thinned())
    values, k = np.array([leave_one_out(pair) for part in parts for pair in part.T]).T
    if unstable := int(np.sum(k > 0.7)):
        warn(f"{unstable} pairs have Pareto k above 0.7, so their part of loo is not reliable.")
    return _criterion(record, pairs, values, _by_row(record, k))
