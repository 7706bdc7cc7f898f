"""The default interval: what it covers, and what its profile costs."""

import warnings
from functools import partial

import numpy as np
from scipy import stats

import jaxbiv as jb
from benchmarks.timing import at_most, compiling, race
from jaxbiv.inference import intervals

REPLICATES = 2000
MODEL = jb.model("clayton", "weibull")
TRUTH = {"scale1": 2.0, "shape1": 1.3, "scale2": 1.5, "shape2": 0.9, "theta": 2.0}
REGRESSION = jb.model("clayton", "weibull", formula="x", effect="ph")
EFFECTS = {"b1[x]": 0.5, "b2[x]": 0.0}
CENSORED = jb.censoring.Exponential(fraction=0.3)
FEW_EVENTS = jb.censoring.Fixed(fraction=0.97)


def _plain(n, censoring, replicates):
    return jb.fit_batch(MODEL, jb.simulate(1, MODEL, TRUTH, n, replicates, censoring)), TRUTH


def _with_arms(n, truth, replicates):
    return jb.simulate(1, REGRESSION, truth, n, replicates, CENSORED, {"x": np.arange(n) % 2})


def _small_regression(replicates):
    truth = TRUTH | EFFECTS
    return jb.fit_batch(REGRESSION, _with_arms(20, truth, replicates)), truth


def _clustered(sizes, replicates):
    """Centres in two arms. Any two times of a centre have a Gaussian correlation of 0.3."""
    random, centre = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    shared = random.normal(size=(replicates, len(sizes)))[:, centre]
    normal = 0.3**0.5 * shared + 0.7**0.5 * random.normal(size=(2, *shared.shape))
    arm = 1.0 * (centre % 2)
    times = -stats.norm.logsf(normal) / np.exp(0.5 * arm)
    model = jb.model("gaussian", "exponential", formula="x", effect="ph", shared=True)
    data = jb.Pairs.complete(*times, covariates={"x": arm}, cluster=centre)
    return jb.fit_batch(model, data), {"rate1": 1.0, "rate2": 1.0, "rho": 0.3, "b[x]": 0.5}


def _survey(replicates):
    data = jb.simulate(1, MODEL, TRUTH, 200, replicates, CENSORED)
    weights = 1 / np.random.default_rng(1).uniform(0.05, 0.5, data.shape)
    bounds = data.lower1, data.upper1, data.lower2, data.upper2
    return jb.fit_batch(MODEL, jb.Pairs.intervals(*bounds, weights=weights)), TRUTH


def _coarse_ties(replicates):
    """Events are seen at the next of six visits, and follow-up ends at the last."""
    truth = TRUTH | EFFECTS
    arms = {"x": np.arange(100) % 2}
    exact = jb.simulate(1, REGRESSION, truth, 100, replicates, None, arms)
    t1, t2 = (np.ceil(2 * t) / 2 for t in (exact.lower1, exact.lower2))
    data = jb.Pairs.right_censored(np.minimum(t1, 3), t1 <= 3, np.minimum(t2, 3), t2 <= 3, arms)
    return jb.estimators.cox(REGRESSION, data), truth


def _strong_dependence(replicates):
    truth = TRUTH | EFFECTS | {"theta": 18.0}
    return jb.estimators.cox(REGRESSION, _with_arms(100, truth, replicates)), truth


SETTINGS = {
    "20 pairs, 30% censored": partial(_plain, 20, CENSORED),
    "20 pairs in two arms, 30% censored": _small_regression,
    "300 pairs, with 9 events on each side": partial(_plain, 300, FEW_EVENTS),
    "8 clusters of 10 pairs": partial(_clustered, [10] * 8),
    "20 clusters of 2 pairs and 4 of 10": partial(_clustered, [2] * 20 + [10] * 4),
    "200 pairs with survey weights from 2 to 20": _survey,
    "Cox margins, 100 pairs seen at 6 visits": _coarse_ties,
    "Cox margins, 100 pairs, Kendall's tau 0.9": _strong_dependence,
    "200 pairs, 30% censored": partial(_plain, 200, CENSORED),
}


def _method(record):
    """The method that most of the fits took."""
    good = record.solution.converged
    if intervals.needs_profile(record)[good].mean() > 0.5:
        return "Profile"
    if np.isfinite(record.df[good]).any(axis=1).mean() > 0.5:
        return "Jackknife, t"
    return "Sandwich" if record.is_sandwich.any() else "Wald"


def coverage(replicates=REPLICATES):
    """The lines of a Markdown table. A fit that converged and has no limits counts as a miss."""
    yield "| Setting | Method | Least coverage | Of | Monte Carlo error | Failed fits |"
    yield "|---|---|---|---|---|---|"
    for setting, fitted in SETTINGS.items():
        with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
            fits, truth = fitted(replicates)
            limits = fits.confint(parameters=list(fits.model.free))
        lower, upper = limits.to_numpy().T.reshape(2, replicates, -1)[:, fits.converged]
        values = np.array([truth[name] for name in fits.model.free])
        shares = ((lower <= values) & (values <= upper)).mean(axis=0)
        least, name = shares.min(), fits.model.free[shares.argmin()]
        error = np.sqrt(least * (1 - least) / len(lower))
        cells = setting, _method(fits.record), f"{least:.1%}", f"`{name}`", f"{error:.1%}"
        yield f"| {' | '.join(cells)} | {1 - fits.converged.mean():.1%} |"


def profiles(rounds):
    """Profile likelihood limits in a batch, for Clayton with Weibull margins"""
    with compiling():
        for setting, n, censoring in (
            ("20 pairs", 20, CENSORED),
            ("9 events a side among 300 pairs", 300, FEW_EVENTS),
        ):
            data = jb.simulate(1, MODEL, TRUTH, n, 2048, censoring)
            fit = partial(jb.fit_batch, MODEL, data)
            times = race({"fit": fit, "limits": fit().confint}, rounds)
            each = times["limits"].cpu / len(TRUTH) / times["fit"].cpu
            note = f" (a fit takes {1e3 * times['fit'].cpu / 2048:.2g} ms)"
            yield at_most(f"Both limits of a parameter, in fits: {setting}", each, 4, note)
