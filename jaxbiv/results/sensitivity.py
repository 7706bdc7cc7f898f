"""How a fit changes with the dependence that is assumed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.checks import numbers
from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.display import Part, Tabulated
from jaxbiv.errors import InputError, check_count, listing, warn
from jaxbiv.estimation.maximum import maximum_likelihood
from jaxbiv.margins.weibull import Exponential
from jaxbiv.models.model import Model, check_model
from jaxbiv.progress import waiting
from jaxbiv.public import described
from jaxbiv.results.arguments import ARGUMENTS
from jaxbiv.results.fits import Fit
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd

MAX_TAUS = 1000


@under_standard_settings
@described(**ARGUMENTS)
@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Tabulated):
    """A fit for each Kendall's tau. Print it for a table, or draw it with `plots.sensitivity`.

    Attributes:
        tau: The values at which it was held.
        fits: The `Fit` at each of them, failed ones included.
    """

    _public = ("tau", "fits", "table", "converged_fits", "summary", "predict")

    tau: tuple[float, ...]
    fits: tuple[Fit, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each tau, with the estimates, the log-likelihood and the status."""
        import pandas as pd

        return pd.DataFrame(
            {"tau": tau, **fit.params, "loglik": fit.loglik, "status": fit.status.name.lower()}
            for tau, fit in zip(self.tau, self.fits, strict=True)
        )

    @property
    def converged_fits(self) -> dict[float, Fit]:
        """Those fits that converged, by their tau."""
        good = {tau: fit for tau, fit in zip(self.tau, self.fits, strict=True) if fit.converged}
        if not good:
            raise InputError(f"No fit converged. {self.fits[0].message}")
        return good

    def _stacked(self, method: str, *arguments: object, **options: object) -> pd.DataFrame:
        import pandas as pd

        good = self.converged_fits
        tables = {tau: getattr(fit, method)(*arguments, **options) for tau, fit in good.items()}
        return pd.concat(tables, names=["tau"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates at each tau whose fit converged. The intervals take that tau as known.

        Returns:
            The columns of `Fit.summary`, by tau and parameter.
        """
        return self._stacked("summary", level)

    def predict(self, quantity: str, *arguments: object, **options: object) -> pd.DataFrame:
        """`Fit.predict` at each tau whose fit converged.

        Args:
            quantity: Its name, as in `Fit.predict`.
            *arguments: Its other arguments, by position.
            **options: Its other arguments, by name.

        Returns:
            Its tables, one below another, with a column `tau`.
        """
        table = self._stacked("predict", quantity, *arguments, **options)
        return table.reset_index("tau").reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """The fits as a table.

        Returns:
            `table`, with a row for each tau.
        """
        return self.table

    def _parts(self) -> list[Part]:
        table = self.table.assign(loglik=lambda own: own["loglik"].map("{:.3f}".format))
        return [f"Fits of {self.fits[0].model.name}, with Kendall's tau held", table]


def _held_at(model: Model, taus: list[float]) -> list[Model]:
    model.law.require_copula("A sensitivity analysis")
    name, own = model.law.dependence, [parameter.name for parameter in model.law.parameters]
    if name is None:
        raise InputError(f"{model.law.name} has no dependence to vary. Use a law such as clayton.")
    if name not in model.free or len(model.tied_to(name)) > 1 or model.dependence_varies:
        raise InputError(
            f"Each tau sets {name}: remove its formula, or its place in fixed or equal."
        )
    if others := [other for other in own if other != name and other not in model.constants]:
        raise InputError(
            f"tau alone does not settle {model.law.name}: give fixed={{{others[0]!r}: ...}}."
        )
    law = Model(model.law, (Exponential(), Exponential()), model.rotation)
    known = {"rate1": 1.0, "rate2": 1.0} | {n: model.constants[n] for n in own if n != name}
    values = [float(law.at_tau(known | {"tau": tau})[name]) for tau in taus]
    return [replace(model, fixed=tuple(sorted((*model.fixed, (name, v))))) for v in values]


@under_standard_settings
@waiting("Fitting at each tau")
def sensitivity(model: Model, data: Pairs, tau: ArrayLike = (0.0, 0.25, 0.5, 0.75)) -> Sensitivity:
    """Fit the model with its Kendall's tau held at each of some values.

    Under competing risks the data hardly tell the dependence, and this shows which findings rest
    on it.

    Args:
        model: One with a copula, whose dependence parameter is free and has no formula.
        data: One sample of `Pairs`.
        tau: Up to 1,000 distinct values that the copula can reach.

    Returns:
        The `fits`, and their `table`. A fit that fails stays in it, with its status.

    Example:
        >>> held = jb.sensitivity(jb.model("clayton"), jb.datasets.diabetic(), tau=[0, 0.5])
        >>> held.table["theta"].round(2).tolist()
        [0.0, 2.0]
    """
    check_model(model)
    check_pairs(data, batch=False)
    check_count("The number of values of tau", np.size(tau), 0, MAX_TAUS)
    taus = np.ravel(numbers("tau", tau)).tolist()
    if not taus or len(set(taus)) < len(taus) or not np.all(np.abs(taus) < 1):
        raise InputError(f"tau takes distinct values between -1 and 1, not {tau!r}.")
    fits: list[Fit] = []
    for held in _held_at(model, taus):
        found = Fit(maximum_likelihood(held, data))
        # Under strong dependence the usual start may fail, or lead to a lower maximum.
        if fits and fits[-1].converged:
            start = {name: fits[-1].params[name] for name in found.model.free}
            again = Fit(maximum_likelihood(held, data, start))
            found = again if again.converged and not found.loglik >= again.loglik - 1e-6 else found
        fits.append(found)
    if failed := [own for own, fit in zip(taus, fits, strict=True) if not fit.converged]:
        warn(f"The fit failed at tau = {listing(failed)}. The table's status says why.")
    return Sensitivity(tuple(taus), tuple(fits))
