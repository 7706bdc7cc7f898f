"""Posteriors of one sample or of a batch, and what can be asked of them."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import lax
from scipy.special import logsumexp

from jaxbiv.bayes import diagnostics
from jaxbiv.bayes.diagnostics import Criterion
from jaxbiv.bayes.distribution import PairDistribution
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import FitWarning, InputError, check_count, check_level, check_names, optional
from jaxbiv.estimation.status import Status
from jaxbiv.inference import bootstrap, prediction
from jaxbiv.models import likelihood
from jaxbiv.models.model import Model
from jaxbiv.models.structure import Triple
from jaxbiv.results import printing
from jaxbiv.runtime.streams import as_key

POINT_ESTIMATES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda draws: draws.mean(axis=(-2, -1)),
    "median": lambda draws: np.median(draws, axis=(-2, -1)),
    "mode": diagnostics.mode,
}
# Past these, the draws are not taken to describe the posterior.
_WORST_R_HAT, _MOST_DIVERGENT = 1.2, 0.25


@dataclass(frozen=True, eq=False, repr=False)
class BatchPosterior:
    """Posteriors of many replicates. Values have a leading replicate axis."""

    model: Model
    data: Pairs
    _design: Triple
    #: (replicates, parameters, chains, draws); NaN where a replicate could not be sampled.
    _draws: np.ndarray
    _diverged: np.ndarray
    _status: np.ndarray
    #: Samples other data under the same priors and settings.
    _resample: Callable[..., "BatchPosterior"]

    def _out(self, values: np.ndarray) -> Any:
        if len(self.data.shape) == 2:
            return values
        return values[0] if values.ndim > 1 else values[0].item()

    def _by_name(self, values: np.ndarray) -> dict[str, Any]:
        own = dict(zip(self.model.free, values.swapaxes(0, 1), strict=True))
        return {
            name: self._out(own[lead]) for name, lead in self.model.leaders.items() if lead in own
        }

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws. Their last two axes are chains and draws."""
        return self._by_name(self._draws)

    @cached_property
    def _r_hat(self) -> np.ndarray:
        return diagnostics.r_hat(self._draws)

    @cached_property
    def _ess(self) -> np.ndarray:
        return diagnostics.effective_size(self._draws)

    @cached_property
    def _codes(self) -> np.ndarray:
        poor = ~(self._r_hat.max(axis=1) < _WORST_R_HAT) | (
            self._diverged.mean(axis=(1, 2)) > _MOST_DIVERGENT
        )
        return np.where((self._status == 0) & poor, Status.NOT_MIXED, self._status)

    @property
    def r_hat(self) -> dict[str, Any]:
        return self._by_name(self._r_hat)

    @property
    def ess(self) -> dict[str, Any]:
        return self._by_name(self._ess)

    @property
    def divergences(self) -> Any:
        return self._out(self._diverged.sum(axis=(1, 2)))

    @property
    def status(self) -> Any:
        return self._codes if len(self.data.shape) == 2 else Status(self._codes[0])

    @property
    def converged(self) -> Any:
        return self._out(self._codes == 0)

    def estimate(self, kind: str = "mean") -> dict[str, Any]:
        """Each parameter's posterior "mean", "median" or "mode"."""
        check_names("point estimate", [kind], POINT_ESTIMATES)
        return self._by_name(POINT_ESTIMATES[kind](self._draws))

    def _interval(self, level: float, kind: str) -> np.ndarray:
        if kind == "hdi":
            return np.moveaxis(diagnostics.highest_density(self._draws, level), -1, 0)
        return np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2], axis=(-2, -1))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Point estimates, the equal-tailed interval (`lower`, `upper`), the highest-density one,
        R-hat and the effective sample size.
        """
        check_level(level)
        columns = {kind: function(self._draws) for kind, function in POINT_ESTIMATES.items()}
        columns["sd"] = self._draws.std(axis=(-2, -1), ddof=1)
        for prefix, kind in (("", "equal_tailed"), ("hdi_", "hdi")):
            columns[f"{prefix}lower"], columns[f"{prefix}upper"] = self._interval(level, kind)
        columns |= {"r_hat": self._r_hat, "ess": self._ess}
        levels = [range(len(self._draws)), self.model.free]
        index = pd.MultiIndex.from_product(levels, names=["replicate", "parameter"])
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        return table if len(self.data.shape) == 2 else table.droplevel(0)

    def __repr__(self) -> str:
        return (
            f"BatchPosterior: {self.model.name}, {np.sum(self._codes == 0):,} "
            f"of {len(self._codes):,} mixed"
        )


class Posterior(BatchPosterior):
    """The posterior of one sample. Print it for a readable table."""

    def concerns(self) -> list[str]:
        """What the diagnostics say is wrong, in words."""
        if self._status[0]:
            return [self.status.message]
        found, chains = [], self._draws.shape[2]
        if self.divergences:
            found.append(
                f"{self.divergences} of {self._diverged.size} draws "
                "diverged, so part of the posterior "
                "may be missed. Raise target_accept, or use firmer priors."
            )
        if slow := [name for name, value in self.r_hat.items() if not value < 1.02]:
            found.append(
                f"The chains disagree on {', '.join(slow)} (R-hat up to "
                f"{self._r_hat.max():.2f}). Take more draws."
            )
        elif few := [name for name, value in self.ess.items() if value < 50 * chains]:
            found.append(
                f"The chains mix poorly in {', '.join(few)} (effective size "
                f"{self._ess.min():.0f}). Take more draws."
            )
        return found

    def _thinned(self, most: int | None = None) -> dict[str, np.ndarray]:
        if self._status[0]:
            raise InputError(f"This posterior has no draws. {self.status.message}")
        flat = self._draws[0].reshape(len(self.model.free), -1)
        rows = np.linspace(0, flat.shape[1] - 1, min(most or flat.shape[1], flat.shape[1])).astype(
            int
        )
        return dict(zip(self.model.free, flat[:, rows], strict=True))

    def _logliks(self, draws: dict[str, np.ndarray]) -> Iterator[np.ndarray]:
        """Unweighted log-likelihoods as (draws, pairs), for a few pairs at a time."""
        p = self.model.fill({name: values[:, None] for name, values in draws.items()})
        width = min(max(2**18 // len(draws[self.model.free[0]]), 1), self.data.n)
        for first in range(0, self.data.n, width):
            rows = np.minimum(np.arange(first, first + width), self.data.n - 1)
            part = self.data.times_only.take(rows).with_weights(None)
            design = tuple(None if a is None else a[rows] for a in self._design)
            yield np.asarray(likelihood.loglik(self.model.bare, p, part, design))[
                :, : self.data.n - first
            ]

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.ones(self.data.n) if self.data.weights is None else np.asarray(self.data.weights)

    def _total(self, pointwise: np.ndarray) -> float:
        return float(self._weights @ np.where(self._weights > 0, pointwise, 0.0))

    @cached_property
    def _moments(self) -> np.ndarray:
        """Each pair's log mean likelihood, and the mean and variance of its log-likelihood."""
        return np.hstack(
            [
                [
                    logsumexp(part, axis=0) - np.log(len(part)),
                    part.mean(axis=0),
                    part.var(axis=0, ddof=1),
                ]
                for part in self._logliks(self._thinned())
            ]
        )

    @property
    def mean_deviance(self) -> float:
        return -2 * self._total(self._moments[1])

    @cached_property
    def dic(self) -> float:
        """Twice the mean deviance, less the deviance at the posterior mean."""
        means = {name: values.mean(keepdims=True) for name, values in self._thinned().items()}
        return 2 * self.mean_deviance + 2 * self._total(np.hstack(list(self._logliks(means)))[0])

    def _criterion(self, pointwise: np.ndarray, pareto_k: np.ndarray | None = None) -> Criterion:
        elpd = self._total(pointwise)
        stderr = np.sqrt(self._total((pointwise - elpd / self._weights.sum()) ** 2))
        return Criterion(
            elpd, float(stderr), self._total(self._moments[0]) - elpd, pointwise, pareto_k
        )

    @cached_property
    def waic(self) -> Criterion:
        """Watanabe's criterion, pointwise by pair."""
        return self._criterion(self._moments[0] - self._moments[2])

    @cached_property
    def loo(self) -> Criterion:
        """Leave-one-pair-out cross-validation by Pareto-smoothed importance sampling."""
        parts = self._logliks(self._thinned())
        pointwise, k = np.array(
            [diagnostics.leave_one_out(pair) for part in parts for pair in part.T]
        ).T
        if unstable := int(np.sum(k > 0.7)):
            message = (
                f"{unstable} pairs have Pareto k above 0.7, so their part of loo is not reliable."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        return self._criterion(pointwise, k)

    def predict(
        self, quantity: str, covariates: Any = None, level: float = 0.95, **at: Any
    ) -> pd.DataFrame:
        """A curve's posterior mean and equal-tailed band, over at most 1,000 of the draws.

        The quantities are those of `Fit.predict`.
        """
        check_level(level)
        function, places, _ = prediction.grid(self.model, quantity, covariates, at)
        values = np.asarray(lax.map(lambda p: function(self.model.fill(p)), self._thinned(1000)))
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return places.assign(
            estimate=values.mean(0), stderr=values.std(0, ddof=1), lower=lower, upper=upper
        )

    def predictive(self, key: Any, n: int = 1, covariates: Any = None) -> np.ndarray:
        """For each draw, n new uncensored pairs: the shape is (chains times draws, n, 2)."""

        def one(key: Any, p: dict[str, Any]) -> Any:
            law = PairDistribution(self.model, p, covariates)
            return law.expand((check_count("n", n),)).sample(key)

        keys = jax.random.split(as_key(key), self._diverged.size)
        return np.asarray(jax.jit(jax.vmap(one))(keys, self._thinned()))

    def bootstrap_stderr(
        self, kind: str = "mode", replicates: int = 200, seed: int = 0
    ) -> dict[str, float]:
        """The standard error of a point estimate over posteriors of resampled pairs, as in
        Vasudevan and Asha (4.2.1).
        """
        estimates = []
        for first, sample in enumerate(
            bootstrap.by_pairs(self.data, self._design, replicates, seed)
        ):
            found = self._resample(*sample, jax.random.fold_in(jax.random.key(seed), first))
            estimates.append(pd.DataFrame(found.estimate(kind))[found.converged])
        table = pd.concat(estimates)
        if len(table) < replicates:
            message = (
                f"{replicates - len(table)} of {replicates} bootstrap "
                "posteriors failed, and are left out."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        return dict(table.std(ddof=1))

    def to_arviz(self) -> Any:
        """The draws, divergences and pointwise log-likelihood, for ArviZ 0.23 or 1.x."""
        arviz = optional("arviz", "arviz")
        loglik = np.hstack(list(self._logliks(self._thinned()))) * self._weights
        groups = {
            "posterior": self.draws,
            "sample_stats": {"diverging": self._diverged[0]},
            "log_likelihood": {"pairs": loglik.reshape(*self._diverged.shape[1:], -1)},
        }
        options = {"dims": {"pairs": ["pair"]}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **options)
        return arviz.from_dict(groups, **options)

    def __repr__(self) -> str:
        return self.report()

    def report(self, level: float = 0.95) -> str:
        """The model, the summary and the diagnostics, as text."""
        chains, draws = self._draws.shape[2:]
        lines = [
            *self.model.describe(),
            f"{self.data.n:,} pairs; {chains} chains of {draws:,} draws",
            "",
        ]
        if not self._status[0]:
            table = self.summary(level).drop(columns=["hdi_lower", "hdi_upper"])
            lines += [printing.table_text(table.round({"ess": 0})), ""]
            lines.append(
                f"DIC {self.dic:.1f}   WAIC {self.waic.deviance:.1f}   "
                f"divergences {self.divergences}"
            )
        return "\n".join(lines + self.concerns())
