import numpy as np
import pytest
from scipy import stats

import jaxbiv as jb
from tests.support import assert_rate

RATES, CENSORED = {"rate1": 1.0, "rate2": 2.0}, jb.censoring.Exponential(fraction=0.3)


def null_fits(law, truth=None):
    model = jb.model(law, "exponential")
    # Independent samples serve every law's null, and are the quickest to draw.
    source = (model, truth) if truth else (jb.model("independent", "exponential"), RATES)
    return jb.fit_batch(model, jb.simulate(7, *source, 400, 1000, CENSORED))


def assert_level(result):
    assert np.isnan(result.pvalue).mean() < 0.01
    assert_rate(result.pvalue[:, None] <= np.array([0.05, 0.2]), np.array([0.05, 0.2]))


@pytest.mark.parametrize(
    ("law", "methods"),
    [
        ("fgm", ["lr"]),
        ("clayton", ["lr", "score"]),
        ("bb1", ["lr"]),
        ("freund", ["lr", "score", "wald"]),
    ],
)
@pytest.mark.slow
def test_tests_of_independence_hold_their_level(law, methods):
    fits = null_fits(law)
    for method in methods:
        assert_level(fits.independence_test(method))


@pytest.mark.slow
def test_tests_of_values_and_contrasts_hold_their_level_and_have_power():
    fits = null_fits("clayton", RATES | {"theta": 1.0})
    for test in (fits.wald_test, fits.lr_test, fits.score_test):
        assert_level(test({"rate2": 2.0, "theta": 1.0}))
        assert np.mean(test({"theta": 0.3}).pvalue < 0.05) > 0.9
    assert_level(fits.wald_test([{"rate1": 2, "rate2": -1}]))
    assert_level(fits.wald_test("rate1", 1.0, robust=True))


def test_the_boundary_halves_the_p_value(eyes, clayton):
    plain = jb.fit(jb.model("independent", "weibull"), eyes)
    for result in (clayton.independence_test(), clayton.lr_test(plain)):
        assert result.statistic == pytest.approx(2 * (451.171802 - 444.419868), abs=1e-4)
        assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 1) / 2)
        assert "mixture" in str(result)


def test_tests_of_coefficients(clayton, regression):
    names = ["b1[adult]", "b2[adult]"]
    b, cov = np.array([regression.params[name] for name in names]), regression.cov.loc[names, names]
    assert regression.wald_test(names).statistic == pytest.approx(b @ np.linalg.solve(cov, b))
    for result in (regression.lr_test(names), regression.lr_test(clayton)):
        assert (result.statistic, result.df) == (
            pytest.approx(2 * (444.419868 - 440.074812), abs=1e-4),
            2,
        )
    with pytest.raises(jb.InputError, match="fewer parameters"):
        clayton.lr_test(regression)


def test_fits_that_are_not_nested_are_refused(eyes, regression):
    with pytest.raises(jb.InputError, match="must be this model"):
        regression.lr_test(jb.fit(jb.model("hougaard", "weibull"), eyes))


def test_a_tie_refutes_independence_under_marshall_olkin(eyes):
    assert jb.fit(jb.model("marshall_olkin", "weibull"), eyes).independence_test().pvalue == 0


def test_forward_selection_finds_the_true_terms():
    random = np.random.default_rng(0)
    columns = {
        "a": random.normal(size=400),
        "noise": random.normal(size=400),
        "site": random.choice(list("xyz"), 400),
    }
    truth = {
        "lambda1": 0.5,
        "lambda2": 0.3,
        "lambda3": 0.2,
        "b[a]": 0.6,
        "b[site[T.y]]": 0.5,
        "b[site[T.z]]": 0.0,
    }
    data = jb.simulate(
        0,
        jb.model("marshall_olkin", "exponential", formula="a + site", shared=True),
        truth,
        400,
        covariates=columns,
    )
    found = jb.forward_selection(
        jb.model("marshall_olkin", "exponential", shared=True), data, ["noise", "site", "a"]
    )
    assert found.selected == ("a", "site")
    assert list(found.path["step"]) == [1, 1, 1, 2, 2, 3]
    last = found.path[found.path["added"]].iloc[-1]
    assert last["statistic"] == pytest.approx(
        found.fit.wald_test(["b[site[T.y]]", "b[site[T.z]]"]).statistic, rel=1e-3
    )


def test_compare_ranks_and_goes_on_past_failures(eyes):
    with pytest.raises(jb.InputError, match="scores 6 tied pairs"):
        jb.compare(eyes, ["independent", "marshall_olkin"], ["weibull"])
    table = jb.compare(eyes, ["dprh", "linear", "independent", "clayton", "hougaard"], ["weibull"])
    assert [name.split()[0] for name in table["model"]] == [
        "hougaard",
        "clayton",
        "independent",
        "dprh",
        "linear",
    ]
    assert table["tau"][1] == pytest.approx(0.893805 / 2.893805, abs=1e-5)
    assert "cannot take the margin" in table["note"][3]
    assert "probability zero" in table["note"][4]
    assert jb.compare(list(table["fit"][1:3]))["delta_aic"][1] == pytest.approx(
        table["aic"][2] - table["aic"][1]
    )


# From surpyval 0.30: -Law.fit(years, 1 - events, margins=[Weibull] * 2, how="MLE").neg_ll(), with
# rotation=180 for Joe. It cannot rotate AMH, so its AMH is our amh180.
SURPYVAL = {
    "frank": -443.8777692,
    "joe": -444.9325655,
    "amh180": -444.0090676,
    "gaussian": -444.4513830,
}


@pytest.mark.parametrize("law", SURPYVAL)
def test_maxima_agree_with_surpyval(eyes, law):
    assert -1e-7 < jb.fit(jb.model(law, "weibull"), eyes).loglik - SURPYVAL[law] < 1e-4
