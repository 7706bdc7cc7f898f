import jax
import numpy as np
import pytest
from jax import numpy as jnp
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxbiv as jb
from benchmarks import baselines
from tests.support import assert_at_most, assert_rate, covered, reference_data

MODEL, RATES = jb.model("clayton", "exponential"), {"rate1": 1.0, "rate2": 2.0}
CENSORED = jb.censoring.Exponential(fraction=0.3)


def test_davies_table_2():
    fit = jb.fit(jb.model("downton", "weibull_ph"), reference_data("bone"))
    limits = fit.confint(method="transformed")
    assert_allclose(limits.loc["rho"], [0.860, 0.972], atol=0.002)
    assert_allclose(limits.loc[["shape1", "shape2"]], [[5.427, 9.096], [5.846, 11.222]], atol=0.002)
    assert_allclose(
        1 / limits.loc[["rate1", "rate2"]], [[0.623, 0.265], [0.586, 0.236]], atol=0.002
    )


def test_wald_one_sided_and_simultaneous_intervals(clayton):
    estimate, error = clayton.params["theta"], clayton.stderr["theta"]
    assert_allclose(
        clayton.confint(0.9, "wald").loc["theta"], stats.norm(estimate, error).interval(0.9)
    )
    assert_allclose(
        clayton.confint(0.95, "wald", side="lower").loc["theta"],
        [estimate - 1.644854 * error, np.inf],
        rtol=1e-5,
    )
    assert_allclose(clayton.confint(simultaneous=True), clayton.confint(0.99))
    with pytest.raises(jb.InputError, match="such as 0.95"):
        clayton.confint(95)


def test_profile_limits_are_where_scipy_finds_the_drop(eyes, clayton):
    sample, limits = baselines.columns(eyes), clayton.confint(method="profile")
    best = np.r_[np.log(clayton.record.values[0, :4]), clayton.params["theta"]]
    for j, name in enumerate(clayton.model.free):
        for value in limits.loc[name]:
            held = value if name == "theta" else np.log(value)
            found = optimize.minimize(
                lambda z, j=j, v=held: -baselines.clayton(np.insert(z, j, v), *sample),
                np.delete(best, j),
            )
            assert 2 * (clayton.loglik + found.fun) == pytest.approx(3.8415, abs=1e-3)


def test_a_profile_interval_starts_at_a_bound(eyes):
    fit = jb.fit(jb.model("fgm", "modified_weibull"), eyes)
    limits = fit.confint(method="profile", parameters=["phi", "accel1"])
    assert (limits.loc["phi", "upper"], limits.loc["accel1", "lower"]) == (1, 0)
    curve = fit.profile("phi", limits.loc["phi"])
    assert_allclose(2 * (fit.loglik - curve["loglik"]), [3.8415, 0], atol=1e-3)


