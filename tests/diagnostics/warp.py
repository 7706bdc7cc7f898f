"""Many samples with one bootstrap sample each (Giacomini, Politis and White 2013).

Pooled over the samples, those stand for each one's bootstrap distribution. Lifetimes are drawn
here in plain NumPy.
"""

from dataclasses import replace
from functools import cache

import jax
import numpy as np

import jaxbiv as jb
from jaxbiv.data.construction import ALL_KINDS
from jaxbiv.inference import bootstrap, follow_up
from tests.diagnostics.by_hand import clayton_times

MODEL, TRUTH = jb.model("clayton", "exponential"), {"rate1": 1.0, "rate2": 2.0, "theta": 1.5}
CURED = jb.model("clayton", "exponential", cure="mixture")
COUNT, N = 8000, 200
#: The other ways of observing pairs, each of which has a quarter as many samples.
CASES = (
    "semi-competing",
    "competing",
    "cure",
    "schedule",
    "own visits",
    "two visits",
    "current status",
    "a few exact",
    "entry",
)
_RIGHT = jb.censoring.Exponential(fraction=0.3)
_SCHEMES = {
    "right": _RIGHT,
    "semi-competing": jb.censoring.SemiCompeting(_RIGHT),
    "competing": jb.censoring.Competing(_RIGHT),
    "cure": jb.censoring.Uniform(limit=12.0),
    "schedule": jb.censoring.Periodic(spacing=0.3, visits=6),
}


def model_for(case):
    # With exponential margins, competing risks leave too little to find theta from.
    held = jb.model("clayton", "exponential", fixed={"theta": TRUTH["theta"]})
    return {"cure": CURED, "competing": held}.get(case, MODEL)


def truth_for(case):
    return TRUTH | ({"cure1": 0.3, "cure2": 0.2} if case == "cure" else {})


def lifetimes(random, p, entries):
    """Of the pairs that outlive these entries, as (2, n)."""
    times, missing = np.empty(entries.shape), np.ones(entries.shape[1], bool)
    rate, cure = (np.array([[p.get(name + k, 0.0)] for k in "12"]) for name in ("rate", "cure"))
    while missing.any():
        x = clayton_times(random, missing.sum(), max(p["theta"], 0.02))
        with np.errstate(divide="ignore"):
            times[:, missing] = -np.log(np.maximum(np.exp(-x) - cure, 0) / (1 - cure)) / rate
        missing = np.any(times <= entries, axis=0)
    return times


def _sample(case, count):
    if case in _SCHEMES:
        return jb.simulate(2, model_for(case), truth_for(case), N, count, _SCHEMES[case])
    random = np.random.default_rng(2)
    entry = random.uniform(0, 0.6, (1, count * N)) * np.ones((2, 1)) * (case == "entry")
    t, entry = (a.reshape(2, count, N) for a in (lifetimes(random, TRUTH, entry), entry))
    if case == "entry":
        limit = entry + random.exponential(2, (count, N))
        t, seen = np.minimum(t, limit), t < limit
        return jb.Pairs.right_censored(
            t[0], seen[0], t[1], seen[1], entry1=entry[0], entry2=entry[1]
        )
    gaps = (0.1, 0.5, (6, 1, count, N)) if case == "own visits" else (0.1, 1.5, (1, 1, count, N))
    visits = np.cumsum(random.uniform(*gaps), axis=0)
    if case == "two visits":
        visits = np.cumsum(random.exponential(0.5, (2, 1, count, N)), axis=0)
    lower, upper = (
        np.where(visits < t, visits, 0).max(0),
        np.where(visits < t, np.inf, visits).min(0),
    )
    if case == "a few exact":
        lower[..., :2] = upper[..., :2] = t[..., :2]
    return jb.Pairs.intervals(lower[0], upper[0], lower[1], upper[1])


@cache
def fits(case="right"):
    return jb.fit_batch(
        model_for(case), _sample(case, COUNT // (1 if case == "right" else 4))
    ).record


def _samples(kind, record):
    random, params = np.random.default_rng(0), record.solution.params
    for i in np.flatnonzero(record.arrays.status == 0):
        data = record.data.replicate(i)
        if kind == "pairs":
            yield next(bootstrap.by_pairs(data, {}, 2, i)).data.replicate(0)
            continue
        times = lifetimes(random, {name: own[i] for name, own in params.items()}, data.entries)
        seen = follow_up.observed_like(record.model, data, times[:, None], random).replicate(0)
        yield seen if seen.kinds == {"right"} else replace(seen, kinds=ALL_KINDS)


@cache
def refits(kind, case="right"):
    samples = jax.tree.map(lambda *rows: np.stack(rows), *_samples(kind, fits(case)))
    return jb.fit_batch(model_for(case), samples).record


def assert_rate(hits, expected):
    """Within 3.5 Monte Carlo errors. The estimated cut-off doubles the variance."""
    error = np.sqrt(2 * expected * (1 - expected) / len(hits))
    assert np.all(np.abs(hits.mean(axis=0) - expected) < 3.5 * error), (hits.mean(axis=0), expected)
