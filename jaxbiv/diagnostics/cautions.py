"""Where a fit rests on the form of its model, because the data cannot speak."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.data.risks import CENSORED_SIDES
from jaxbiv.diagnostics import signs
from jaxbiv.estimation.record import Record
from jaxbiv.inference.hypotheses import TestResult
from jaxbiv.models import origins
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.univariate import Joint, Univariate, Variable
from jaxbiv.parameters import Params

# A plateau shows once all but this share of the failures to come have been seen.
_STILL_TO_FAIL = 0.05
_NO_CURE = 1e-4
_ROWS = 1000
# Zero lies outside a covariate's values if it is this many standard deviations from their mean.
_OUTSIDE = 2.5
# Of a batch, the sign of the dependence is checked in at most this many replicates.
_REPLICATES = 20


def _of_risks(model: Model, data: Pairs) -> Iterator[str]:
    if unseen := model.law.acting_after_partner(CENSORED_SIDES[data.risks]):
        yield (
            f"The data say nothing of {' or '.join(unseen)}: Kendall's tau and each side's own "
            "margin rest on what the model assumes there. Incidence and event-free survival do not."
        )
    joining = set(model.law.independence or [p.name for p in model.law.parameters])
    # Under a singular law, ties show the dependence.
    if data.risks != "competing" or model.law.is_singular or unseen:
        return
    if joining - model.constants.keys():
        yield (
            "Under competing risks, only the model's form identifies the dependence, and weakly: "
            "any such data fit independent times too, and the likelihood may have several maxima, "
            "or rise without end towards perfect dependence. Incidence and event-free survival do "
            "not rest on that, but each side's own margin does. See how much with jb.sensitivity."
        )


def _of_cure(model: Model, data: Pairs, matrices: Matrices, p: Params) -> Iterator[str]:
    weights = np.ones(data.n) if data.weights is None else np.asarray(data.weights)
    counted = np.flatnonzero(weights)
    rows = counted[:: -(-len(counted) // _ROWS)] if matrices else counted[:1]
    joint = Joint(model.form, model.at_rows(p, {k: a[rows] for k, a in matrices.items()}))
    for k in (k for k in (0, 1) if model.may_cure(k)):
        names = model.side_names(k)
        if model.constants.keys() & {names.get("cure")} or not (
            model.cure[k] or np.any(model.cures(joint.local.p, k))
        ):
            continue
        if model.cure[k] == "promotion" and np.max(joint.local.p[names["cure"]]) < _NO_CURE:
            yield (
                f"Side {k + 1} shows no cure: a promotion model cannot reach a fraction of 0. Fit "
                "it with no cure, or with 'mixture'."
            )
            continue
        last = data.side(k + 1)[0][counted].max()
        curve = Univariate(Variable(Joint.marginal, (k,)), joint, {})
        failed = np.asarray(curve.cdf([[last], [np.inf]])) @ weights[rows]
        if (later := 1 - failed[0] / failed[1]) > _STILL_TO_FAIL:
            yield (
                f"Follow-up on side {k + 1} is too short to show a plateau: by this fit, "
                f"{later:.0%} of those who will fail have not done so by its end, at {last:.4g}. "
                "The cure fraction then rests on the margin's tail. Compare several margins, and "
                "the fit with no cure."
            )


def _of_sign(model: Model, data: Pairs, matrices: Matrices, p: Params) -> Iterator[str]:
    if found := signs.contrary(model, data, matrices, p):
        yield (
            f"The data {found}: the fit is no evidence that the times are independent. Use a "
            "copula that has both signs, such as frank or gaussian, or change the rotation."
        )


def _of_origin(model: Model, data: Pairs, matrices: Matrices) -> Iterator[str]:
    # A law's rates take up a constant in the log hazard.
    for predictor in () if model.law.clock_rates else model.acting:
        margin = model.margins[model.side_of(predictor) or 0]
        if predictor.on_a_side and model.effect in margin.unabsorbed_effects:
            far = origins.distances(model, predictor, matrices, data) > _OUTSIDE
            if column := next(compress(predictor.columns, far), None):
                yield (
                    f"Under effect={model.effect!r}, the margin is {margin.name} only where the "
                    f"covariates are zero, and no pair has {column} near zero. The fit depends on "
                    "that origin. To assume the margin for a typical pair, use center() in the "
                    "formula."
                )
                return


def at(model: Model, data: Pairs, matrices: Matrices, p: Params) -> list[str]:
    """What one sample's estimates `p` need said of them."""
    return [
        *_of_risks(model, data),
        *_of_sign(model, data, matrices, p),
        *_of_origin(model, data, matrices),
        *(_of_cure(model, data, matrices, p) if model.any_cure else ()),
    ]


def of_fit(record: Record) -> list[str]:
    """Nothing for a fit that failed: where it stopped is no estimate."""
    if not record.solution.converged[0]:
        return []
    p = {name: values[0] for name, values in record.solution.params.items()}
    with np.errstate(all="ignore"):
        return at(record.model, record.data, record.matrices, p)


def with_sign(test: TestResult, record: Record) -> TestResult:
    """A test of independence, with a caution if the law gives it no power against these data."""
    model, params = record.model, record.solution.params
    suspects = record.solution.converged & signs.may_mislead(model, record.data, params)
    checked = np.flatnonzero(suspects)[:_REPLICATES]
    for i in checked:
        data = record.data if record.single else record.data.times_only.replicate(i)
        matrices = {key: a[i] if a.ndim > 2 else a for key, a in record.matrices.items()}
        p = {name: values[i] for name, values in params.items()}
        if found := signs.contrary(model, data, matrices, p, signs.LEVEL / len(checked)):
            whose = "the data" if record.single else f"the data of replicate {i}"
            caution = f"{whose} {found}, so the test cannot detect it"
            return replace(
                test,
                reference=f"{test.reference} ({caution})",
                caution="; ".join(filter(None, [test.caution, caution])),
            )
    return test
