"""Maximum likelihood fits, and all that can be asked of them."""

from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.diagnostics import goodness, residuals
from jaxbiv.errors import warn
from jaxbiv.inference import (
    bootstrap,
    criteria,
    frailties,
    hypotheses,
    intervals,
    prediction,
    scan,
    wald,
)
from jaxbiv.inference.bootstrap import Bootstrap
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.inference.nulls import Hypothesis, Stated
from jaxbiv.models.binding import AtCovariates
from jaxbiv.parameters import Params, Real
from jaxbiv.results import printing, storage, tables
from jaxbiv.results.estimates import Estimates
from jaxbiv.simulation.schemes import Scheme

if TYPE_CHECKING:
    import pandas as pd


class BatchFit(Estimates):
    """Maximum likelihood fits of many replicates. Tests give one result for each."""

    @property
    def loglik(self) -> Real:
        return self.record.shown(self.record.solution.loglik)

    @property
    def iterations(self) -> Real:
        return self.record.shown(self.record.arrays.iterations)

    @property
    def aic(self) -> Real:
        return self.record.shown(criteria.aic(self.record))

    @property
    def bic(self) -> Real:
        """The sample size is the number of pairs, their total weight, or that of their clusters."""
        return self.record.shown(criteria.bic(self.record))

    @property
    def _sandwich(self) -> np.ndarray:
        return wald.robust_cov(self.record)

    def _cov(self, robust: bool) -> np.ndarray:
        return self._sandwich if robust else self.record.solution.cov

    def wald_test(
        self, hypothesis: Hypothesis, value: Real = 0.0, *, robust: bool = False
    ) -> TestResult:
        """Wald's test. `robust` uses the sandwich covariance.

        The hypothesis is a list of names that equal `value`; or a dict of null values, such as
        {"shape1": 1, "shape2": "shape1"}; or a list of contrasts that equal `value`, such as
        [{"b1[age]": 1, "b2[age]": -1}].
        """
        return self._checked(hypotheses.wald(self.record, hypothesis, value, self._cov(robust)))

    def lr_test(self, null: Stated | Estimates) -> TestResult:
        """The likelihood ratio test of names that are zero, of a dict of null values, or of a
        smaller fit. Null values on a bound get the right mixture of chi-squares. With clusters of
        several pairs the statistic is adjusted for them, and a smaller fit is refused.
        """
        stated = null.record if isinstance(null, Estimates) else null
        return self._checked(hypotheses.likelihood_ratio(self.record, stated))

    def score_test(self, null: Stated) -> TestResult:
        """The score test of names that are zero, or of a dict of null values."""
        return self._checked(hypotheses.score(self.record, null))

    def independence_test(self, method: str = "lr") -> TestResult:
        """Test that the two times are independent, by "lr", "score" or "wald"."""
        return self._checked(hypotheses.by_name(self.record, method, "independence"))

    def _checked(self, result: TestResult) -> TestResult:
        if self.record.single and np.isnan(result.pvalue):
            warn(
                f"{result.method} has no value here: a fit failed, a standard error is missing, "
                "or the null fits better. In the last case, fit again with start= near the null."
            )
        if result.caution:
            warn(f"{result.method}: {result.caution}. Fix it there, or test one bound by lr_test.")
        return result


class Fit(BatchFit):
    """The maximum likelihood fit of one sample. Print it for a readable table."""

    @property
    def message(self) -> str:
        """The status in words, with where a failed fit stopped."""
        return self.record.message

    @property
    def robust_cov(self) -> "pd.DataFrame":
        """The sandwich covariance, which holds also where the model is wrong."""
        return tables.square(self.model.free, self._sandwich[0])

    def profile(self, parameter: str, values: Real = None) -> "pd.DataFrame":
        """The profile log-likelihood at `values`; by default, across the 99% interval."""
        import pandas as pd

        values, loglik = intervals.profile_curve(self.record, parameter, values)
        return pd.DataFrame({parameter: values, "loglik": loglik})

    def bootstrap(
        self,
        replicates: int = 1000,
        kind: str = "pairs",
        seed: int = 0,
        censoring: Scheme | None = None,
    ) -> Bootstrap:
        """Refit samples of the pairs or clusters ("pairs"), or of the model ("parametric").

        Samples of the model are observed as the data were, with their risks, entry times and
        estimated censoring or visits, unless `censoring` gives a scheme.
        """
        return bootstrap.refits(self.record, replicates, kind, seed, censoring)

    def delta(
        self,
        function: Callable[[Params], Real],
        level: float = 0.95,
        scale: str = "natural",
        *,
        robust: bool = False,
    ) -> "pd.DataFrame":
        """A JAX function of the parameters, with its standard error and interval.

        The interval is formed on the "natural", "log", "logit" or "correlation" scale.
        """
        self.record.require_estimates()
        return prediction.delta(self.record, function, level, scale, self._cov(robust))

    def predict(
        self, quantity: str, covariates: AtCovariates = None, level: float = 0.95, **at: Real
    ) -> "pd.DataFrame":
        """A quantity with its interval, for each row of `covariates` and each time.

        - "survival", "hazard" (side, t), "quantile" (side, q) and "cure" (side). Adding
          `failed_at`, `failed_by` or `survived` conditions on that fact about the partner.
        - "incidence" (side, t), "event_free_survival" (t), and "survival_after_progression"
          (progressed_at, t), in which both times count from the start.
        - "joint_survival" and "warranty" (t1, t2).
        - "prob_first", "kendall_tau", "spearman_rho" and "pearson".
        """
        function, places, scale = prediction.grid(self.model, quantity, covariates, at)
        return places.join(self.delta(function, level, scale))

    def residuals(self, given_partner: bool = False) -> "pd.DataFrame":
        """Cox-Snell residuals: under the model, censored unit exponentials.

        With `given_partner`, each is conditional on what was seen of the other side. Each counts
        from the pair's entry. Interval-censored data also get each residual's `lower` and `upper`
        bounds, and an event's residual is its expected value between them.
        """
        self.record.require_estimates()
        return residuals.table(self.record, given_partner)

    def frailties(self) -> "pd.DataFrame":
        """Under a frailty law, the mean `frailty` and its `sd`, given what was seen of each pair,
        or of each cluster of `Pairs.from_clusters`. They take the estimates as known.
        """
        return frailties.table(self.record)

    def score_scan(self, markers: ArrayLike) -> "pd.DataFrame":
        """For each column of `markers`, the score test of adding it to both sides' formulas, with
        one coefficient and the model's `effect`.

        `markers` has a row for each pair. It may be an array, a memory map, a sparse matrix or a
        data frame, and is read in blocks. The result has a row for each marker: its `statistic` and
        `pvalue`, the coefficient's one-step `estimate`, and the `reason` for any NaN or doubt.
        """
        return scan.scan(self.record, markers)

    def goodness_of_fit(self, replicates: int = 999, seed: int = 0) -> TestResult:
        """Test the whole model, margins and dependence, by parametric bootstrap."""
        self.record.require_estimates()
        return goodness.goodness_of_fit(self.record, replicates, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with the data that it used, as JSON. `load_fit` reads it."""
        storage.save(self.record, path)

    def __repr__(self) -> str:
        return printing.report(self.record)
