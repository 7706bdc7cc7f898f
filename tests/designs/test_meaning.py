"""A formula gives what R and plain arithmetic give, or a refusal whose cure does."""

import json
import re
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.data.covariates import Covariates
from jaxbiv.designs.design import Design
from jaxbiv.designs.formulas import ReleasedFormula
from jaxbiv.models.settings import from_settings
from tests.support import ROOT

ROWS = np.arange(30)
T1, T2 = (1 + ROWS * 7 % 24) / 8, (1 + ROWS * 11 % 24) / 16
AGE, A, B, K = 20.0 + ROWS * 7 % 30, ROWS % 3 - 0.5, ROWS % 2 - 0.5, ROWS % 4
REGION = np.array(["North", "north", "South"])[ROWS // 2 % 3]
COLUMNS = {"age": AGE, "a": A, "b": B, "k": K, "region": REGION}
DATA = jb.Pairs.complete(T1, T2, COLUMNS)
UP_A, UP_B = (np.array([1.0 if value > 0 else 0.0 for value in x]) for x in (A, B))


def model(formula, **options):
    return jb.model("independent", "exponential", formula=formula, **options)


def matrix(formula, columns=COLUMNS, at=None):
    """By way of the stored design."""
    design = Design.from_plain(Design.learn(formula, Covariates.of(columns))[0].to_plain())
    return design.matrices(Covariates.of(at or columns)).first


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("age - 50", AGE - 50),
        ("k + age + 50", AGE + 50),
        ("50 - age", 50 - AGE),
        ("age - 1", AGE - 1),
        ("-age", -AGE),
        ("k + age - a", AGE - A),
        ("log(age) - np.abs(a)", np.log(AGE) - abs(A)),
        ("age/10", AGE / 10),
        ("2*age", 2 * AGE),
        ("2:age", 2 * AGE),
        ("k:((age - 50)/10)", (AGE - 50) / 10),
        ("(age - 50)^2", (AGE - 50) ** 2),
        ("age + age^2", AGE**2),
        ("age**3", AGE**3),
        ("age^0.5", AGE**0.5),
        ("age*age", AGE**2),
        ("age + age:age", AGE**2),
        ("age*a*age", AGE**2),
        ("age > 30", AGE > 30),
        ("I((a > 0)*age^2)", UP_A * AGE**2),
        ("I(k > 1 & (b > 0))", (K > 1) * UP_B),
        ("I(a > 0 & b > 0)", UP_A * UP_B),
        ("I(k == 1 | k == 2)", np.isin(K, [1, 2])),
        ("I(k in [1, 2])", np.isin(K, [1, 2])),
        ("I(~k == 1)", K != 1),
        ("I(a > 0 and not b > 0)", UP_A * (1 - UP_B)),
        ("I(30 < age < 40)", abs(AGE - 35) < 5),
    ],
)
def test_the_cure_of_a_refusal_gives_what_was_meant(formula, meant):
    with pytest.raises(jb.InputError) as refusal:
        matrix(formula)
    cure = re.search(r"(?:[Ww]rite|as in) (I\(.*?\))\.(?: |$)", str(refusal.value))[1]
    assert_allclose(matrix(cure)[:, 0], meant)


@pytest.mark.parametrize(
    "route",
    [
        lambda text: model(("age", text)),
        lambda text: jb.model("clayton", dependence_formula=text),
        lambda text: jb.model("clayton", cure="mixture", parameter_formulas={"cure1": text}),
        lambda text: from_settings({"dependence": "clayton", "formula": text}),
        lambda text: jb.forward_selection(model(None), DATA, ["a", text]),
    ],
)
def test_every_formula_is_checked(route):
    with pytest.raises(jb.InputError, match=r"I\(age\*\*2\)"):
        route("age^2")


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("I((a > 0) + (b > 0))", [UP_A + UP_B]),
        ("I((a > 0) - (b > 0))", [UP_A - UP_B]),
        ("I(-(a > 0))", [-UP_A]),
        ("I(((a > 0) & (b > 0)) + (a > 0)*(k > 1))", [UP_A * (UP_B + (K > 1))]),
        ("np.add(a > 0, b > 0)", [UP_A + UP_B]),
        ("exp(a > 0)", [np.exp(UP_A)]),
        ("C((a > 0) + (b > 0))", [UP_A + UP_B == 1, UP_A + UP_B == 2]),
        ("I(age.astype('int8') * age.astype('int8'))", [AGE**2]),
        ("I(age.astype(int) * 10**15 * 10**4)", [AGE * 1e19]),
        ("I(((a > 0) | (b > 0)) == 1)", [np.maximum(UP_A, UP_B)]),
        ("1 + a*b - b:a", [A, B]),
        ("(a + b)^2 - a", [B, A * B]),
        ("a/b", [A, A * B]),
        ("0 + C(b)", [1 - UP_B, UP_B]),
    ],
)
def test_a_formula_gives_what_r_gives(formula, meant):
    assert_allclose(matrix(formula).T, np.array(meant, float), rtol=1e-12)


