"""A covariate keeps its type on every way into `Pairs`, and out again."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxbiv as jb

T = [1.0, 2.0, 3.0, 4.0]
ROWS = [0, 1, 2, 3]
LEVELS = ["low", "mid", "high"]
DOSES = ["high", None, "mid", "low"]


def frame(x, **others):
    kind = pl.DataFrame if isinstance(x, pl.Series) else pd.DataFrame
    return kind({"x": x, **others})


def one(x):
    return jb.Pairs.complete(T, T, {"x": x})


def batch(x):
    return jb.Pairs.complete([T, T], [T, T], frame(x))


def from_long(x):
    half = frame(x, id=ROWS, time=T, status=[1] * 4)
    return jb.Pairs.from_long(
        (pl if isinstance(x, pl.Series) else pd).concat([half, half]), row_order=True
    )


ROUTES = {
    "dict": one,
    "by side": lambda x: jb.Pairs.intervals(T, T, T, T, (frame(x), frame(x))),
    "take": lambda x: one(x).take([3, 2, 1, 0]).take([3, 2, 1, 0]),
    "replicate": lambda x: batch(x).replicate(1),
    "take of a batch": lambda x: batch(x).take(ROWS),
    "replicate of resamples": lambda x: (
        one(x).take([[0] * 4, ROWS]).replicate(slice(1, 2)).replicate(0)
    ),
    "read_pairs": lambda x: jb.read_pairs(frame(x, t1=T, t2=T), complete=True),
    "from_long": from_long,
    "to_frame": lambda x: jb.read_pairs(one(x).to_frame()),
    "to_frame of a batch": lambda x: jb.read_pairs(batch(x).to_frame()).take([4, 5, 6, 7]),
    "to_frame of resamples": lambda x: jb.read_pairs(one(x).take([ROWS]).to_frame()),
}
ORDERED = pd.Categorical(DOSES, LEVELS, ordered=True)
NUMBERED = pd.Categorical([3, None, 2, 1], [3, 2, 1, 0])
BANDS = pd.cut([1, 5, 11, 30], [0, 3, 10, 50])
FACTORS = {
    "Categorical": (ORDERED, ORDERED),
    "Series": (pd.Series(NUMBERED), NUMBERED),
    "bands": (pd.Series(BANDS), BANDS),
    "Polars Enum": (pl.Series(DOSES, dtype=pl.Enum(LEVELS)), ORDERED),
    "Polars Categorical": (pl.Series(DOSES, dtype=pl.Categorical), pd.Categorical(DOSES)),
}
NULLABLE = {
    "Int64": ([1, 2, 3, 4], "i"),
    "Float64": ([1.5, 2.0, 3.0, 4.0], "f"),
    "boolean": ([True, False, False, True], "b"),
    "string": (["a", "b", "c", "a"], "O"),
}
routes = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


@routes
@pytest.mark.parametrize(("given", "expected"), FACTORS.values(), ids=FACTORS)
def test_a_factor_keeps_its_levels(route, given, expected):
    pd.testing.assert_extension_array_equal(route(given).covariates["x"], expected)


@routes
def test_an_arrow_dictionary_is_a_factor(route):
    pa = pytest.importorskip("pyarrow")
    given = pa.DictionaryArray.from_arrays([2, None, 1, 0], LEVELS, ordered=True)
    found = route(pd.Series(pd.arrays.ArrowExtensionArray(given))).covariates["x"]
    pd.testing.assert_extension_array_equal(found, ORDERED)


@routes
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
@pytest.mark.parametrize("dtype", NULLABLE)
def test_nullable_columns_become_arrays(route, dtype, backend):
    if backend == "pyarrow":
        pytest.importorskip("pyarrow")
    values, kind = NULLABLE[dtype]
    given = pd.Series(values, dtype=dtype).convert_dtypes(dtype_backend=backend)
    found = route(given).covariates["x"]
    assert (found.tolist(), found.dtype.kind) == (values, kind)
    given[0] = pd.NA
    missing, *rest = route(given).covariates["x"]
    assert missing is None or np.isnan(missing)
    assert rest == values[1:]


@pytest.mark.parametrize("name", ["dict", "read_pairs", "from_long"])
def test_declared_text_is_not_read_as_numbers(name):
    codes = ["01", "1", "02", "2"]
    assert ROUTES[name](pd.Series(codes, dtype="string")).covariates["x"].tolist() == codes


def test_the_sides_follow_the_levels_of_an_enum():
    arm = pl.Series(["treated", "untreated"], dtype=pl.Enum(["untreated", "treated"]))
    table = pl.DataFrame({"id": [1, 1], "arm": arm, "time": [5.0, 2.0], "status": [1, 1]})
    assert jb.Pairs.from_long(table, member="arm").lower1.tolist() == [2]


def test_nullable_times_and_flags():
    time, flag = pd.array([1, 2], "Int64"), pd.array([True, False], "boolean")
    assert jb.Pairs.right_censored(time, flag, time, flag).upper1.tolist() == [1, np.inf]
    with pytest.raises(jb.InputError, match="event2 is not 0 or 1 in row 1"):
        jb.Pairs.right_censored(time, flag, time, pd.array([True, pd.NA], "boolean"))
    with pytest.raises(jb.InputError, match="t2 is missing .* in row 0"):
        jb.Pairs.complete(time, pd.array([pd.NA, 1], "Int64"))


def test_times_in_a_factor_show_their_decimal_mark():
    table = pl.DataFrame({"t1": pl.Series(["1,5", ">2"], dtype=pl.Categorical), "t2": [1, 2]})
    assert jb.read_pairs(table).upper1.tolist() == [1.5, np.inf]
