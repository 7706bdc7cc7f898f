"""What a study says that it found, against truths that are known."""

import shutil

import numpy as np
import pandas as pd
import pytest
from jax import numpy as jnp
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv.studies import findings
from jaxbiv.studies.nulls import null_is_true
from jaxbiv.studies.tally import Tables
from tests.support import ROOT, assert_at_most

PLAIN, RATES = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}


def normal(shift=0.0, error=1.0):
    """An estimate of rate1 = 1 that is exactly normal, with this bias and this reported error."""

    def estimate(data):
        from jax.scipy.special import ndtri

        return {"rate1": 1 + shift + ndtri(jnp.exp(-data.lower1[0]))}, {"rate1": jnp.array(error)}

    return estimate


@pytest.fixture(scope="module")
def known():
    estimators = {"right": normal(), "narrow": normal(error=0.8), "wide": normal(error=1.3)}
    estimators |= {"slight": normal(0.15), "biased": normal(-0.4, 1.07)}
    truth = RATES | {"rate2": list(range(1, 13))}
    return jb.study(PLAIN, truth, 2, None, 2000, 1, estimators=estimators, level=0.9)


def test_wrong_intervals_and_material_bias_are_found_in_every_cell_and_nothing_else(known):
    found = known.findings().groupby(["estimator", "check", "finding"]).size().to_dict()
    assert found == {
        ("narrow", "coverage", "too low"): 12,
        ("wide", "coverage", "too high"): 12,
        ("biased", "bias", "downward"): 12,
    }
    # The slight bias is far beyond Monte Carlo error, but it is not material.
    slight = known.summary().query("estimator == 'slight'")
    assert (slight["bias"] > 4 * slight["bias_mcse"]).all()


def test_a_big_study_prints_its_findings_and_not_its_rows(known):
    text = repr(known)
    assert "Coverage is off 0.9, beyond Monte Carlo error, in 24 of 60 checks." in text
    assert text.index("narrow: rate1") < text.index("wide: rate1") < text.index("biased: rate1")
    assert "right" not in text and len(text.splitlines()) < 20
    worst = known.summary().query("estimator == 'narrow'").sort_values("coverage").iloc[0]
    (line,) = [line for line in text.splitlines() if line.startswith("narrow")]
    assert line.split()[4:7] == [f"{worst['coverage']:.3f}", f"{worst['rate2']:g}", "12"]


def made_up(coverage, count=1000, level=0.95, **columns):
    """The checks of coverages, one to a cell."""
    fixed = {"estimator": "mle", "parameter": "p", "truth": 1.0, "mean": 1.0, "bias": 0.0}
    fixed |= {"bias_mcse": 0.1, "empirical_se": 1.0, "coverage_mcse": 0.01, "used": count}
    fixed |= {"fitted": fixed["used"]}
    fixed |= {"failed": 0, "no_interval": 0, "truth_on_bound": False, "coverage": coverage}
    fixed |= {"mse": 1.0, "mse_mcse": 0.1, "width": 4.0}
    summary = pd.DataFrame(fixed | columns).rename_axis("cell").reset_index()
    names = ["cell", "estimator", "test", "null", "rejection", "rejection_mcse", "used", "status"]
    tables = Tables(summary, pd.DataFrame(columns=names), pd.DataFrame(columns=names))
    return findings.checks(tables, ["auto"], level).query("check == 'coverage'")


def test_a_right_interval_over_many_cells_is_seldom_a_finding():
    draws = np.random.default_rng(0).binomial(1000, 0.95, (12, 6720)) / 1000
    assert (abs(draws - 0.95) > 1.96 * np.sqrt(0.95 * 0.05 / 1000)).sum(axis=1).min() > 200
    assert_at_most([(made_up(own)["finding"] != "").any() for own in draws], 0.05)


def test_p_values_are_exact_and_holm_s():
    found = made_up([0.92, 0.95, 0.97, np.nan], 500)
    low, high = 2 * stats.binom.cdf(460, 500, 0.95), 2 * stats.binom.sf(484, 500, 0.95)
    assert_allclose(found["p_value"], [3 * low, 1, 2 * high, np.nan])
    assert list(found["finding"]) == ["too low", "", "", "not checked"]
    assert_allclose(findings.holm(np.array([0.03, 0.01, 0.011])), [0.03, 0.03, 0.03])


def test_only_replicates_with_an_interval_count():
    assert made_up([0.9], 1000)["finding"].item() == "too low"
    assert made_up([0.9], 1000, no_interval=960)["finding"].item() == ""
    assert list(made_up([0.9, 0.5], 20)["finding"]) == ["not checked", "too low"]