def test_conditions_count_in_new_rows_though_no_fitted_row_met_both():
    fitted, new = {"a": [1, 0, 0], "b": [0, 1, 0]}, {"a": [1], "b": [1]}
    assert matrix("I((a > 0) + (b > 0))", fitted, new) == 2


@pytest.mark.parametrize(
    ("formula", "message", "cure"),
    [
        ("factor(k)", r"write C\(x\)", "C(k)"),
        ("as.factor(k)", r"write C\(x\)", "C(k)"),
        ("exp10(a)", r"I\(10\*\*x\)", "I(10**a)"),
        ("ns(age, 3)", "constraints='center'", "cr(age, df=3, constraints='center')"),
        ("cr(age, df=3)", "constraints='center'", "cr(age, df=3, constraints='center')"),
        ("a + cc(age, df=3)", "constraints='center'", "a + cc(age, df=3, constraints='center')"),
        ("C(k) - 1", "remove any - 1", "C(k)"),
        ("I(k & (a > 0))", r"\(x != 0\)", "I((k != 0) & (a > 0))"),
        ("I((k == '1') | (a > 0))", "without quotes", "I((k == 1) | (a > 0))"),
        ("I(region == 'North')", "'north', which differs", "I(region.str.title() == 'North')"),
        ("region", r"levels=\['North', 'South', 'north'\]", "C(region.str.title())"),
    ],
)
def test_what_cannot_be_meant_is_refused_and_its_cure_fits(formula, message, cure):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(model(formula), DATA)
    Design.learn(cure, Covariates.of(COLUMNS))
    if "cr(" in cure:
        jb.fit(model(cure), DATA).record.require_estimates()


def test_an_offset_is_a_term_whose_coefficients_are_held():
    with pytest.raises(jb.InputError, match="hold its coefficients with fixed="):
        jb.fit(model("offset(a)"), DATA)
    fit = jb.fit(model("a", fixed={"b1[a]": 1, "b2[a]": 1}), DATA)
    assert fit.params["rate1"] == pytest.approx(1 / np.mean(T1 / np.exp(A)))


@pytest.mark.parametrize(
    "formula",
    [
        *("age.cumsum()", "age.diff()", "lag(age)", "I(age.shift().fillna(0))", "I(age - age[0])"),
        *("k.rank(method='first')", "I(age - age.head(5).mean())", "C(k.duplicated())"),
    ],
)
def test_a_term_that_follows_the_order_of_the_rows_is_refused(formula):
    with pytest.raises(jb.InputError, match="depends on the order of the rows"):
        matrix(formula)


def test_a_rank_is_not_taken_over_replicates():
    with pytest.raises(jb.InputError, match="mix the replicates"):
        jb.fit_batch(model("age.rank()"), DATA.take(ROWS.reshape(2, 15)))


def test_a_covariate_that_a_prediction_lacks_is_called_missing():
    with pytest.raises(jb.InputError, match="'age' is missing, and the formula 'a . age' needs it"):
        matrix("a + age", at={"a": [1.0]})


DAYS = pd.Series(pd.to_datetime(["2020-01-01", "2020-07-01", "2021-01-01"]))


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "dateutil/Asia/Tokyo"])
def test_a_date_is_one_number_however_it_is_held(unit, zone):
    if zone and pd.__version__ < "3.1" and (unit == "s" or "dateutil" in zone):
        pytest.skip("this pandas counts zoned dates in nanoseconds, and misreads dateutil's zones")
    fitted = {"day": DAYS.dt.as_unit(unit).dt.tz_localize(zone)}
    seconds = 1609459200 - 9 * 3600 * bool(zone)
    given = [np.array(["2021-01-01"], f"M8[{u}]") for u in ("D", "ms", "ns")]
    given += [["2021-01-01"], [date(2021, 1, 1)]]
    given += [fitted["day"][2:].dt.tz_convert("UTC"), ["2020-12-31 16:00+01:00"]] if zone else []
    for day in given:
        found = matrix("day.astype('int64') + I(day.dt.year)", fitted, {"day": day})
        assert_allclose(found, [[seconds * {"s": 1, "ns": 1e9}[unit], 2021]], rtol=1e-12)


def test_a_duration_is_one_number_however_it_is_held():
    fitted = {"wait": np.array([1, 2, 3], "m8[s]")}
    for wait in (np.array([2], "m8[D]"), np.array([172800000], "m8[ms]"), ["2 days"]):
        assert matrix("wait.astype('int64')", fitted, {"wait": wait}) == 172800
    with pytest.raises(jb.InputError, match="is not a duration"):
        matrix("wait.astype('int64')", fitted, {"wait": ["2"]})
    with pytest.raises(jb.InputError, match=r"use .dt.round\('s'\)"):
        matrix("wait.astype('int64')", fitted, {"wait": ["1500 ms"]})


