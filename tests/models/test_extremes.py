"""Time 0, the far tail, extreme dependence, rows that do not count, and times that nearly tie."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb

RATES = {"rate1": 0.5, "rate2": 2.0}
SHOCKS = {"lambda1": 0.3, "lambda2": 0.4, "lambda3": 0.2}
LOADS = {"theta1": 1.0, "theta2": 0.6, "theta1_prime": 2.2, "theta2_prime": 1.1}


@pytest.mark.parametrize(
    ("law", "params"),
    [
        ("clayton", RATES | {"theta": 2}),
        ("clayton180", RATES | {"theta": 2}),
        ("marshall_olkin", SHOCKS),
    ],
)
def test_an_exponential_side_has_its_rate_at_every_time(law, params):
    side = jb.model(law, "exponential").marginal(params, 1)
    assert_allclose(side.hazard([0, 1e-300, 1, 1e3, 1e5, 1e18, 1e300]), 0.5, rtol=1e-10)
    assert_allclose(side.pdf([-1, 0, 2]), [0, 0.5, 0.5 / np.e])
    assert side.logsf(1e18) == pytest.approx(-5e17)


def test_at_time_zero_a_density_is_its_limit():
    model, shapes = jb.model("clayton"), np.array([0.5, 0.999, 1.0, 1.001, 3.0])
    p = {"scale1": 2.0, "shape1": shapes, "scale2": 1.0, "shape2": 1.0, "theta": 1.0}
    assert_allclose(model.marginal(p, 1).hazard(0.0), [np.inf, np.inf, 0.5, 0, 0])
    # Clayton's density at u = 1 is (1 + theta) v^theta.
    assert_allclose(model.pdf(p, 0.0, 1.0), [np.inf, np.inf, np.exp(-2), 0, 0])
    assert_allclose(model.conditional(p, 2, failed_at=2.0).pdf(0.0), 2 / np.e)


@pytest.mark.slow
def test_hazards_far_in_the_tail():
    t = np.array([1e3, 1e9, 1e18])
    clayton, p = jb.model("clayton", "exponential"), RATES | {"theta": 2.0}
    assert_allclose(clayton.conditional(p, 1, failed_at=1.0).hazard(t), 1.5)
    assert_allclose(clayton.minimum(p).hazard(t), 2)
    assert_allclose(clayton.maximum(p).hazard(t), 0.5)
    odds = jb.model("independent", "exponential", formula=("x", None), effect="po")
    assert_allclose(odds.marginal(RATES | {"b1[x]": 1.0}, 1, {"x": 1}).hazard(t), 0.5)
    dprh = jb.model("dprh", "generalized_exponential").marginal(LOADS | {"rate": 0.8}, 1)
    assert_allclose(dprh.hazard(t), 0.8)
    assert_allclose(jb.model("freund", "exponential").marginal(LOADS, 1).hazard(t), 1.6)
    normal = jb.model("independent", "lognormal")
    p = {"mu1": 0, "sigma1": 0.1, "mu2": 0, "sigma2": 1}
    z = np.log(t) / 0.1
    wanted = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z)) / (0.1 * t)
    assert_allclose(normal.marginal(p, 1).hazard(t), wanted, rtol=1e-8)


@pytest.mark.parametrize(
    "span",
    [
        np.timedelta64(3, "D"),
        pd.Timedelta(days=3),
        [datetime.timedelta(3)],
        pd.Series(pd.to_timedelta([1, 2], "D")),
        np.datetime64("2020-01-01"),
    ],
)
def test_a_duration_is_never_taken_as_a_number(clayton, span):
    model, p = clayton.model, clayton.params
    for call in (
        lambda: clayton.predict("survival", side=1, t=span),
        lambda: clayton.predict("survival", side=1, t=1, failed_at=span),
        lambda: clayton.profile("scale1", span),
        lambda: model.sf(p, span, 1),
        lambda: model.sf(p | {"scale1": span}, 1, 1),
        lambda: model.marginal(p, 1).hazard(span),
        lambda: model.conditional(p, 1, survived=span),
        lambda: jb.censoring.Fixed(span),
    ):
        with pytest.raises(jb.InputError, match="number"):
            call()


def test_a_row_of_weight_zero_changes_no_gradient_and_no_fit():
    model, t = jb.model("independent", "gompertz"), np.random.default_rng(0).weibull(2, (2, 30))
    plain = jb.Pairs.complete(*t)
    more = jb.Pairs.complete(*np.c_[[9999, 1e-9], t], weights=np.arange(31) > 0)
    p = {"rate1": 1.0, "shape1": 1.0, "rate2": 1.0, "shape2": 1.0}
    slope = jax.jit(jax.grad(lambda p, data: model.loglik(p, data).sum()))
    assert_allclose(*(list(slope(p, data).values()) for data in (more, plain)))
    assert jb.maximize(model, more).loglik == pytest.approx(jb.fit(model, plain).loglik)


@pytest.mark.parametrize("theta", [800.0, -720.0, 1e5])
def test_frank_draws_at_any_strength(theta):
    model, p = jb.model("frank", "exponential"), RATES | {"theta": theta}
    t = np.asarray(model.sample(0, p, 2000))
    assert np.isfinite(np.log(t)).all()
    miss = 1 - abs(float(model.kendall_tau(p)))
    assert 1 - abs(stats.kendalltau(*t.T).statistic) == pytest.approx(miss, rel=0.1, abs=2e-5)


def test_frank_reaches_and_fits_a_tau_near_one():
    model = jb.model("frank", "exponential")
    assert model.at_tau(RATES | {"tau": 0.995})["theta"] == pytest.approx(798.35, abs=0.005)
    fit = jb.fit(model, jb.simulate(0, model, RATES | {"tau": 0.995}, 30))
    assert abs(fit.params["theta"] - 798.35) < 3 * fit.stderr["theta"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", ["clayton", "hougaard", "gumbel", "joe", "plackett", "gaussian", "clayton90", "downton"]
)
def test_every_strong_copula_draws_at_a_tau_near_one(law):
    model, tau = jb.model(law, "exponential"), -0.995 if law.endswith("90") else 0.995
    t = np.asarray(model.sample(0, model.at_tau(RATES | {"tau": tau}), 5000))
    assert stats.kendalltau(*t.T).statistic == pytest.approx(tau, abs=5e-4)
    assert stats.kstest(t[:, 1] * 2, "expon").pvalue > 1e-3


@pytest.mark.parametrize("law", ["marshall_olkin", "linear", "freund"])
def test_proportional_odds_are_refused_under_one_clock(law):
    with pytest.raises(jb.InputError, match="no constant odds ratio"):
        jb.model(law, formula="x", shared=True, effect="po")


def test_ties_that_single_precision_parted_are_refused_and_can_be_restored():
    model = jb.model("marshall_olkin", "exponential")
    exact = jb.simulate(1, model, SHOCKS, 200, censoring=jb.censoring.Fixed(3))
    t = np.array([exact.lower1, exact.lower2]) + 0.2
    events = exact.upper1 < np.inf, exact.upper2 < np.inf
    entry = np.random.default_rng(0).uniform(20, 80, t.shape)
    parted = (entry + t).astype(np.float32) - entry.astype(np.float32)
    right, rounded = (jb.Pairs.right_censored(a, events[0], b, events[1]) for a, b in (t, parted))
    with pytest.raises(jb.InputError, match=r"nearly ties with t2 in row .*tie_tolerance=0\.0001"):
        jb.fit(model, rounded)
    restored = jb.fit(jb.model("marshall_olkin", "exponential", tie_tolerance=1e-4), rounded)
    assert restored.params == pytest.approx(jb.fit(model, right).params, rel=1e-5)
    apart = jb.fit(jb.model("marshall_olkin", "exponential", tie_tolerance=0), rounded)
    assert apart.params["lambda3"] < 0.8 * restored.params["lambda3"]


def test_a_tie_tolerance_is_saved_and_checked(eyes, tmp_path):
    fit = jb.fit(jb.model("marshall_olkin", "exponential", tie_tolerance=0.05), eyes)
    fit.save(tmp_path / "fit.json")
    assert jb.load_fit(tmp_path / "fit.json").model == fit.model
    with pytest.raises(jb.InputError, match="a share of the time"):
        jb.model("freund", tie_tolerance=-1)


def test_plackett_s_odds_ratio_may_be_very_large():
    model = jb.model("plackett", "exponential")
    data = jb.simulate(1, model, {"rate1": 1.0, "rate2": 1.0, "theta": 1e6}, 1000)
    fit = jb.fit(model, data)
    assert abs(fit.params["theta"] - 1e6) < 4 * fit.stderr["theta"] < 1e6
