"""What a formula learns depends on the data, and not on how they are written down."""

import json
import re
import unicodedata
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.data.covariates import Covariates
from jaxbiv.designs.design import Design
from tests.support import ROOT

ROWS = np.arange(24)
T1, T2 = (1 + ROWS * 7 % 24) / 8, (1 + ROWS * 11 % 24) / 16
FRAME = pd.DataFrame(
    {"age": 20 + ROWS * 5 % 24 * 2, "arm": np.array(list("bcd"))[ROWS % 3], "old": ROWS % 4 == 0}
)
WEIGHTS = np.where(ROWS % 7 == 0, 0, 1 + ROWS // 5)
FORMULAS = [
    "center(age) + scale(log(age)) + standardize(age**2) + scale(1/age, center=False)",
    "poly(age, 3) + arm:center(age)",
    "bs(age, df=6) + bs(log(age), df=3, degree=1, upper_bound=4, extrapolation='clip')",
    "cr(age, df=4) + cc(age, df=3, constraints='center')",
    "I((age - np.mean(age)) / np.std(age, ddof=1)) + I(age > np.median(age))",
    "I(age - np.quantile(age, 0.3)) + I(age / np.max(age)) + I(age - np.sqrt(np.min(age)))",
    "bs(center(age), knots=np.quantile(center(age), [0.4, 0.6])) + C(age > np.mean(age))",
    "I(age - np.mean(age[old])) + I(old - np.mean(old))",
]
OWN_PYTHON = "I(age - age.mean()) + I(age / np.var(age)) + I(age - np.percentile(age, 30))"


def learned(formula, frame, weights=None, at=FRAME[WEIGHTS > 0]):
    design = Design.learn(formula, Covariates.of(frame), weights=weights)[0]
    return design.matrices(Covariates.of(at)).first


def model(formula, **options):
    return jb.model("independent", "exponential", formula=formula, **{"shared": True} | options)


def survival(fit, covariates, side=1):
    return fit.predict("survival", covariates, side=side, t=1.0)["estimate"].to_numpy()


@pytest.mark.parametrize("formula", [*FORMULAS, OWN_PYTHON])
def test_weights_are_repeated_rows_in_any_order(formula):
    repeated = FRAME.loc[np.random.default_rng(0).permutation(np.repeat(ROWS, WEIGHTS))]
    assert_allclose(learned(formula, FRAME, WEIGHTS), learned(formula, repeated), atol=1e-11)


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_row_split_into_fractions_is_that_row(formula):
    twice, parts = pd.concat([FRAME, FRAME]), np.r_[0.25 * WEIGHTS, 0.75 * WEIGHTS]
    assert_allclose(learned(formula, twice, parts), learned(formula, FRAME, WEIGHTS), atol=1e-11)


@pytest.mark.parametrize("factor", [1e-9, 1e15])
def test_weights_may_be_of_any_size(factor):
    frame, weights = {"x": [1.0, 2, 4, 8]}, factor * np.array([1, 1, 5, 1])
    found = learned("center(x) + I(x - np.median(x))", frame, weights, {"x": [0.0]})
    assert_allclose(found, [[-31 / 8, -4]])


@pytest.mark.parametrize(
    ("formula", "weights", "message"),
    [
        ("I(age - age.mean())", WEIGHTS / 2, "no rule for fractional"),
        ("I(age - age.mean())", WEIGHTS * 1e12, "no rule for fractional or huge"),
        ("I(age.rank())", WEIGHTS, "ignore their weights"),
        ("age.rank(pct=True)", 1 * (WEIGHTS > 0), "ignore their weights"),
    ],
)
def test_what_has_no_weighted_form_is_refused(formula, weights, message):
    with pytest.raises(jb.InputError, match=message):
        Design.learn(formula, Covariates.of(FRAME), weights=weights)


def test_traced_weights_need_a_model_that_has_met_the_data():
    def loglik(centred, weights):
        data = jb.Pairs.complete(T1, T2, FRAME, weights=weights)
        return centred.loglik({"rate1": 1, "rate2": 1, "b[center(age)]": 0}, data)

    with pytest.raises(jb.InputError, match="weights are being traced.*fit.model"):
        jax.eval_shape(partial(loglik, model("center(age)")), WEIGHTS * 1.0)
    fit = jb.fit(model("center(age)"), jb.Pairs.complete(T1, T2, FRAME))
    jax.eval_shape(partial(loglik, fit.model), WEIGHTS * 1.0)


def test_pairs_of_weight_0_count_for_nothing_whatever_they_hold(tmp_path):
    odd = FRAME.astype({"age": object, "arm": object})
    odd.loc[[0, 7, 14, 21], "age"] = [None, "unknown", -999, 1e300]
    odd.loc[[0, 7], "arm"] = ["a", None]
    rows = np.repeat(ROWS, WEIGHTS)
    for formula in ("arm + bs(log(age), df=4)", "age"):
        fit = jb.fit(model(formula), jb.Pairs.complete(T1, T2, odd, weights=WEIGHTS))
        plain = jb.fit(model(formula), jb.Pairs.complete(T1, T2, FRAME).take(rows))
        assert fit.params == pytest.approx(plain.params, rel=1e-6)
        fit.save(tmp_path / "fit.json")
        assert jb.load_fit(tmp_path / "fit.json").model == fit.model


def test_a_pair_of_weight_0_keeps_covariates_that_can_be_used():
    frame = {"x": [1.0, 2, 3, 99, 2.5]}
    design, found = Design.learn("bs(x)", Covariates.of(frame), weights=np.array([1, 1, 1, 0, 0]))
    assert_allclose(found.first[4:], design.matrices(Covariates.of({"x": [2.5]})).first)
    with pytest.raises(jb.InputError, match="outside its range, 1 to 3, in row 3 "):
        design.matrices(Covariates.of(frame))


def test_sides_and_replicates_are_pooled_with_their_weights():
    x, weights = np.array([[1.0, 2], [3, 4]]), np.array([[1.0, 0], [2, 5]])
    found = Design.learn("center(x)", Covariates.of({"x": (x, x + 2)}), weights=weights)[1]
    assert_allclose(found.first[..., 0], x - 27 / 8 - 1)
    found = Design.learn("center(x)", Covariates.of({"x": x[0]}), weights=weights)[1]
    assert_allclose(found.first[:, 0], x[0] - 13 / 8)


def test_version_1_learns_without_its_weights_as_it_did(tmp_path):
    fit = jb.load_fit(ROOT / "tests" / "formats" / "fit-1-weights.json")
    fit.save(tmp_path / "again.json")
    for each in (fit, jb.load_fit(tmp_path / "again.json")):
        assert_allclose(survival(each, {"age": 30, "dose": 2.0}), 0.5499719996017184, rtol=1e-9)


TYPES = [
    FRAME.astype({"age": "int8", "arm": "category", "old": "uint8"}),
    FRAME.astype({"age": "float32", "arm": "string", "old": "float32"}),
    FRAME.astype({"age": "Int64", "old": "boolean"}),
    FRAME.astype(object),
    pl.DataFrame(FRAME.to_dict("list")).cast({"age": pl.UInt8, "arm": pl.Categorical}),
]


@pytest.mark.parametrize(
    "formula",
    [
        " + ".join(FORMULAS[1::3]),
        "C(old) + C(age // 20) + I(-old * age**3) + I(~old & (arm == 'c'))",
    ],
)
def test_no_type_and_no_other_row_changes_a_row(formula):
    expected = learned(formula, FRAME, at=FRAME)
    for frame, other in zip(TYPES, [*TYPES[1:], TYPES[0]], strict=True):
        design, found = Design.learn(formula, Covariates.of(frame))
        assert_allclose(found.first, expected, atol=1e-12)
        alone = [design.matrices(Covariates.of(other[i : i + 1])).first[0] for i in (0, 5)]
        assert_allclose(alone, expected[[0, 5]], atol=1e-12)


def test_a_value_at_the_mean_is_on_one_side_of_it_in_any_order():
    found = [
        learned("I(x >= np.mean(x))", {"x": x}, at={"x": [0.2]})
        for x in ([0.1, 0.2, 0.3], [0.3, 0.2, 0.1])
    ]
    assert found[0] == found[1]


@pytest.mark.parametrize(("fitted", "new"), [("float32", "float64"), ("float64", "float32")])
def test_a_fractional_level_is_the_same_in_any_precision(fitted, new):
    doses = np.array([0.1, 0.2, 0.7])
    found = learned("C(x)", {"x": doses.astype(fitted)}, at={"x": doses.astype(new)})
    assert_allclose(found, np.eye(3)[:, 1:])
    with pytest.raises(jb.InputError, match="unseen level"):
        learned("C(x)", {"x": doses.astype(fitted)}, at={"x": [0.1001]})


@pytest.mark.parametrize("held", [np.array, pd.Categorical])
def test_each_side_may_have_its_own_levels(held, tmp_path):
    half = ROWS % 2
    site = held(np.array(["a", "b"])[half]), held(np.array(["b", "c"])[half])
    jb.fit(model("site", shared=False), jb.Pairs.complete(T1, T2, {"site": site})).save(
        tmp_path / "f"
    )
    fit = jb.load_fit(tmp_path / "f")
    assert list(fit.params)[2:] == ["b1[site[T.b]]", "b2[site[T.c]]"]
    for side, times in ((1, T1), (2, T2)):
        found = survival(fit, {"site": (["a", "b"], ["b", "c"])}, side)
        assert_allclose(found, np.exp(-1 / times.reshape(-1, 2).mean(axis=0)), rtol=1e-7)
    with pytest.raises(jb.InputError, match="unseen level a .* on side 2"):
        survival(fit, {"site": "a"})


def test_a_model_that_has_met_no_data_does_not_choose_a_reference():
    params, new = {"rate1": 1, "rate2": 1, "b[arm[T.c]]": 1, "b[arm[T.d]]": 2}, list("acd")
    with pytest.raises(jb.InputError, match="met no data.*fit.model"):
        model("arm").sf(params, 1, 1, {"arm": new})
    term = "C(arm, levels=['b', 'c', 'd'])"
    with pytest.raises(jb.InputError, match="unseen level a"):
        model(term).sf({k.replace("arm", term): v for k, v in params.items()}, 1, 1, {"arm": new})


def apart(text):
    return unicodedata.normalize("NFD", text)


TOWNS = ["Évry", "Lyon", "Zürich"]


@pytest.mark.parametrize("held", [list, np.array, pd.Categorical, pl.Series])
def test_a_label_is_one_level_in_either_unicode_form(held):
    frame = {apart("région"): held([*TOWNS, *map(apart, TOWNS)])}
    formula = apart("C(région, Treatment('Zürich')) + I(région == 'Évry')")
    found = learned(formula, frame, at={"région": [apart("Évry"), "Zürich"]})
    assert_allclose(np.sort(found), [[0, 1, 1], [0, 0, 0]])


def test_a_name_that_python_would_respell_is_found():
    assert_allclose(learned("I(2 * µg)", frame := {"µg": [1.0, 2]}, at=frame), [[2], [4]])


def test_a_fit_saved_with_decomposed_labels_opens(tmp_path):
    old = ROOT / "tests" / "formats" / "fit-1-decomposed.json"
    jb.load_fit(old).save(new := tmp_path / "new.json")
    new.write_text(
        json.dumps(json.loads(apart(json.dumps(json.loads(new.read_text()), ensure_ascii=False))))
    )
    for path in (old, new):
        found = survival(jb.load_fit(path), {"région": [*TOWNS, apart("Évry")]})
        assert_allclose(
            found,
            [0.4987490707622945, 0.5404329964865341, 0.5404329964865341, 0.4987490707622945],
            rtol=1e-9,
        )
    new.write_text(old.read_text().replace(r"E\u0301", r"\u00c9", 1))
    with pytest.raises(jb.InputError, match="two Unicode forms.*Fit the data again"):
        jb.load_fit(new)


@pytest.mark.parametrize("other", ["north", "North.", "North ", "Nörth", "No\u00adrth"])
def test_levels_that_look_alike_are_refused_unless_they_are_listed(other):
    frame = Covariates.of({"x": ["North", other, "South"]})
    with pytest.raises(jb.InputError, match=f"x has levels .*{re.escape(repr(other))}"):
        Design.learn("x", frame)
    assert len(Design.learn(f"C(x, levels=['North', {other!r}, 'South'])", frame)[0].columns) == 2


def test_an_argument_that_numpy_would_write_to_is_refused():
    with pytest.raises(jb.InputError, match="np.maximum has too many arguments: it takes 2"):
        model("np.maximum(a, b, c)")


@pytest.mark.parametrize("formula", ["scale(age, center=old)", "I(age - np.quantile(age, old))"])
def test_a_column_is_not_learned_as_a_setting(formula):
    with pytest.raises(jb.InputError, match="only its first argument may be a column"):
        Design.learn(formula, Covariates.of(FRAME))
