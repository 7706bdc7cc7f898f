import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxbiv as jb
from jaxbiv import nonparametric
from jaxbiv.diagnostics import goodness
from tests.diagnostics import by_hand, warp
from tests.families import WEIBULLS
from tests.support import assert_rate, covered

CLAYTON, TRUTH = jb.model("clayton", "weibull"), WEIBULLS | {"tau": 0.5}
CENSORED = jb.censoring.Exponential(fraction=0.3)


def at(table, times):
    return table.iloc[np.searchsorted(table["time"], times, "right") - 1]


def test_kaplan_meier_matches_r(eyes):
    """From survival 3.5.3, on the untreated eyes, at times = c(0.5, 2, 5):

    summary(survfit(Surv(time / 12, status) ~ 1, conf.type = "log-log"), times), and
    summary(survfit(Surv(ifelse(age >= 20, time / 24, 0), time / 12, status) ~ 1), times).
    """
    wanted = [
        [0.8768994488, 0.02353539352, 0.8219641995, 0.9157464847],
        [0.6333910032, 0.03496697181, 0.5605914191, 0.6974468359],
        [0.4136191356, 0.04270375165, 0.3294817257, 0.4956072270],
    ]
    assert_allclose(
        at(nonparametric.kaplan_meier(eyes, 1), [0.5, 2, 5])[
            ["survival", "stderr", "lower", "upper"]
        ],
        wanted,
        rtol=1e-8,
    )
    late = jb.Pairs.intervals(*eyes.bounds, entry1=eyes.covariates["adult"] * eyes.lower1 / 2)
    assert_allclose(
        at(nonparametric.kaplan_meier(late, 1), [0.5, 2, 5])["survival"],
        [0.8030761334, 0.5053387784, 0.3258496970],
        rtol=1e-8,
    )


def entered(second):
    """Of 40,000 pairs of unit exponentials with tau = 0.5, those that outlive their entry times."""
    random = np.random.default_rng(0)
    t = by_hand.clayton_times(random, 40_000, theta=2)
    entry = np.maximum(random.uniform(-0.3, 1, t.shape), 0) * [[1], [second]]
    t, entry = (a[:, np.all(t > entry, axis=0)] for a in (t, entry))
    return jb.Pairs.complete(*t, entry1=entry[0], entry2=entry[1])


def test_kaplan_meier_takes_entry_times_on_its_own_side_only():
    row = at(nonparametric.kaplan_meier(entered(False), 1), 1.0)
    assert row["survival"] == pytest.approx(np.exp(-1), abs=3 * row["stderr"])
    for data, side in ((entered(True), 1), (entered(True), 2), (entered(False), 2)):
        with pytest.raises(jb.InputError, match=rf"entry{3 - side} is given in row.*both times"):
            nonparametric.kaplan_meier(data, side)


@pytest.mark.parametrize(("event", "entry"), [(1, 1.5), (1, 1.0), (0, 1.5)])
def test_kaplan_meier_does_not_cross_a_time_with_none_at_risk(event, entry):
    t = [1.0, 2, 3]
    data = jb.Pairs.right_censored(t, [event, 1, 1], t, [1, 1, 1], entry1=[0, entry, 1.7])
    with pytest.raises(jb.InputError, match=r"no other unit is at risk in row 1 \("):
        nonparametric.kaplan_meier(data, 1)


def test_an_entry_time_of_zero_is_none_also_for_negative_times():
    t = [-2.0, -1, 1, 2]
    data = jb.Pairs.complete(t, t, entry1=[0, 0, 0, 0.5], signed=True)
    assert_allclose(nonparametric.kaplan_meier(data, 1)["survival"], [2 / 3, 1 / 3, 1 / 6, 0])


def test_among_negative_times_an_interval_from_zero_is_not_left_censoring():
    data = jb.Pairs.intervals(*[[-1.0, 0, 2], [-1.0, 1, 2]] * 2, signed=True)
    for method in (nonparametric.kendall_tau, lambda d: nonparametric.reverse_kaplan_meier(d, 1)):
        with pytest.raises(jb.InputError, match="censored from 0 in row 1"):
            method(data)


