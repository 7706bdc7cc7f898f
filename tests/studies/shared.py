"""One small study, and what the tests of studies do with it."""

import time

from jax import numpy as jnp
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxbiv as jb
from tests.support import ROOT

FILE = ROOT / "tests" / "formats" / "study-1.toml"
MODEL, TRUTH = jb.model("fgm", "exponential"), {"rate1": 1.0, "rate2": 2.0, "phi": [0.0, 0.8]}
SCHEME = jb.censoring.Exponential(fraction=0.3)


def run(**changes):
    """The study of FILE."""
    return jb.study(
        **{
            "model": MODEL,
            "truth": TRUTH,
            "n": [4, 60],
            "censoring": SCHEME,
            "replicates": 40,
            "seed": 1,
        }
        | changes
    )


def same(first, second):
    tables = first.summary(), second.summary()
    # Between two estimators that are one, this is the root of a rounding error.
    noisy = [table.pop("relative_efficiency_mcse") for table in tables if "compared" in table]
    assert_frame_equal(*tables, rtol=1e-7, atol=1e-12)
    if noisy:
        assert_series_equal(*noisy, rtol=1e-7, atol=1e-7)


def wait_for_blocks(folder, count, alive=lambda: True):
    deadline = time.time() + 120
    while len(list(folder.glob("blocks/*/*.npz"))) < count:
        assert alive() and time.time() < deadline
        time.sleep(0.005)


def events_over_time(data):
    events = jnp.sum(data.lower1 == data.upper1)
    return {"rate1": events / data.lower1.sum()}, {"rate1": jnp.sqrt(events) / data.lower1.sum()}


def contents(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}