def test_the_range_that_would_pass_is_that_which_does():
    least, most = findings.passing(400, 0.95, 1)
    shares = least - 1 / 400, least, most, most + 1 / 400
    found = [made_up([share], 400)["finding"].item() for share in shares]
    assert found == ["too low", "", "", "too high"]


def test_on_a_bound_half_the_misses_may_be_absent():
    found = made_up([0.975, 0.975, 0.995, 0.93], 4000, truth_on_bound=[False, True, True, True])
    assert list(found["finding"]) == ["too high", "", "too high", "too low"]
    assert_allclose(found["expected"], [0.95, 0.95, 0.975, 0.95])


@pytest.mark.slow
def test_a_study_knows_its_bounds_and_its_true_nulls(tmp_path):
    model, truth = jb.model("clayton", "exponential"), RATES | {"tau": [0.0, 0.1]}
    options = {"tests": "independence", "quantities": "kendall_tau", "level": 0.8}
    jb.study(model, truth, 200, None, 600, 1, tmp_path, **options)
    result = jb.load_study(tmp_path)
    on_bound = result.summary().query("tau == 0 and parameter in ('theta', 'kendall_tau')")
    assert (on_bound["coverage"] > 0.87).all()
    assert set(result.findings()["check"]) == {"bias"}
    assert list(result.brief_tests()["null"]) == ["true", "false"]
    assert "Test size is within Monte Carlo error of 0.2 in the 1 check made" in repr(result)


def test_a_size_is_judged_only_where_the_null_is_true():
    """On three pairs, no chi-square holds."""
    model = jb.model("independent", "weibull")
    truth = {"scale1": 1.0, "shape1": [1.0, 3.0], "scale2": 1.0, "shape2": 1.0}
    tests = {"shape": {"null": {"shape1": 1}}}
    tests |= {"few": {"null": {"shape2": 1}}}
    tests |= {"other": {"test": "wald", "null": {"rate1": 1}, "estimator": "wrong"}}
    result = jb.study(
        model, truth, 3, None, 300, 1, estimators={"mle": "mle", "wrong": PLAIN}, tests=tests
    )
    found = result.findings().query("check == 'size'")
    assert set(zip(found["shape1"], found["parameter"], found["finding"], strict=True)) == {
        *((shape, "few", "too high") for shape in (1, 3)),
        *((shape, "other", "not checked") for shape in (1, 3)),
        (1, "shape", "too high"),
    }
    assert result.tests().query("shape1 == 3 and test == 'shape'")["rejection"].item() > 0.5


SETTINGS = {"dependence": "clayton", "formula": [None, None], "fixed": {}, "equal": []}
REGRESSION = {"formula": ["x", "x"]}


@pytest.mark.parametrize(
    ("null", "truth", "true", "fitted", "wanted"),
    [
        ("independence", {"theta": 0.0}, {}, None, True),
        ("independence", {"theta": 1e-6}, {}, None, False),
        ("independence", {"tau": 0.0}, {"dependence": "gumbel"}, None, True),
        ("independence", {"tau": 0.2}, {"dependence": "gumbel"}, None, False),
        ("independence", {"tau": 0.0, "delta": 1.0}, {"dependence": "bb1"}, None, True),
        ("independence", {"theta": 0.0, "delta": 2.0}, {"dependence": "bb1"}, None, False),
        ("independence", {}, {"dependence": "independent"}, {}, True),
        ("independence", {}, {"fixed": {"theta": 0.0}}, {}, True),
        ("independence", {"theta": 0.0}, REGRESSION, None, True),
        ("independence", {"theta": 0.0}, REGRESSION, {}, None),
        ("independence", {"theta": 0.0}, {"dependence": "mine"}, {}, None),
        ("a", {"a": 0.0}, {}, None, True),
        (["a", "b"], {"a": 0.0, "b": 0.1}, {}, None, False),
        (["a", "b"], {"a": 0.0, "b": np.nan}, {}, None, None),
        (["a", "b"], {"a": 0.1, "b": np.nan}, {}, None, False),
        ({"a": "b"}, {"a": 2.0}, {"fixed": {"b": 2.0}}, None, True),
        ({"b": 2}, {"a": 2.0}, {"equal": [["a", "b"]]}, None, True),
        ({"a": "b"}, {"a": 1e-12, "b": 2e-12}, {}, None, False),
        ([{"a": 3, "b": -1}], {"a": 0.1, "b": 0.3}, {}, None, True),
        ([{"a": 1, "b": 1}], {"a": 0.1, "b": 0.1}, {}, None, False),
    ],
)
def test_whether_a_null_is_true(null, truth, true, fitted, wanted):
    design = {"estimators": {"mle": {"model": None if fitted is None else SETTINGS | fitted}}}
    cell = {"values": {"model": SETTINGS | true, "truth": truth}}
    assert null_is_true({"null": null, "estimator": "mle"}, design, cell, truth, None) is wanted