def test_what_has_no_value_is_refused(eyes):
    with pytest.raises(jb.InputError, match="Every weight is 0"):
        nonparametric.kaplan_meier(eyes.with_weights(np.zeros(eyes.n)), 1)
    with pytest.raises(jb.InputError, match=r"t1 is missing \(NaN\) in row 1"):
        nonparametric.dabrowska(eyes, [1.0, np.nan], 1.0)
    with pytest.raises(jb.InputError, match=r"missing \(NaN\) in row 0"):
        nonparametric.turnbull(jb.Pairs.complete([np.nan, 1, 2], [1, 2, 3], check=False), 1)


def test_tau_on_tied_times_is_tau_b():
    t = np.ceil(by_hand.clayton_times(np.random.default_rng(0), 300, theta=3))
    data = jb.Pairs.complete(*t)
    assert nonparametric.kendall_tau(data) == pytest.approx(stats.kendalltau(*t)[0])
    cells, counts = np.unique(t, axis=1, return_counts=True)
    for weights in (counts, counts / 300):
        table = jb.Pairs.complete(*cells, weights=weights)
        assert nonparametric.kendall_tau(table) == pytest.approx(stats.kendalltau(*t)[0])


@pytest.mark.slow
@pytest.mark.parametrize("common", [False, True])
def test_censoring_leaves_tau_b_of_tied_times_unbiased(common):
    random, gaps = np.random.default_rng(0), []
    for _ in range(8):
        t = np.minimum(np.ceil(1.5 * by_hand.clayton_times(random, 600, theta=3)), 3)
        limit = random.choice([1, 2, 3], (1 if common else 2, 600), p=[0.25, 0.25, 0.5])
        time, event = np.minimum(t, limit), t <= limit
        data = jb.Pairs.right_censored(time[0], event[0], time[1], event[1])
        gaps.append(nonparametric.kendall_tau(data) - stats.kendalltau(*t)[0])
    assert abs(np.mean(gaps)) < 3.5 * stats.sem(gaps) < 0.03


def test_dabrowska_with_fractional_weights_is_the_weighted_share():
    random, grid = np.random.default_rng(0), np.arange(9.0)
    for _ in range(20):
        t, weights = random.integers(1, 9, (2, 15)), random.random(15)
        beyond = (t[0] > grid[:, None, None]) & (t[1] > grid[:, None])
        found = nonparametric.dabrowska(jb.Pairs.complete(*t, weights=weights), grid, grid)
        assert_allclose(found, beyond @ weights / weights.sum(), atol=1e-12)


def test_turnbull_reduces_to_both_product_limits(eyes):
    right, table = nonparametric.kaplan_meier(eyes, 1), nonparametric.turnbull(eyes, 1)
    assert_allclose(table["survival"][: len(right)], right["survival"], atol=1e-6)
    event = eyes.upper1 < np.inf
    # The two treat a censored value that ties with an event differently, so there is none here.
    side = 9 - eyes.lower1 - 1e-6 * ~event, event
    left = jb.Pairs.left_censored(*side, *side)
    reverse = nonparametric.reverse_kaplan_meier(left, 1)
    assert_allclose(
        1 - nonparametric.turnbull(left, 1)["survival"][-len(reverse) :], reverse["cdf"], atol=1e-6
    )
    with pytest.raises(jb.InputError, match="use reverse_kaplan_meier"):
        nonparametric.kaplan_meier(left, 1)


def test_turnbull_on_overlapping_intervals():
    """The likelihood is a (a + b) b b, which is greatest at a = 1/3."""
    table = nonparametric.turnbull(jb.Pairs.intervals(*[[0, 0.5, 2, 2.5], [1, 3, 4, 5]] * 2), 1)
    assert_allclose(
        table[["lower", "upper", "mass"]], [[0.5, 1, 1 / 3], [2.5, 3, 2 / 3]], atol=1e-6
    )


def test_turnbull_on_many_current_status_times_is_their_isotonic_regression():
    t, visit = np.random.default_rng(0).exponential(size=(2, 2000))
    visit = np.sort(visit)
    side = np.where(t < visit, 0, visit), np.where(t < visit, visit, np.inf)
    table = nonparametric.turnbull(jb.Pairs.intervals(*side, *side), 1, max_iterations=500)
    found = np.r_[0, 1 - table["survival"]][np.searchsorted(table["upper"], visit, "right")]
    assert_allclose(found, optimize.isotonic_regression(t < visit).x, atol=1e-6)


