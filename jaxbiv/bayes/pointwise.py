"""Each pair's log-likelihood at each draw, in blocks of bounded memory."""

from collections.abc import Iterator

import numpy as np

from jaxbiv.bayes.record import Draws
from jaxbiv.data.pairs import Pairs
from jaxbiv.models import likelihood

_BLOCK_VALUES = 2**18


def logliks(
    record: Draws, draws: dict[str, np.ndarray], data: Pairs | None = None
) -> Iterator[np.ndarray]:
    """Unweighted log-likelihoods as (draws, pairs), for a few pairs at a time.

    Pairs of weight 0 are left out. `data` are other times for the record's own pairs.
    """
    model, counted = record.model, np.flatnonzero(record.weights)
    times = (record.data if data is None else data).times_only.with_weights(None)
    p, n = model.fill({name: values[:, None] for name, values in draws.items()}), len(counted)
    width = min(max(_BLOCK_VALUES // len(draws[model.free[0]]), 1), n)
    for first in range(0, n, width):
        rows = counted[np.minimum(np.arange(first, first + width), n - 1)]
        matrices = {target: a[rows] for target, a in record.matrices.items()}
        yield np.asarray(likelihood.loglik(model, p, times.take(rows), matrices))[:, : n - first]
