"""Maximum likelihood fits, and all that can be asked of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.diagnostics import cautions, goodness, residuals
from jaxbiv.display import Part
from jaxbiv.errors import check_flag, warn
from jaxbiv.estimation.pieces import check_carried_back
from jaxbiv.inference import (
    bootstrap,
    criteria,
    delta,
    frailties,
    hypotheses,
    intervals,
    prediction,
    regions,
    scan,
    wald,
)
from jaxbiv.inference.bootstrap import Bootstrap
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.inference.nulls import Hypothesis, Stated
from jaxbiv.models.binding import AtCovariates
from jaxbiv.parameters import Params, Real
from jaxbiv.public import described
from jaxbiv.results import printing, storage, tables
from jaxbiv.results.arguments import ARGUMENTS
from jaxbiv.results.estimates import Estimates
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.simulation.schemes import Scheme

if TYPE_CHECKING:
    import pandas as pd


@under_standard_settings
@described(**ARGUMENTS)
class BatchFit(Estimates):
    """Maximum likelihood fits of many replicates. Tests give one result for each."""

    _public: ClassVar[tuple[str, ...]] = (
        *("loglik", "iterations", "aic", "bic"),
        *("wald_test", "lr_test", "score_test", "independence_test"),
    )

    @property
    def loglik(self) -> Real:
        """The log-likelihood at the estimates. With clusters of several pairs it is composite."""
        return self.record.shown(self.record.solution.loglik)

    @property
    def iterations(self) -> Real:
        """How many steps the solver took."""
        return self.record.shown(self.record.arrays.iterations)

    @property
    def aic(self) -> Real:
        """Akaike's criterion. Lower is better. For a composite likelihood it is adjusted."""
        return self.record.shown(criteria.aic(self.record))

    @property
    def bic(self) -> Real:
        """Schwarz's criterion. Its n counts the pairs, their total weight, or their clusters."""
        return self.record.shown(criteria.bic(self.record))

    def _cov(self, robust: bool) -> np.ndarray:
        robust = check_flag("robust", robust)
        return np.array(wald.robust_cov(self.record) if robust else self.record.solution.cov)

    def wald_test(
        self, hypothesis: Hypothesis, value: Real = 0.0, *, robust: bool = False
    ) -> TestResult:
        """Wald's test.

        Returns:
            The test, with its `statistic`, `df` and `pvalue`.

        Example:
            >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
            >>> round(fit.wald_test({"shape2": "shape1"}).pvalue, 2)
            0.83
        """
        return self._checked(hypotheses.wald(self.record, hypothesis, value, self._cov(robust)))

    def lr_test(self, null: Stated | Estimates) -> TestResult:
        """The likelihood ratio test. Null values on a bound get the right mixture of chi-squares.

        Args:
            null: A list of names that are zero; or a dict of null values, such as
                {"shape1": 1, "shape2": "shape1"}; or a smaller fit to the same data. With clusters
                of several pairs the statistic is adjusted for them, and a smaller fit is refused.

        Returns:
            The test, with its `statistic`, `df` and `pvalue`.
        """
        stated = null.record if isinstance(null, Estimates) else null
        return self._checked(hypotheses.likelihood_ratio(self.record, stated))

    def score_test(self, null: Stated) -> TestResult:
        """The score test, whose variance comes from the pairs' own scores.

        Args:
            null: A list of names that are zero, or a dict of null values.

        Returns:
            The test, with its `statistic`, `df` and `pvalue`.
        """
        return self._checked(hypotheses.score(self.record, null))

    def independence_test(self, method: str = "lr") -> TestResult:
        """Test that the two times are independent.

        Args:
            method: "lr", "score" or "wald". Where independence lies on a bound, keep to "lr".

        Returns:
            The test, with its `statistic`, `df` and `pvalue`. Its `caution` says if the data show
            dependence of a sign that the law cannot.
        """
        test = self._checked(hypotheses.by_name(self.record, method, "independence"))
        return cautions.with_sign(test, self.record)

    def _checked(self, result: TestResult) -> TestResult:
        if self.record.single and np.isnan(result.pvalue):
            warn(
                f"{result.method} has no value here: a fit failed, a standard error is missing, "
                "or the null fits better. In the last case, fit again with start= near the null."
            )
        if result.caution:
            warn(f"{result.method}: {result.caution}. Fix it there, or test one bound by lr_test.")
        return result


