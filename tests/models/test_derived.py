import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxbiv as jb
from jaxbiv.models import integrals
from tests.families import LOADS, PH, WEIBULLS
from tests.support import assert_rate

UNIT = {"rate1": 1.0, "rate2": 1.0}
SHOCKS, RATES = (
    jb.model("marshall_olkin", "exponential"),
    {"lambda1": 0.5, "lambda2": 0.3, "lambda3": 0.2},
)
T = np.array([0.2, 1.0, 3.0])


@pytest.mark.parametrize(
    ("law", "own"),
    [
        ("fgm", {"phi": -0.7}),
        ("clayton", {"theta": 38.0}),
        ("gumbel", {"theta": 20.0}),
        ("frank", {"theta": -78.0}),
        ("amh", {"theta": 1.0}),
        ("bb1", {"theta": 0.7, "delta": 2.0}),
        ("marshall_olkin", RATES),
    ],
)
def test_quadrature_matches_each_closed_form_of_tau(law, own):
    family = type("ByQuadrature", (jb.laws.LAWS[law],), {"kendall_tau": lambda self, p: None})
    p = own if "lambda1" in own else UNIT | own
    assert jb.model(family(), "exponential").kendall_tau(p) == pytest.approx(
        float(jb.model(law, "exponential").kendall_tau(p)), abs=1e-7
    )


def test_rank_correlations_by_quadrature():
    k = np.arange(1, 200_000)
    joe = 1 - 4 * np.sum(1 / (k * (39 * k + 2.0) * (39 * (k - 1) + 2)))
    assert jb.model("joe90", "exponential").kendall_tau(UNIT | {"theta": 39.0}) == pytest.approx(
        -joe, abs=1e-7
    )
    assert jb.model("plackett", "exponential").spearman_rho(UNIT | {"theta": 6.0}) == pytest.approx(
        7 / 5 - 12 * np.log(6) / 25, abs=1e-9
    )


def test_downton_moments_match_the_hypergeometric_form():
    model, p = jb.model("downton", "weibull_ph"), PH | {"rho": 0.95}
    a, b = 1 / 0.9, 2 / 1.6
    wanted = (
        special.gamma(1 + a)
        * special.gamma(1 + b)
        * special.hyp2f1(-a, -b, 1, 0.95)
        / 0.5**a
        / 1.2**b
    )
    assert model.moment(p, 1, 2) == pytest.approx(wanted, rel=1e-8)


def test_marshall_olkin_closed_forms():
    assert SHOCKS.prob_first(RATES) == pytest.approx(0.5, abs=1e-10)
    assert SHOCKS.prob_tie(RATES) == pytest.approx(0.2, abs=1e-10)
    assert SHOCKS.pearson(RATES) == pytest.approx(0.2, abs=1e-9)
    assert_allclose(SHOCKS.mean(RATES), [1 / 0.7, 1 / 0.5], rtol=1e-10)
    assert_allclose(SHOCKS.variance(RATES), [1 / 0.49, 1 / 0.25], rtol=1e-10)
    least, most = SHOCKS.minimum(RATES), SHOCKS.maximum(RATES)
    assert_allclose(least.hazard(T), 1.0)
    assert_allclose(least.cdf(T), -np.expm1(-T))
    assert_allclose(most.sf(T), np.exp(-0.7 * T) + np.exp(-0.5 * T) - np.exp(-T))
    assert_allclose(most.pdf(T), 0.7 * np.exp(-0.7 * T) + 0.5 * np.exp(-0.5 * T) - np.exp(-T))
    assert_allclose(most.quantile(most.cdf(T)), T)


def test_conditional_distributions_and_the_cross_ratio():
    model, p = jb.model("clayton", "weibull"), WEIBULLS | {"theta": 2.0}
    u, v = np.exp(-((0.8 / 2) ** 0.9)), np.exp(-((T / 1.5) ** 1.8))
    joint = (u**-2 + v**-2 - 1) ** -0.5
    failed, alive = model.conditional(p, 2, failed_at=0.8), model.conditional(p, 2, survived=0.8)
    assert_allclose(failed.sf(T), (joint / u) ** 3)
    assert_allclose(alive.sf(T), joint / u)
    assert_allclose(model.conditional(p, 2, failed_by=0.8).sf(T), (v - joint) / (1 - u))
    assert_allclose(failed.hazard(T) / alive.hazard(T), 3.0)
    assert_allclose(model.cross_ratio(p, 0.8, T), 3.0)
    assert_allclose(model.warranty(p, 0.8, T), 1 - u - v + joint)
    second = model.marginal(p, 2)
    assert_allclose(second.reversed_hazard(T), 1.2 * (T / 1.5) ** 0.8 * v / (1 - v))
    assert_allclose(second.cdf(np.array([-1.0, 0.0, np.inf])), [0, 0, 1])


def test_the_reversed_hazard_model():
    model, p = jb.model("dprh", "inverse_weibull"), LOADS | {"shape": 1.5}
    # Vasudevan and Asha's local dependence measure, for t1 < t2.
    own, other = np.exp(-(T**-1.5)) ** (1.6 - 2.2), np.exp(-(4.0**-1.5)) ** (1.6 - 2.2)
    wanted = (2.2 * -1.2 * own + 2.2 * 0.6 * other) / (-1.2 * 1.6 * own + 2.2 * 0.6 * other)
    assert_allclose(model.local_dependence(p, T, 4.0), wanted)
    first = model.marginal(p, 1)
    assert_allclose(first.quantile(first.cdf(T)), T)
    times = np.asarray(model.sample(0, p, 20_000))
    assert_rate(times[:, 0] < times[:, 1], float(model.prob_first(p)))
    grid = np.linspace(-5, 45, 4001)
    mean = integrate.simpson(np.asarray(first.sf(np.exp(grid))) * np.exp(grid), x=grid) + np.exp(-5)
    assert model.mean(p)[0] == pytest.approx(mean, rel=1e-6)
    assert np.all(np.asarray(model.variance(p)) == np.inf)


def test_an_integral_that_has_not_settled_is_not_a_number():
    assert np.isnan(integrals._total(np.array([0.1, 0.2, 0.4, 0.2, 0.1]), np.ones(5)))


@pytest.mark.parametrize("law", ["clayton", "frank", "gaussian", "hougaard", "joe90"])
def test_a_truth_can_be_given_by_tau(law):
    model = jb.model(law, "exponential")
    for tau in (0.0, 0.5 * model.sign, 0.95 * model.sign):
        assert model.kendall_tau(model.at_tau(UNIT | {"tau": tau})) == pytest.approx(tau, abs=1e-8)


def test_a_tau_out_of_reach_is_refused():
    with pytest.raises(jb.InputError, match=r"-0.2222 to 0.2222"):
        jb.model("fgm", "exponential").at_tau(UNIT | {"tau": 0.5})


def test_methods_compose_with_jit_vmap_and_grad():
    model = jb.model("fgm", "exponential")

    def parts(rate):
        p = {"rate1": rate, "rate2": 1.0, "phi": 0.0}
        return (
            model.sf(p, 1.0, 0.0),
            model.marginal(p, 1).quantile(0.5),
            model.sample(jax.random.key(0), p, 4000)[:, 0].mean(),
        )

    survival, median, mean = jax.jit(jax.vmap(jax.jacrev(parts)))(T)
    assert_allclose(survival, -np.exp(-T))
    assert_allclose(median, -np.log(2) / T**2)
    assert_allclose(mean, -1 / T**2, rtol=4 / np.sqrt(4000))
