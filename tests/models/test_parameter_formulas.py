"""Formulas on any parameter, and ties between parameters of different ranges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxbiv as jb
from tests.families import WEIBULLS
from tests.support import ROOT, assert_rate

RIGHT = jb.censoring.Exponential(fraction=0.2)
X = np.random.default_rng(0).normal(3, 1, 400)
MODEL = jb.model(
    "fgm", formula=(None, "x"), parameter_formulas={"shape1": "x", "shape2": "x", "phi": "x"}
)
SLOPES = {"b2[x]": 0.2, "shape1[x]": 0.2, "shape2[x]": -0.1, "phi[x]": 0.3}
TRUTH = WEIBULLS | {"phi": -0.3} | SLOPES


def by_hand(p, x):
    """Each side's SciPy distribution, and phi."""
    sides = [
        stats.weibull_min(
            p[f"shape{k}"] * np.exp(p[f"shape{k}[x]"] * x),
            scale=p[f"scale{k}"] * np.exp(p.get(f"b{k}[x]", 0) * x),
        )
        for k in (1, 2)
    ]
    return sides, 2 * special.expit(special.logit((p["phi"] + 1) / 2) + p["phi[x]"] * x) - 1


def loglik(p, data):
    sides, product = by_hand(p, X)
    total = 0
    for law, (lower, upper) in zip(sides, map(data.side, (1, 2)), strict=True):
        event = lower == upper
        total += np.where(event, law.logpdf(lower), law.logsf(lower))
        product = product * (1 - (1 + event) * law.sf(lower))
    return np.sum(total + np.log1p(product))


def curvature(function, fit, step=1e-3):
    """The slope and the Hessian in directions where they should be 0 and minus the identity."""
    names, axes = fit.model.free, step * np.linalg.cholesky(fit.cov).T
    centre = np.array([fit.params[name] for name in names])

    def at(move):
        return function(dict(zip(names, centre + move, strict=True)))

    slope = np.array([at(a) - at(-a) for a in axes]) / (2 * step)
    second = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in axes] for b in axes]
    return slope, np.array(second) / (4 * step**2)


def assert_maximum(function, fit):
    slope, second = curvature(function, fit)
    assert function(fit.params) == pytest.approx(fit.loglik, abs=1e-7)
    assert_allclose(slope, 0, atol=1e-3)
    assert_allclose(second, -np.eye(len(slope)), atol=5e-3)


@pytest.fixture(scope="module")
def fit():
    return jb.fit(MODEL, jb.simulate(1, MODEL, TRUTH, 400, None, RIGHT, {"x": X}))


shares_a_fit = pytest.mark.xdist_group("parameter_formulas")


@shares_a_fit
def test_the_fit_is_the_maximum_of_a_likelihood_written_in_scipy(fit):
    assert fit.model.free[5:] == ("b2[x]", "shape1[x]", "shape2[x]", "phi[x]")
    assert_maximum(lambda p: loglik(p, fit.data), fit)


@shares_a_fit
def test_predictions_use_each_row_s_own_parameters(fit, tmp_path):
    x = np.array([1.0, 4.0])
    (first, second), phi = by_hand(fit.params, x)
    fit.save(tmp_path / "fit.json")
    for each in (fit, jb.load_fit(tmp_path / "fit.json")):
        for quantity, at, expected in (
            ("survival", {"side": 1, "t": 1.5}, first.sf(1.5)),
            ("quantile", {"side": 2, "q": 0.3}, second.ppf(0.3)),
            ("kendall_tau", {}, 2 * phi / 9),
        ):
            assert_allclose(each.predict(quantity, {"x": x}, **at)["estimate"], expected)
    assert_allclose(fit.model.mean(fit.params, {"x": x}).T, [first.mean(), second.mean()])
    with pytest.raises(jb.InputError, match="needs covariates"):
        fit.predict("kendall_tau")


@shares_a_fit
@pytest.mark.parametrize(("name", "value"), [("shape1[x]", 0.15), ("shape1", 0.95)])
def test_a_profile_matches_scipy(fit, name, value):
    others = [other for other in fit.model.free if other != name]
    root = np.linalg.cholesky(fit.cov.loc[others, others])

    def loss(z):
        values = np.array([fit.params[other] for other in others]) + root @ z
        found = loglik(dict(zip(others, values, strict=True)) | {name: value}, fit.data)
        return -np.nan_to_num(found, nan=-1e6)

    with np.errstate(all="ignore"):
        best = -optimize.minimize(loss, np.zeros(len(others)), method="SLSQP", tol=1e-11).fun
    assert fit.profile(name, value)["loglik"][0] == pytest.approx(best, abs=1e-4)
    assert fit.lr_test({name: value}).statistic == pytest.approx(2 * (fit.loglik - best), abs=2e-4)


