"""Many samples with one bootstrap sample each (Giacomini, Politis and White 2013).

Pooled over the samples, those stand for each one's bootstrap distribution.
"""

from functools import cache

import jax
import numpy as np

import jaxbiv as jb
from jaxbiv.inference import bootstrap

MODEL, TRUTH = jb.model("clayton", "exponential"), {"rate1": 1.0, "rate2": 2.0, "theta": 1.5}
COUNT, N = 8000, 200


@cache
def fits():
    data = jb.simulate(2, MODEL, TRUTH, N, COUNT, jb.censoring.Exponential(fraction=0.3))
    return jb.fit_batch(MODEL, data).record


def _by_pairs():
    for i in range(COUNT):
        yield next(bootstrap.by_pairs(fits().data.replicate(i), {}, 2, i)).data.replicate(0)


def _by_model():
    """`bootstrap.by_model` in its two steps, so that one call can draw from all the fits."""
    draw = jax.jit(jax.vmap(lambda key, params: jb.simulate(key, MODEL, params, N)))
    complete = jax.device_get(draw(jax.random.split(jax.random.key(0), COUNT), fits().params))
    random = np.random.default_rng(0)
    for i in range(COUNT):
        data, own = fits().data.replicate(i), complete.replicate(slice(i, i + 1))
        yield bootstrap._censored_like(data, own, 1, random).replicate(0)


@cache
def refits(kind):
    samples = _by_pairs() if kind == "pairs" else _by_model()
    return jb.fit_batch(MODEL, jax.tree.map(lambda *rows: np.stack(rows), *samples)).record


def assert_rate(hits, expected):
    """Within 3.5 Monte Carlo errors. The estimated cut-off doubles the variance."""
    error = np.sqrt(2 * expected * (1 - expected) / len(hits))
    assert np.all(np.abs(hits.mean(axis=0) - expected) < 3.5 * error), (hits.mean(axis=0), expected)
