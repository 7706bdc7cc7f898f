"""The other estimators. Each takes a model and one sample or a batch, as `fit` does."""

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import warn
from jaxbiv.estimation import closed_forms, stages
from jaxbiv.estimation.cox import fit_stages
from jaxbiv.models.model import Model
from jaxbiv.results.cox import CoxFit
from jaxbiv.results.estimates import Estimates

__all__ = ["cox", "han", "log_moments", "moments", "two_stage", "vasudevan", "working_independence"]


def working_independence(model: Model, data: Pairs) -> Estimates:
    """The margins fitted as if the times were independent, with sandwich standard errors."""
    return Estimates(stages.working_independence(model, data))


def two_stage(model: Model, data: Pairs) -> Estimates:
    """The margins first, then the copula with those held (Shih and Louis 1995).

    The covariance allows for the first stage, by the sandwich of both stages' equations.
    """
    return Estimates(stages.two_stage(model, data))


def cox(model: Model, data: Pairs, baseline: str | None = None) -> CoxFit:
    """The model's copula and formulas, with Cox margins in place of its own (Glidden 2000).

    Cox's model is fitted as if the members were independent, with Breslow's ties, and then the
    copula. The errors allow for both stages. `baseline` is "separate" for each side, which is the
    default, or "common", which it is for `Pairs.from_clusters`.
    """
    found = fit_stages(model, data, baseline)
    result = CoxFit(found.record, found)
    if found.record.single and not result.converged:
        warn(f"The fit failed ({result.status.name}). {found.record.message}")
    return result


def moments(model: Model, data: Pairs) -> Estimates:
    """Davies, Mitra and Volterman's moment estimator (their 3.2). It has no standard errors."""
    return Estimates(closed_forms.moments(model, data))


def log_moments(model: Model, data: Pairs) -> Estimates:
    """Their starting values (3.1.1): moments of log t, and Pearson's correlation for rho."""
    return Estimates(closed_forms.log_moments(model, data))


def han(model: Model, data: Pairs) -> Estimates:
    """Han's closed form for the linear law (2.16), with its covariance (2.17).

    With an unknown Weibull shape, one equation gives the shape and the closed form the rates
    (2.27); the covariance is then the inverse of the observed information.
    """
    return Estimates(closed_forms.han(model, data))


def vasudevan(model: Model, data: Pairs) -> Estimates:
    """Vasudevan and Asha's closed form (their 4.1) for dprh or freund with a known baseline."""
    return Estimates(closed_forms.vasudevan(model, data))