def test_samples_follow_each_row_s_own_parameters():
    data = jb.simulate(2, MODEL, TRUTH, 400, 50, None, {"x": X})
    (first, second), phi = by_hand(TRUTH, X)
    u, v = first.sf(data.lower1), second.sf(data.lower2)
    for rows in (X < 2.5, X > 3.5):
        hits = np.stack([u < 0.2, v < 0.9, (u < 0.5) & (v < 0.5)], -1)[:, rows].reshape(-1, 3)
        assert_rate(hits, np.array([0.2, 0.9, 0.25 + phi[rows].mean() / 16]))


OTHERS = {
    "a real parameter": (
        jb.model("clayton", "lognormal", parameter_formulas={"mu1": "x", "sigma2": "x"}),
        {"mu1": 0, "sigma1": 1, "mu2": 0, "sigma2": 0.5, "theta": 1, "mu1[x]": 1, "sigma2[x]": 0.2},
    ),
    "a threshold": (
        jb.model("independent", ("weibull3", "exponential"), parameter_formulas={"loc1": "x"}),
        {"scale1": 2, "shape1": 3, "loc1": 1, "rate2": 1, "loc1[x]": 0.3},
    ),
    "a rate and a shared shape": (
        jb.model("marshall_olkin", parameter_formulas={"lambda1": "x", "shape": "x"}),
        {"lambda1": 0.2, "lambda2": 0.4, "lambda3": 0.3, "shape": 1}
        | {"lambda1[x]": 0.3, "shape[x]": 0.1},
    ),
    "a parameter with a floor": (
        jb.model("linear", "exponential", ratio=0.5, parameter_formulas={"lambda1": "x"}),
        {"lambda1": 1.0, "lambda2": 0.8, "lambda1[x]": 0.1},
    ),
    "equal coefficients": (
        jb.model(
            "clayton",
            parameter_formulas={"shape1": "x", "shape2": "x"},
            equal=[("shape1", "shape2"), ("shape1[x]", "shape2[x]")],
        ),
        {"scale1": 1, "scale2": 2, "shape1": 1.2, "theta": 1, "shape1[x]": 0.1},
    ),
}


@pytest.mark.parametrize("case", OTHERS)
def test_every_kind_of_parameter_takes_a_formula(case):
    model, truth = OTHERS[case]
    fit = jb.fit(model, jb.simulate(3, model, truth, 400, None, RIGHT, {"x": X}))
    assert all(abs(fit.params[name] - v) < 4 * fit.stderr[name] for name, v in truth.items())
    assert_maximum(lambda p: np.sum(fit.model.loglik(p, fit.data)), fit)


def test_a_formula_on_the_scale_is_an_accelerated_failure_time(eyes, regression):
    model = jb.model("clayton", parameter_formulas={"scale1": "adult", "scale2": "adult"})
    fit = jb.fit(model, eyes)
    assert_allclose(list(fit.params.values()), list(regression.params.values()), rtol=1e-6)
    assert_allclose(fit.cov, regression.cov, rtol=1e-4)


def test_the_posterior_is_near_the_maximum_with_many_pairs():
    model = jb.model("independent", ("weibull", "exponential"), parameter_formulas={"shape1": "x"})
    truth = {"scale1": 2, "shape1": 0.9, "rate2": 1, "shape1[x]": 0.2}
    data = jb.simulate(4, model, truth, 400, covariates={"x": X})
    fit, posterior = jb.fit(model, data), jb.posterior(model, data, chains=2, warmup=200)
    for name, draws in posterior.draws.items():
        assert abs(np.median(draws) - fit.params[name]) < 0.25 * fit.stderr[name]
        assert draws.std() == pytest.approx(fit.stderr[name], rel=0.12)
    p = {name: draws.ravel() for name, draws in posterior.draws.items()}
    expected = stats.weibull_min.sf(1, p["shape1"] * np.exp(4 * p["shape1[x]"]), 0, p["scale1"])
    found = posterior.predict("survival", {"x": 4}, side=1, t=1)
    assert found["estimate"][0] == pytest.approx(expected.mean(), abs=4 * expected.std() / 30)


