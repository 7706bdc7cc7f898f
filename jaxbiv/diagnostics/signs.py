"""Whether the data's dependence has a sign that the law cannot show.

Such a fit ends at or near independence, which would pass for evidence of it. The check is a linear
rank test of independence for censored pairs (Cuzick 1982), with Prentice's Wilcoxon scores.
"""

import numpy as np

from jaxbiv.data import clusters
from jaxbiv.data.equal_times import joined
from jaxbiv.data.observation import Feature, has
from jaxbiv.data.pairs import Pairs
from jaxbiv.diagnostics.residuals import of_side
from jaxbiv.inference.follow_up import way
from jaxbiv.inference.product_limit import from_above, observed, product_limit
from jaxbiv.margins.cox import Cox
from jaxbiv.models import integrals
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.univariate import Joint
from jaxbiv.parameters import Params

#: The chance of a false alarm under independence.
LEVEL = 5e-4
# An estimate further than this from independence has followed the data's sign.
_NEAR = 0.2


def _bounded_at_independence(model: Model) -> dict[str, float]:
    """The values that give independence, if the law can leave them in one direction only."""
    null = model.law.independence or {}
    ends = {n: float(v) for n, v in null.items() if v in model.declared[n].closed_ends}
    return ends if len(ends) == len(null) and ends.keys() - model.constants.keys() else {}


def _needs_residuals(model: Model, data: Pairs) -> bool:
    return bool(model.acting) or has(data, Feature.ENTRY) or way(model, data) is None


def may_mislead(model: Model, data: Pairs, p: Params) -> np.ndarray:
    """For each value of `p`, whether the check is worth its cost."""
    # Under competing risks the data show no dependence of either sign.
    if not (null := _bounded_at_independence(model)) or data.risks == "competing":
        return np.array(False)
    # A rate has a unit, so no distance from 0 is small.
    near = 0.0 if model.law.clock_rates else _NEAR
    found = np.all([np.abs(p[name] - value) <= near for name, value in null.items()], axis=0)
    # A frailty also shapes the margins, which can take it far from independence.
    return found | bool(model.law.conditional_on and not _needs_residuals(model, data))


def _breslow(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray, risk: np.ndarray
) -> np.ndarray:
    """Each unit's cumulative hazard, given its relative risk."""
    place = np.unique(time, return_inverse=True)[1]
    events = np.bincount(place, weight * event)
    at_risk = from_above(np.bincount(place, weight * risk))
    return np.nancumsum(events / at_risk)[place] * risk


def _scores(model: Model, data: Pairs, joint: Joint, k: int, weight: np.ndarray) -> np.ndarray:
    """One side's scores, which lie in (-1, 1) and rise with its time, given the covariates."""
    sign = way(model, data)
    time, event = observed(data, k + 1, sign or 1)
    if isinstance(model.margins[k], Cox):
        if (effect := joint.local.effects[k]) is not None:
            time = _breslow(joined(time), event, weight, np.exp(effect - np.mean(effect)))
    elif _needs_residuals(model, data):
        near, failed, far = of_side(data, joint, k, False, sign)
        if far is not None:
            return (1 - np.exp(-near) - np.where(failed, np.exp(-far), 0.0))[0]
        time = near[0]
    # Ranks keep a margin of the wrong form from passing for dependence.
    time = joined(time)
    steps = product_limit(time, event, weight)
    return 1 - steps.before(np.nextafter(time, np.inf)) - event * steps.before(time)


def _statistic(model: Model, data: Pairs, joint: Joint) -> float:
    """Standard normal under independence, and with the sign of the dependence."""
    weight = np.ones(data.n) if data.weights is None else np.asarray(data.weights)
    scores = (np.where(weight > 0, _scores(model, data, joint, k, weight), 0.0) for k in (0, 1))
    a, b = (score - np.average(score, weights=weight) for score in scores)
    terms = weight * a * b
    if data.cluster is not None:
        variance = np.sum(clusters.totals(data.cluster, terms[None, :, None]) ** 2)
    else:
        # Whole weights count pairs, and others only scale them.
        variance = terms @ (terms if np.any(weight % 1) else a * b)
    return terms.sum() / np.sqrt(variance)


@np.errstate(all="ignore")
def contrary(
    model: Model, data: Pairs, matrices: Matrices, p: Params, level: float = LEVEL
) -> str | None:
    """What one sample shows, in words, if the model cannot show it."""
    if not may_mislead(model, data, p):
        return None
    from scipy.special import ndtr

    statistic = _statistic(model, data, Joint(model.form, model.at_rows(p, matrices)))
    if not ndtr(-abs(statistic)) < level:
        return None
    inside = {
        name: model.declared[name].unlink(0.0, np) for name in _bounded_at_independence(model)
    }
    values = {name: np.float64(inside.get(name, p[name])) for name in model.declared}
    # A frailty's dependence is positive, which spares working out its tau.
    tau = model.sign if model.law.conditional_on else integrals.kendall_tau(model.form, values)
    if not statistic * float(tau) < 0:
        return None
    sign = "negative" if statistic < 0 else "positive"
    return f"show {sign} dependence, which this law cannot"
