"""pandas inputs are paired by position, unless their indexes show that to be a mistake."""

import numpy as np
import pandas as pd
import pytest

import jaxbiv as jb
from jaxbiv.checks import check_aligned
from jaxbiv.data.covariates import Covariates

T = pd.Series([1.0, 2.0, 3.0, 4.0])
ONES = pd.Series([1, 1, 1, 1])
BACK = T[::-1]
IDS = pd.Series([1, 1, 2, 2])


def multi(*levels, names=None):
    return pd.MultiIndex.from_arrays(levels, names=names)


def check(first, second):
    check_aligned({"a": pd.Series(0, index=first), "b": pd.Series(0, index=second)})


CALLS = {
    "t1 and t2": lambda: jb.Pairs.complete(T, BACK, check=False),
    "t1 and event2": lambda: jb.Pairs.left_censored(T, ONES, T, ONES[::-1]),
    "lower1 and upper2": lambda: jb.Pairs.intervals(T, T, T, BACK),
    "t1 and entry2": lambda: jb.Pairs.right_censored(T, ONES, T, ONES, entry2=BACK / 9),
    "t2 and weights": lambda: jb.Pairs.complete(T.to_numpy(), T, weights=BACK),
    "t1 and covariates": lambda: jb.Pairs.complete(T, T, BACK.to_frame("x")),
    "t1 and covariates['x']": lambda: jb.Pairs.complete(T, T, {"x": BACK}),
    "t1 and covariates['x'][1]": lambda: jb.Pairs.complete(T, T, {"x": (T, BACK)}),
    "t1 and covariates[1]": lambda: jb.Pairs.complete(T, T, (T.to_frame(), BACK.to_frame())),
    "t1 and covariates[0]": lambda: jb.Pairs.complete(T, T, [BACK.to_frame(), BACK.to_frame()]),
    "column 't1' and column 't2'": lambda: jb.read_pairs({"t1": T, "t2": BACK}),
    "column 'id' and column 'time'": lambda: jb.Pairs.from_long(
        {"id": IDS, "time": BACK, "status": ONES}
    ),
    "covariates['x'] and covariates['y']": lambda: Covariates.of({"x": T, "y": BACK}),
}


@pytest.mark.parametrize("names", CALLS)
def test_a_reordered_input_is_named_with_the_cure(names):
    with pytest.raises(jb.InputError, match=r"Reindex one to the other.*\.to_numpy\(\)") as caught:
        CALLS[names]()
    assert str(caught.value).startswith(f"{names} have")


def test_both_cures_work():
    assert jb.Pairs.complete(T, BACK.reindex(T.index)).lower2.tolist() == [1, 2, 3, 4]
    assert jb.Pairs.complete(T, BACK.to_numpy()).lower2.tolist() == [4, 3, 2, 1]


REFUSED = {
    "text": (["a", "b", "c"], ["b", "a", "c"]),
    "other types": ([1, 2, 3], pd.Index([3, 2, 1], dtype="Int64")),
    "other names": (pd.Index([1, 2], name="id"), pd.Index([2, 1], name="patient")),
    "repeated labels": ([1, 1, 2], [1, 2, 1]),
    "other counts": ([1, 1, 2], [1, 2, 2]),
    "a resample": ([0, 1, 2], [2, 0, 0]),
    "missing labels": ([1, np.nan], [np.nan, 1]),
    "MultiIndex": (multi([1, 1], ["l", "r"]), multi([1, 1], ["r", "l"])),
    "swapped levels": (
        multi([1, 2], ["l", "r"], names=["id", "eye"]),
        multi(["r", "l"], [2, 1], names=["eye", "id"]),
    ),
    "one level": ([1, 2], multi(["l", "l"], [2, 1])),
    "a named level": (pd.Index([1, 2], name="id"), multi([1, 2], [2, 1], names=["row", "id"])),
    "two of three levels": (
        multi([1, 1], [1, 2], names=["site", "id"]),
        multi([1, 1], [2, 1], ["l", "l"], names=["site", "id", "eye"]),
    ),
}
PAIRED = {
    "equal": ([2, 0, 0], [2, 0, 0]),
    "equal in other types": (pd.CategoricalIndex([2, 1]), pd.Index([2, 1], dtype="Int64")),
    "equal with missing labels": ([1, np.nan], [1, np.nan]),
    "treated and untreated": ([0, 2, 4], [1, 3, 5]),
    "filtered and reset": ([0, 2, 5], pd.RangeIndex(3)),
    "sites and row numbers": (pd.Index([1, 0, 1], name="site"), pd.RangeIndex(3)),
    "other lengths": ([0, 1, 2], [1, 0]),
    "sides of a MultiIndex": (multi([1, 2], ["l", "l"]), multi([1, 2], ["r", "r"])),
    "a level in order": ([1, 2], multi([2, 1], [1, 2])),
    "a level of sites": (pd.RangeIndex(3), multi([1, 0, 1], [7, 8, 9])),
    "swapped levels in order": (
        multi([1, 2], [2, 1], names=["site", "id"]),
        multi([2, 1], [1, 2], names=["id", "site"]),
    ),
}


@pytest.mark.parametrize("indexes", REFUSED.values(), ids=REFUSED)
def test_indexes_that_are_refused(indexes):
    for first, second in (indexes, indexes[::-1]):
        with pytest.raises(jb.InputError, match="a and b have"):
            check(first, second)


@pytest.mark.parametrize("indexes", PAIRED.values(), ids=PAIRED)
def test_indexes_that_pair_by_position(indexes):
    for first, second in (indexes, indexes[::-1]):
        check(first, second)


def test_every_two_inputs_are_compared():
    with pytest.raises(jb.InputError, match="b and c have"):
        check_aligned({"a": T.set_axis(list("wxyz")), "b": T, "c": BACK})


def test_what_has_no_index_is_ignored():
    check_aligned({"a": T, "b": None, "c": "text", "d": [4, 3], "e": (1, 2), "f": np.ones(4)})


def test_a_batch_in_a_frame_has_its_pairs_in_columns():
    times = pd.DataFrame(np.ones((4, 4)), index=[3, 2, 1, 0])
    assert jb.Pairs.complete(times, times, {"x": T}).shape == (4, 4)
    with pytest.raises(jb.InputError, match=r"t1.T and covariates\['x'\]"):
        jb.Pairs.complete(times, times, {"x": BACK})
    with pytest.raises(jb.InputError, match="t1 and t2"):
        jb.Pairs.complete(times, times.sort_index())
