"""Maximum likelihood fits, and all that can be asked of them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv.diagnostics import goodness
from jaxbiv.errors import FitWarning, InputError, check_names, look_up
from jaxbiv.estimation import scores
from jaxbiv.estimation.solver import named
from jaxbiv.inference import bootstrap, hypotheses, prediction, profile
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.parameters import Params, Real
from jaxbiv.results import printing, storage
from jaxbiv.results.estimates import WALD_METHODS, Estimates, normal_cutoff

if TYPE_CHECKING:
    import pandas as pd

LIKELIHOOD_METHODS = (*WALD_METHODS, "profile", "sandwich")
BOOTSTRAP_METHODS = {"bootstrap": "pairs", "parametric_bootstrap": "parametric"}


class BatchFit(Estimates):
    """Maximum likelihood fits of many replicates. Tests give one result for each."""

    @property
    def loglik(self) -> Any:
        return self._out(self._solution.loglik)

    @property
    def iterations(self) -> Any:
        return self._out(self._arrays.iterations)

    @property
    def aic(self) -> Any:
        return 2 * len(self.model.free) - 2 * self.loglik

    @property
    def bic(self) -> Any:
        """With the number of pairs, or their total weight, as the sample size."""
        n = self.data.n if self.data.weights is None else np.sum(self.data.weights, axis=-1)
        return self._out(len(self.model.free) * np.log(n) - 2 * self._solution.loglik)

    @cached_property
    def _sandwich(self) -> np.ndarray:
        rows, weights, information = scores.derivatives(
            self.model, self._values, self.data, self._design
        )
        bread = scores.inverse(information, ~np.isnan(self._arrays.stderr))
        return scores.sandwich(bread, rows, weights)

    def _cov(self, robust: bool) -> np.ndarray:
        return self._sandwich if robust else self._solution.cov

    def _limits(self, method: str, tail: float, names: list[str], **_: Any) -> np.ndarray:
        check_names("interval method", [method], LIKELIHOOD_METHODS)
        if method == "profile":
            return profile.profile_limits(self, names, normal_cutoff(tail))
        if method == "sandwich":
            stderr = np.sqrt(np.einsum("rii->ir", self._sandwich))
            return self._wald("auto", tail, names, dict(zip(self.model.free, stderr, strict=True)))
        return super()._limits(method, tail, names)

    def wald_test(self, hypothesis: Any, value: Any = 0.0, *, robust: bool = False) -> TestResult:
        """Wald's test. `robust` uses the sandwich covariance.

        The hypothesis is a list of names that equal `value`; or a dict of null values, such as
        {"shape1": 1, "shape2": "shape1"}; or a list of contrasts that equal `value`, such as
        [{"b1[age]": 1, "b2[age]": -1}].
        """
        return self._checked(hypotheses.wald(self, hypothesis, value, self._cov(robust)))

    def lr_test(self, null: Any) -> TestResult:
        """The likelihood ratio test of names that are zero, of a dict of null values, or of a
        smaller fit. Null values on a bound get the right mixture of chi-squares.
        """
        return self._checked(hypotheses.likelihood_ratio(self, null))

    def score_test(self, null: Any) -> TestResult:
        """The score test of names that are zero, or of a dict of null values."""
        return self._checked(hypotheses.score(self, null))

    def independence_test(self, method: str = "lr") -> TestResult:
        """Test that the two times are independent, by "lr", "score" or "wald"."""
        tests: dict[str, Any] = {
            "lr": self.lr_test,
            "score": self.score_test,
            "wald": self.wald_test,
        }
        return look_up("test", method, tests)(hypotheses.independence(self.model))

    def _checked(self, result: TestResult) -> TestResult:
        if self._single and np.isnan(result.pvalue):
            warnings.warn(
                f"{result.method} has no value here: a fit failed, or a standard error is missing.",
                FitWarning,
                stacklevel=3,
            )
        return result


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Refits of resampled data. Failed ones are NaN in `params`, and are never redrawn."""

    params: dict[str, np.ndarray]
    status: np.ndarray

    @property
    def failed(self) -> int:
        return int(np.count_nonzero(self.status))

    @property
    def stderr(self) -> dict[str, float]:
        return {name: float(np.std(v[self.status == 0], ddof=1)) for name, v in self.params.items()}


