"""Whole studies: cold and warm, against a batch, and on Dask."""

import importlib.util
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxbiv as jb
from benchmarks import baselines
from benchmarks.solver import FGM, PERES, TRUTH, WEIBULLS
from benchmarks.timing import (
    ROOT,
    Row,
    at_most,
    in_new_process,
    race,
    timed,
)

_ON_DASK = """
import jaxbiv as jb
from distributed import Client, LocalCluster
from benchmarks.timing import race

def tau(p):
    return p["theta"] / (p["theta"] + 2)

def study(quantity):
    model, truth = jb.model("clayton", "exponential"), {"rate1": 1, "rate2": 2, "theta": 2}
    return lambda: jb.study(model, truth, 200, None, 16_384, executor=client, quantities=[quantity])

where = {"host": "127.0.0.1", "dashboard_address": None}
with LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster, Client(cluster) as client:
    contenders = {"own": study(tau), "built-in": study("kendall_tau")}
    race(contenders, 3)
    print(*(own.wall for own in race(contenders, 5).values()))
"""
_COUNTED = """
import jax.monitoring, sys
from jaxbiv.cli import main
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "backend_compile" in event and compiled.append(fun_name)
)
sys.argv = ["jaxbiv", "study", "examples/studies/peres.toml", "--quiet", "--out", {out!r}]
try:
    main()
except SystemExit as end:
    assert not end.code
print(compiled.count("jit(solve)"))
"""
_COMMAND = """
import sys, time
from jaxbiv.cli import main
sys.argv = {words!r}
try:
    main()
except SystemExit as end:
    assert not end.code
print(time.process_time())
"""


def _scipy_seconds_per_fit(seed):
    """On two samples from each of 40 cells spread over the study's grid."""
    random, total = np.random.default_rng(seed), 0.0
    for n in range(40, 501, 50):
        for fraction in (0.0, 0.3, 0.5, 0.7):
            truth = PERES | {"phi": random.choice([-0.8, -0.3, 0.0, 0.3, 0.8])}
            data = jb.simulate(
                seed + n, FGM, truth, 500, 2, jb.censoring.Exponential(fraction=fraction)
            )
            total += timed(partial(baselines.scipy_loop, "fgm", data.take(np.arange(n)))).wall
    return total / 80


def study(rounds):
    """The full Peres study of 960,000 fits, by one command with an empty cache"""
    before = _scipy_seconds_per_fit(1)
    with tempfile.TemporaryDirectory() as folder:
        run = in_new_process(_COUNTED.format(out=f"{folder}/out"), JAXBIV_CACHE=f"{folder}/cache")
    loop = 960_000 * (before + _scipy_seconds_per_fit(2)) / 2
    scipy = f"a SciPy loop on one core: {loop / 60:.0f} minutes"
    yield Row("Seconds, compiling included", f"{run.wall:.0f} ({scipy})")
    yield at_most("Peak memory in GB", run.result[1], 2)
    yield Row("Compilations of the solver", run.result[0], "at most 10", int(run.result[0]) <= 10)
    code = (
        "import time, jaxbiv as jb; model = jb.model('fgm', 'modified_weibull')\n"
        f"run = lambda r: jb.study(model, {TRUTH}, 200, "
        "jb.censoring.Exponential(fraction=0.3), r).summary()\n"
        "run(20_000); start = time.perf_counter(); run({}); print(time.perf_counter() - start)"
    )
    small, large = (in_new_process(code.replace("{}", str(r))).result for r in (50_000, 500_000))
    yield at_most(
        "Warm time of 500,000 replicates over 50,000", float(large[0]) / float(small[0]), 11
    )
    yield at_most("Peak memory of the same", large[1] / small[1], 1.25)


def _command(*words):
    """One `jaxbiv` command in a new process, with its wall and processor times."""
    done = in_new_process(_COMMAND.format(words=["jaxbiv", *map(str, words)]))
    return done._replace(cpu=float(done.result[0]))


def report(rounds):
    """The report of the Peres study, with 6,720 rows, by one command"""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("JAXBIV_PERES_FOLDER", f"{scratch}/peres")).resolve()
        if not (folder / "summary.csv").exists():
            file = ROOT / "examples" / "studies" / "peres.toml"
            _command("study", file, "--quiet", "--out", folder)
        page = Path(scratch, "report.html")
        times = race({"report": partial(_command, "report", folder, "--out", page)}, rounds)
        yield Row("Seconds", f"{times['report'].wall:.1f}")
        yield at_most("Size in MB", page.stat().st_size / 1e6, 4)


def warm(rounds):
    """Warm studies and batches"""
    scheme, count = jb.censoring.Exponential(fraction=0.3), 20_480
    for model, truth in ((jb.model("clayton", "weibull"), WEIBULLS | {"theta": 2.0}), (FGM, TRUTH)):
        contenders = {
            "study": partial(jb.study, model, truth, 200, scheme, count, progress=False),
            "batch": partial(jb.fit_batch, model, jb.simulate(1, model, truth, 200, count, scheme)),
        }
        study, batch = race(contenders, 2 * rounds).values()
        yield at_most(
            f"A study's time over `fit_batch`'s: {model.name}", study.wall / batch.wall, 1.35
        )
    if importlib.util.find_spec("distributed"):
        own, built_in = map(float, in_new_process(_ON_DASK).result[0].split())
        label = (
            "On a Dask cluster, a study with a function from `__main__` over one with a built-in"
        )
        yield at_most(label, own / built_in, 2, f" ({own:.2f} s)")
