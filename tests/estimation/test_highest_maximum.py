"""Further starts find the highest maximum, and a fit is unbounded only where it has none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.further_starts import further_starts
from tests.support import assert_at_most

pytestmark = pytest.mark.filterwarnings("ignore::jaxbiv.FitWarning")
WEIBULLS = {"scale1": 2.0, "shape1": 1.3, "scale2": 1.5, "shape2": 0.9}
CURED = WEIBULLS | {"scale1": 1.0, "cure1": 0.3, "cure2": 0.3, "theta": 1.0}
CURED |= {"b1[x]": 0.5, "b2[x]": -0.5}
X, HEAVY = {"x": "normal(0, 1)"}, jb.censoring.Uniform(fraction=0.6)
SEMI = jb.censoring.SemiCompeting(jb.censoring.Uniform(fraction=0.3))
CURE = jb.model("clayton", cure="mixture", formula="x", parameter_formulas={"cure1": "x"})


def test_a_model_with_one_maximum_has_no_further_start():
    for model in (jb.model("clayton"), jb.model("frank", "lognormal", cure="mixture")):
        assert further_starts(Coordinates(model), None) == []


def test_semi_competing_risks_with_few_progressions():
    model, truth = jb.model("clayton"), WEIBULLS | {"theta": 18.0}
    data = jb.simulate(1, model, truth, 300, 45, SEMI).replicate(44)
    assert jb.fit(model, data).loglik == pytest.approx(jb.fit(model, data, start=truth).loglik)


def test_a_cure_fraction_that_is_steep_in_its_covariate():
    data = jb.simulate(1, CURE, CURED | {"cure1[x]": 0.5}, 50, 28, HEAVY, X).replicate(27)
    assert jb.fit(CURE, data).params["cure1[x]"] == pytest.approx(3.96, abs=0.05)


def test_a_spline_along_which_the_times_slide():
    true = jb.model("clayton", cure="mixture", formula="x")
    data = jb.simulate(31, true, CURED, 50, None, HEAVY, X)
    fit = jb.fit(jb.model("clayton", "spline", formula="x"), data)
    for slopes in ((1.0, 0.5), (0.0, 0.0), (-0.5, -1.0)):
        other = jb.fit(fit.model, data, start=dict(zip(("b1[x]", "b2[x]"), slopes, strict=True)))
        assert not other.loglik > fit.loglik + 1e-3


@pytest.mark.slow
def test_a_threshold_with_a_covariate_has_its_maximum_or_is_unbounded():
    model = jb.model("clayton", "weibull3", formula="x")
    truth = {"loc1": 0.5, "scale1": 1.0, "shape1": 2.5, "loc2": 0.3, "scale2": 1.5, "shape2": 2.0}
    truth |= {"theta": 1.0, "b1[x]": 0.3, "b2[x]": -0.3}
    fits = jb.fit_batch(model, jb.simulate(1, model, truth, 40, 100, HEAVY, X))
    assert fits.converged[85] and np.mean(fits.status == jb.Status.ITERATION_LIMIT) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "censoring", "covariates"),
    [
        (jb.model("clayton"), WEIBULLS | {"theta": 6.0}, SEMI, None),
        (CURE, CURED | {"cure1[x]": 0.5}, HEAVY, X),
    ],
    ids=["semi-competing", "cure"],
)
def test_other_starts_beat_at_most_one_fit_in_a_hundred(model, truth, censoring, covariates):
    data = jb.simulate(2, model, truth, 70, 300, censoring, covariates)
    fits, random = jb.fit_batch(model, data), np.random.default_rng(0)
    beaten = np.zeros(300, bool)
    for spread in (0.0, 0.5, 0.5):
        start = {name: v * np.exp(spread * random.uniform(-2, 2, 300)) for name, v in truth.items()}
        beaten |= jb.fit_batch(model, data, start=start).loglik > fits.loglik + 0.01
    assert fits.converged.mean() > 0.9
    assert_at_most(beaten[fits.converged], 0.01)


def test_times_that_vary_by_a_thousandth_have_a_gamma_maximum():
    t = np.random.default_rng(7).gamma(1.5e6, 50 / 1.5e6, (2, 60))
    fit = jb.fit(jb.model("independent", "gamma"), jb.Pairs.complete(*t))
    wanted = [stats.gamma.fit(side, floc=0)[0] for side in t]
    assert_allclose([fit.params["shape1"], fit.params["shape2"]], wanted, 1e-2)
