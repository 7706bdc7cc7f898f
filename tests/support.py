"""Reference data, and the checks that many tests share."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import jax.monitoring
import numpy as np
import pandas as pd
import pytest

import jaxbiv as jb

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def reference_table(name):
    """A file that may not ship. Its test is skipped where it is absent."""
    if not os.environ.get("JAXBIV_REFERENCE_DATA"):
        pytest.skip(f"set JAXBIV_REFERENCE_DATA to the folder that holds {name}.csv")
    return pd.read_csv(Path(os.environ["JAXBIV_REFERENCE_DATA"]) / f"{name}.csv")


def reference_data(name):
    """A data set by its name in fits.json."""
    if name == "diabetic":
        return jb.datasets.diabetic()
    if name.startswith("dmba"):
        return jb.datasets.dmba(name.removeprefix("dmba_"))
    table = reference_table(name)
    if name == "twins":
        return jb.Pairs.left_censored(80 - table.age1, table.event1, 80 - table.age2, table.event2)
    if name == "areds":
        return jb.Pairs.from_long(table, member="ind", lower="Left", upper="Right")
    return jb.Pairs.complete(table.iloc[:, -2], table.iloc[:, -1])


def assert_rate(hits, expected, allowance=0.0):
    """A proportion is within four Monte Carlo errors, plus an allowance for a finite sample."""
    hits = np.asarray(hits, float)
    error = np.sqrt(np.maximum(expected * (1 - expected), 1 / len(hits)) / len(hits))
    assert np.all(np.abs(hits.mean(axis=0) - expected) <= 4 * error + allowance), (
        hits.mean(axis=0),
        expected,
    )


def assert_at_most(hits, limit):
    """A proportion is not more than four Monte Carlo errors above its limit."""
    share = np.mean(hits, axis=0)
    assert np.all(share <= limit + 4 * np.sqrt(limit * (1 - limit) / len(hits))), (share, limit)


def close(one, other):
    """Whole numbers are equal. Others may differ by 1 in the longer's last digit, or its 9th."""
    a, b = Decimal(one), Decimal(other)
    place = min(a.as_tuple().exponent, b.as_tuple().exponent)
    return abs(a - b) <= (max(Decimal(10) ** place, abs(a) / 10**8) if place < 0 else 0)


def agree(shown, printed):
    """The same words and numbers, however they are spaced."""
    a, b = NUMBER.split(shown), NUMBER.split(printed)
    return (
        len(a) == len(b)
        and all(x.split() == y.split() for x, y in zip(a[::2], b[::2], strict=True))
        and all(map(close, a[1::2], b[1::2]))
    )


def covered(limits, truth):
    """From a batch's `confint`: whether each replicate's interval holds each true value."""
    values = limits.index.get_level_values("parameter").map(truth)
    return ((limits["lower"] <= values) & (values <= limits["upper"])).unstack()


def scaled(data, factor):
    return jax.tree.map(lambda bound: bound * factor, data)


@contextmanager
def compilations():
    """The names of the programs that are compiled, or fetched from the cache, in the block."""
    names = []

    def listen(event, _, fun_name="", **__):
        if "backend_compile" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, cwd=ROOT, **environment):
    """Run Python in a new process that can import the package from this checkout."""
    env = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, env=env
    )


def current_status(seed, shape):
    """Independent Weibull times, each known only to lie before or after one inspection."""
    random = np.random.default_rng(seed)
    t, seen = random.weibull(1.5, (2, *shape)), random.uniform(0.2, 2.2, (2, *shape))
    lower, upper = np.where(t < seen, 0, seen), np.where(t < seen, seen, np.inf)
    return jb.Pairs.intervals(lower[0], upper[0], lower[1], upper[1])