@pytest.mark.parametrize("method", ["wald", "transformed", "profile", "sandwich"])
@pytest.mark.slow
def test_intervals_cover(method):
    truth = RATES | {"theta": 1.5}
    fits = jb.fit_batch(MODEL, jb.simulate(0, MODEL, truth, 200, 600, CENSORED))
    assert_rate(covered(fits.confint(method=method), truth), 0.95)
    assert_rate(covered(fits.confint(0.8, method, side="upper"), truth), 0.8, allowance=0.02)
    assert_at_most(
        ~covered(fits.confint(method=method, simultaneous=True), truth).all(axis=1), 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize(("theta", "coverage"), [(0.0, 0.975), (0.2, 0.95), (0.5, 0.95)])
def test_default_intervals_cover_on_and_near_a_bound(theta, coverage):
    """On the bound, only one end can miss."""
    truth = RATES | {"theta": theta}
    fits = jb.fit_batch(MODEL, jb.simulate(1, MODEL, truth, 200, 1500, CENSORED))
    assert_rate(covered(fits.confint(), truth), np.array([0.95, 0.95, coverage]))


#: A law, its parameter, and that parameter's values on a bound, near it and far from it.
BOUNDS = [
    ("clayton", "theta", (0.0, 0.03, 2.0), 4000),
    ("fgm", "phi", (1.0, 0.93, 0.0), 4000),
    ("downton", "rho", (0.0, 0.03, 0.6), 2000),
    ("hougaard", "alpha", (1.0, 0.98, 0.5), 2000),
    ("amh", "theta", (-1.0, -0.9, 0.3), 2000),
]


@pytest.mark.slow
@pytest.mark.parametrize(("law", "name", "values", "count"), BOUNDS, ids=[b[0] for b in BOUNDS])
def test_the_default_holds_every_level_in_a_large_sample(law, name, values, count, optimised):
    model = jb.model(law, "exponential")
    for seed, value in enumerate(values):
        data = jb.simulate(seed, model, RATES | {name: value}, 2000, count, CENSORED)
        fits = jb.fit_batch(model, data)
        assert fits.converged.all()
        for tail in (0.2, 0.05, 0.005, 0.0005):
            lower, upper = fits.confint(1 - 2 * tail, parameters=name).to_numpy().T
            assert_at_most(np.c_[value < lower, value > upper], tail)
            assert_at_most((value < lower) | (value > upper), 2 * tail)
    assert_allclose(fits.confint(1 - tail, parameters=name, side="lower")["lower"], lower)


def test_a_summary_shows_the_error_of_its_own_method(clayton):
    robust = np.sqrt(np.diag(clayton.robust_cov))
    assert_allclose(clayton.summary(method="sandwich")["stderr"], robust)
    assert not np.allclose(robust, clayton.summary()["stderr"], rtol=0.01)
    drawn = clayton.summary(method="bootstrap", replicates=20, seed=1)
    assert dict(drawn["stderr"]) == pytest.approx(clayton.bootstrap(20, seed=1).stderr)


@pytest.mark.slow
def test_profile_intervals_hold_when_the_truth_is_on_the_bound():
    """Only one end can miss, so two-sided intervals cover 97.5% of the time."""
    truth = RATES | {"theta": 0.0}
    fits = jb.fit_batch(MODEL, jb.simulate(1, MODEL, truth, 200, 600, CENSORED))
    assert_rate(covered(fits.confint(method="profile", parameters="theta"), truth), 0.975)


def test_the_sandwich_holds_where_the_model_is_wrong():
    data = jb.simulate(
        0,
        jb.model("independent", "weibull"),
        {"scale1": 0.5, "shape1": 0.5, "scale2": 1.0, "shape2": 1.0},
        400,
        600,
    )
    fits, truth = (
        jb.fit_batch(jb.model("independent", "exponential"), data),
        {"rate1": 1.0, "rate2": 1.0},
    )
    assert_rate(covered(fits.confint(method="sandwich"), truth), 0.95, allowance=0.01)
    assert covered(fits.confint(), truth)["rate1"].mean() < 0.7


def test_the_delta_method(clayton):
    theta, error = clayton.params["theta"], clayton.stderr["theta"]
    found = clayton.delta(lambda p: jnp.array([p["theta"] / (p["theta"] + 2), p["scale1"]]))
    assert_allclose(found["stderr"], [2 * error / (theta + 2) ** 2, clayton.stderr["scale1"]])
    assert_allclose(
        clayton.delta(lambda p: p["scale1"], scale="log")[["lower", "upper"]],
        clayton.confint(parameters="scale1"),
    )
    assert_allclose(clayton.predict("kendall_tau")[["estimate", "stderr"]], found.iloc[:1, :2])


@pytest.mark.parametrize(
    ("law", "tau"),
    [
        ("fgm", lambda v: 2 * v / 9),
        ("gumbel", lambda v: 1 - 1 / v),
        ("clayton90", lambda v: -v / (v + 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:The data show .* dependence")
def test_tau_s_interval_keeps_to_its_law_s_range(eyes, law, tau):
    model, apart = jb.model(law, "exponential"), np.random.default_rng(3).exponential(size=(2, 200))
    for data in (eyes, jb.Pairs.complete(*apart)):
        fit = jb.fit(model, data)
        wanted = np.sort(tau(fit.confint().iloc[-1]))
        assert_allclose(fit.predict("kendall_tau").loc[0, ["lower", "upper"]], wanted, atol=1e-9)
    truth = RATES | {"tau": 0.02 * model.sign}
    rows = jb.study(model, truth, 50, None, 8, quantities="kendall_tau").replicates()
    ends = [own[["lower", "upper"]] for _, own in rows.groupby("parameter", sort=False)]
    assert_allclose(ends[-1], np.sort(tau(ends[-2])), atol=1e-9)


def test_a_prediction_that_has_no_value_warns(clayton):
    with pytest.warns(jb.FitWarning, match="survival is NaN in row 1"):
        clayton.predict("survival", side=1, t=1.0, failed_at=[1.0, -1.0])


def test_predictions_for_new_covariates(regression):
    def second_eye(p, adult, t):
        u, v = (
            jnp.exp(-((s / p[f"scale{k}"] / jnp.exp(p[f"b{k}[adult]"] * adult)) ** p[f"shape{k}"]))
            for k, s in ((1, 2.0), (2, t))
        )
        return (1 + (v ** -p["theta"] - 1) * u ** p["theta"]) ** (-1 / p["theta"] - 1)

    found = regression.predict("survival", {"adult": [0, 1]}, side=2, t=[1.0, 5.0], failed_at=2.0)
    wanted = regression.delta(
        jax.jit(lambda p: second_eye(p, np.array([0, 0, 1, 1]), np.array([1, 5, 1, 5]))),
        scale="logit",
    )
    assert list(found["row"]) == [0, 0, 1, 1]
    assert_allclose(found[["estimate", "stderr"]], wanted[["estimate", "stderr"]])
    gaps = (found - wanted)[["lower", "upper"]].abs().max(axis=1)
    assert (gaps < wanted["stderr"] / 4).all(), "The limits agree to first order."
    with pytest.raises(jb.InputError, match="needs covariates"):
        regression.predict("quantile", side=1, q=0.5)
    with pytest.raises(jb.InputError, match="needs t2"):
        regression.predict("warranty", {"adult": 1}, t1=2)
