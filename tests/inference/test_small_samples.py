"""The default interval where pairs or events are few, and the profile's limits there."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxbiv as jb
from jaxbiv.inference import profile
from jaxbiv.inference.small_samples import needs_profile
from tests.support import assert_at_most, covered

PLAIN = jb.model("independent", "exponential")
WEIBULL = jb.model("clayton", "weibull")
TRUTH = {"scale1": 2.0, "shape1": 1.3, "scale2": 1.5, "shape2": 0.9, "theta": 2.0}
TIMES = np.random.default_rng(0).exponential(size=(2, 200))
CENSORED = jb.censoring.Exponential(fraction=0.3)


def with_events(counts, **options):
    """Replicates of 200 pairs, with so many events on side 1."""
    events = np.arange(200) < np.array(counts)[:, None]
    t1, t2 = (np.broadcast_to(t, events.shape) for t in TIMES)
    return jb.Pairs.right_censored(t1, events, t2, np.ones_like(events), **options)


def rate_limits(events, exposure, deviance):
    def excess(ratio):
        return 2 * events * (ratio - 1 - np.log(ratio)) - deviance

    ends = optimize.brentq(excess, 1e-9, 1), optimize.brentq(excess, 1, 99)
    return np.array(ends) * events / exposure


def test_each_replicate_takes_the_method_that_its_own_events_call_for():
    data, exposure = with_events([4, 140, 0]), TIMES[0].sum()
    fits = jb.fit_batch(PLAIN, data)
    found = fits.confint(parameters="rate1").to_numpy()
    # Four events count as 12 complete times, and the margin has one parameter.
    assert_allclose(found[0], rate_limits(4, exposure, 3.841459 * (1 + 0.5 / 11)), rtol=1e-5)
    assert_allclose(found[1], 140 / exposure * np.exp([-1.959964, 1.959964] / np.sqrt(140)))
    assert np.isnan(found[2]).all()
    plain = fits.confint(method="profile", parameters="rate1").to_numpy()
    assert_allclose(plain[0], rate_limits(4, exposure, 3.841459), rtol=1e-5)
    words = " ".join(str(fits).split())
    assert "small-sample correction (1 of the fits); Wald's (1 of the fits)" in words
    for i, method in enumerate(["profile likelihood with a small-sample correction", "Wald's."]):
        alone = jb.fit(PLAIN, data.replicate(i))
        assert_allclose(alone.confint().loc["rate1"], found[i], rtol=1e-5)
        assert f"Intervals: {method}" in str(alone)


def test_a_one_sided_limit_below_the_level_of_a_half_passes_the_estimate():
    fit = jb.fit(PLAIN, with_events([4]).replicate(0))
    assert_allclose(
        fit.confint(0.3, side="lower")["lower"], fit.confint(0.7, side="upper")["upper"]
    )


def test_weights_count_as_pairs_unless_they_are_fractions():
    weights = np.array([[1.0], [20.0], [1.5]]) * np.ones(200)
    fits = jb.fit_batch(PLAIN, with_events([4, 4, 4], weights=weights))
    assert needs_profile(fits.record).tolist() == [True, False, False]
    exact = rate_limits(4, TIMES[0].sum(), 3.841459 * (1 + 0.5 / 11))
    assert_allclose(fits.confint().loc[0, "rate1"], exact, rtol=1e-5)
    assert "as the weights are not counts" in " ".join(str(fits).split())


def test_current_status_data_need_both_answers():
    failed = np.arange(200) < np.array([[5], [100], [195]])
    lower, upper = np.where(failed, 0.0, 1.0), np.where(failed, 1.0, np.inf)
    fits = jb.fit_batch(PLAIN, jb.Pairs.intervals(lower, upper, lower, upper))
    assert needs_profile(fits.record).tolist() == [True, False, True]


def test_a_level_with_few_events_is_profiled_whichever_is_the_reference():
    model = jb.model("independent", "exponential", formula="g", effect="ph")
    for labels, sizes, expected in (("abc", 6, True), ("cab", 6, True), ("abc", 30, False)):
        groups = np.repeat(list(labels), [sizes, 90, 110 - sizes])
        fit = jb.fit(model, jb.Pairs.complete(*TIMES, {"g": groups}))
        assert needs_profile(fit.record)[0] == expected
    # The last fit has no small level, and so only the explicit method takes the likelihood ratio.
    assert_allclose(
        fit.ratios(method="profile")["pvalue"].iloc[0], fit.lr_test(["b1[g[T.b]]"]).pvalue
    )


def test_a_ratio_s_interval_ends_at_one_at_the_level_of_its_pvalue():
    model = jb.model("independent", "exponential", formula="g", effect="ph")
    fit = jb.fit(model, jb.Pairs.complete(*TIMES[:, :15], {"g": list("abc") * 5}))
    table = fit.ratios()
    assert not np.allclose(table["pvalue"], fit.ratios(method="wald")["pvalue"], rtol=0.05)
    for name, pvalue in table["pvalue"].items():
        assert np.abs(fit.confint(1 - pvalue, parameters=name)).min(axis=None) < 1e-4


def test_a_scale_far_beyond_the_data_has_the_limits_that_scipy_finds(monkeypatch):
    monkeypatch.setattr(profile, "refit", lambda *_: pytest.fail("a limit needed refits"))
    end = np.sort(TIMES[0])[4]
    t, event = np.minimum(TIMES[0], end), TIMES[0] < end
    model = jb.model("independent", ("weibull", "exponential"))
    fit = jb.fit(model, jb.Pairs.right_censored(t, event, TIMES[1], np.ones(200)))

    def minus_loglik(log_shape, scale):
        law = stats.weibull_min(np.exp(log_shape), scale=scale)
        return -law.logpdf(t[event]).sum() - law.logsf(t[~event]).sum()

    least = minus_loglik(np.log(fit.params["shape1"]), fit.params["scale1"])
    for scale in fit.confint(method="profile").loc["scale1"]:
        found = optimize.minimize_scalar(partial(minus_loglik, scale=scale), bounds=(-4, 3))
        assert 2 * (found.fun - least) == pytest.approx(3.841459, abs=1e-4)


def test_a_lomax_margin_that_may_be_exponential_has_open_limits():
    t = np.array([stats.lomax(7).ppf((np.arange(60) + 0.5) / 60), TIMES[1, :60]])
    fit = jb.fit(jb.model("independent", ("lomax", "exponential")), jb.Pairs.complete(*t))
    assert 0 < 2 * (fit.loglik + 60 * (np.log(t.mean(axis=1)) + 1).sum()) < 3.84
    limits = fit.confint(method="profile")
    assert np.isposinf(limits["upper"]).tolist() == [True, True, False]
    assert (limits["lower"] > 0).all()


def test_a_refit_that_runs_off_counts_at_its_supremum():
    """With a huge shape held, the scale follows it, towards an exponential margin."""
    t = np.array([stats.lomax(7).ppf((np.arange(60) + 0.5) / 60), TIMES[1, :60]])
    model = jb.model("independent", ("lomax", "exponential"))
    fit = jb.fit(model, jb.Pairs.complete(*t))
    exponential = -60 * (np.log(t.mean(axis=1)) + 1).sum()
    assert fit.profile("shape1", 1e9)["loglik"][0] == pytest.approx(exponential, abs=1e-4)


def test_one_tie_keeps_the_common_shock_s_limit_above_zero():
    t = TIMES[:, :20].copy()
    t[1, 0] = t[0, 0]
    fit = jb.fit(jb.model("marshall_olkin", "exponential"), jb.Pairs.complete(*t))
    limits = fit.confint(method="profile", parameters="lambda3").iloc[0]
    assert 0 < limits["lower"] < fit.params["lambda3"]
    assert_allclose(2 * (fit.loglik - fit.profile("lambda3", limits)["loglik"]), 3.8415, atol=1e-3)


def assert_holds_its_level(model, truth, n, count, censoring, covariates=None):
    fits = jb.fit_batch(model, jb.simulate(5, model, truth, n, count, censoring, covariates))
    assert fits.converged.mean() > 0.98
    missed = ~covered(fits.confint(), truth).to_numpy()[fits.converged]
    assert_at_most(missed, 0.06)
    return fits


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "censoring"),
    [(20, CENSORED), (48, None), (96, jb.censoring.Fixed(fraction=0.94))],
    ids=["20 pairs", "the fewest for Wald", "6 events a side"],
)
def test_the_default_covers_in_small_samples(n, censoring):
    assert_holds_its_level(WEIBULL, TRUTH, n, 4000, censoring)


@pytest.mark.slow
def test_the_default_covers_with_covariates_where_the_plain_profile_does_not():
    model = jb.model("clayton", "weibull", formula="x + z", effect="ph")
    truth = TRUTH | {"b1[x]": 0.5, "b1[z]": 0.0, "b2[x]": -0.3, "b2[z]": 0.4}
    covariates = {"x": np.random.default_rng(0).normal(size=20), "z": np.arange(20) % 2}
    fits = assert_holds_its_level(model, truth, 20, 1000, CENSORED, covariates)
    assert covered(fits.confint(method="profile"), truth)["theta"].mean() < 0.9


@pytest.mark.slow
def test_a_study_gives_each_replicate_the_interval_that_it_gets_alone(monkeypatch):
    """At this size some replicates take the profile, and some do not."""
    monkeypatch.setenv("JAXBIV_RUN", "compile")
    result = jb.study(PLAIN, {"rate1": 1.0, "rate2": 2.0}, 68, CENSORED, 12)
    monkeypatch.setenv("JAXBIV_RUN", "interpret")
    fits = [jb.fit(PLAIN, result.sample(0, i)) for i in range(12)]
    assert {bool(needs_profile(fit.record)[0]) for fit in fits} == {True, False}
    rows = result.replicates().sort_values(["replicate", "parameter"])
    alone = np.concatenate([fit.confint() for fit in fits])
    assert_allclose(rows[["lower", "upper"]], alone, rtol=1e-5)
