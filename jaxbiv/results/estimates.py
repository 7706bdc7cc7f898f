"""`Estimates`: an estimator's record by parameter name, with its intervals as tables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.display import Part, Tabulated
from jaxbiv.errors import InputError, check_flag
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.models.model import Model
from jaxbiv.parameters import Real
from jaxbiv.public import described
from jaxbiv.results import printing, ratios, tables
from jaxbiv.results.arguments import ARGUMENTS
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd


@under_standard_settings
@described(**ARGUMENTS)
@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Tabulated):
    """What an estimator found, by parameter name.

    Values are numbers for one sample, and arrays with a leading replicate axis for a batch.
    Where `converged` is false, the estimates are NaN and `status` says why. The arrays are
    read-only.
    """

    _public: ClassVar[tuple[str, ...]] = (
        *("model", "data", "params", "stderr", "cov", "status", "converged", "on_bound"),
        *("confint", "summary", "ratios"),
    )

    record: Record

    @property
    def model(self) -> Model:
        """The model, which remembers the levels, centres and knots that it took from the data."""
        return self.record.model

    @property
    def data(self) -> Pairs:
        """The pairs that were fitted."""
        return self.record.data

    @property
    def params(self) -> dict[str, Real]:
        """Every parameter, the fixed and the tied ones included."""
        return self.record.params

    @property
    def stderr(self) -> dict[str, Real]:
        """Every parameter's standard error, which allows for any clusters or survey weights."""
        return {name: self.record.shown(v) for name, v in self.record.solution.stderr.items()}

    @property
    def cov(self) -> pd.DataFrame | np.ndarray:
        """The covariance of the free parameters: a data frame, or for a batch an array."""
        cov = self.record.solution.cov
        return tables.square(self.model.free, cov[0].copy()) if self.record.single else cov

    @property
    def status(self) -> Any:
        """A `Status`, or for a batch an array of their numbers."""
        codes = self.record.arrays.status
        return Status(codes[0]) if self.record.single else codes

    @property
    def converged(self) -> Real:
        """Whether the estimator found its solution."""
        return self.record.shown(self.record.solution.converged)

    @property
    def on_bound(self) -> tuple[str, ...] | dict[str, np.ndarray]:
        """The names of the parameters on a bound; for a batch, a dict of flags."""
        flags = dict(self.record.solution.on_bound)
        return tuple(n for n, flag in flags.items() if flag[0]) if self.record.single else flags

    def confint(
        self,
        level: float = 0.95,
        method: str = "auto",
        *,
        side: str = "both",
        simultaneous: bool = False,
        parameters: str | Iterable[str] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals.

        Args:
            method: "auto" suits the data: it takes the profile likelihood where pairs or events
                are few, and otherwise Wald's limits on a scale that keeps them in range. The others
                are "wald" (natural scale) and "transformed" (log or logit scale). A maximum
                likelihood fit also takes "profile" and "sandwich", and a single one "bootstrap" and
                "parametric_bootstrap".
            side: "both"; or "lower" or "upper" for that one limit, with the end of the range.
            simultaneous: Bonferroni's intervals, which hold together.
            parameters: The names wanted; by default all.
            **options: For a bootstrap: `replicates`, `seed` and `censoring`, as in `Fit.bootstrap`.

        Returns:
            The limits `lower` and `upper`, by parameter, and for a batch by replicate.

        Example:
            >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
            >>> fit.confint(0.9, "wald").loc["theta"].round(2).to_dict()
            {'lower': 0.38, 'upper': 1.41}
        """
        simultaneous = check_flag("simultaneous", simultaneous)
        table = tables.with_errors(
            self.record, level, method, side, simultaneous, parameters, **options
        )
        return table[["lower", "upper"]]

    def summary(self, level: float = 0.95, method: str = "auto", **options: Any) -> pd.DataFrame:
        """The estimates with their errors and intervals.

        Args:
            method: How the errors and intervals are found, as in `confint`.
            **options: The other options of `confint`.

        Returns:
            By parameter, and for a batch by replicate: `estimate`, `stderr`, `lower`, `upper`, and
            a `note` on one that is fixed, tied or on a bound.
        """
        return tables.summary(self.record, level, method, **options)

    def ratios(self, level: float = 0.95, method: str = "auto", **options: Any) -> pd.DataFrame:
        """A regression's free coefficients as ratios: the exponentials of those in `summary`.

        Under a frailty law they are given the frailty, and on a side with a cure they are of the
        margin's own curve, not of the whole population's.

        Args:
            method: How the errors and intervals are found, as in `confint`.
            **options: For a bootstrap: `replicates`, `seed` and `censoring`.

        Returns:
            By coefficient, the `ratio` with its `lower` and `upper` limits, the `pvalue` of a ratio
            of 1 by the same method, and its `kind`, such as "time ratio" or "hazard ratio".

        Example:
            >>> model = jb.model("clayton", "weibull", formula="adult", effect="ph")
            >>> fit = jb.fit(model, jb.datasets.diabetic())
            >>> fit.ratios()["ratio"].round(2).to_dict()
            {'b1[adult]': 1.45, 'b2[adult]': 0.62}
        """
        if not ratios.coefficients(self.model):
            raise InputError("This model has no free coefficients. Give jb.model a formula=.")
        summary = tables.summary(self.record, level, method, with_pvalues=True, **options)
        return tables.ratio_table(self.record, summary)

    def to_frame(self) -> pd.DataFrame:
        """The estimates as a table.

        Returns:
            What `summary` gives by default.
        """
        return self.summary()

    def _parts(self) -> list[Part]:
        return printing.brief(self.record, type(self).__name__)
