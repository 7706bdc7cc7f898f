"""Samples of every kind, and Clayton's law with exponential margins, in plain NumPy."""

from dataclasses import replace

import numpy as np

import jaxbiv as jb
from jaxbiv.data.construction import ALL_KINDS

MODEL = jb.model("clayton", "exponential")
#: A factor and a covariate that differs by side, with three free parameters in all.
REGRESSION = jb.model(
    "clayton",
    "exponential",
    formula="arm + x",
    effect="ph",
    shared=True,
    fixed={"theta": 1.5},
    equal=[("rate1", "rate2")],
)
WEIGHTED = ("whole weights", "fractional weights", "zero weights", "covariates")
RIGHT = ("complete", "right", "one censoring time", "ties", *WEIGHTED)
ENTERED = ("entry", "entry on side 1")
KINDS = (*RIGHT, "left", "intervals", "mixed", *ENTERED)


def clayton_times(random, n, theta=1.5):
    """Unit exponentials with a gamma frailty, as (2, n)."""
    return np.log1p(random.exponential(size=(2, n)) / random.gamma(1 / theta, size=n)) / theta


def sample(kind, n):
    random, i = np.random.default_rng(3), np.arange(n)
    t, limit = clayton_times(random, n) / [[1.0], [2.0]], random.exponential(2, (2, n))
    options = {}
    if kind == "covariates":
        x, arm = random.normal(size=(2, n)), i % 2
        t = clayton_times(random, n) / np.exp(0.5 * arm - 0.4 * x)
        options["covariates"] = {"arm": np.take(["a", "b"], arm), "x": tuple(x)}
    if kind in WEIGHTED:
        options["weights"] = {"fractional weights": 0.3 + i % 4 / 3, "zero weights": i % 3}.get(
            kind, 1 + i % 3
        )
    if kind == "zero weights":
        t[:, 0], limit[:, 0] = 9999, np.inf
    if kind == "complete":
        limit[:] = np.inf
    if kind in ("one censoring time", "zero weights"):
        limit[1, i % 3 > 0] = limit[0, i % 3 > 0]
    if kind == "one censoring time":
        limit[1] = limit[0]
    if kind == "ties":
        t, limit = np.ceil(12 * t) / 12, np.ceil(12 * limit) / 12
    if kind == "left":
        t, seen = np.maximum(t, limit / 10), t >= limit / 10
        return jb.Pairs.left_censored(t[0], seen[0], t[1], seen[1])
    if kind in ("intervals", "mixed"):
        lower = np.floor(3 * t) / 3
        ways = random.integers(4, size=(2, n)) if kind == "mixed" else np.full((2, n), 3)
        upper = np.choose(ways, [t, np.inf, t + 0.2, lower + 1 / 3])
        lower = np.choose(ways, [t, t / 2, -np.inf, lower])
        return jb.Pairs.intervals(lower[0], upper[0], lower[1], upper[1])
    t, seen = np.minimum(t, limit), t <= limit
    if kind in ENTERED:
        entry = t * random.random((2, n)) * (i % 4 > 0) / 2
        options = {"entry1": entry[0], "entry2": entry[1] * (kind == "entry")}
    return jb.Pairs.right_censored(t[0], seen[0], t[1], seen[1], **options)


def model_for(kind):
    return REGRESSION if kind == "covariates" else MODEL


def sharing_a_program(data):
    """Data that need the general likelihood, in one form so that it compiles once."""
    return data if data.kinds == {"right"} else replace(data, kinds=ALL_KINDS)


def weights(data):
    return np.ones(data.n) if data.weights is None else data.weights


def repeated(data):
    return data.take(np.repeat(np.arange(data.n), weights(data).astype(int))).with_weights(None)


def shuffled(data):
    return data.take(np.random.default_rng(0).permutation(data.n))


def in_days(data):
    names = ("lower1", "upper1", "lower2", "upper2", "entry1", "entry2")
    times = {name: getattr(data, name) for name in names}
    return replace(data, **{name: 365 * t for name, t in times.items() if t is not None})


def swapped(data):
    options = {"entry1": data.entry2, "entry2": data.entry1, "weights": data.weights}
    if data.covariates:
        options["covariates"] = {"arm": data.covariates["arm"], "x": data.covariates["x"][::-1]}
    return replace(jb.Pairs.intervals(*data.side(2), *data.side(1), **options), kinds=data.kinds)


def rates(values, data):
    """Each pair's two rates and theta, from the free parameters on the first axis of `values`."""
    a, b, c = np.asarray(values, float)[..., None]
    if not data.covariates:
        return a, b, c
    arm = np.asarray(data.covariates["arm"]) == "b"
    return *(a * np.exp(b * arm + c * x) for x in data.covariates["x"]), 1.5


def term(p, t1, t2, exact1=False, exact2=False):
    """The joint survival, with minus its derivative taken for each side that is exact."""
    rate1, rate2, theta = p
    x, y = theta * rate1 * np.maximum(t1, 0), theta * rate2 * np.maximum(t2, 0)
    with np.errstate(all="ignore"):
        top = np.maximum(x, y)
        base = top + np.log(np.exp(x - top) + np.exp(y - top) - np.exp(-top))
        log = -(1 / theta + exact1 + exact2) * base + exact1 * exact2 * np.log1p(theta)
        log = log + exact1 * (np.log(rate1) + x) + exact2 * (np.log(rate2) + y)
        return np.where(top == np.inf, 0.0, np.exp(log))


def chance(p, lower1, upper1, lower2, upper2):
    """The density or probability of what was seen, by inclusion and exclusion."""
    exact = lower1 == upper1, lower2 == upper2
    far1, far2 = np.where(exact[0], np.inf, upper1), np.where(exact[1], np.inf, upper2)
    total = term(p, lower1, lower2, *exact)
    if np.isfinite([far1, far2]).any():
        total = total - term(p, far1, lower2, *exact) - term(p, lower1, far2, *exact)
        total = total + term(p, far1, far2, *exact)
    return total


def loglik(values, data):
    """Each pair's unweighted log-likelihood, on a last axis."""
    p = rates(values, data)
    entered = 1.0 if data.entry1 is None else term(p, data.entry1, data.entry2)
    return np.log(np.maximum(chance(p, *data.bounds), 1e-300) / entered)