class Fit(BatchFit):
    """The maximum likelihood fit of one sample. Print it for a readable table."""

    @property
    def message(self) -> str:
        """The status in words, with where a failed fit stopped."""
        return printing.explanation(self)

    @property
    def robust_cov(self) -> "pd.DataFrame":
        """The sandwich covariance, which holds also where the model is wrong."""
        return self.cov * 0 + self._sandwich[0]

    def _require_estimates(self) -> None:
        if not self.converged:
            raise InputError(f"This needs a fit that converged. {self.message}")

    def _limits(self, method: str, tail: float, names: list[str], **options: Any) -> np.ndarray:
        check_names("interval method", [method], [*LIKELIHOOD_METHODS, *BOOTSTRAP_METHODS])
        if method in BOOTSTRAP_METHODS:
            drawn = self.bootstrap(kind=BOOTSTRAP_METHODS[method], **options).params
            return np.array([np.nanquantile(drawn[n], [tail, 1 - tail]) for n in names]).T[:, None]
        limits = super()._limits(method, tail, names)
        if method == "profile" and self.converged and np.isnan(limits).any():
            message = "A profile limit is NaN, because the refits on the way to it failed."
            warnings.warn(message, FitWarning, stacklevel=3)
        return limits

    def profile(self, parameter: str, values: Any = None) -> "pd.DataFrame":
        """The profile log-likelihood at `values`; by default, across the 99% interval."""
        import pandas as pd

        self._require_estimates()
        check_names("free parameter", [parameter], self.model.free)
        if values is None:
            ends = self._limits("profile", 0.005, [parameter]).ravel()
            fallback = self._limits("auto", 0.005, [parameter]).ravel()
            open_end = ~self.model.parameters[parameter].contains(ends)
            values = np.interp(np.linspace(0, 1, 48), [0, 1], np.where(open_end, fallback, ends))
        values = np.atleast_1d(np.asarray(values, float))
        self.model.check_ranges({parameter: values})
        column = np.full(len(values), self.model.free.index(parameter))
        loglik = profile.profile_loglik(self, 0 * column, column, values)
        return pd.DataFrame({parameter: values, "loglik": loglik})

    def bootstrap(
        self, replicates: int = 1000, kind: str = "pairs", seed: int = 0, censoring: Any = None
    ) -> Bootstrap:
        """Refit samples of the pairs ("pairs"), or of the fitted model ("parametric").

        Samples of the model are censored from the data's own estimated censoring distribution,
        unless `censoring` gives a scheme.
        """
        self._require_estimates()
        check_names("kind of bootstrap", [kind], BOOTSTRAP_METHODS.values())
        samples = bootstrap.by_pairs(self.data, self._design, replicates, seed)
        if kind == "parametric":
            samples = bootstrap.by_model(self, replicates, seed, censoring)
        found = named(self.model, bootstrap.refitted(self.model, samples), np)
        result = Bootstrap(found.params, found.status)
        if result.failed:
            message = f"{result.failed} of {replicates} bootstrap fits failed, and are left out."
            warnings.warn(message, FitWarning, stacklevel=2)
        return result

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
        self._require_estimates()
        return prediction.delta(self, function, level, scale, self._cov(robust))

    def predict(
        self, quantity: str, covariates: Any = None, level: float = 0.95, **at: Any
    ) -> "pd.DataFrame":
        """A quantity with its interval, for each row of `covariates` and each time.

        - "survival", "hazard" (side, t) and "quantile" (side, q). Adding `failed_at`, `failed_by`
          or `survived` conditions on that fact about the partner.
        - "joint_survival" and "warranty" (t1, t2).
        - "prob_first", "kendall_tau", "spearman_rho" and "pearson".
        """
        function, places, scale = prediction.grid(self.model, quantity, covariates, at)
        return places.join(self.delta(function, level, scale))

    def residuals(self, given_partner: bool = False) -> "pd.DataFrame":
        """Cox-Snell residuals: under the model, censored unit exponentials.

        With `given_partner`, each is conditional on what was seen of the other side.
        """
        import pandas as pd

        self._require_estimates()
        table = pd.DataFrame()
        for side, values in enumerate(goodness.residuals(self, given_partner), 1):
            table[f"residual{side}"] = values[0]
            table[f"event{side}"] = np.equal(*self.data.side(side)).astype(int)
        return table

    def goodness_of_fit(self, replicates: int = 999, seed: int = 0) -> TestResult:
        """Test the whole model, margins and dependence, by parametric bootstrap."""
        self._require_estimates()
        return goodness.goodness_of_fit(self, replicates, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with the data that it used, as JSON. `load_fit` reads it."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return printing.report(self)