def test_a_study_knows_the_truth_only_where_it_means_the_same():
    model = jb.model("independent", ("weibull", "exponential"), parameter_formulas={"shape1": "x"})
    truth = {"scale1": 2, "shape1": 0.9, "rate2": 1, "shape1[x]": 0.2}
    estimators = {"right": "mle", "wrong": jb.model("independent", ("weibull", "exponential"))}
    table = jb.study(model, truth, 400, None, 256, estimators=estimators, covariates={"x": X})
    table = table.summary().set_index(["estimator", "parameter"])
    assert dict(table.loc["right", "truth"]) == truth
    assert_allclose(table.loc["right", "coverage"], 0.95, atol=4 * np.sqrt(0.95 * 0.05 / 256))
    assert np.isnan(table.loc[("wrong", "shape1"), "truth"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameter_formulas": {"shap1": "x"}}, "Did you mean 'shape1'"),
        ({"parameter_formulas": "x"}, "must map names to formulas"),
        ({"parameter_formulas": {"shape1": 3}}, "A formula is text"),
        ({"parameter_formulas": {"theta": "x"}, "dependence_formula": "x"}, "give one"),
        ({"parameter_formulas": {"theta": "x"}, "fixed": {"theta": 0}}, "fixed on its bound"),
        ({"parameter_formulas": {"theta": "trt"}}, "differs between the sides"),
    ],
)
def test_a_formula_that_cannot_act_is_refused(eyes, options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(jb.model("clayton", **options), eyes)


def test_ranges_that_do_not_overlap_cannot_be_tied():
    class Negative(jb.Law):
        name, parameters = "negative", (jb.Parameter("theta", -1.0, 0.0),)

    with pytest.raises(jb.InputError, match="ranges do not overlap"):
        jb.model(Negative(), equal=[("theta", "shape1")])


@pytest.mark.parametrize("order", [1, -1])
def test_the_kidney_data_give_parfm_s_positive_stable_frailty(order):
    """An exponential hazard under that frailty is Hougaard's law with both shapes alpha."""
    table = pd.read_csv(ROOT / "jaxbiv" / "datasets" / "kidney.csv")
    table = table.assign(sex=table["sex"] - 1, catheter=table.groupby("id").cumcount())
    data = jb.Pairs.from_long(table, member="catheter")
    equal = [("scale1", "scale2"), ("alpha", "shape1", "shape2")[::order]]
    fit = jb.fit(jb.model("hougaard", formula="sex + age", shared=True, equal=equal), data)
    assert fit.loglik == pytest.approx(-336.182, abs=5e-4)
    assert fit.stderr["alpha"] == pytest.approx(0.084, abs=5e-4)


def test_an_effect_that_is_stated_another_way_has_no_truth_of_zero():
    margins = ("weibull", "exponential")
    models = [
        jb.model("independent", margins, formula=("x", None)),
        jb.model("independent", margins, parameter_formulas={"scale1": "x"}),
    ]
    for true, other, name in ((*models, "b1[x]"), (*models[::-1], "scale1[x]")):
        truth = {"scale1": 2, "shape1": 0.9, "rate2": 1, name: 0.5}
        result = jb.study(true, truth, 400, None, 4, estimators=other, covariates={"x": X})
        assert np.isnan(result.summary()["truth"].iloc[-1])


def test_a_prediction_below_a_floor_is_refused():
    model, truth = OTHERS["a parameter with a floor"]
    fit = jb.fit(model, jb.simulate(3, model, truth, 400, None, RIGHT, {"x": X}))
    with pytest.raises(jb.InputError, match="lambda1 is .* need at least"):
        fit.predict("prob_first", {"x": -1000 * np.sign(fit.params["lambda1[x]"])})


@pytest.mark.parametrize("test", ["wald_test", "lr_test", "score_test"])
def test_a_null_under_which_a_formula_has_no_effect_is_refused(eyes, test):
    fit = jb.fit(jb.model("clayton", parameter_formulas={"theta": "adult"}), eyes)
    with pytest.raises(jb.InputError, match="its formula has no effect"):
        getattr(fit, test)({"theta": 0})


def test_independence_can_be_tested_beside_a_formula_on_another_rate():
    model, truth = OTHERS["a rate and a shared shape"]
    fit = jb.fit(model, jb.simulate(3, model, truth, 400, None, RIGHT, {"x": X}))
    assert fit.independence_test("wald") == fit.wald_test({"lambda3": 0})


def test_weights_entry_times_and_intervals_under_a_formula_equal_fits_by_group(eyes):
    lower, upper = (
        np.where(eyes.upper1 < np.inf, f * eyes.lower1, b)
        for f, b in ((0.9, eyes.lower1), (1.1, np.inf))
    )
    columns = {"entry1": 0.01, "entry2": 0.02, "weights": 1 + np.arange(197) % 3}
    data = jb.Pairs.intervals(lower, upper, *eyes.side(2), eyes.covariates, **columns)
    plain = jb.model("frank", ("weibull", "exponential"))
    every = jb.model("frank", plain.margins, parameter_formulas=dict.fromkeys(plain.free, "adult"))
    groups = [data.take(np.flatnonzero(eyes.covariates["adult"] == value)) for value in (0, 1)]
    assert jb.fit(every, data).loglik == pytest.approx(
        sum(jb.fit(plain, g).loglik for g in groups), abs=1e-7
    )
