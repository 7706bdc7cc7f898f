import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv import estimators
from tests.families import LOADS, PH
from tests.support import assert_rate, covered


def test_working_independence_gives_the_marginal_fits(eyes, clayton):
    found = estimators.working_independence(clayton.model, eyes)
    lower, upper = eyes.side(1)
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(lower, upper == np.inf), floc=0
    )
    assert (found.params["scale1"], found.params["shape1"]) == pytest.approx(
        (scale, shape), rel=1e-4
    )
    assert found.cov.loc["scale1", "scale2"] > 0


@pytest.mark.slow
def test_two_stage_intervals_allow_for_the_first_stage():
    model, truth = jb.model("clayton", "exponential"), {"rate1": 1.0, "rate2": 2.0, "theta": 4.0}
    data = jb.simulate(0, model, truth, 400, 800, jb.censoring.Exponential(fraction=0.3))
    found = estimators.two_stage(model, data)
    assert_allclose(
        found.params["rate1"], np.sum(data.lower1 == data.upper1, axis=1) / data.lower1.sum(axis=1)
    )
    assert_rate(covered(found.confint(), truth), 0.95)
    assert np.mean(found.stderr["theta"]) == pytest.approx(
        np.std(found.params["theta"]), rel=4 / np.sqrt(1600)
    )


def test_davies_moment_estimators():
    model, truth = jb.model("downton", "weibull_ph"), PH | {"rho": 0.6}
    data = jb.simulate(0, model, truth, 400, 256)
    found, start = estimators.moments(model, data), estimators.log_moments(model, data.replicate(0))
    margin = stats.weibull_min(
        found.params["shape1"][0],
        scale=found.params["rate1"][0] ** (-1 / found.params["shape1"][0]),
    )
    assert (margin.mean(), margin.var()) == pytest.approx(
        (data.lower1[0].mean(), data.lower1[0].var())
    )
    assert {name: values.mean() for name, values in found.params.items()} == pytest.approx(
        truth, rel=0.03
    )
    assert start.params["shape2"] == pytest.approx(
        np.pi / np.sqrt(6) / np.log(data.lower2[0]).std(ddof=1)
    )
    assert start.params["rho"] == pytest.approx(np.corrcoef(data.lower1[0], data.lower2[0])[0, 1])


@pytest.mark.parametrize(
    ("estimator", "model", "truth"),
    [
        (
            estimators.han,
            jb.model("linear", "exponential", ratio=0.5),
            {"lambda1": 1.0, "lambda2": 1.0},
        ),
        (
            estimators.han,
            jb.model("linear", "weibull", ratio=0.7),
            {"lambda1": 1.0, "lambda2": 0.8, "shape": 1.5},
        ),
        (estimators.vasudevan, jb.model("dprh", "inverse_weibull", fixed={"shape": 1.2}), LOADS),
    ],
)
def test_closed_forms_equal_the_solver(estimator, model, truth):
    data = jb.simulate(0, model, truth, 60)
    found, fit = estimator(model, data), jb.fit(model, data)
    assert found.params == pytest.approx(fit.params, rel=1e-7)
    if model.margins[0].name != "exponential":
        assert_allclose(found.cov, fit.cov, rtol=1e-3, atol=1e-9)


def test_hans_covariance_is_that_of_his_estimates():
    model = jb.model("linear", "exponential", ratio=0.5)
    found = estimators.han(
        model, jb.simulate(0, model, {"lambda1": 1.0, "lambda2": 1.2}, 400, 4000)
    )
    spread = np.cov(found.params["lambda1"], found.params["lambda2"])
    assert_allclose(found.cov.mean(axis=0), spread, rtol=4 * np.sqrt(3 / 4000))


def test_a_closed_form_refuses_what_it_does_not_cover(eyes):
    with pytest.raises(jb.InputError, match="t1 is censored in row 0"):
        estimators.moments(jb.model("downton"), eyes)
    with pytest.raises(jb.InputError, match="is for linear"):
        estimators.han(jb.model("clayton"), jb.datasets.dmba())
    with pytest.raises(jb.InputError, match="known baseline"):
        estimators.vasudevan(jb.model("dprh", "burr3"), jb.datasets.dmba())
