import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbiv as jb

GOOD = {
    "t1": [1.0, 2.0, 3.0],
    "event1": [1, 0, 1],
    "t2": [2.0, 1.0, 4.0],
    "event2": [True, True, False],
}
LONG = {
    "id": [7, 3, 3, 7],
    "eye": ["r", "l", "r", "l"],
    "time": [1.0, 2, 3, 4],
    "status": [1, 0, 1, 1],
    "age": [50, 60, 60, 50],
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t1": [1, np.nan, np.nan]}, r"t1 is missing \(NaN\) in row 1, 2"),
        ({"t2": [1, 2, -3]}, "t2 is negative in row 2"),
        ({"t2": [np.inf, 2, 3]}, "t2 is infinite in row 0"),
        ({"t1": [0, 0, 1]}, r"t1 has an event at or before time 0 in row 0 \("),
        ({"t1": [1, "two", 3]}, "t1 is not a number in row 1"),
        ({"t1": pd.to_timedelta([1, 2, 3], "D")}, "plain numbers"),
        ({"t1": np.ma.masked_equal([1, 2, 3], 2)}, "t1 is missing"),
        ({"event1": [1, 2, 2]}, "event1 is not 0 or 1 in row 1, 2.*R's coding"),
        ({"event2": [1, 0.5, None]}, "event2 is not 0 or 1 in row 1, 2"),
        ({"event2": [1, 0]}, r"differ in length.*event2 \(2,\)"),
        ({"entry1": [0.5, 0, 3.5]}, "entry1 is not before the event.* in row 2"),
        ({"weights": [1, -1, 1]}, "weights .* in row 1"),
        ({"covariates": {"x": [1, 2]}}, r"'x' has shape \(2,\)"),
    ],
)
def test_bad_values_are_named(change, message):
    with pytest.raises(jb.InputError, match=message):
        jb.Pairs.right_censored(**GOOD | change)


def test_bad_intervals_and_replicates_are_named():
    with pytest.raises(jb.InputError, match="lower2 is above upper2 in row 1"):
        jb.Pairs.intervals([0, 1], [1, 2], [1, 3], [2, 2])
    with pytest.raises(jb.InputError, match=r"\(replicate, row\) \(1, 0\)"):
        jb.Pairs.complete([[1, 2], [-1, 2]], np.ones((2, 2)))


def test_the_constructors_agree_on_the_bounds():
    assert np.array_equal(jb.Pairs.right_censored(**GOOD).upper1, [1, np.inf, 3])
    left = jb.Pairs.left_censored(**GOOD)
    assert np.array_equal(left.lower2, [2, 1, -np.inf])
    assert left.patterns() == {("exact", "exact"): 1, ("exact", "left"): 1, ("left", "exact"): 1}


def test_pairs_are_immutable_pytrees():
    source = np.array(GOOD["t1"])
    data = jb.Pairs.right_censored(**GOOD | {"t1": source}, covariates={"site": list("abc")})
    source[0] = 9
    with pytest.raises(ValueError, match="read-only"):
        data.lower1[0] = 9
    again = jax.jit(lambda pairs: pairs)(data)
    assert again.lower1[0] == 1
    assert list(again.covariates["site"]) == list("abc")


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_long_tables(frame):
    data = jb.Pairs.from_long(frame(LONG), member="eye")
    assert np.array_equal(data.bounds, [[2, 4], [np.inf, 4], [3, 1], [3, 1]])
    assert list(data.covariates["age"]) == [60, 50]
    assert [side[0] for side in data.covariates["eye"]] == ["l", "r"]
    assert list(jb.Pairs.from_long(frame(LONG), row_order=True).lower1) == [2, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": [7, 3, 3, 8]}, "only one member for id 7, 8"),
        ({"id": [3, 3, 3, 3]}, "more than two members for id 3"),
        ({"id": [7, 3, None, 7]}, "'id' is missing in row .* 2"),
        ({"eye": ["r", "l", "l", "l"]}, "the same for both members of id 3"),
        ({"eye": ["r", "l", "r", "L"]}, "must have two"),
        ({"time": [1, 2, 0, 4]}, "'time' has an event at or before time 0 in row .* 2"),
    ],
)
def test_bad_long_tables_are_named(change, message):
    with pytest.raises(jb.InputError, match=message):
        jb.Pairs.from_long(pd.DataFrame(LONG | change), member="eye")


@given(
    st.lists(
        st.tuples(st.floats(1e-8, 1e8), st.sampled_from([1.0, 1.5, np.inf])), min_size=1, max_size=6
    )
)
def test_a_frame_reads_back(rows):
    lower, stretch = np.array(rows).T
    data = jb.Pairs.intervals(lower, lower * stretch, lower, lower)
    assert jb.read_pairs(data.to_frame()).same_times(data)


def test_the_data_sets(eyes):
    assert eyes.patterns() == {
        ("exact", "exact"): 38,
        ("exact", "right"): 63,
        ("right", "exact"): 16,
        ("right", "right"): 80,
    }
    assert (jb.datasets.dmba().n, jb.datasets.dmba("treated").n) == (60, 30)


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [("jaxbiv.data.pairs", "pandas"), ("jaxbiv.reading.files", "jaxbiv.data")],
)
def test_what_an_import_leaves_out(module, unwanted):
    code = f"import sys, {module}; assert {unwanted!r} not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("lower", [0.0, -np.inf])
def test_an_entry_time_for_a_left_censored_time_gets_the_cure(lower):
    with pytest.raises(jb.InputError, match="entry1 is given for a left-censored time.*interval"):
        jb.Pairs.intervals([lower], [2.0], [1.0], [1.0], entry1=[0.5])
