"""Cox margins against R's mets, and scans of markers."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxbiv as jb
from benchmarks import peers
from benchmarks.timing import Row, at_least, at_most, compiling, race

MODEL = jb.model("clayton", "exponential", formula="x", effect="ph", shared=True)
TRUTH = {"rate1": 1.0, "rate2": 1.0, "theta": 2.0, "b[x]": 0.5}
REPLICATES, IN_R, MARKERS = 2048, 100, 100_000


def _sample(n, replicates=None):
    censoring = jb.censoring.Exponential(fraction=0.3)
    return jb.simulate(1, MODEL, TRUTH, n, replicates, censoring, {"x": "normal(0, 1)"})


def _against_mets(rounds):
    data = _sample(200, REPLICATES)
    if (theirs := peers.in_r("mets", data.replicate(slice(IN_R)))) is None:
        return Row("Cox two-stage fits against mets", "skipped: mets is not installed")
    ours = partial(jb.estimators.cox, MODEL, data, "common")
    times = race({"ours": ours, "theirs": theirs}, rounds)
    gap = np.abs(times["ours"].result.params["theta"][:IN_R] - times["theirs"].result).max()
    if not gap < 1e-3:
        raise SystemExit(f"mets's theta differs by {gap}.")
    own, other = 1e3 * times["ours"].cpu / REPLICATES, 1e3 * times["theirs"].cpu / IN_R
    note = f" ({other:.3g} ms against jaxbiv's {own:.3g}; theta agrees to {gap:.0e})"
    measure = "Times faster than mets, per core, with its forced garbage collections taken out"
    return at_least(measure, other / own, 20, note)


def _growth(rounds):
    fits = {n: partial(jb.estimators.cox, MODEL, _sample(n)) for n in (100_000, 1_000_000)}
    small, large = (own.cpu for own in race(fits, rounds).values())
    return Row(
        "A Cox fit's time on 1,000,000 pairs over 100,000", f"{large / small:.1f} ({large:.1f} s)"
    )


def _scan(rounds):
    measure = f"A scan of {MARKERS:,} markers on the AREDS data, in warm single fits"
    path = Path(os.environ.get("JAXBIV_REFERENCE_DATA", "")) / "areds.csv"
    if not path.exists():
        return Row(measure, "skipped: JAXBIV_REFERENCE_DATA names no folder with areds.csv")
    data = jb.Pairs.from_long(pd.read_csv(path), member="ind", lower="Left", upper="Right")
    model = jb.model("clayton", formula="SevScaleBL + ENROLLAGE", effect="ph", shared=True)
    markers = np.random.default_rng(0).integers(3, size=(data.n, MARKERS), dtype=np.int8)
    scan = partial(jb.fit(model, data).score_scan, markers)
    times = race({"scan": scan, "fits": lambda: [jb.fit(model, data) for _ in range(20)]}, rounds)
    fits = 20 * times["scan"].cpu / times["fits"].cpu
    return at_most(measure, fits, 500, f" ({times['scan'].cpu:.2f} s)")


def cox(rounds):
    """Cox margins with Clayton's copula and one covariate, and score scans"""
    with compiling():
        rows = [measure(rounds) for measure in (_against_mets, _growth, _scan)]
    yield from rows
