"""The result of two-stage estimation with Cox margins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.pairs import side_index
from jaxbiv.display import Part, as_text
from jaxbiv.errors import InputError
from jaxbiv.estimation.cox import Stages
from jaxbiv.inference import hypotheses
from jaxbiv.inference.baselines import Baselines
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.inference.nulls import Hypothesis
from jaxbiv.models.binding import AtCovariates
from jaxbiv.parameters import Real
from jaxbiv.public import described
from jaxbiv.results import printing
from jaxbiv.results.arguments import ARGUMENTS
from jaxbiv.results.estimates import Estimates
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd


@under_standard_settings
@described(**ARGUMENTS)
@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(Estimates):
    """A copula with Cox margins, from `estimators.cox`.

    Its coefficients are logs of marginal hazard ratios. All errors allow for both stages.
    """

    _public = ("baseline", "predict", "wald_test")

    stages: Stages

    @cached_property
    def baselines(self) -> Baselines:
        if self.stages.first is None:
            raise InputError("Curves are of one sample, not a batch: fit data.replicate(i).")
        self.record.require_estimates()
        return Baselines(self.stages, self.stages.first)

    def baseline(self, side: int = 1) -> pd.DataFrame:
        """The baseline of a member whose columns are all zero. `predict` gives intervals.

        It is Breslow's estimate, and under Efron's ties has his correction, as in R's `basehaz`.

        Args:
            side: 1 or 2.

        Returns:
            The `cumulative_hazard` and its `survival` after each event `time`.
        """
        import pandas as pd

        times, logs = self.baselines.steps(side_index(side))
        if np.abs(logs).max() > 700:
            raise InputError("Covariates of zero lie too far from the data: write center(x) for x.")
        hazard = np.exp(logs)
        return pd.DataFrame(
            {"time": times, "cumulative_hazard": hazard, "survival": np.exp(-hazard)}
        )

    def predict(
        self, quantity: str, covariates: AtCovariates = None, level: float = 0.95, **at: Real
    ) -> pd.DataFrame:
        """A quantity of the fitted distribution, with its interval.

        Args:
            quantity: "survival" (also given the partner), "joint_survival", "warranty",
                "event_free_survival", "kendall_tau" or "spearman_rho".
            **at: Its keywords, as in `Fit.predict`.

        Returns:
            For each `row` of the covariates and each time: their values, and the `estimate`,
            `stderr`, `lower` and `upper`.
        """
        return self.baselines.predict(quantity, covariates, level, at)

    def wald_test(self, hypothesis: Hypothesis, value: Real = 0.0) -> TestResult:
        """Wald's test.

        Returns:
            The test, with its `statistic`, `df` and `pvalue`.
        """
        return hypotheses.wald(self.record, hypothesis, value, self.record.solution.cov)

    def report(self, level: float = 0.95, method: str = "auto") -> str:
        """One sample's estimates as text."""
        return as_text(self._parts(level, method))

    def _parts(self, level: float = 0.95, method: str = "auto") -> list[Part]:
        if not self.record.single:
            return super()._parts()
        baselines = (
            "one baseline" if self.stages.baseline == "common" else "a baseline for each side"
        )
        note = (
            f"Two stages, with {baselines} and {self.stages.ties.title()}'s ties. "
            "The errors allow for both stages."
        )
        if self.stages.splines[0]:
            note += (
                "\nThe dependence is strong for a sample of this size, so it was fitted together "
                "with splines of the cumulative hazards."
            )
        return printing.report(self.record, method, level, note)
