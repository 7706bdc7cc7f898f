"""The quantities that `predict` gives, each as a function of one pair's joint distribution."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import numpy as jnp

from jaxbiv.checks import refuse
from jaxbiv.data.equal_times import are_equal
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_names, look_up
from jaxbiv.models import integrals, measures
from jaxbiv.models.form import Form
from jaxbiv.models.univariate import Curves, Joint, after, at, by, partner_seen
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.special.logscale import log1mexp

SCALES = {
    "natural": Parameter.real("value"),
    "log": Parameter("value"),
    "logit": Parameter("value", 0.0, 1.0),
    "correlation": Parameter("value", -1.0, 1.0),
}
CONDITIONS = ("failed_at", "failed_by", "survived")
# A density is taken this far, as a share, from a time at which a law may have a mass of ties.
_BESIDE = 1e-9
ON_ONE_CLOCK = (
    "To ask which comes first, count from entry: subtract each side's entry time from its times, "
    "remove entry1 and entry2, and give the ages at entry as a covariate."
)


def _from_logs(joint: Joint, logpdf: Callable[..., Real], logsf: Callable[..., Real]) -> Curves:
    return joint.inverted(logpdf, logsf, lambda t: log1mexp(logsf(t)))


def _outliving(joint: Joint, curves: Curves, s: Real) -> Curves:
    """The same time, given also that it is later than s."""
    reached = curves.logsf(s)

    def logpdf(t: Real) -> Real:
        beside = jnp.maximum(t, s + _BESIDE * jnp.abs(s))
        return jnp.where(t >= s, curves.inside(beside) - reached, -jnp.inf)

    return _from_logs(joint, logpdf, lambda t: curves.logsf(jnp.maximum(t, s)) - reached)


def _after_an_incidence(joint: Joint, k: int, s: Real) -> Curves:
    """Side k's time, given that its partner failed first, and by s."""
    incidence = partial(integrals.incidence[1 - k], *joint)
    total = incidence(s)

    def logpdf(t: Real) -> Real:
        before = jnp.minimum(t - _BESIDE * jnp.abs(t), s)
        return joint.seen_from(k, at(t), joint.bounds(1 - k, by, before)) - jnp.log(total)

    def logsf(t: Real) -> Real:
        until = jnp.minimum(t, s)
        already = joint.seen_from(k, joint.bounds(k, after, t), joint.bounds(1 - k, by, until))
        still_to_come = jnp.where(t < s, total - incidence(until), 0.0)
        return jnp.minimum(jnp.log((jnp.exp(already) + still_to_come) / total), 0.0)

    return _from_logs(joint, logpdf, logsf)


def _curves(joint: Joint, k: int, censors: bool, given: Mapping[str, Real]) -> Curves:
    """Side k's time, given what was seen of its partner.

    Where this side's event `censors` the partner, whatever was seen of the partner came before it.
    """
    if not given:
        return joint.marginal(k)
    partner = partner_seen(**given)
    if not censors:
        return joint.conditional(k, partner)
    ((fact, s),) = given.items()
    if fact == "failed_by":
        return _after_an_incidence(joint, k, s)
    return _outliving(joint, joint.conditional(k, partner), s)


def _one_side(method: str, argument: str = "t") -> Callable[..., Real]:
    def quantity(joint: Joint, k: int, censors: bool = False, **given: Real) -> Real:
        where = given.pop(argument)
        return getattr(_curves(joint, k, censors, given), method)(where)

    return quantity


log_survival = _one_side("logsf")


def _after_progression(joint: Joint, t: Real, progressed_at: Real) -> Real:
    return log_survival(joint, 1, censors=True, t=t, failed_at=progressed_at)


def _of_ranks(measure: Callable[[Form, Params], Real]) -> Callable[[Joint], Real]:
    return lambda joint: measure(joint.model, joint.local.p)


class Quantity(NamedTuple):
    function: Callable[..., Real]
    #: The arguments that it needs.
    needs: tuple[str, ...]
    #: The scale of its delta-method interval.
    scale: str
    #: The arguments that it may also have.
    takes: tuple[str, ...] = ()
    #: Whether `function` gives its log, which has a slope even where a chance underflows.
    in_logs: bool = False
    #: Whether only covariates of the dependence change it.
    of_law: bool = False
    #: Whether it asks which time comes first, so that both must be on one clock.
    compares: bool = False
    #: Whether it is an integral, and so costs as much as hundreds of other values.
    is_integral: bool = False


_of_first = partial(Quantity, scale="logit", compares=True)
_correlation = partial(Quantity, needs=(), scale="correlation", is_integral=True)
QUANTITIES = {
    "survival": Quantity(log_survival, ("side", "t"), "logit", CONDITIONS, in_logs=True),
    "hazard": Quantity(_one_side("hazard"), ("side", "t"), "log", CONDITIONS),
    "quantile": Quantity(_one_side("quantile", "q"), ("side", "q"), "log", CONDITIONS),
    "cure": Quantity(partial(log_survival, t=np.inf), ("side",), "logit", CONDITIONS, in_logs=True),
    "incidence": _of_first(
        lambda joint, k, t: integrals.incidence[k](*joint, t), ("side", "t"), is_integral=True
    ),
    "event_free_survival": _of_first(
        lambda joint, t: joint.minimum().logsf(t), ("t",), in_logs=True
    ),
    "survival_after_progression": _of_first(
        _after_progression, ("progressed_at", "t"), in_logs=True
    ),
    "joint_survival": Quantity(
        partial(measures.log_chance, after), ("t1", "t2"), "logit", in_logs=True
    ),
    "warranty": Quantity(partial(measures.log_chance, by), ("t1", "t2"), "logit", in_logs=True),
    "prob_first": _of_first(lambda joint: integrals.prob_first(*joint), (), is_integral=True),
    "kendall_tau": _correlation(_of_ranks(integrals.kendall_tau), of_law=True),
    "spearman_rho": _correlation(_of_ranks(integrals.spearman_rho), of_law=True),
    "pearson": _correlation(measures.pearson),
}


def check_quantity(name: object, arguments: Mapping[str, Real]) -> Quantity:
    quantity = look_up("quantity", name, QUANTITIES)
    check_names(f"argument of {name}", arguments, quantity.needs + quantity.takes)
    if missing := [needed for needed in quantity.needs if needed not in arguments]:
        raise InputError(f"{name} needs {' and '.join(missing)}.")
    return quantity


def check_one_clock(name: str, data: Pairs) -> None:
    """Refuse to say which comes first, where the two sides' times are ages on different dates."""
    if QUANTITIES[name].compares and data.entry1 is not None:
        counted = True if data.weights is None else np.asarray(data.weights) > 0
        refuse(
            counted & ~are_equal(np.asarray(data.entry1), np.asarray(data.entry2)),
            "entry1",
            "differs from entry2",
            f"The two times are then not on one clock, so {name} would compare ages as if they "
            f"were dates. {ON_ONE_CLOCK}",
        )
