"""Score scans of many markers."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import jaxbiv as jb
from jaxbiv.special.saddlepoint import Resampled
from tests.diagnostics import by_hand
from tests.support import assert_rate, reference_data

PLAIN = jb.model("independent", "exponential", effect="ph")


def pairs(random, rates, follow_up=3.0, **options):
    times = random.exponential(size=(2, len(rates))) / rates
    end = follow_up * random.random(len(rates))
    seen, events = np.minimum(times, end), times <= end
    return jb.Pairs.right_censored(seen[0], events[0], seen[1], events[1], **options)


def martingale_residuals(data):
    weights, total = by_hand.weights(data), 0.0
    for lower, upper in map(data.side, (1, 2)):
        total += (lower == upper) - lower * (weights @ (lower == upper)) / (weights @ lower)
    return total


def test_the_statistic_has_the_permutation_variance():
    random = np.random.default_rng(0)
    data, markers = pairs(random, np.ones(80)), random.integers(3, size=(80, 200))
    wanted = 79 * np.corrcoef(martingale_residuals(data), markers.T)[0, 1:] ** 2
    found = jb.fit(PLAIN, data).score_scan(markers)["statistic"]
    # About 1 marker in 20 goes with the pairs' variances by chance, and so gets another.
    assert np.isclose(found, wanted, rtol=1e-3).mean() > 0.88
    assert_allclose(found, wanted, rtol=0.2, atol=1e-4)


@pytest.mark.parametrize("z", [2.5, 4.0, 9.0])
def test_the_saddlepoint_tail_of_a_sum_of_exponentials_is_the_gammas(z):
    x, weights = np.linspace(0.01, 39.99, 2000), np.exp(-np.linspace(0.01, 39.99, 2000))
    coefficients = np.where(np.arange(2000) == 0, 6**-0.5, 0.0)[:, None]
    resampled = Resampled(x - np.average(x, weights=weights), 6 * weights / weights[0])
    wanted = stats.gamma(6).sf(6 + z * np.sqrt(6))
    assert resampled.both_tails(coefficients, np.array([z]))[0] == pytest.approx(wanted, rel=0.02)


def test_a_strong_marker_comes_first_with_its_sign():
    random = np.random.default_rng(0)
    markers = random.binomial(2, 0.4, (200, 20))
    for ratio, least in ((1.6, 0.75), (6.0, 0.4)):
        data = pairs(random, ratio ** markers[:, 0], covariates={"g": markers[:, 0]})
        table = jb.fit(jb.model("clayton"), data).score_scan(markers)
        fitted = jb.fit(jb.model("clayton", formula="g", shared=True), data).params["b[g]"]
        assert table["pvalue"].idxmin() == 0 and table["pvalue"][0] < 0.05 / 20
        assert least < table["estimate"][0] / fitted < 1.1


def test_a_markers_origin_and_unit_change_nothing_and_whole_weights_are_repeats():
    random = np.random.default_rng(0)
    counts, markers = random.integers(4, size=80), random.binomial(2, 0.2, (80, 300))
    rows = np.repeat(np.arange(80), counts)
    data = pairs(np.random.default_rng(1), np.ones(80), weights=counts)
    fit, columns = jb.fit(PLAIN, data), ["statistic", "pvalue", "estimate"]
    wanted = fit.score_scan(markers)[columns]
    repeated = jb.fit(PLAIN, pairs(np.random.default_rng(1), np.ones(80)).take(rows))
    assert (wanted["pvalue"] < 0.01).any()
    assert_allclose(repeated.score_scan(markers[rows])[columns], wanted, rtol=1e-3, atol=1e-5)
    assert_allclose(fit.score_scan(1e9 - 8 * markers)[columns] * [1, 1, -8], wanted, rtol=1e-6)


def test_with_clusters_it_is_students_test_of_their_scores():
    random = np.random.default_rng(0)
    data = pairs(random, np.ones(240), 1e9, cluster=np.arange(240) // 2)
    marker = random.normal(size=240)
    totals = ((marker - marker.mean()) * martingale_residuals(data)).reshape(-1, 2).sum(axis=1)
    found, wanted = jb.fit(PLAIN, data).score_scan(marker).iloc[0], stats.ttest_1samp(totals, 0)
    assert found["statistic"] == pytest.approx(wanted.statistic**2, rel=0.01)
    assert found["pvalue"] == pytest.approx(wanted.pvalue, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "margin"), [("frank", "weibull"), ("clayton", "spline")])
@pytest.mark.parametrize("frequency", [0.3, 0.05])
def test_a_scan_of_120_pairs_holds_its_level_in_the_tail(eyes, law, margin, frequency):
    fit = jb.fit(jb.model(law, margin), eyes.take(np.arange(120)))
    pvalues = fit.score_scan(np.random.default_rng(1).binomial(2, frequency, (120, 50_000))).pvalue
    assert 0.045 < np.mean(pvalues < 0.05) < 0.055
    assert 0.008 < np.mean(pvalues < 0.01) < 0.0115
    # 50 are expected, with a standard deviation of 7.
    assert 20 < np.sum(pvalues < 0.001) < 72


@pytest.mark.slow
def test_so_does_a_marker_whose_carriers_are_followed_for_longer():
    random, rejected = np.random.default_rng(0), []
    for _ in range(400):
        marker = random.random(200) < 0.2
        fit = jb.fit(PLAIN, pairs(random, np.ones(200), np.where(marker, 6.0, 0.3)))
        rejected.append(fit.score_scan(1.0 * marker)["pvalue"][0] < 0.05)
    assert_rate(np.array(rejected), 0.05)


@pytest.mark.slow
def test_a_scan_of_the_areds_data_agrees_with_the_likelihood_ratio():
    data, options = reference_data("areds"), {"effect": "po", "shared": True}
    null, full = (
        jb.fit(jb.model("clayton", "loglogistic", formula=formula, **options), data)
        for formula in ("SevScaleBL", "SevScaleBL + rs2284665")
    )
    found = null.score_scan(data.covariates["rs2284665"]).iloc[0]
    assert found["statistic"] == pytest.approx(2 * (full.loglik - null.loglik), rel=0.15)
    assert found["estimate"] == pytest.approx(full.params["b[rs2284665]"], rel=0.15)


@pytest.mark.slow
def test_a_covariate_of_the_dependence_alone_can_be_a_marker():
    random = np.random.default_rng(0)
    x = random.normal(size=600)
    data = pairs(random, np.exp(0.12 * x), covariates={"x": x})
    options = {"dependence_formula": "x", "effect": "ph", "shared": True}
    null = jb.fit(jb.model("frank", "exponential", **options), data)
    full = jb.fit(jb.model("frank", "exponential", formula="x", **options), data)
    found = null.score_scan(x)["statistic"][0]
    assert found == pytest.approx(2 * (full.loglik - null.loglik), rel=0.25)


def test_a_scan_gives_reasons_and_takes_every_kind_of_table(regression):
    n, adult = regression.data.n, regression.data.covariates["adult"]
    g = np.random.default_rng(0).integers(3, size=n)
    frame = pd.DataFrame({"rs1": g, "flat": 2, "gap": pd.array([None, *g[1:]]), "old": 3 - adult})
    table = regression.score_scan(frame)
    assert [reason[:7] for reason in table["reason"]] == ["", "constan", "missing", "determi"]
    assert table["pvalue"].isna().tolist() == [False, True, True, True]
    nested = pd.concat({1: frame[["rs1"]]}, axis=1)
    for given in (sparse.coo_matrix(g[:, None]), g.tolist(), frame["rs1"], nested):
        assert_allclose(regression.score_scan(given)["statistic"], table["statistic"]["rs1"])
    with pytest.raises(jb.InputError, match="a row for each of the 197 pairs"):
        regression.score_scan(frame.T)
    with pytest.raises(jb.InputError, match="The marker 'flat' is not a number in row 0, 1"):
        regression.score_scan(frame.assign(flat="AA"))


def test_a_scan_with_a_covariate_holds_its_level_in_flat_memory(regression, tmp_path):
    markers = np.lib.format.open_memmap(tmp_path / "g.npy", "w+", np.int8, (197, 100_000))
    markers[:] = np.random.default_rng(0).integers(3, size=markers.shape, dtype=np.int8)
    regression.score_scan(markers[:, :5])
    tracemalloc.start()
    table = regression.score_scan(markers)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * markers.size / 5
    assert_rate(table["pvalue"][:2000] < 0.05, 0.05)
