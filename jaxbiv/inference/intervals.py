"""Confidence limits of a record's free parameters, by every method."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.checks import numbers
from jaxbiv.errors import check_count, check_names, warn
from jaxbiv.estimation.record import Record
from jaxbiv.inference import bootstrap, profile, wald
from jaxbiv.inference.small_samples import likelihood_cutoff, needs_profile  # noqa: F401
from jaxbiv.inference.wald import WALD_METHODS, normal_cutoff
from jaxbiv.parameters import Real

LIKELIHOOD_METHODS = (*WALD_METHODS, "profile", "sandwich")
#: Each with its kind of bootstrap.
BOOTSTRAP_METHODS = {"bootstrap": "pairs", "parametric_bootstrap": "parametric"}
MAX_PROFILE_VALUES = 100_000


def methods_for(record: Record) -> tuple[str, ...]:
    if not record.is_maximum:
        return WALD_METHODS
    return (*LIKELIHOOD_METHODS, *BOOTSTRAP_METHODS) if record.single else LIKELIHOOD_METHODS


class Intervals(NamedTuple):
    #: (2, replicates, names)
    limits: np.ndarray
    #: The standard errors that go with them, laid out as the record's values.
    stderr: np.ndarray


def _default(record: Record, tail: float, names: Sequence[str]) -> np.ndarray:
    """Wald's limits where they hold their level, and otherwise the profile likelihood's."""
    model, stderr = record.model, record.arrays.stderr
    found = wald.parameter_limits(record, "auto", tail, names, stderr)
    if not record.is_maximum or record.data.cluster is not None:
        return found
    irregular = [
        wald.can_reach_a_bound(model, n) and not model.parameters[n].regular for n in names
    ]
    wanted = np.array(irregular, bool) | np.isnan(found[0])
    profiled = profile.profile_limits(record, names, normal_cutoff(tail), wanted)
    return np.where(np.isnan(profiled), found, profiled)


def by_method(
    record: Record, method: str, tail: float, names: Sequence[str], **options: Any
) -> Intervals:
    """Limits that leave `tail` outside each end. `options` are those of a bootstrap."""
    check_names("interval method", [method], methods_for(record))
    stderr = record.arrays.stderr
    if method in BOOTSTRAP_METHODS:
        check_names("option of a bootstrap", options, ["replicates", "seed", "censoring"])
        drawn = bootstrap.refits(record, kind=BOOTSTRAP_METHODS[method], **options)
        found = drawn.percentiles(tail, names)
        return Intervals(found[:, None], np.array([[drawn.stderr[n] for n in record.model.free]]))
    check_names("option of this method", options, [])
    if method == "auto":
        found = _default(record, tail, names)
    elif method == "profile":
        found = profile.profile_limits(record, names, normal_cutoff(tail))
        if record.single and record.solution.converged[0] and np.isnan(found).any():
            warn("A profile limit is NaN, because the refits on the way to it failed.")
    elif method == "sandwich":
        stderr = np.sqrt(np.einsum("rii->ri", wald.robust_cov(record)))
        found = wald.parameter_limits(record, "auto", tail, names, stderr)
    else:
        found = wald.parameter_limits(record, method, tail, names, stderr)
    return Intervals(found, stderr)


def limits(record: Record, method: str, tail: float, names: Sequence[str]) -> np.ndarray:
    return by_method(record, method, tail, names).limits


def profile_curve(record: Record, name: str, values: Real = None) -> tuple[np.ndarray, np.ndarray]:
    """Values of one parameter, by default across its 99% interval, and the profile at each."""
    record.require_estimates()
    model = record.model
    check_names("free parameter", [name], model.free)
    if values is None:
        ends, fallback = (limits(record, m, 0.005, [name]).ravel() for m in ("profile", "auto"))
        ends = np.where(model.parameters[name].contains(ends), ends, fallback)
        values = np.interp(np.linspace(0, 1, 48), [0, 1], ends)
    values = numbers("values", values, MAX_PROFILE_VALUES).flatten()
    check_count("The number of values", values.size, 1, MAX_PROFILE_VALUES)
    model.check_ranges({name: values})
    column = np.full(len(values), model.free.index(name))
    return values, profile.profile_loglik(record, np.zeros_like(column), column, values)
