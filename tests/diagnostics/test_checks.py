import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv import nonparametric
from tests.families import WEIBULLS
from tests.support import assert_rate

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


def pvalues(true_model, count):
    data = jb.simulate(1, true_model, TRUTH, 300, count, CENSORED)
    return np.array(
        [
            jb.fit(CLAYTON, data.replicate(k)).goodness_of_fit(39, seed=k).pvalue
            for k in range(count)
        ]
    )


@pytest.mark.slow
def test_the_goodness_of_fit_test_holds_its_level():
    assert_rate(pvalues(CLAYTON, 60)[:, None] <= np.array([0.05, 0.5]), np.array([0.05, 0.5]))


@pytest.mark.slow
def test_it_rejects_clayton_for_hougaard_data():
    assert np.mean(pvalues(jb.model("hougaard", "weibull"), 20) <= 0.05) > 0.7
