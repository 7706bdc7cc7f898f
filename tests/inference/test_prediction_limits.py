"""A prediction's limits are possible ones, hold their level, and answer the question asked."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import numpy as jnp
from numpy.testing import assert_allclose
from scipy import integrate

import jaxbiv as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbiv.FitWarning")
WEIBULLS = {"scale1": 2.0, "shape1": 1.3, "scale2": 1.5, "shape2": 0.9}
ENDS = ["lower", "estimate", "upper"]


def short_follow_up(seed, n=40):
    life = 2 * np.random.default_rng(seed).weibull(1.5, size=(2, n))
    t, seen = np.minimum(life, 1.2), life < 1.2
    return jb.Pairs.right_censored(t[0], seen[0], t[1], seen[1])


@pytest.mark.usefixtures("no_sample_is_small")
def test_a_weibull_curve_has_the_extremes_over_walds_ellipse_of_its_log_log_line():
    fit = jb.fit(jb.model("independent", "weibull_ph"), short_follow_up(1, 400))
    table = fit.predict("survival", side=1, t=[0.3, 1.0, 3.0])
    level, shape = fit.model.free[:2]
    line = fit.delta(lambda p: jnp.log(p[level]) + p[shape] * np.log([0.3, 1.0, 3.0]))
    assert_allclose(np.log(-np.log(table[["upper", "lower"]])), line[["lower", "upper"]], 1e-4)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    margin=st.sampled_from(["weibull", "lognormal", "gompertz", "loglogistic"]),
)
def test_a_survival_curve_s_limits_hold_it_and_never_rise(seed, margin):
    fit = jb.fit(jb.model("independent", margin), short_follow_up(seed))
    table = fit.predict("survival", side=1, t=np.geomspace(1e-3, 100, 60))[ENDS].to_numpy()
    assert table.min() >= 0 and table.max() <= 1
    assert (np.diff(table, axis=1) >= 0).all() and (np.diff(table, axis=0) <= 1e-9).all()


def test_a_median_that_a_cure_may_put_out_of_reach_has_no_upper_limit():
    random = np.random.default_rng(0)
    life = np.where(np.arange(100) < 44, np.inf, random.weibull(1.5, 100))
    data = jb.Pairs.right_censored(
        np.minimum(life, 6), life < 6, random.weibull(1.2, 100), life > 0
    )
    fit = jb.fit(jb.model("independent", "weibull", cure=("mixture", None)), data)
    lower, upper = fit.confint().loc["cure1"]
    table = fit.predict("quantile", side=1, q=[0.99 - upper, 0.5, 1.01 - lower])
    assert np.isinf(table[ENDS].to_numpy()).tolist() == [[0, 0, 0], [0, 0, 1], [1, 1, 1]]


def test_a_dependence_on_its_bound_is_not_taken_as_known():
    t = np.random.default_rng(0).exponential(size=50)
    fit = jb.fit(jb.model("clayton"), jb.Pairs.complete(t, -np.log1p(-np.exp(-t))))
    top = fit.confint().loc["theta", "upper"]
    assert np.isnan(fit.stderr["theta"]) and top > 0
    assert_allclose(fit.predict("kendall_tau")[ENDS], [[0, 0, top / (top + 2)]], 1e-3, 1e-9)
    assert fit.predict("pearson")["lower"].item() > -1e-6


@pytest.mark.parametrize(
    "law", ["clayton", "gumbel", "hougaard", "joe", "fgm", "downton", "stable_frailty", "frank"]
)
def test_near_independence_tau_has_the_limits_of_its_parameter(law):
    truth = {"rate1": 1.0, "rate2": 1.0, "theta": 1.05}
    data = jb.simulate(3, jb.model("gumbel", "exponential"), truth, 80)
    fit = jb.fit(jb.model(law, "exponential"), data)
    name = fit.model.free[-1]
    ends = [fit.model.kendall_tau(fit.params | {name: end}) for end in fit.confint().loc[name]]
    assert not fit.on_bound
    assert_allclose(fit.predict("kendall_tau")[["lower", "upper"]], [sorted(ends)], 1e-4, 1e-7)


def test_with_no_dependence_to_estimate_tau_is_certain():
    table = jb.fit(jb.model("independent"), short_follow_up(0)).predict("kendall_tau")
    assert table.to_numpy().tolist() == [[0, 0, 0, 0]]


def test_nobody_dies_before_what_was_seen_of_a_recurrence():
    fit = jb.fit(jb.model("clayton"), jb.datasets.colon())
    model, p = fit.model, fit.params

    def survival(**fact):
        return fit.predict("survival", side=2, t=[1.0, 2.0, 3.0], **fact)["estimate"]

    def progressing(s, alive_at):
        return model.marginal(p, 1).pdf(s) * model.conditional(p, 2, failed_at=s).sf(alive_at)

    assert_allclose(survival(failed_at=2.0), [1, 1, progressing(2.0, 3.0) / progressing(2.0, 2.0)])
    assert_allclose(survival(survived=2.0), [1, 1, model.sf(p, 2.0, 3.0) / model.sf(p, 2.0, 2.0)])
    alive, seen = (
        integrate.quad(lambda s, t=t: progressing(s, max(s, t)), 0, 2, epsrel=1e-7)[0]
        for t in (3, 0)
    )
    assert survival(failed_by=2.0)[2] == pytest.approx(alive / seen, 1e-5)


@pytest.mark.parametrize("quantity", ["incidence", "prob_first"])
def test_spouses_ages_are_not_compared_as_dates(quantity):
    entry = np.repeat([[70.0], [80.0]], 50, axis=1)
    t = entry + np.random.default_rng(0).exponential(10, (2, 50))
    data = jb.Pairs.complete(*t, entry1=entry[0], entry2=entry[1])
    at = {"side": 1, "t": 130.0} if quantity == "incidence" else {}
    with pytest.raises(jb.InputError, match="ages as if they were dates"):
        jb.fit(jb.model("independent", "exponential"), data).predict(quantity, **at)


def test_a_rare_level_takes_no_degrees_of_freedom_from_the_other_levels_predictions():
    random, cluster = np.random.default_rng(0), np.arange(160) // 4
    t, rare = random.exponential(size=(2, 160)), 1.0 * (cluster < 2)
    data = jb.Pairs.complete(*t, covariates={"rare": rare}, cluster=cluster)
    fit = jb.fit(jb.model("independent", "exponential", formula="rare"), data)
    table = fit.predict("hazard", {"rare": [0, 1]}, side=1, t=1.0)
    cutoffs = np.log(table["upper"] / table["estimate"]) * table["estimate"] / table["stderr"]
    # Student's t with 37 degrees of freedom, and with 1.
    assert_allclose(cutoffs, [2.026, 12.706], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 200])
def test_the_limits_cover(n):
    quantities = {
        "early": {"quantity": "survival", "side": 1, "t": 0.3},
        "late": {"quantity": "survival", "side": 1, "t": 6.0},
        "median": {"quantity": "quantile", "side": 2, "q": 0.5},
        "joint": {"quantity": "joint_survival", "t1": 1.0, "t2": 1.0},
        "tau": "kendall_tau",
    }
    scheme = jb.censoring.Exponential(fraction=0.3)
    table = jb.study(
        jb.model("clayton"), WEIBULLS | {"theta": 2.0}, n, scheme, 2000, quantities=quantities
    ).summary()
    assert not table["no_interval"].any()
    assert np.all(np.abs(table["coverage"] - 0.95) < 0.01 + 4 * table["coverage_mcse"])