def test_with_no_censoring_the_joint_estimates_are_the_plain_ones():
    data, grid = jb.datasets.dmba(), np.array([20.0, 45, 60, 90])
    plain = np.mean((data.lower1 > grid[:, None, None]) & (data.lower2 > grid[:, None]), axis=2)
    assert_allclose(nonparametric.dabrowska(data, grid, grid), plain, atol=1e-12)
    smooth = jb.simulate(0, CLAYTON, TRUTH, 300)
    assert nonparametric.kendall_tau(smooth) == pytest.approx(
        stats.kendalltau(smooth.lower1, smooth.lower2)[0]
    )


def test_under_censoring_they_are_near_the_truth():
    data, grid = jb.simulate(0, CLAYTON, TRUTH, 300, 40, CENSORED), np.array([0.5, 1.5])
    found = np.array(
        [
            [
                nonparametric.kendall_tau(one),
                *nonparametric.dabrowska(one, grid, grid).to_numpy().diagonal(),
            ]
            for one in map(data.replicate, range(40))
        ]
    )
    wanted = [0.5, *CLAYTON.sf(CLAYTON.at_tau(TRUTH), grid, grid)]
    assert np.all(np.abs(found.mean(axis=0) - wanted) < 4 * found.std(axis=0) / np.sqrt(40))


def test_cox_snell_residuals(eyes, clayton):
    table, p = clayton.residuals(), clayton.params
    assert_allclose(table["residual2"], (eyes.lower2 / p["scale2"]) ** p["shape2"])
    assert table["event1"].sum() == 101


@pytest.mark.slow
def test_residuals_given_the_partner_are_refused_where_ties_have_mass():
    fit = jb.fit(jb.model("marshall_olkin", "exponential"), jb.datasets.dmba())
    with pytest.raises(jb.InputError, match="point mass.*given_partner=False"):
        fit.residuals(given_partner=True)
    rate = fit.params["lambda1"] + fit.params["lambda3"]
    assert_allclose(fit.residuals()["residual1"], rate * fit.data.lower1)


def in_its_group(case):
    return pytest.param(case, marks=pytest.mark.xdist_group("warp" if case == "right" else case))


@pytest.mark.slow
@pytest.mark.parametrize("case", [*map(in_its_group, ["right", *warp.CASES])])
def test_the_goodness_of_fit_test_holds_its_level(case):
    fits, refits = warp.fits(case), warp.refits("parametric", case)
    measure = goodness.statistic_for(fits.model, fits.data.replicate(0))
    found, drawn = (measure(own)[own.arrays.status == 0] for own in (fits, refits))
    assert len(drawn) > 0.99 * len(fits.values)
    assert np.isfinite(found).all() and np.isfinite(drawn).all()
    # Visits that the data hide are only approximated, which shows in the middle of the law.
    for level in (0.01, 0.05) if case in ("two visits", "a few exact") else (0.01, 0.05, 0.5):
        warp.assert_rate(found > np.quantile(drawn, 1 - level), level)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*map(in_its_group, warp.CASES)])
def test_intervals_cover_and_the_parametric_bootstrap_has_the_right_spread(case):
    fits, refits = warp.fits(case), warp.refits("parametric", case)
    limits = jb.BatchFit(fits).confint(parameters=fits.model.free)
    assert_rate(covered(limits, warp.truth_for(case)), 0.95)
    # Each interquartile range has a relative error of about 1.17/sqrt(samples).
    values = fits.values[fits.arrays.status == 0]
    spreads = [stats.iqr(own, 0, nan_policy="omit") for own in (refits.values - values, values)]
    assert_allclose(*spreads, rtol=4 * 1.17 * np.sqrt(2 / len(fits.values)))


@pytest.mark.slow
def test_it_rejects_clayton_for_hougaard_data():
    data = jb.simulate(1, jb.model("hougaard", "weibull"), TRUTH, 300, 20, CENSORED)
    fits = (jb.fit(CLAYTON, data.replicate(k)) for k in range(20))
    assert np.mean([fit.goodness_of_fit(39, k).pvalue <= 0.05 for k, fit in enumerate(fits)]) > 0.7


def test_the_test_of_fit_takes_ordered_times_and_refuses_a_bad_seed():
    fit = jb.fit(jb.model("linear"), jb.datasets.dmba())
    assert 0 < fit.goodness_of_fit(19).pvalue <= 1
    for method in (fit.goodness_of_fit, fit.bootstrap):
        with pytest.raises(jb.InputError, match="seed must be a whole number"):
            method(9, seed=-1)
