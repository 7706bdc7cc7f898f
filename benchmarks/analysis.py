"""A first analysis, as a script for a new process: `python analysis.py JOB [LAW [MARGIN]]`.

It prints the seconds of each step as JSON. Imports and reading the data are left out.
"""

import importlib
import json
import pickle
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxbiv as jb

SECONDS = {}


def step(name, function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    SECONDS[name] = SECONDS.get(name, 0.0) + time.perf_counter() - start
    return result


def analysis(eyes, law="clayton", margin="weibull"):
    fits = [
        step("three fits", jb.fit, jb.model(law, margin, formula=formula), eyes)
        for formula in (None, "adult", "age + eye")
    ]
    step("three fits", str, fits[0])
    step("a profile", fits[0].confint, method="profile")
    step("two tests", fits[0].independence_test)
    step("two tests", fits[1].score_test, ["b1[adult]", "b2[adult]"])
    step("a prediction", fits[1].predict, "survival", {"adult": [0, 1]}, side=2, t=[1.0, 5.0])
    step("a plot", jb.plots.survival, fits[0], ax=Figure().subplots())
    step("a bootstrap", fits[0].bootstrap)
    step("goodness of fit", fits[0].goodness_of_fit)
    laws = ["independent", "fgm", "clayton", "hougaard", "frank"]
    table = step("ten models", jb.compare, eyes, laws, ["weibull", "lognormal"])
    assert (table["status"] == "converged").all()


def intervals(eyes, law="clayton", margin="weibull"):
    """The same eyes, as if they were seen twice a year."""
    lowers = [np.floor(2 * eyes.side(side)[0]) / 2 for side in (1, 2)]
    uppers = [np.where(eyes.side(k)[1] < np.inf, lowers[k - 1] + 0.5, np.inf) for k in (1, 2)]
    data = jb.Pairs.intervals(lowers[0], uppers[0], lowers[1], uppers[1])
    assert step("a fit", jb.fit, jb.model(law, margin), data).converged


def pickled(_, path):
    model, data = pickle.loads(Path(path).read_bytes())
    step("a fit", jb.fit, model, data)


def batch(eyes, law="clayton", margin="weibull"):
    """The fastest of many warm turns, on 8,192 resamples of the eyes."""
    model, data = (
        jb.model(law, margin),
        eyes.take(np.random.default_rng(0).integers(197, size=(8192, 197))),
    )
    for turn in range(16):
        step(turn, jb.fit_batch, model, data)
    fastest = min(SECONDS.values())
    SECONDS.clear()
    SECONDS["a warm batch"] = fastest


def posterior(eyes, law="clayton", margin="weibull"):
    assert step("a posterior", jb.posterior, jb.model(law, margin), eyes).converged


if __name__ == "__main__":
    for name in jb.__all__:
        getattr(jb, name)
    for name in ("formulaic", "optax", "scipy.stats"):
        importlib.import_module(name)
    globals()[sys.argv[1]](jb.datasets.diabetic(), *sys.argv[2:])
    print(json.dumps({name: round(seconds, 3) for name, seconds in SECONDS.items()}))