@under_standard_settings
@described(**ARGUMENTS)
class Fit(BatchFit):
    """The maximum likelihood fit of one sample. Print it for a readable table."""

    _public = (
        *("message", "robust_cov", "profile", "bootstrap", "delta", "predict", "residuals"),
        *("frailties", "score_scan", "goodness_of_fit", "save"),
    )

    @property
    def message(self) -> str:
        """The status in words, with where a failed fit stopped."""
        return self.record.message

    @property
    def robust_cov(self) -> pd.DataFrame:
        """The plain sandwich covariance, as R gives it, with no correction for few clusters."""
        return tables.square(self.model.free, self.record.curvature.sandwich[0].copy())

    def profile(self, parameter: str, values: Real = None) -> pd.DataFrame:
        """One parameter's profile log-likelihood.

        Args:
            parameter: A free parameter's name.
            values: Where to hold it, at up to 100,000 values; by default at 48 points across its
                99% interval.

        Returns:
            A row for each value, with the highest `loglik` there.
        """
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
        """Fit the model again to resampled data.

        Args:
            replicates: How many samples, up to 1,000,000.
            kind: "pairs" resamples the pairs or their clusters, and "parametric" samples the model.
            censoring: A scheme of `jaxbiv.censoring` for samples of the model. By default they are
                observed as the data were, with their risks, entries and censoring or visits.

        Returns:
            The refits' `params` and `status`, and their `stderr`.

        Example:
            >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
            >>> fit.bootstrap(20, seed=1).params["theta"].shape
            (20,)
        """
        return bootstrap.refits(self.record, replicates, kind, seed, censoring)

    def delta(
        self,
        function: Callable[[Params], Real],
        level: float = 0.95,
        scale: str = "natural",
        *,
        robust: bool = False,
    ) -> pd.DataFrame:
        """A function of the parameters, with its interval by the delta method.

        Where the function depends on an estimate that lies on its bound, the limits are its least
        and greatest values over a confidence region that is cut at that bound.

        Args:
            function: Takes the dict of parameters, and gives a number or an array, in JAX.
            scale: Where the interval is formed: "natural", "log", "logit" or "correlation".

        Returns:
            A row for each of its values, with `estimate`, `stderr`, `lower` and `upper`.

        Example:
            >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
            >>> ratio = fit.delta(lambda p: p["scale2"] / p["scale1"], scale="log")
            >>> ratio["estimate"].round(2).tolist()
            [2.72]
        """
        self.record.require_estimates()
        record = self.record
        if check_flag("robust", robust):
            record = replace(record, arrays=record.arrays.with_cov(self._cov(robust)))
        return delta.table(record, function, level, scale)

    def predict(
        self, quantity: str, covariates: AtCovariates = None, level: float = 0.95, **at: Real
    ) -> pd.DataFrame:
        """A quantity of the fitted distribution, with its confidence interval.

        The limits are its least and greatest values over a confidence region of the parameters. So
        they lie in its range, and in large samples they are the delta method's.

        These are the quantities, each with the keywords that it needs:

        - "survival", "hazard" (side, t), "quantile" (side, q) and "cure" (side). Adding
          `failed_at`, `failed_by` or `survived` conditions on that fact about the partner. If
          this side's event censors the partner, it comes after what was seen of the partner.
        - "incidence" (side, t), "event_free_survival" (t), and "survival_after_progression"
          (progressed_at, t), in which both times count from the start.
        - "joint_survival" and "warranty" (t1, t2).
        - "prob_first", "kendall_tau", "spearman_rho" and "pearson".

        Args:
            quantity: One of those names.
            **at: Its keywords. `side` is 1 or 2. The others are numbers, or lists that are paired.

        Returns:
            For each `row` of the covariates and each time: their values, and the `estimate`,
            `stderr`, `lower` and `upper`.

        Example:
            >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
            >>> fit.predict("survival", side=1, t=[1, 5])["estimate"].round(2).tolist()
            [0.79, 0.41]
        """
        function, places, _ = prediction.grid(self.model, quantity, covariates, at, self.data)
        self.record.require_estimates()
        if not (quantity == "hazard" or function.quantity.of_law):
            check_carried_back(self.model, self.data, predicted=function.k or (0, 1))
        return places.join(regions.table(self.record, function, level))

    def residuals(self, given_partner: bool = False) -> pd.DataFrame:
        """Cox-Snell residuals: under the model, censored unit exponentials from the pair's entry.

        Args:
            given_partner: Make each conditional on what was seen of the other side, which checks
                the dependence.

        Returns:
            A row for each pair, with `residual1`, `event1`, `residual2` and `event2`. Intervals
            also get their bounds, `lower1` to `upper2`, and an event's residual is its expected
            value between them. Members in no order also get their `cluster` and the pair's
            `weight`: pool the two sides with it, and each member counts once.
        """
        self.record.require_estimates()
        return residuals.table(self.record, check_flag("given_partner", given_partner))

    def frailties(self) -> pd.DataFrame:
        """Under a frailty law, each frailty given what was seen, with the estimates taken as known.

        Returns:
            For each pair, or each cluster of `Pairs.from_clusters`: the mean `frailty`, its `sd`,
            and the number of `events`.
        """
        return frailties.table(self.record)

    def score_scan(self, markers: ArrayLike) -> pd.DataFrame:
        """Score tests of adding each marker to both sides' formulas, with one coefficient.

        Args:
            markers: A row for each pair and a column for each marker: an array, a memory map, a
                sparse matrix or a data frame. It is read in blocks. A data frame is matched to the
                pairs by its index, or refused; an array is paired by position.

        Returns:
            A row for each marker: its `statistic` and `pvalue`, the coefficient's one-step
            `estimate` under the model's `effect`, which understates a large effect, and the
            `reason` for any NaN.
        """
        return scan.scan(self.record, markers)

    def goodness_of_fit(self, replicates: int = 999, seed: int = 0) -> TestResult:
        """Test the whole model, margins and dependence, by parametric bootstrap.

        Args:
            replicates: How many samples, up to 1,000,000. The least p-value is 1/(replicates + 1).

        Returns:
            The test. A small `pvalue` says that the model does not fit.
        """
        self.record.require_estimates()
        return goodness.goodness_of_fit(self.record, replicates, seed)

    def save(
        self, path: str | PathLike[str], *, identifiers: bool = False, force: bool = False
    ) -> None:
        """Write the fit as JSON, which `load_fit` reads.

        The file holds the times and the covariates that the model used, so only its owner may read
        it.

        Args:
            path: The file. An earlier saved fit is replaced, unless it converged and this one
                failed. Any other file is refused.
            identifiers: Keep the clusters' labels. By default the clusters are numbered.
            force: Replace the file, whatever it holds.
        """
        identifiers, force = check_flag("identifiers", identifiers), check_flag("force", force)
        storage.save(self.record, path, identifiers, force)

    def _parts(self) -> list[Part]:
        return printing.report(self.record)
