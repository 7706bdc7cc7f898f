"""`Estimates`: an estimator's record by parameter name, with its intervals as tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.models.model import Model
from jaxbiv.parameters import Real
from jaxbiv.results import tables

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Values are numbers for one sample, and arrays with a leading replicate axis for a batch.

    Where `converged` is false, the estimates are NaN and `status` says why.
    """

    record: Record

    @property
    def model(self) -> Model:
        """The model, which remembers the levels, centres and knots that it took from the data."""
        return self.record.model

    @property
    def data(self) -> Pairs:
        return self.record.data

    @property
    def params(self) -> dict[str, Real]:
        """Every parameter, the fixed and the tied ones included."""
        return self.record.params

    @property
    def stderr(self) -> dict[str, Real]:
        return {name: self.record.shown(v) for name, v in self.record.solution.stderr.items()}

    @property
    def cov(self) -> "pd.DataFrame | np.ndarray":
        """The covariance of the free parameters: a data frame, or for a batch an array."""
        cov = self.record.solution.cov
        return tables.square(self.model.free, cov[0]) if self.record.single else cov

    @property
    def status(self) -> Any:
        """A `Status`, or for a batch an array of their numbers."""
        codes = self.record.arrays.status
        return Status(codes[0]) if self.record.single else codes

    @property
    def converged(self) -> Real:
        return self.record.shown(self.record.solution.converged)

    @property
    def on_bound(self) -> tuple[str, ...] | dict[str, np.ndarray]:
        """The names of the parameters on a bound; for a batch, a dict of flags."""
        flags = self.record.solution.on_bound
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
    ) -> "pd.DataFrame":
        """Confidence limits `lower` and `upper`, by parameter, and for a batch by replicate.

        Args:
            method: "wald" (natural scale), "transformed" (log or logit scale), or "auto", which is
                "transformed" unless the parameter can lie on a bound, and holds its level there. A
                maximum likelihood fit also takes "profile" and "sandwich", and a single one
                "bootstrap" and "parametric_bootstrap", with the options of `Fit.bootstrap`.
            side: "lower" or "upper" gives that one limit; the other is the end of the range.
            simultaneous: Bonferroni's intervals, which hold together.
            parameters: The names wanted; by default all.
        """
        table = tables.with_errors(
            self.record, level, method, side, simultaneous, parameters, **options
        )
        return table[["lower", "upper"]]

    def summary(self, level: float = 0.95, method: str = "auto", **options: Any) -> "pd.DataFrame":
        """Estimates, and that method's standard errors and limits, with a note where one is due."""
        return tables.summary(self.record, level, method, **options)

    def __repr__(self) -> str:
        title = f"{type(self).__name__}: {self.model.name}"
        if self.record.single:
            return f"{title}\n{self.summary().to_string()}"
        counts = enumerate(np.bincount(self.status))
        return f"{title}\n" + ", ".join(f"{k:,} {Status(s).name.lower()}" for s, k in counts if k)
