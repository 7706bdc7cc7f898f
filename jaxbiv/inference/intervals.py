"""Confidence limits of a record's free parameters, by every method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbiv.errors import check_names, warn
from jaxbiv.estimation.record import Record
from jaxbiv.inference import bootstrap, profile, wald
from jaxbiv.inference.wald import WALD_METHODS, normal_cutoff
from jaxbiv.parameters import Real

LIKELIHOOD_METHODS = (*WALD_METHODS, "profile", "sandwich")
#: Each with its kind of bootstrap.
BOOTSTRAP_METHODS = {"bootstrap": "pairs", "parametric_bootstrap": "parametric"}


def methods_for(record: Record) -> tuple[str, ...]:
    if not record.is_maximum:
        return WALD_METHODS
    return (*LIKELIHOOD_METHODS, *BOOTSTRAP_METHODS) if record.single else LIKELIHOOD_METHODS


def limits(
    record: Record, method: str, tail: float, names: Sequence[str], **options: Any
) -> np.ndarray:
    """Limits that leave `tail` outside each end, as (2, replicates, names).

    `options` are those of a bootstrap.
    """
    check_names("interval method", [method], methods_for(record))
    if method in BOOTSTRAP_METHODS:
        drawn = bootstrap.refits(record, kind=BOOTSTRAP_METHODS[method], **options).params
        return np.array([np.nanquantile(drawn[n], [tail, 1 - tail]) for n in names]).T[:, None]
    check_names("option of this method", options, [])
    if method == "profile":
        found = profile.profile_limits(record, names, normal_cutoff(tail))
        if record.single and record.solution.converged[0] and np.isnan(found).any():
            warn("A profile limit is NaN, because the refits on the way to it failed.")
        return found
    if method == "sandwich":
        stderr = np.sqrt(np.einsum("rii->ri", wald.robust_cov(record)))
        return wald.parameter_limits(record, "auto", tail, names, stderr)
    return wald.parameter_limits(record, method, tail, names, record.arrays.stderr)


def profile_curve(record: Record, name: str, values: Real = None) -> tuple[np.ndarray, np.ndarray]:
    """Values of one parameter, by default across its 99% interval, and the profile at each."""
    record.require_estimates()
    model = record.model
    check_names("free parameter", [name], model.free)
    if values is None:
        ends, fallback = (limits(record, m, 0.005, [name]).ravel() for m in ("profile", "auto"))
        ends = np.where(model.parameters[name].contains(ends), ends, fallback)
        values = np.interp(np.linspace(0, 1, 48), [0, 1], ends)
    values = np.atleast_1d(np.asarray(values, float))
    model.check_ranges({name: values})
    column = np.full(len(values), model.free.index(name))
    return values, profile.profile_loglik(record, np.zeros_like(column), column, values)
