"""Errors, intervals and tests with few clusters, and with survey weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from tests.support import ROOT, assert_at_most, covered

RANDOM, N = np.random.default_rng(0), 64
T = RANDOM.exponential(size=(2, N)) / RANDOM.gamma(2, size=N)
CENTRE, X = np.arange(N) // 8, np.arange(N) // 8 % 2
SURVEY = RANDOM.uniform(1, 1.3, N)
MODEL = jb.model("independent", "exponential", formula="x", effect="ph")


def pairs(x=X, **options):
    return jb.Pairs.complete(*T, {"x": x}, **options)


def log_ratio(weights):
    """The estimate of b1[x]: of events over exposure in one arm, against the other."""
    control, treated = (1 / np.average(T[0], weights=weights * (arm == X)) for arm in (0, 1))
    return np.log(treated / control)


@pytest.fixture(scope="module")
def few():
    return jb.fit(MODEL, pairs(cluster=CENTRE))


def test_few_clusters_get_the_jackknife_and_students_t(few, tmp_path):
    b = log_ratio(1.0)
    error = np.sqrt(sum((log_ratio(1.0 * (centre != CENTRE)) - b) ** 2 for centre in range(8)))
    few.save(tmp_path / "fit.json")
    for fit in (few, jb.load_fit(tmp_path / "fit.json")):
        assert_allclose(fit.confint().loc["b1[x]"], stats.t.interval(0.95, 7, b, error), 1e-4)
        pvalues = fit.wald_test(["b1[x]"]).pvalue, fit.ratios().loc["b1[x]", "pvalue"]
        assert_allclose(pvalues, 2 * stats.t.sf(abs(b) / error, 7), 1e-4)
    joint = few.wald_test(["b1[x]", "b2[x]"])
    assert joint.pvalue == pytest.approx(stats.f.sf(joint.statistic * 6 / 14, 2, 6))
    assert few.lr_test(["b1[x]"]).reference == "F(1, 7)"


def test_the_score_test_of_few_clusters_is_students_test_of_their_scores(few):
    terms = (X - np.average(X, weights=T[0])) * (1 - T[0] / T[0].mean())
    # The common rate takes one of the 7 degrees of freedom from the scores' variance.
    wanted = stats.ttest_1samp(np.bincount(CENTRE, terms), 0).statistic ** 2 * 6 / 7
    found = few.score_test(["b1[x]"])
    assert_allclose([found.statistic, found.pvalue], [wanted, stats.f.sf(wanted, 1, 7)], 1e-4)


def test_a_coefficient_that_rests_on_one_cluster_has_an_infinite_error():
    fit = jb.fit(MODEL, pairs(1 * (CENTRE == 0), cluster=CENTRE))
    assert fit.confint().loc["b1[x]"].tolist() == [-np.inf, np.inf]
    assert fit.ratios().loc["b1[x]", "pvalue"] == fit.wald_test(["b1[x]"]).pvalue == 1
    rest = T[0, 8:].reshape(7, 8).sum(axis=1)
    changes = np.log((rest.sum() - rest) / 6 / rest.mean())
    assert fit.stderr["rate1"] / fit.params["rate1"] == pytest.approx(
        np.hypot.reduce(changes), 1e-4
    )
    limits = fit.predict("survival", {"x": [0, 1]}, side=1, t=1.0)[["lower", "upper"]].to_numpy()
    assert 0 < limits[0, 0] < limits[0, 1] < 1 and limits[1].tolist() == [0, 1]


def test_one_large_cluster_leaves_the_small_ones_three_degrees_of_freedom():
    cluster = np.repeat(np.arange(41), [2] * 40 + [30])
    data = jb.Pairs.complete(*np.random.default_rng(0).exponential(size=(2, 110)), cluster=cluster)
    row = jb.fit(jb.model("independent", "exponential"), data).summary().loc["rate1"]
    cutoff = np.log(row["upper"] / row["estimate"]) * row["estimate"] / row["stderr"]
    assert cutoff == pytest.approx(stats.t(3).ppf(0.975))


def test_survey_weights_are_squared_and_their_scale_changes_nothing():
    fit, scaled = (jb.fit(MODEL, pairs(weights=SURVEY * scale)) for scale in (1, 1e-6))
    terms = [
        SURVEY[arm == X]
        * (1 - T[0, arm == X] / np.average(T[0], weights=SURVEY * (arm == X)))
        / SURVEY[arm == X].sum()
        for arm in (0, 1)
    ]
    assert fit.stderr["b1[x]"] == pytest.approx(np.hypot.reduce(np.concatenate(terms)), rel=1e-5)

    def results(of):
        tests = [test(["b1[x]"]).pvalue for test in (of.wald_test, of.lr_test, of.score_test)]
        return [*tests, of.aic, of.bic, *of.confint().to_numpy().ravel()]

    assert_allclose(results(scaled), results(fit), 1e-5)
    with pytest.raises(jb.InputError, match="survey weights"):
        fit.confint(method="profile")
    with pytest.raises(jb.InputError, match="survey weights"):
        fit.lr_test(fit)


def test_nonparametric_errors_with_survey_weights_equal_those_of_survfit():
    """From survival 3.5.3: survfit(Surv(entry, time, cause) ~ 1, weights = w, id = id)."""
    table = pd.read_csv(ROOT / "jaxbiv" / "datasets" / "kidney.csv")[::2].reset_index()
    time, entry, w = table.time, (table.age > 55) * table.time / 2, 0.5 + table.id % 4 * 0.7
    causes = jb.Pairs.competing(time, table.status * (1 + table.id % 2), entry=entry, weights=w)
    both = jb.Pairs.right_censored(*[time, table.status] * 2, None, entry, 0 * entry, weights=w)
    for curve, wanted in (
        (jb.nonparametric.kaplan_meier(both, 1), [0.09405634096, 0.10635077217, 0.08066051758]),
        (jb.nonparametric.aalen_johansen(causes, 2), [0.0913593507, 0.10584283204, 0.09862087814]),
    ):
        assert_allclose(curve.set_index("time")["stderr"].asof([15.0, 63.0, 152.0]), wanted, 1e-8)


def test_working_independence_takes_pairs_on_the_line_of_the_linear_law():
    later = np.where(X, T[0], T.sum(axis=0))
    found = jb.estimators.working_independence(
        jb.model("linear", "exponential"), jb.Pairs.complete(T[0], later)
    )
    assert found.params == pytest.approx({"lambda1": 1 / T[0].mean(), "lambda2": 1 / later.mean()})


@pytest.mark.slow
def test_each_replicate_s_weights_are_counts_or_survey_weights_as_they_are_alone():
    weights = np.array([np.ceil(SURVEY * 5), SURVEY, SURVEY**20])
    batch = jb.Pairs.complete(*np.repeat(T[:, None], 3, 1), {"x": X}, weights=weights)
    fits = jb.fit_batch(MODEL, batch)
    for i in range(3):
        alone = jb.fit(MODEL, batch.replicate(i))
        assert_allclose(fits.confint().loc[i], alone.confint(), 1e-5)
        found = fits.aic[i], fits.lr_test(["b1[x]"]).pvalue[i]
        assert_allclose(found, [alone.aic, alone.lr_test(["b1[x]"]).pvalue], 1e-5)
    assert fits.stderr["b1[x]"][0] ** 2 == pytest.approx(
        np.sum(1 / np.bincount(X, weights[0])), 1e-4
    )


@pytest.mark.slow
def test_the_jackknife_is_the_same_from_any_origin_and_for_any_scale_of_weights():
    model = jb.model("clayton", "weibull", formula="x", effect="ph")

    def errors(origin, scale):
        fit = jb.fit(model, pairs(X + origin, cluster=CENTRE, weights=scale * SURVEY))
        found = fit.predict("survival", {"x": [origin + 1]}, side=1, t=0.5)
        return [*found[["stderr", "lower", "upper"]].iloc[0], *fit.confint().loc["theta"]]

    assert_allclose(errors(50, 1e4), errors(0, 1), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[10] * 8, [2] * 20 + [10] * 4])
def test_every_interval_covers_with_few_or_unequal_clusters(optimised, sizes):
    """All of Clayton's dependence, with theta = 1, comes from a frailty of the cluster."""
    random, centre = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    frailty = random.exponential(size=(600, len(sizes)))[:, centre]
    t = np.log1p(random.exponential(size=(2, *frailty.shape)) / frailty)
    data = jb.Pairs.complete(*t, cluster=centre)
    fits = jb.fit_batch(jb.model("clayton", "weibull"), data)
    assert_at_most(~covered(fits.confint(), dict.fromkeys(fits.params, 1.0)), 0.05)
    assert_at_most(fits.wald_test({"theta": 1.0}).pvalue < 0.05, 0.075)


@pytest.mark.slow
def test_two_stage_intervals_cover_with_20_pairs(optimised):
    model = jb.model("clayton", "weibull")
    truth = dict.fromkeys(model.free, 1.0)
    data = jb.simulate(1, model, truth, 20, 600, jb.censoring.Uniform(fraction=0.3))
    assert_at_most(~covered(jb.estimators.two_stage(model, data).confint(), truth), 0.05)
