"""One block of a study: its samples are drawn, and every method is applied to them."""

import jax
import numpy as np

from jaxbiv.inference import hypotheses
from jaxbiv.models.binding import bind
from jaxbiv.parameters import Real
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies import estimating, truths
from jaxbiv.studies.estimating import Estimated
from jaxbiv.studies.methods import CLASSICAL, Methods

#: A block's arrays, by the names under which they are stored.
Fields = dict[str, np.ndarray]
# The samples' own streams are small numbers folded into the same key.
_SAMPLER_STREAM = 2**32 - 1


def _fields(found: Estimated, source: Source, methods: Methods) -> Fields:
    good = (found.status == 0)[:, None]
    truth = [
        truths.of_quantity(source, methods.quantities[name])
        if name in methods.quantities
        else truths.of_parameter(source, found.model, name)
        for name in found.names
    ]
    return {name: np.where(good, v, np.nan) for name, v in found.columns._asdict().items()} | {
        "on_bound": np.broadcast_to(found.on_bound, found.columns.estimate.shape),
        "loglik": np.broadcast_to(found.loglik, found.status.shape),
        "status": found.status.astype(np.int8),
        "names": np.array(found.names),
        "truth": np.array(truth),
    }


def run_block(source: Source, methods: Methods, key: Real, first: int, count: int) -> Fields:
    """Simulate the replicates from `first` on, and apply every method to them."""
    data, block = source.pairs(key, first, count), {}
    seed = int(jax.device_get(jax.random.key_data(key))[0])
    for i, (label, estimator) in enumerate(methods.estimators.items()):
        model = estimator.model or source.model
        if callable(estimator.method):
            found = estimating.users_own(estimator.method, data, methods)
            if estimator.model:
                found = found._replace(model=bind(estimator.model, data.covariates)[0])
        elif estimator.method == "bayes":
            own_key = jax.random.fold_in(key, _SAMPLER_STREAM)
            found = estimating.bayesian(model, data, estimator.options, methods, own_key, first)
        else:
            record = CLASSICAL[estimator.method](model, data, **estimator.options)
            found = estimating.classical(record, methods, seed, first)
            for j, test in enumerate(methods.tests.values()):
                if test["estimator"] == label:
                    block[f"test{j}"] = hypotheses.by_name(
                        record, test["test"], test["null"]
                    ).pvalue
        # With the true model's own names, even an estimator that drops the law means the same.
        found = found if estimator.model else found._replace(model=None)
        block |= {f"estimator{i}.{name}": v for name, v in _fields(found, source, methods).items()}
    return block
