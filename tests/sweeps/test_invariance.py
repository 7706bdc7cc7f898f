"""Changes to the data that must change no result and no prediction."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxbiv as jb

N, FORMULA = 70, "scale(x) + I((x - np.median(x)) ** 2 / 400) + g"
MODELS = {
    "clayton": jb.model("clayton", formula=FORMULA),
    "hougaard": jb.model("hougaard", "lognormal", formula=FORMULA, effect="po", shared=True),
    "frank": jb.model("frank", jb.margins.Spline(df=2), formula=FORMULA, effect="ph", shared=True),
    "shocks": jb.model("marshall_olkin", "gompertz", formula=FORMULA, effect="ph", shared=True),
}
NEW = pd.DataFrame({"x": [25, 40, 71], "g": ["c", "a", "a"]})
SEEDS, FEW = st.integers(0, 10_000), settings(max_examples=4)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize(
        "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in MODELS]
    ),
]


def table(seed):
    random = np.random.default_rng(seed)
    shock = random.weibull(1.5, N) * 1.5
    t1, t2 = (np.minimum(random.weibull(1.5, N) * scale, shock) for scale in (1, 1.4))
    c1, c2 = random.exponential(3, (2, N))
    times = {"t1": np.minimum(t1, c1), "e1": t1 < c1, "t2": np.minimum(t2, c2), "e2": t2 < c2}
    return pd.DataFrame(times | {"x": random.integers(20, 80, N), "g": np.resize(list("abc"), N)})


def fitted(name, frame, **options):
    times = (frame[column] for column in ("t1", "e1", "t2", "e2"))
    return jb.fit(MODELS[name], jb.Pairs.right_censored(*times, frame[["x", "g"]], **options))


def predictions(fit, new=NEW, unit=1.0, sides=(1, 2)):
    """In the original unit and sides, with a row for each of `new`."""
    times = dict(zip((f"t{k}" for k in sides), (0.3 * unit, 0.6 * unit), strict=True))
    ends = ["estimate", "stderr", "lower", "upper"]
    return np.c_[
        fit.predict("survival", new, side=sides[0], t=0.5 * unit, failed_at=0.2 * unit)[ends],
        fit.predict("hazard", new, side=sides[1], t=0.5 * unit)[ends] * unit,
        fit.predict("quantile", new, side=sides[0], q=0.4)[ends] / unit,
        fit.predict("warranty", new, **times)[ends],
    ]


def unit_free(fit):
    coefficients = [n for n in fit.model.free if "g[T." in n]
    tau = fit.predict("kendall_tau").iloc[0]
    return [*tau, fit.wald_test(coefficients).pvalue, fit.lr_test(coefficients).pvalue]


def assert_same(first, second):
    assert_allclose([first.loglik, first.bic], [second.loglik, second.bic], atol=1e-7)
    for method in ("auto", "sandwich"):
        tables = (fit.summary(method=method).drop(columns="note") for fit in (first, second))
        pd.testing.assert_frame_equal(*tables, rtol=1e-3, atol=1e-6)
    assert_allclose(predictions(first), predictions(second), rtol=1e-3)


@FEW
@given(seed=SEEDS, unit=st.sampled_from([1e-6, 1 / 12, 365.25, 3e7]))
def test_another_unit_of_time(name, seed, unit):
    frame = table(seed)
    first = fitted(name, frame)
    second = fitted(name, frame.assign(t1=frame.t1 * unit, t2=frame.t2 * unit))
    assert_allclose(unit_free(second), unit_free(first), rtol=1e-3)
    assert_allclose(predictions(second, unit=unit), predictions(first), rtol=1e-3)


@FEW
@given(
    seed=SEEDS,
    number=st.sampled_from(["int8", "uint8", "float32", "Int64", "Float64", "object"]),
    label=st.sampled_from(["category", "string", "object"]),
    flag=st.sampled_from(["int8", "float32", "boolean"]),
)
def test_another_type_for_a_column(name, seed, number, label, flag):
    frame, types = table(seed), {"x": number, "g": label}
    second = fitted(name, frame.astype(types | {"e1": flag, "t2": "object"}))
    assert_same(second, fitted(name, frame))
    assert_allclose(predictions(second, NEW.astype(types)), predictions(second))


@FEW
@given(seed=SEEDS)
def test_shuffled_rows(name, seed):
    frame = table(seed)
    assert_same(fitted(name, frame.sample(frac=1, random_state=seed)), fitted(name, frame))


@FEW
@given(seed=SEEDS)
def test_swapped_sides(name, seed):
    frame = table(seed)
    first = fitted(name, frame)
    second = fitted(name, frame.rename(columns={"t1": "t2", "t2": "t1", "e1": "e2", "e2": "e1"}))
    assert_allclose([second.loglik, *unit_free(second)], [first.loglik, *unit_free(first)], 1e-3)
    assert_allclose(predictions(second, sides=(2, 1)), predictions(first), rtol=1e-3)


@FEW
@given(seed=SEEDS)
def test_repeated_rows_in_place_of_weights(name, seed):
    frame, counts = table(seed), np.random.default_rng(seed).integers(0, 4, N)
    repeated = frame.iloc[np.repeat(np.arange(N), counts)]
    assert_same(fitted(name, frame, weights=counts), fitted(name, repeated))


@FEW
@given(seed=SEEDS)
def test_saving_and_loading(name, seed):
    fit = fitted(name, table(seed), weights=np.random.default_rng(seed).uniform(0.5, 2, N))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.json")
        assert_same(jb.load_fit(Path(folder) / "fit.json"), fit)


@FEW
@given(seed=SEEDS)
def test_one_new_row_at_a_time(name, seed):
    fit = fitted(name, table(seed))
    singly = [predictions(fit, NEW.iloc[[i]]) for i in range(len(NEW))]
    assert_allclose(np.concatenate(singly), predictions(fit), rtol=1e-9)
