"""One estimator on one block of samples: classical, Bayesian, or the user's own."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_names, look_up
from jaxbiv.estimation.posing import posed
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.inference import bootstrap, intervals
from jaxbiv.inference.wald import normal_cutoff, wald_limits
from jaxbiv.parameters import Real
from jaxbiv.runtime.fresh import Fresh
from jaxbiv.studies.methods import Methods, label_of
from jaxbiv.studies.quantities import Derived, derived
from jaxbiv.studies.samples import Samples

BOOTSTRAP_REPLICATES = 399
# A derived quantity's posterior is taken from at most this many draws.
_QUANTITY_DRAWS = 400


class Columns(NamedTuple):
    """Results whose last two axes run over replicates and over what was estimated."""

    estimate: np.ndarray
    stderr: np.ndarray
    #: With two leading axes: the interval methods, and the two ends.
    limits: np.ndarray

    @classmethod
    def joined(cls, parts: list["Columns"]) -> "Columns":
        return cls(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))


class Estimated(NamedTuple):
    names: list[str]
    columns: Columns
    status: np.ndarray
    on_bound: np.ndarray | bool = False
    loglik: np.ndarray | float = np.nan
    failed_refits: np.ndarray | int = 0


def _bootstrap(record: Record, tail: float, seed: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The limits, and how many of each replicate's refits failed."""
    limits, failed = np.full((2, *record.values.shape), np.nan), np.zeros(len(record.values), int)
    for i in np.flatnonzero(record.solution.converged).tolist():
        data, matrices = record.data.times_only.replicate(i), record.matrices_of(i)
        samples = bootstrap.by_pairs(data, matrices, BOOTSTRAP_REPLICATES, [seed, first + i])
        refits = bootstrap.of_samples(record, samples, i)
        failed[i] = refits.failed
        if refits.is_informative:
            limits[:, i] = refits.percentiles(tail, record.model.free)
    return limits, failed


def _only_for(names: Collection[str], limits: Real, methods: Methods) -> np.ndarray:
    """These limits under the methods that they are, and NaN under all others."""
    return np.array([np.where(method in names, limits, np.nan) for method in methods.intervals])


def _of_quantity(record: Record, quantity: Derived, methods: Methods) -> Columns:
    value, stderr, *default = quantity.estimated(record, methods.tail, "auto" in methods.intervals)
    limits, cutoff = _only_for(["auto"], default, methods), normal_cutoff(methods.tail)
    for i, method in enumerate(methods.intervals):
        if method in ("wald", "transformed"):
            limits[i] = wald_limits(quantity.scale, value, stderr, cutoff, method)
    return Columns(value, stderr, limits)


def classical(
    record: Record, samples: Samples, methods: Methods, seed: int, first: int
) -> Estimated:
    model, arrays = record.model, record.arrays
    limits = np.full((len(methods.intervals), 2, *arrays.last.shape), np.nan)
    failed: np.ndarray | int = 0
    for i, method in enumerate(methods.intervals):
        if method in intervals.methods_for(record):
            limits[i] = intervals.limits(record, method, methods.tail, model.free)
        elif method == "bootstrap" and record.is_maximum:
            limits[i], failed = _bootstrap(record, methods.tail, seed, first)
    parts = [Columns(record.values, arrays.stderr, limits)]
    parts += [
        _of_quantity(record, derived(methods, name, model, samples.own, samples.data), methods)
        for name in methods.quantities
    ]
    on_bound = np.pad(arrays.on_bound, ((0, 0), (0, len(methods.quantities))))
    names, loglik = [*model.free, *methods.quantities], record.solution.loglik
    return Estimated(names, Columns.joined(parts), arrays.status, on_bound, loglik, failed)


def sampler_settings(given: Mapping[str, Any]) -> Any:
    from jaxbiv.bayes import posterior

    own = {name: value for name, value in given.items() if name not in ("estimate", "priors")}
    return posterior.Settings(**{"chains": 2, "draws": 500, "warmup": 300, **own})


def bayesian(
    samples: Samples, given: Mapping[str, Any], methods: Methods, key: Real, first: int
) -> Estimated:
    from jaxbiv.bayes import diagnostics, posterior, priors

    point = look_up("point estimate", given.get("estimate", "mean"), diagnostics.POINT_ESTIMATES)
    stated = given.get("priors", {})
    data = samples.data
    model, matrices = posed(samples.model, data, True, stated)
    settings = sampler_settings(given)
    found = posterior.sample(
        model, priors.checked(model, stated), settings, data, matrices, key, first
    )

    def summarised(draws: np.ndarray, is_quantity: bool = False) -> Columns:
        limits = diagnostics.quantiles(draws, [methods.tail, 1 - methods.tail], (-2, -1))
        estimate, stderr = point(draws), diagnostics.deviation(draws, (-2, -1))
        if is_quantity:
            estimate = diagnostics.or_median(estimate, limits, draws, (-2, -1))
        return Columns(estimate, stderr, _only_for(["auto"], limits, methods))

    parts = [summarised(found.values)]
    few = found.values[..., :: max(found.diverged[0].size // _QUANTITY_DRAWS, 1)]
    rows = np.moveaxis(few, 1, 3).reshape(-1, few.shape[1])
    for name in methods.quantities:
        values = derived(methods, name, model, samples.own, data).values(rows)
        parts.append(summarised(values.reshape(len(few), 1, *few.shape[2:]), is_quantity=True))
    return Estimated([*model.free, *methods.quantities], Columns.joined(parts), found.status)


def users_own(function: Callable[[Pairs], Any], data: Pairs, methods: Methods) -> Estimated:
    traced = methods.kept(id(function), lambda: Fresh(jax.vmap(lambda own: function(own))))
    try:
        result = jax.device_get(traced(data))
    except jax.errors.JAXTypeError as error:
        raise InputError(f"It must be written with jax.numpy. JAX said: {error}") from error
    values, errors = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
    if not (isinstance(values, Mapping) and values) or any(
        np.ndim(v) != 1 for v in values.values()
    ):
        raise InputError(f"{label_of(function)} must return a dict with one number for each name.")
    check_names("estimate for a standard error", errors, values)
    estimate = np.stack(list(values.values()), axis=1).astype(float)
    stderr = np.stack([errors.get(name, np.nan * v) for name, v in values.items()], axis=1)
    if (stderr < 0).any():
        raise InputError(f"It gave a negative standard error, {stderr[stderr < 0][0]:.4g}.")
    half = normal_cutoff(methods.tail) * stderr
    limits = _only_for(["auto", "wald"], [estimate - half, estimate + half], methods)
    status = np.where(np.isfinite(estimate).all(axis=1), Status.CONVERGED, Status.INVALID_INPUT)
    return Estimated(list(values), Columns(estimate, stderr, limits), status)
