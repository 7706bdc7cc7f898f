"""A fitted model means the same on new covariates, after saving, and in any type of column."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.cli import study_file
from jaxbiv.data.covariates import Covariates
from jaxbiv.designs.design import Design
from jaxbiv.designs.guard import check_safe

# Three groups of four, whose mean times are 1, 4 and 2.
TIMES = np.outer([1, 4, 2], [0.5, 1, 1, 1.5]).ravel()
AT_ONE = np.exp(-1 / np.array([1, 4, 2]))
GROUP = np.repeat([1, 2, 3], 4)
FRAME = pd.DataFrame(
    {
        "age": [20, 35, 50, 79, 28, 44, 61, 70, 23, 39, 57, 66],
        "arm": list("abcabcabcabc"),
        "trial arm": list("abbaabbaabab"),
        "class": list("xxyyxyxyyxxy"),
        "lab.grade": [1, 2] * 6,
    }
)


def fitted(formula, covariates, margin="exponential"):
    model = jb.model("independent", margin, formula=formula, shared=True)
    return jb.fit(model, jb.Pairs.complete(TIMES, TIMES, covariates))


def survival(fit, covariates):
    return fit.predict("survival", covariates, side=1, t=1.0)["estimate"].to_numpy()


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(fit, *model):
        fit.save(tmp_path / "fit.json")
        return jb.load_fit(tmp_path / "fit.json", *model)

    return save_and_load


GROUPINGS = {
    "whole-number levels": pd.Categorical(GROUP),
    "levels in another order": pd.Categorical(GROUP, [3, 1, 2], ordered=True),
    "fractional levels": pd.Categorical(GROUP / 2),
    "bands": pd.cut(GROUP * 10, [5, 15, 25, 35]),
    "an unused level": pd.Categorical(GROUP, [0, 1, 2, 3, 4]),
    "dates": pd.Categorical(pd.to_datetime(GROUP, unit="D")),
    "text": GROUP.astype(str).astype(object) + "x",
}


@pytest.mark.parametrize("grouping", GROUPINGS)
def test_each_group_is_predicted_by_its_own_mean(grouping, reloaded):
    frame = pd.DataFrame({"g": GROUPINGS[grouping]})
    fit = fitted("g", frame)
    for each in (fit, reloaded(fit)):
        assert_allclose(survival(each, frame.iloc[::4]), AT_ONE, rtol=1e-7)
        assert_allclose(survival(each, frame.iloc[[4]]), AT_ONE[1], rtol=1e-7)
        assert_allclose(survival(each, {"g": frame["g"][8]}), AT_ONE[2], rtol=1e-7)


def test_a_level_that_was_dropped_is_unseen():
    fit = fitted("g", {"g": GROUPINGS["an unused level"]})
    with pytest.raises(jb.InputError, match="unseen level 4"):
        survival(fit, {"g": 4})


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float16", "Int8", "object"])
def test_a_small_type_does_not_overflow(dtype):
    small = fitted("I(age**2)", FRAME.astype({"age": dtype}))
    squares = fitted("square", {"square": FRAME["age"] ** 2.0})
    assert small.params["b[I(age ** 2)]"] == pytest.approx(squares.params["b[square]"], rel=1e-9)


@pytest.mark.parametrize(
    "formula",
    ["I(age - np.mean(age))", "I(age / np.std(age))", "center(age)", "scale(age)", "poly(age, 1)"],
)
def test_a_summary_of_a_column_is_the_fitted_data_s(formula, reloaded):
    fit, plain = fitted(formula, FRAME), fitted("age", FRAME)
    for age in (25, [70, 70]):
        for each in (fit, reloaded(fit)):
            assert_allclose(survival(each, {"age": age}), survival(plain, {"age": age}), rtol=1e-7)


def test_a_term_that_depends_on_the_other_rows_refuses_new_ones():
    fit = fitted("I(age.rank())", FRAME)
    assert_allclose(
        survival(fit, FRAME), survival(fitted("r", r := {"r": FRAME["age"].rank()}), r), rtol=1e-9
    )
    with pytest.raises(jb.InputError, match="depends on the other rows"):
        survival(fit, {"age": 30})


@pytest.mark.parametrize("formula", ["center(age)", "bs(age, df=3)"])
def test_a_refit_keeps_the_first_fit_s_design_when_it_is_saved(formula, reloaded):
    first = fitted(formula, FRAME)
    second = jb.fit(first.model, jb.Pairs.complete(TIMES, TIMES, {"age": FRAME["age"] / 2 + 30}))
    assert second.model == first.model == reloaded(second).model
    assert survival(reloaded(second), {"age": 50}) == survival(second, {"age": 50})


class Doubled(jb.margins.MARGINS["exponential"]):
    def log_cumulative(self, p, t):
        return super().log_cumulative(p, t) + np.log(2)

    def inverse(self, p, log_h):
        return super().inverse(p, log_h - np.log(2))


def test_a_subclass_of_a_margin_does_not_load_as_its_parent(reloaded):
    fit = fitted("age", FRAME, Doubled())
    with pytest.raises(jb.InputError, match="Doubled is a family of your own.*pass the model"):
        reloaded(fit)
    with pytest.raises(jb.InputError, match="stored log-likelihood"):
        reloaded(fit, fitted("age", FRAME).model)
    again = reloaded(fit, jb.model("independent", Doubled(), formula="age", shared=True))
    assert survival(again, {"age": 30}) == survival(fit, {"age": 30})


def test_nor_does_it_in_a_study_s_folder(tmp_path):
    model = jb.model("independent", Doubled())
    jb.study(model, {"rate1": 1, "rate2": 1}, 10, replicates=2, out=tmp_path)
    with pytest.raises(jb.InputError, match="Doubled is a family of your own"):
        jb.load_study(tmp_path).sample(0, 0)


AGE, ARM = FRAME["age"], FRAME["arm"]
COLUMNS = {
    "C(`trial arm`, Treatment('b'))": [FRAME["trial arm"] == "a"],
    "C(arm, contr.sum)": [1 * (level == ARM) - (ARM == "c") for level in "ab"],
    "C(arm, Sum)": [1 * (level == ARM) - (ARM == "c") for level in "ab"],
    "I(age/10**3)": [AGE / 1000],
    "I((age > 30) & (age < 60))": [AGE.between(31, 59)],
    "C(`class`)": [FRAME["class"] == "y"],
    "scale(`age`)": [(AGE - AGE.mean()) / AGE.std()],
    "C(`lab.grade`)": [FRAME["lab.grade"] == 2],
}


@pytest.mark.parametrize("formula", COLUMNS)
def test_whatever_is_safe_fits_and_loads(formula, reloaded):
    fit = fitted(formula, FRAME)
    again = reloaded(fit)
    assert_allclose(again.record.matrices["side 1"], np.array(COLUMNS[formula], float).T)
    assert_allclose(survival(again, FRAME[3:5]), survival(fit, FRAME)[3:5], rtol=1e-12)


@pytest.mark.parametrize(
    ("formula", "cure"),
    [("C(lab.grade)", "in backticks: `lab.grade`"), ("I(age^2)", r"write I\(age\*\*2\)")],
)
def test_a_slip_of_notation_is_given_its_cure(formula, cure):
    with pytest.raises(jb.InputError, match=cure):
        fitted(formula, FRAME)


@pytest.mark.parametrize(
    "formula",
    [
        "poly(age, 1000000000)",
        "poly(age, degree=10**9)",
        "bs(age, df=100000)",
        "bs(age, df=1500) + cr(age, df=1500)",
        pytest.param("+".join(["age"] * 20_000), id="a long sum"),
        "I(I(9)**I(9)**I(9))",
        "(a + b + c + d + e + f)**99",
        "I(age * ('x' * 10**10))",
    ],
)
def test_a_formula_from_a_file_cannot_ask_for_endless_work(formula):
    with pytest.raises(jb.InputError):
        check_safe(formula)


def test_too_many_parameters_are_refused_with_the_limit(tmp_path):
    ids = {"id": [f"unit{i}" for i in range(20_000)]}
    times = np.arange(1.0, 20_001)
    with pytest.raises(jb.InputError, match="19,999 columns, and the limit is 2,000 parameters"):
        jb.fit(jb.model("fgm", formula="id"), jb.Pairs.complete(times, times, ids))
    (path := tmp_path / "study.toml").write_text(
        'n = 10\ndependence = "fgm"\nmargin = {name = "spline", df = 100000}\ntruth = {phi = 0.5}'
    )
    with pytest.raises(jb.InputError, match="number of parameters.*the limit is 100"):
        study_file.read(path)


TERMS = ["age", "scale(age)", "C(arm, Sum)", "arm:log(age)", "bs(age, df=4)", "cr(age, df=3)"]


@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.lists(st.integers(0, 11), min_size=1, max_size=5),
    st.sampled_from(["int8", "float32", "Int64"]),
    st.sampled_from(["object", "category", "string"]),
)
def test_a_stored_design_gives_any_rows_in_any_type_their_own_values(terms, rows, number, text):
    design, whole = Design.learn(" + ".join(terms), Covariates.of(FRAME))
    stored = Design.from_plain(design.to_plain())
    part = Covariates.of(FRAME.iloc[rows].astype({"age": number, "arm": text}))
    assert stored == design
    assert_allclose(stored.matrices(part).first, whole.first[rows], rtol=1e-12, atol=1e-14)


def test_a_model_that_has_met_no_data_does_not_centre_new_rows():
    model, fit = (
        jb.model("independent", "exponential", formula="center(age)", shared=True),
        fitted("center(age)", FRAME),
    )
    with pytest.raises(jb.InputError, match="use fit.model"):
        model.sf(fit.params, 1, 1, {"age": 50})
    assert model.sample(0, fit.params, 12, FRAME).shape == (12, 2)


DATES = pd.Series(pd.to_datetime(["2020-01-01", "2020-07-01", "2021-01-01"])[GROUP - 1])


def test_a_summary_of_dates_refuses_new_rows():
    fit = fitted("I(g > np.min(g))", {"g": DATES})
    with pytest.raises(jb.InputError, match="depends on the other rows"):
        survival(fit, {"g": DATES[4:]})


@pytest.mark.parametrize("values", [DATES.dt.tz_localize("Europe/Paris"), 10**17 + GROUP])
def test_zoned_dates_and_huge_ids_keep_their_levels(values, reloaded):
    frame = pd.DataFrame({"g": values})
    assert_allclose(survival(reloaded(fitted("C(g)", frame)), frame[::4]), AT_ONE, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("Q('age')", AGE),
        ("I((age / 10).astype(int))", AGE // 10),
        ("I(age - np.mean(age[old]))", AGE - AGE[AGE > 50].mean()),
    ],
)
def test_python_in_a_formula_means_what_it_says(formula, column):
    assert_allclose(
        fitted(formula, FRAME.assign(old=AGE > 50)).record.matrices["side 1"].T[0], column
    )


def test_what_would_pass_for_something_else_is_said():
    with pytest.raises(jb.InputError, match="uses no column"):
        fitted("np.arange(12)", FRAME)
    with pytest.raises(jb.InputError, match=r"'age' is missing.*age \(column 2\)"):
        fitted("age", FRAME[["age", "age"]])
    frame = jb.Pairs.complete(TIMES, TIMES, {"t1": AGE, "weights": AGE}).to_frame()
    assert_allclose(frame["t1"], TIMES)
    assert jb.read_pairs(frame).weights is None


def test_times_must_line_up_with_covariates_and_with_each_other():
    fit, t = fitted("age", FRAME), pd.Series(TIMES)
    for call in (
        lambda: fit.model.marginal(fit.params, 1, FRAME).sf(t[::-1]),
        lambda: fit.model.minimum(fit.params, FRAME).hazard(t[::-1]),
        lambda: fit.model.conditional(fit.params, 1, FRAME, failed_at=t[::-1]),
        lambda: fit.predict("joint_survival", {"age": 30}, t1=t, t2=t[::-1]),
    ):
        with pytest.raises(jb.InputError, match="in different orders"):
            call()


@pytest.mark.parametrize(
    ("margin", "names"), [("loglogistic", ("scale", "shape")), ("lognormal", ("mu", "sigma"))]
)
def test_a_shared_effect_may_tell_the_sides_apart_where_their_locations_are_tied(
    margin, names, eyes
):
    tied = [(f"{name}1", f"{name}2") for name in names]
    fit = jb.fit(jb.model("frank", margin, formula="trt", shared=True, equal=tied[:1]), eyes)
    assert fit.loglik == pytest.approx(jb.fit(jb.model("frank", margin), eyes).loglik, abs=1e-6)
    with pytest.raises(jb.InputError, match="'trt' is constant"):
        jb.fit(jb.model("frank", margin, formula="trt", shared=True, equal=tied[1:]), eyes)
