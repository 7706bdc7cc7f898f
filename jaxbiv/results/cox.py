"""The result of two-stage estimation with Cox margins."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.pairs import side_index
from jaxbiv.errors import InputError
from jaxbiv.estimation.cox import Stages
from jaxbiv.inference import hypotheses
from jaxbiv.inference.baselines import Baselines
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.inference.nulls import Hypothesis
from jaxbiv.models.binding import AtCovariates
from jaxbiv.parameters import Real
from jaxbiv.results import printing
from jaxbiv.results.estimates import Estimates

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(Estimates):
    """Its coefficients are logs of marginal hazard ratios. All errors allow for both stages."""

    stages: Stages

    @cached_property
    def baselines(self) -> Baselines:
        if self.stages.first is None:
            raise InputError("Curves are of one sample, not a batch: fit data.replicate(i).")
        self.record.require_estimates()
        return Baselines(self.stages, self.stages.first)

    def baseline(self, side: int = 1) -> "pd.DataFrame":
        """Breslow's `cumulative_hazard` and its `survival` after each event `time`, for a member
        whose columns are all zero. `predict` gives intervals.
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
    ) -> "pd.DataFrame":
        """As `Fit.predict`, for "survival" (also given the partner), "joint_survival", "warranty",
        "event_free_survival", "kendall_tau" and "spearman_rho".
        """
        return self.baselines.predict(quantity, covariates, level, at)

    def wald_test(self, hypothesis: Hypothesis, value: Real = 0.0) -> TestResult:
        """As `Fit.wald_test`."""
        return hypotheses.wald(self.record, hypothesis, value, self.record.solution.cov)

    def report(self, level: float = 0.95, method: str = "auto") -> str:
        """One sample's estimates as text."""
        baselines = (
            "one baseline" if self.stages.baseline == "common" else "a baseline for each side"
        )
        return printing.report(
            self.record, method, level, f"Two stages, with {baselines}. The errors allow for both."
        )

    def __repr__(self) -> str:
        return self.report() if self.record.single else super().__repr__()