@pytest.mark.parametrize("day", [["01/02/2021"], [18628], DAYS.dt.tz_localize("Asia/Tokyo")])
def test_a_date_that_would_be_guessed_is_refused(day):
    with pytest.raises(jb.InputError, match="is not a date with no time zone"):
        matrix("I(day.dt.month)", {"day": DAYS}, {"day": day})


def test_python_s_dates_are_no_factor_unless_asked():
    with pytest.raises(jb.InputError, match=r"holds dates.*C\(day\)"):
        matrix("day", {"day": DAYS.dt.date})
    assert_allclose(matrix("C(day)", {"day": DAYS.dt.date}), np.eye(3)[:, 1:])


RELEASED = ROOT / "tests" / "formats" / "formulas-0.2"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["notation", "conditions", "order"])
def test_a_released_fit_predicts_as_it_did(name, version, tmp_path):
    document = json.loads((RELEASED / f"{name}.json").read_text())
    if version == 1:
        del document["designs"], document["own_families"]
    (path := tmp_path / "old.json").write_text(json.dumps(document | {"version": version}))
    # A method is code that no file may run, so the model is given, as its formulas were read.
    given = model(("I(age.cumsum())", "age")) if name == "order" else None
    jb.load_fit(path, given).save(tmp_path / "new.json")
    for each in (path, tmp_path / "new.json"):
        found = jb.load_fit(each, given).predict("joint_survival", COLUMNS, t1=1.0, t2=0.5)
        assert_allclose(found["estimate"][:6], EXPECTED[name], rtol=1e-10)


@pytest.mark.slow
def test_a_released_study_keeps_its_samples_and_a_new_one_has_its_own(tmp_path):
    old = jb.load_study(shutil.copytree(RELEASED / "study", tmp_path / "old"))
    assert_allclose(old.sample(0, 1).lower1, EXPECTED["sample"], rtol=1e-10)
    assert_allclose(old.summary()["bias"], EXPECTED["bias"])
    term, drawn = "I((a > 0) + (b > 0))", {"a": "normal(0, 1)", "b": "normal(0, 1)"}
    truth = {"rate1": 1, "rate2": 1, f"b1[{term}]": 0.5, f"b2[{term}]": 0.5}
    new = jb.study(model(term), truth, 20, replicates=2, covariates=drawn, out=tmp_path / "new")
    assert_allclose(jb.load_study(tmp_path / "new").sample(0, 1).lower1, new.sample(0, 1).lower1)


@pytest.mark.parametrize(
    "formula", ["I(x > '5 mg')", "I('5 mg' < x)", "np.greater(x, '5 mg')", "I(x > least)"]
)
def test_text_is_not_put_in_order_by_the_alphabet(formula):
    columns = {"x": ["5 mg", "10 mg", "20 mg"], "least": ["5 mg"] * 3}
    with pytest.raises(jb.InputError, match="'10 mg'.*alphabet.*ordered pd.Categorical"):
        matrix(formula, columns)
    assert not matrix(ReleasedFormula(formula), columns).any()
    ordered = {k: pd.Categorical(v, columns["x"], ordered=True) for k, v in columns.items()}
    assert_allclose(matrix(formula, ordered), [[0], [1], [1]])


def test_dates_as_text_are_compared_only_in_iso_form():
    formula, iso = "I(day > '2020-02-01')", {"day": DAYS.dt.strftime("%Y-%m-%d")}
    for columns in (iso, {"day": DAYS}):
        assert_allclose(matrix(formula, columns), [[0], [1], [1]])
    other = {"day": DAYS.dt.strftime("%d/%m/%Y")}
    for given in ((formula, other), (formula, iso, other), ("I(day > '2020-2-1')", iso)):
        with pytest.raises(jb.InputError, match="Write dates as 2021-02-01"):
            matrix(*given)


@pytest.mark.parametrize("formula", ["x", "`a b`", "C(`a b`, Treatment())", "x.str.strip()"])
def test_the_cure_for_levels_that_look_alike_is_a_formula(formula):
    columns = dict.fromkeys(["x", "a b"], ["AA", "Aa", "aa"])
    with pytest.raises(jb.InputError, match="list the levels") as error:
        matrix(formula, columns)
    cure = str(error.value).partition("list the levels: ")[2].removesuffix(".")
    assert_allclose(matrix(cure, columns), np.eye(3)[:, 1:])


def test_stages_that_are_joined_are_no_misspelling():
    assert matrix("stage", {"stage": ["I/II", "III", "IV"]}).tolist() == [[0, 0], [1, 0], [0, 1]]