def test_what_was_not_checked_is_never_called_right():
    estimators = {
        "no error": lambda data: {"rate1": 1 / data.lower1.mean()},
        "no truth": lambda data: ({"other": data.lower1.mean()}, {"other": jnp.array(1.0)}),
        "fails": lambda data: {"rate1": jnp.nan * data.lower1.mean()},
    }
    result = jb.study(PLAIN, RATES, 5, None, 10, estimators=estimators)
    found = result.findings()
    assert list(found["finding"]) == ["not checked"] * 6 + ["failed"]
    assert list(found["note"][:3]) == ["no such interval", "no true value", "only failed fits"]
    text = " ".join(repr(result).split())
    assert "Coverage is unknown" in text and "Bias is not judged" in text
    assert "10 of 30 fits failed (10 invalid_input)" in text and "within" not in text


def test_a_bias_that_wild_estimates_hide_is_not_called_absent():
    estimators = {"wild": lambda data: {"rate1": data.lower1[0] ** -4.0}, "tame": normal()}
    found = jb.study(PLAIN, RATES, 2, None, 300, 1, estimators=estimators).findings()
    assert found.query("check == 'bias'")[["estimator", "note"]].to_numpy().tolist() == [
        ["wild", "a few estimates that dominate the rest"]
    ]


def test_a_tau_of_zero_is_covered_by_an_estimator_that_fixes_it():
    model, options = jb.model("joe", "exponential"), {"quantities": "kendall_tau"}
    result = jb.study(model, RATES | {"theta": 1.0}, 30, None, 40, estimators=PLAIN, **options)
    row = result.summary().set_index("parameter").loc["kendall_tau"]
    assert (row["truth"], row["coverage"]) == (0, 1)
    found = result.findings().query("parameter == 'kendall_tau'")
    assert list(found["note"]) == ["a value that the estimator fixes"]


def test_a_plot_keeps_a_list_of_values(known):
    ax = jb.plots.performance(known, "rate1", "bias", x="rate2", where={"rate2": [2, 5]})
    assert list(ax.lines[0].get_xdata()) == [2, 5]


def test_drawn_covariates_that_are_text_are_refused():
    model = jb.model("independent", "exponential", formula="g")
    with pytest.raises(jb.InputError, match="'g'.* is text"):
        jb.simulate(0, model, RATES, 4, covariates=lambda key, n: {"g": ["a", "b"] * (n // 2)})


def test_an_unfinished_study_says_so_with_its_findings(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "study-1", tmp_path / "study")
    failures = jb.load_study(folder).failures()["count"].sum()
    found = jb.load_study(folder).findings().query("measure == 'failed'")
    assert failures and (found["value"] * found["replicates"]).sum() == pytest.approx(failures)
    shutil.rmtree(next(folder.glob("blocks/*")))
    with pytest.warns(jb.FitWarning, match="40 replicates are missing"):
        text = " ".join(repr(jb.load_study(folder)).split())
    assert "40 replicates are missing" in text and "Nothing is known or checked of cell" in text
    shutil.rmtree(folder / "blocks")
    with pytest.warns(jb.FitWarning, match="160 replicates are missing"):
        assert jb.load_study(folder).findings().empty


def test_a_quantity_that_is_nan_at_converged_fits_is_a_finding():
    quantities = {
        "root": lambda p: jnp.sqrt(p["rate1"] - 0.9),
        "never": lambda p: jnp.nan * p["rate1"],
    }
    result = jb.study(PLAIN, RATES, 20, replicates=100, quantities=quantities)
    share = (result.replicates().query("parameter == 'rate1'")["estimate"] < 0.9).mean()
    found = result.findings().query("check == 'failures'")
    assert set(found["measure"]) == {"no_estimate"} and 0 < share < 1
    assert dict(zip(found["parameter"], found["value"], strict=True)) == {"root": share, "never": 1}
    assert "None of 100 fits failed. Some that converged gave no estimate." in repr(result)


def test_a_cell_that_is_not_stored_has_no_tests(tmp_path):
    model = jb.model("fgm", "exponential")
    jb.study(
        model, RATES | {"phi": 0.0}, [20, 30], replicates=4, tests="independence", out=tmp_path
    )
    shutil.rmtree(next(tmp_path.glob("blocks/*/")))
    result = jb.load_study(tmp_path)
    with pytest.warns(jb.FitWarning, match="4 replicates are missing"):
        tests = result.tests()
    assert list(tests["n"]) == list(set(result.summary()["n"])) == list(set(result.findings()["n"]))
