"""Posteriors of one sample or of a batch, and what can be asked of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd

from jaxbiv.bayes import criteria, diagnostics, export
from jaxbiv.bayes.criteria import Criterion
from jaxbiv.bayes.diagnostics import POINT_ESTIMATES
from jaxbiv.bayes.distribution import PairDistribution
from jaxbiv.bayes.record import Draws
from jaxbiv.data.pairs import Pairs
from jaxbiv.diagnostics import cautions
from jaxbiv.display import Part, Tabulated, as_text
from jaxbiv.errors import InputError, check_count, check_flag, check_level, check_names
from jaxbiv.estimation.record import read_only
from jaxbiv.estimation.status import Status
from jaxbiv.inference import bootstrap, prediction
from jaxbiv.models.binding import AtCovariates
from jaxbiv.models.model import Model
from jaxbiv.parameters import Real
from jaxbiv.progress import waiting
from jaxbiv.public import described
from jaxbiv.results.arguments import ARGUMENTS
from jaxbiv.runtime.programs import compiling
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.streams import as_key, folded

# A curve's draws are held for this many rows and times at once.
_BLOCK_ROWS = 1024
#: The most pairs that `predictive` draws, and the most posteriors that a bootstrap samples.
MAX_PREDICTIVE, MAX_BOOTSTRAP = 100_000_000, 10_000


@under_standard_settings
@described(**ARGUMENTS)
@dataclass(frozen=True, eq=False, repr=False)
class BatchPosterior(Tabulated):
    """Posteriors of many replicates. Values have a leading replicate axis, and are read-only."""

    _public: ClassVar[tuple[str, ...]] = (
        *("model", "data", "draws", "r_hat", "ess", "ess_tail", "divergences", "status"),
        *("converged", "estimate", "summary"),
    )

    record: Draws

    @property
    def model(self) -> Model:
        """The model, which remembers the levels, centres and knots that it took from the data."""
        return self.record.model

    @property
    def data(self) -> Pairs:
        """The pairs that it was given."""
        return self.record.data

    def _out(self, values: np.ndarray) -> Real:
        values = read_only(values)
        if not self.record.single:
            return values
        return values[0] if values.ndim > 1 else values[0].item()

    def _by_name(self, values: np.ndarray) -> dict[str, Real]:
        own = dict(zip(self.model.free, values.swapaxes(0, 1), strict=True))
        return {
            name: self._out(own[lead]) for name, lead in self.model.leaders.items() if lead in own
        }

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws. Their last two axes are chains and draws."""
        return self._by_name(self.record.values)

    @property
    def r_hat(self) -> dict[str, Real]:
        """Each parameter's R-hat, which is near 1 where the chains agree."""
        return self._by_name(self.record.r_hat)

    @property
    def ess(self) -> dict[str, Real]:
        """The effective sample size for the bulk of the posterior."""
        return self._by_name(self.record.ess)

    @property
    def ess_tail(self) -> dict[str, Real]:
        """The effective sample size for its 5% and 95% points."""
        return self._by_name(self.record.ess_tail)

    @property
    def divergences(self) -> Real:
        """How many draws diverged, over all the chains."""
        return self._out(self.record.diverged.sum(axis=(1, 2)))

    @property
    def status(self) -> Any:
        """A `Status`, or for a batch an array of their numbers."""
        codes = self._out(self.record.status)
        return Status(codes) if self.record.single else codes

    @property
    def converged(self) -> Real:
        """Whether the status is CONVERGED, which says that the chains mixed."""
        return self._out(self.record.status == 0)

    def estimate(self, kind: str = "mean") -> dict[str, Real]:
        """Point estimates.

        Args:
            kind: "mean", "median" or "mode", each of a parameter's own marginal posterior.

        Returns:
            A value for each parameter that is not fixed.
        """
        check_names("point estimate", [kind], POINT_ESTIMATES)
        return self._by_name(POINT_ESTIMATES[kind](self.record.values))

    def _interval(self, level: float, kind: str) -> np.ndarray:
        if kind == "hdi":
            return np.moveaxis(diagnostics.highest_density(self.record.values, level), -1, 0)
        return np.quantile(self.record.values, [(1 - level) / 2, (1 + level) / 2], axis=(-2, -1))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each free parameter's posterior.

        Returns:
            By parameter, and for a batch by replicate: `mean`, `median`, `mode` and `sd`; the
            equal-tailed interval, `lower` and `upper`; the highest-density one, `hdi_lower` and
            `hdi_upper`; `r_hat`; and the effective sizes of the bulk and tails, `ess`, `ess_tail`.
        """
        check_level(level)
        columns = {kind: function(self.record.values) for kind, function in POINT_ESTIMATES.items()}
        columns["sd"] = self.record.values.std(axis=(-2, -1), ddof=1)
        for prefix, kind in (("", "equal_tailed"), ("hdi_", "hdi")):
            columns[f"{prefix}lower"], columns[f"{prefix}upper"] = self._interval(level, kind)
        columns |= {
            "r_hat": self.record.r_hat,
            "ess": self.record.ess,
            "ess_tail": self.record.ess_tail,
        }
        levels = [range(len(self.record.values)), self.model.free]
        index = pd.MultiIndex.from_product(levels, names=["replicate", "parameter"])
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        return table.droplevel(0) if self.record.single else table

    def to_frame(self) -> pd.DataFrame:
        """The posterior as a table.

        Returns:
            What `summary` gives by default.
        """
        return self.summary()

    def _parts(self) -> list[Part]:
        mixed = self.record.status == 0
        short = np.sum(mixed & (self.record.disagree | self.record.too_few).any(axis=1))
        text = f"BatchPosterior: {self.model.name}, {mixed.sum():,} of {len(mixed):,} mixed"
        return [f"{text}; by R-hat or effective size, {short:,} need more draws" if short else text]


@under_standard_settings
@described(**ARGUMENTS)
class Posterior(BatchPosterior):
    """The posterior of one sample. Print it for a readable table."""

    _public = (
        *("mean_deviance", "p_d", "dic", "waic", "loo", "predict", "predictive"),
        *("bootstrap_stderr", "to_arviz"),
    )

    def concerns(self) -> list[str]:
        """What the diagnostics say is wrong, in words."""
        if self.record.refused[0]:
            return [self.status.message]
        found, record, names = [], self.record, np.array(self.model.free)
        if self.divergences:
            found.append(
                f"{self.divergences} of {self.record.diverged.size} draws "
                "diverged, so part of the posterior "
                "may be missed. Raise target_accept, or use firmer priors."
            )
        if record.disagree.any():
            found.append(
                f"The chains disagree on {', '.join(names[record.disagree[0]])} (R-hat up to "
                f"{record.r_hat.max():.3f}). Take more draws."
            )
        if record.too_few.any():
            found.append(
                f"The chains mix poorly in {', '.join(names[record.too_few[0]])} (effective size "
                f"down to {record.ess.min():.0f} in the bulk and {record.ess_tail.min():.0f} in "
                "the tails). Take more draws."
            )
        medians = {name: np.median(values) for name, values in record.thinned().items()}
        return found + cautions.at(self.model, self.data, record.matrices, self.model.fill(medians))

    @cached_property
    def _pointwise(self) -> criteria.Pointwise:
        return criteria.pointwise(self.record)

    @property
    def mean_deviance(self) -> float:
        """The posterior mean of -2 times the log-likelihood."""
        return criteria.mean_deviance(self.record, self._pointwise)

    @cached_property
    def p_d(self) -> float:
        """DIC's effective number of parameters: the mean deviance, less that at the centre.

        The centre matches the posterior means of the pairs' log cumulative hazards, so it is the
        same in any unit of time, for any origin of a covariate, and in any parameterisation.
        """
        return criteria.effective_parameters(self.record, self._pointwise)

    @property
    def dic(self) -> float:
        """The deviance information criterion, `mean_deviance` plus `p_d`."""
        return self.mean_deviance + self.p_d

    @cached_property
    def waic(self) -> Criterion:
        """Watanabe's criterion, pointwise by pair."""
        return criteria.waic(self.record, self._pointwise)

    @cached_property
    def loo(self) -> Criterion:
        """Leave-one-pair-out cross-validation by Pareto-smoothed importance sampling."""
        return criteria.loo(self.record, self._pointwise)

    def predict(
        self, quantity: str, covariates: AtCovariates = None, level: float = 0.95, **at: Real
    ) -> pd.DataFrame:
        """A quantity's posterior, over at most 1,000 of the draws.

        Args:
            quantity: One of those of `Fit.predict`.
            **at: Its keywords, as there.

        Returns:
            For each `row` of the covariates and each time: the mean as `estimate`, the standard
            deviation as `stderr`, and the equal-tailed interval, `lower` and `upper`. The median
            replaces a mean that lies outside the interval, and that of a quantile under a cure.
        """
        check_level(level)
        function, places, _ = prediction.grid(self.model, quantity, covariates, at, self.data)
        draws = np.array([*self.record.thinned(1000).values()])
        # A cure fraction may leave any quantile unreached, so its mean is infinite.
        has_mean, parts = not (quantity == "quantile" and self.model.any_cure), []
        for block in function.blocks(_BLOCK_ROWS):
            values = prediction.over_draws(block, draws)
            limits = diagnostics.quantiles(values, [(1 - level) / 2, (1 + level) / 2], 0)
            mean = values.mean(axis=0) if has_mean else np.nan
            estimate = diagnostics.or_median(mean, limits, values, 0)
            parts.append([estimate, diagnostics.deviation(values, 0), *limits])
        estimate, stderr, lower, upper = np.hstack(parts)
        return places.assign(estimate=estimate, stderr=stderr, lower=lower, upper=upper)

    @waiting("Drawing new pairs")
    def predictive(self, key: Real, n: int = 1, covariates: AtCovariates = None) -> np.ndarray:
        """Draw new uncensored pairs from the posterior predictive distribution.

        Args:
            key: A whole number, or a JAX random key.
            n: How many pairs for each draw. Covariates have one row, or this many.

        Returns:
            The times, with the shape (chains times draws, n, 2).
        """
        pairs = check_count("n", n) * self.record.diverged.size
        check_count("The number of new pairs (chains x draws x n)", pairs, 1, MAX_PREDICTIVE)

        def one(key: Real, p: dict[str, Real]) -> Real:
            law = PairDistribution(self.model, p, covariates)
            if law.batch_shape not in ((), (1,), (n,)):
                raise InputError(
                    f"The covariates have {law.batch_shape[0]} rows: give one, or set n to that."
                )
            return law.expand((n,)).sample(key)

        def for_each_draw(key: Real, draws: dict[str, Real]) -> Real:
            return jax.vmap(one)(jax.random.split(key, self.record.diverged.size), draws)

        given = as_key(key), self.record.thinned()
        return np.asarray(compiling("the sampler of pairs", lambda: jax.jit(for_each_draw)(*given)))

    @waiting("Sampling bootstrap posteriors")
    def bootstrap_stderr(
        self, kind: str = "mode", replicates: int = 200, seed: int = 0
    ) -> dict[str, float]:
        """A point estimate's spread over posteriors of resampled pairs (Vasudevan and Asha, 4.2.1).

        Args:
            kind: "mean", "median" or "mode".
            replicates: How many samples, up to 10,000. Each takes a posterior.

        Returns:
            Each parameter's standard error. Failed posteriors are left out, with a warning.
        """
        check_names("point estimate", [kind], POINT_ESTIMATES)
        check_count("replicates", replicates, 2, MAX_BOOTSTRAP)
        self.record.require_draws()
        estimates, statuses = [], []
        for first, sample in enumerate(
            bootstrap.by_pairs(self.data, self.record.matrices, replicates, seed)
        ):
            key = folded(as_key(seed), first)
            found = BatchPosterior(self.record.resample(*sample, key))
            estimates.append(pd.DataFrame(found.estimate(kind))[found.converged])
            statuses.append(found.status)
        bootstrap.check_failures(np.concatenate(statuses), "posteriors")
        return dict(pd.concat(estimates).std(ddof=1))

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Hand the posterior to ArviZ 0.23 or 1.x, from the extra `arviz`.

        ArviZ 1.x allows no slash in a name, so there b1[I(age / 10)] is called b1[I(age ÷ 10)].

        Args:
            log_likelihood: Whether to include each pair's log-likelihood at each draw.

        Returns:
            ArviZ's container of the draws, divergences and pointwise log-likelihood. A pair of
            weight w stands there w times. With huge weights, which ArviZ's criteria
            would ignore, the values are `unweighted_log_likelihood` in `sample_stats` instead.
        """
        wanted = check_flag("log_likelihood", log_likelihood)
        return export.to_arviz(self.record, self.draws, wanted)

    def report(self, level: float = 0.95) -> str:
        """The model, the summary and the diagnostics, as text."""
        return as_text(self._parts(level))

    def _parts(self, level: float = 0.95) -> list[Part]:
        chains, draws = self.record.values.shape[2:]
        lines: list[Part] = [
            *self.model.describe(),
            f"{self.data.count_text}; {chains} chains of {draws:,} draws",
            *self.data.describe_sides(),
            "",
        ]
        if not self.record.refused[0]:
            table = self.summary(level).drop(columns=["hdi_lower", "hdi_upper"])
            lines += [table.round({"ess": 0, "ess_tail": 0}), ""]
            lines.append(
                f"DIC {self.dic:.1f} (pD {self.p_d:.1f})   WAIC {self.waic.deviance:.1f}   "
                f"divergences {self.divergences}"
            )
        return [*lines, *self.concerns()]
