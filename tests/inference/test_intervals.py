import jax
import numpy as np
import pytest
from jax import numpy as jnp
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxbiv as jb
from benchmarks import baselines
from tests.support import assert_rate, covered, reference_data

MODEL, RATES = jb.model("clayton", "exponential"), {"rate1": 1.0, "rate2": 2.0}
CENSORED = jb.censoring.Exponential(fraction=0.3)


def test_davies_table_2():
    fit = jb.fit(jb.model("downton", "weibull_ph"), reference_data("bone"))
    for limits in (fit.confint(), fit.confint(method="transformed")):
        assert_allclose(limits.loc["rho"], [0.860, 0.972], atol=0.002)
        assert_allclose(
            limits.loc[["shape1", "shape2"]], [[5.427, 9.096], [5.846, 11.222]], atol=0.002
        )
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
    assert covered(fits.confint(method=method, simultaneous=True), truth).all(axis=1).mean() > 0.92


@pytest.mark.parametrize("theta", [0.0, 0.2, 0.5])
def test_default_intervals_cover_on_and_near_a_bound(theta):
    truth = RATES | {"theta": theta}
    fits = jb.fit_batch(MODEL, jb.simulate(1, MODEL, truth, 200, 1500, CENSORED))
    assert_rate(covered(fits.confint(), truth), 0.95)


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


@pytest.mark.parametrize("method", ["bootstrap", "parametric_bootstrap"])
@pytest.mark.slow
def test_bootstrap_intervals_cover(method):
    truth = RATES | {"theta": 1.5}
    data = jb.simulate(2, MODEL, truth, 200, 40, CENSORED)
    limits = [
        jb.fit(MODEL, data.replicate(k)).confint(0.8, method, replicates=99, seed=k)
        for k in range(40)
    ]
    assert_rate(
        np.ravel(
            [
                (own["lower"] < list(truth.values())) & (own["upper"] > list(truth.values()))
                for own in limits
            ]
        ),
        0.8,
    )


def test_bootstraps_agree_with_the_information(regression):
    for kind in ("pairs", "parametric"):
        found = regression.bootstrap(300, kind)
        assert found.stderr["b1[adult]"] == pytest.approx(
            regression.stderr["b1[adult]"], rel=4 / np.sqrt(600)
        )


def test_the_delta_method(clayton):
    theta, error = clayton.params["theta"], clayton.stderr["theta"]
    found = clayton.delta(lambda p: jnp.array([p["theta"] / (p["theta"] + 2), p["scale1"]]))
    assert_allclose(found["stderr"], [2 * error / (theta + 2) ** 2, clayton.stderr["scale1"]])
    assert_allclose(
        clayton.delta(lambda p: p["scale1"], scale="log")[["lower", "upper"]],
        clayton.confint(parameters="scale1"),
    )
    assert_allclose(clayton.predict("kendall_tau")[["estimate", "stderr"]], found.iloc[:1, :2])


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
    assert_allclose(found[wanted.columns], wanted)
    with pytest.raises(jb.InputError, match="needs covariates"):
        regression.predict("quantile", side=1, q=0.5)
    with pytest.raises(jb.InputError, match="needs t2"):
        regression.predict("warranty", {"adult": 1}, t1=2)
