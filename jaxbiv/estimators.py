"""The other estimators. Each takes a model and one sample or a batch, as `fit` does."""

from __future__ import annotations

from functools import partial

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import warn
from jaxbiv.estimation import closed_forms, stages
from jaxbiv.estimation.cox import fit_stages
from jaxbiv.estimation.recentring import within_reach
from jaxbiv.models.model import Model
from jaxbiv.public import described
from jaxbiv.results.arguments import ARGUMENTS
from jaxbiv.results.cox import CoxFit
from jaxbiv.results.estimates import Estimates
from jaxbiv.runtime.settings import under_standard_settings

__all__ = ["cox", "han", "log_moments", "moments", "two_stage", "vasudevan", "working_independence"]


def __dir__() -> list[str]:
    return __all__


@under_standard_settings
@described(**ARGUMENTS)
def working_independence(model: Model, data: Pairs) -> Estimates:
    """The margins fitted as if the times were independent.

    Returns:
        The margins' estimates, with sandwich standard errors.
    """
    fitted = partial(stages.working_independence, data=data)
    return Estimates(within_reach(fitted(model), lambda own: own, fitted))


@under_standard_settings
@described(**ARGUMENTS)
def two_stage(model: Model, data: Pairs) -> Estimates:
    """The margins first, then the copula with those held (Shih and Louis 1995).

    Returns:
        The estimates. Their covariance is the sandwich of both stages' equations.
    """
    fitted = partial(stages.two_stage, data=data)
    return Estimates(within_reach(fitted(model), lambda own: own, fitted))


@under_standard_settings
@described(**ARGUMENTS)
def cox(model: Model, data: Pairs, baseline: str | None = None, ties: str = "efron") -> CoxFit:
    """The model's copula and formulas, with Cox margins in place of its own (Glidden 2000).

    Cox's model is fitted as if the members were independent, and then the copula. Where the
    dependence is so strong that the first stage's noise would bias it, the copula is fitted
    together with a spline of each estimated cumulative hazard.

    Args:
        baseline: "separate" for each side, or "common". The default is "separate", unless the
            members come in no order, as from `Pairs.from_clusters` without `member`.
        ties: "efron" uses Efron's ties in Cox's model, as R's `coxph` does, and gives the copula
            each tied event as an interval. "breslow" reproduces R's mets, with the plain sandwich.
            Coarse ties and strong dependence bias it, and few clusters make its errors too small.

    Returns:
        The estimates, with errors that allow for both stages, and `baseline` and `predict`.

    Example:
        >>> fit = jb.estimators.cox(jb.model("clayton", formula="adult"), jb.datasets.diabetic())
        >>> fit.ratios()["kind"].tolist()
        ['hazard ratio', 'hazard ratio']
    """
    fitted = partial(fit_stages, data=data, baseline=baseline, ties=ties)
    found = within_reach(fitted(model), lambda own: own.record, fitted)
    result = CoxFit(found.record, found)
    if found.record.single and not result.converged:
        warn(f"The fit failed ({result.status.name}). {found.record.message}")
    return result


@under_standard_settings
@described(**ARGUMENTS)
def moments(model: Model, data: Pairs) -> Estimates:
    """Davies, Mitra and Volterman's moment estimator (their 3.2), for complete data.

    Args:
        model: "downton" with Weibull margins.

    Returns:
        The estimates, with no standard errors.
    """
    return Estimates(closed_forms.moments(model, data))


@under_standard_settings
@described(**ARGUMENTS)
def log_moments(model: Model, data: Pairs) -> Estimates:
    """Their starting values (3.1.1): moments of log t, and Pearson's correlation for rho.

    Args:
        model: "downton" with Weibull margins.

    Returns:
        The estimates, with no standard errors.
    """
    return Estimates(closed_forms.log_moments(model, data))


@under_standard_settings
@described(**ARGUMENTS)
def han(model: Model, data: Pairs) -> Estimates:
    """Han's closed form (2.16), for complete data.

    With an unknown Weibull shape, one equation gives the shape and the closed form the rates
    (2.27).

    Args:
        model: One with the law "linear".

    Returns:
        The estimates with the covariance 2.17, or with an unknown shape the inverse of the observed
        information.
    """
    return Estimates(closed_forms.han(model, data))


@under_standard_settings
@described(**ARGUMENTS)
def vasudevan(model: Model, data: Pairs) -> Estimates:
    """Vasudevan and Asha's closed form (their 4.1), for complete data.

    Args:
        model: "dprh" or "freund", with a known baseline.

    Returns:
        The estimates.
    """
    return Estimates(closed_forms.vasudevan(model, data))
