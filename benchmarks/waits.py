"""The wait for a first answer. `python -m benchmarks.waits FOLDER` compares another checkout."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

import jaxbiv as jb
from benchmarks.timing import ROOT, Row, at_most
from tests.families import ROWS


def _seconds(*job, checkout=ROOT, cache=None, **variables):
    """Each step of a job of analysis.py, in a new process whose cache is empty unless given."""
    with nullcontext(cache) if cache else tempfile.TemporaryDirectory() as folder:
        variables |= {"PYTHONPATH": str(checkout), "JAXBIV_CACHE": folder}
        command = [sys.executable, ROOT / "benchmarks" / "analysis.py", *job]
        done = subprocess.run(
            command, env=os.environ | variables, stdout=subprocess.PIPE, check=True
        )
    return pd.Series(json.loads(done.stdout))


def _median(rounds, *job, **options):
    return pd.DataFrame([_seconds(*job, **options) for _ in range(rounds)]).median()


def _two_posteriors(checkout=ROOT):
    """The seconds of a first process, and of a second with the cache that the first left."""
    with tempfile.TemporaryDirectory() as cache:
        return [_seconds("posterior", checkout=checkout, cache=cache).sum() for _ in range(2)]


def first_answers(rounds):
    """First answers on 197 pairs, in seconds: a new process, an empty cache, imports left out"""
    rounds = min(rounds, 3)
    steps, compiled = _median(rounds, "analysis"), _seconds("analysis", JAXBIV_RUN="compile")
    steps["the whole analysis"], compiled["the whole analysis"] = steps.sum(), compiled.sum()
    name = "a fit to interval-censored data"
    steps[name] = _median(rounds, "intervals").sum()
    compiled[name] = _seconds("intervals", JAXBIV_RUN="compile").sum()
    for name, seconds in steps.items():
        yield Row(name.capitalize(), f"{seconds:.1f} ({compiled[name]:.1f} if all is compiled)")
    first, second = _two_posteriors()
    yield Row("A posterior", f"{first:.1f} ({second:.1f} in a second process, from the cache)")

    fits = {}
    with tempfile.TemporaryDirectory() as folder:
        for model, truth, censoring, _ in ROWS:
            data = jb.simulate(0, model, truth, 197, None, censoring)
            (path := Path(folder) / "job").write_bytes(pickle.dumps((model, data)))
            fits[model.name] = _median(
                rounds if model.law.name == "clayton" else 1, "pickled", path
            ).sum()
    slowest, clayton = max(fits, key=fits.get), fits["clayton / weibull"]
    yield at_most(
        "The slowest first fit in the tests' table of every law and margin, over Clayton's",
        fits[slowest] / clayton,
        3,
        f" ({slowest}: {fits[slowest]:.1f} against {clayton:.1f})",
    )


def against(other):
    def show(name, ours, theirs):
        print(
            f"{name}: {ours:.3f} s against {theirs:.3f}, {theirs / ours:.2f} times faster",
            flush=True,
        )

    batches = [("batch",), ("batch", "fgm", "modified_weibull")] * 2
    for job in [("analysis",), ("analysis", "frank", "loglogistic"), ("intervals",), *batches]:
        show(" ".join(job), _seconds(*job).sum(), _seconds(*job, checkout=other).sum())
    (first, second), (theirs, _) = _two_posteriors(), _two_posteriors(other)
    show("a first posterior", first, theirs)
    show("a second process's posterior, against their first", second, theirs)


if __name__ == "__main__":
    against(Path(sys.argv[1]).resolve())
