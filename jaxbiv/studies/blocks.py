"""One block of a study: its samples are drawn, and every method is applied to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product

import jax
import numpy as np

from jaxbiv.data.deferred import HEAD, deferred, on_host
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_names
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.inference import hypotheses
from jaxbiv.inference.quantities import QUANTITIES
from jaxbiv.models.model import Model
from jaxbiv.models.own import refresh
from jaxbiv.parameters import Real
from jaxbiv.runtime.streams import folded
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies import estimating, truths
from jaxbiv.studies.estimating import Estimated
from jaxbiv.studies.methods import CLASSICAL, Estimator, Methods
from jaxbiv.studies.quantities import names_read
from jaxbiv.studies.samples import Samples, bound, samples_for
from jaxbiv.studies.store import Fields

# The samples' own streams are small numbers folded into the same key.
_SAMPLER_STREAM = 2**32 - 1


def marks(data: Pairs) -> np.ndarray:
    """A number for each sample, by which it is known again."""
    first = drawn.joined(lambda part: part.head) if (drawn := deferred(data)) else None
    bounds = np.abs([b[:, :HEAD] for b in data.bounds] if first is None else first)
    return np.sum(bounds, axis=(0, -1), where=np.isfinite(bounds))


@contextmanager
def _naming(kind: str, label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"The {kind} {label!r}: {error}") from error.__cause__


def _own_model(source: Source, methods: Methods, label: str) -> Model | None:
    """The estimator's own model, with the columns that it has in this cell."""
    estimator = methods.estimators[label]
    if (model := estimator.model) is None:
        return None
    named = estimator.options.get("priors", ())
    return methods.kept(("model", label, source.n), lambda: bound(model, source, named))


def check_methods(sources: list[Source], methods: Methods) -> None:
    """Refuse, before anything is run, an estimator's formula or a quantity that cannot work."""
    known: dict[str, object] = {}
    for label, estimator in methods.estimators.items():
        if estimator.method == "bayes":
            with _naming("estimator", label):
                estimating.sampler_settings(estimator.options)
    for source, label in product(sources, methods.estimators):
        with _naming("estimator", label):
            model = _own_model(source, methods, label) or source.model
            if methods.estimators[label].method == "cox":
                for name, spec in methods.quantities.items():
                    if not (callable(spec) or QUANTITIES[spec["quantity"]].of_law):
                        raise InputError(
                            f"In a study, Cox margins give no curves, so not {name!r}."
                        )
        known |= source.model.parameters | model.parameters
        if clash := [name for name in methods.quantities if name in model.free]:
            raise InputError(f"The quantity {clash[0]!r} has a parameter's name: give it another.")
    for name, spec in methods.quantities.items():
        if callable(spec):
            with _naming("quantity", name):
                check_names("parameter", sorted(names_read(sources[0].model, spec)), known)


def _fields(found: Estimated, truth: np.ndarray) -> Fields:
    good, shape = (found.status == 0)[:, None], found.status.shape
    return {name: np.where(good, v, np.nan) for name, v in found.columns._asdict().items()} | {
        "on_bound": np.broadcast_to(found.on_bound, found.columns.estimate.shape),
        "loglik": np.broadcast_to(found.loglik, shape),
        "failed_refits": np.broadcast_to(found.failed_refits, shape).astype(np.int16),
        "status": found.status.astype(np.int8),
        "names": np.array(found.names),
        "truth": truth,
    }


def _truth(source: Source, fitted: Model | None, methods: Methods, names: list[str]) -> np.ndarray:
    def values() -> list[float]:
        return [
            truths.of_quantity(source, fitted, methods, name)
            if name in methods.quantities
            else truths.of_parameter(source, fitted, name)
            for name in names
        ]

    cell = source.model, *map(float, source.truth.values())
    return np.array(methods.kept(("truth", cell, fitted, *names), values))


def _estimated(
    estimator: Estimator, samples: Samples, methods: Methods, key: Real, first: int
) -> tuple[Estimated, Record | None]:
    if callable(estimator.method):
        return estimating.users_own(estimator.method, on_host(samples.data), methods), None
    if estimator.method == "bayes":
        own_key = folded(key, _SAMPLER_STREAM)
        found = estimating.bayesian(samples, estimator.options, methods, own_key, first)
        status = np.where(samples.unusable, Status.INVALID_INPUT, found.status)
        return found._replace(status=status), None
    data = samples.data if estimator.method == "mle" else on_host(samples.data)
    record = CLASSICAL[estimator.method](samples.model, data, **estimator.options)
    if np.any(samples.unusable):
        status = np.where(samples.unusable, Status.INVALID_INPUT, record.arrays.status)
        record = replace(record, arrays=record.arrays._replace(status=status))
    seed = int(jax.device_get(jax.random.key_data(key))[0])
    return estimating.classical(record, samples, methods, seed, first), record


def run_block(source: Source, methods: Methods, key: Real, first: int, count: int) -> Fields:
    """Simulate the replicates from `first` on, and apply every method to them."""
    refresh(source.model)
    data, block = source.pairs(key, first, count, defer=True), Fields()
    for i, (label, estimator) in enumerate(methods.estimators.items()):
        with _naming("estimator", label):
            fitted = _own_model(source, methods, label)
            samples = Samples(source.model, data)
            if estimator.model and fitted and not callable(estimator.method):
                samples = samples_for(estimator.model, fitted, source, data)
            found, record = _estimated(estimator, samples, methods, key, first)
        if record and estimator.method == "cox":
            fitted = replace(fitted or source.model, effect="ph", margins=record.model.margins)
        own = _fields(found, _truth(source, fitted, methods, found.names))
        block |= {f"estimator{i}.{name}": values for name, values in own.items()}
        for j, (name, test) in enumerate(methods.tests.items()):
            if test["estimator"] == label and record:
                with _naming("test", name):
                    result = hypotheses.by_name(record, test["test"], test["null"])
                block[f"test{j}"] = result.pvalue
    return block | {"marks": marks(data)}
