"""Confidence limits of a record's free parameters, by every method."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.checks import numbers
from jaxbiv.data.observation import LIKELIHOOD, assumes
from jaxbiv.errors import check_count, check_names
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import is_infinite
from jaxbiv.inference import bootstrap, profile, wald
from jaxbiv.inference.small_samples import bartlett_factors, needs_profile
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
    drawn: bootstrap.Bootstrap | None = None


def is_profiled(record: Record, method: str, names: Sequence[str]) -> np.ndarray:
    """Which of a method's intervals are the profile likelihood's, as (replicates, names)."""
    model, shape = record.model, (len(record.values), len(names))
    if method != "auto" or not record.is_maximum:
        return np.broadcast_to(method == "profile" and record.solution.converged[:, None], shape)
    irregular = [
        wald.can_reach_a_bound(model, n) and not model.parameters[n].regular for n in names
    ]
    unknown = np.isnan(record.arrays.stderr) | is_infinite(model, record.arrays)
    has_no_error = unknown[:, [model.free.index(n) for n in names]]
    wanted = needs_profile(record)[:, None] | np.array(irregular, bool) | has_no_error
    return wanted & (record.solution.converged & ~record.is_sandwich)[:, None]


def _default(record: Record, tail: float, names: Sequence[str]) -> np.ndarray:
    """Wald's limits where they hold their level, and otherwise the profile likelihood's."""
    found = wald.parameter_limits(record, "auto", tail, names, record.arrays.stderr)
    if not (wanted := is_profiled(record, "auto", names)).any():
        return found
    cutoff = normal_cutoff(tail) * np.sqrt(bartlett_factors(record, names))
    profiled = profile.profile_limits(record, names, cutoff, wanted)
    return np.where(np.isnan(profiled), found, profiled)


@assumes("The profile likelihood", LIKELIHOOD)
def _plain_profile(record: Record, tail: float, names: Sequence[str]) -> np.ndarray:
    return profile.profile_limits(record, names, normal_cutoff(tail))


def pvalues_of_zero(
    record: Record, method: str, names: Sequence[str], drawn: bootstrap.Bootstrap | None
) -> np.ndarray:
    """For each coefficient, 1 less the level at which its interval ends at 0.

    The shape is (replicates, names). It is NaN where the interval is Wald's.
    """
    if drawn:
        refits = np.array([drawn.params[name] for name in names])
        beyond = np.minimum(np.mean(~(refits > 0), axis=1), np.mean(~(refits < 0), axis=1))
        # No number of refits shows a p-value of 0.
        return np.clip(2 * beyond, 2 / (len(drawn.status) + 1), 1)[None]
    wanted = is_profiled(record, method, names)
    pvalues = np.full(wanted.shape, np.nan)
    if wanted.any():
        which, place = np.nonzero(wanted)
        column = np.array([record.model.free.index(name) for name in names])[place]
        at_zero = profile.profile_loglik(record, which, column, np.zeros(len(which)))
        drop = np.maximum(record.arrays.loglik[which] - at_zero, 0)
        factors = bartlett_factors(record, names)[wanted] if method == "auto" else 1.0
        pvalues[wanted] = list(map(math.erfc, np.sqrt(drop / factors)))
    return pvalues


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
        stderr = np.array([[drawn.stderr[name] for name in record.model.free]])
        return Intervals(found[:, None], stderr, drawn)
    check_names("option of this method", options, [])
    if method == "auto":
        found = _default(record, tail, names)
    elif method == "profile":
        found = _plain_profile(record, tail, names)
    elif method == "sandwich":
        stderr = np.sqrt(np.einsum("rii->ri", wald.robust_cov(record)))
        found = wald.parameter_limits(record, "auto", tail, names, stderr)
    else:
        found = wald.parameter_limits(record, method, tail, names, stderr)
    return Intervals(found, stderr)


def limits(record: Record, method: str, tail: float, names: Sequence[str]) -> np.ndarray:
    return by_method(record, method, tail, names).limits


@assumes("The profile likelihood", LIKELIHOOD)
def profile_curve(record: Record, name: str, values: Real = None) -> tuple[np.ndarray, np.ndarray]:
    """Values of one parameter, by default across its 99% interval, and the profile at each."""
    record.require_estimates()
    model = record.model
    check_names("free parameter", [name], model.free)
    if values is None:
        ends, fallback = (
            limits(record, m, 0.005, [name]).ravel() for m in ("profile", "transformed")
        )
        ends = np.where(model.parameters[name].contains(ends), ends, fallback)
        values = np.interp(np.linspace(0, 1, 48), [0, 1], ends)
    values = numbers("values", values, MAX_PROFILE_VALUES).flatten()
    check_count("The number of values", values.size, 1, MAX_PROFILE_VALUES)
    model.check_ranges({name: values})
    column = np.full(len(values), model.free.index(name))
    return values, profile.profile_loglik(record, np.zeros_like(column), column, values)
