"""Splines: no basis changes a status, no fitted curve rises, and knots follow the weights."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxbiv as jb
from jaxbiv.margins import Spline
from jaxbiv.special.cubic import NaturalCubic
from tests.support import ROOT

RANDOM = np.random.default_rng(0)
GAPPED = jb.Pairs.complete(
    *np.exp(RANDOM.normal(0, 0.1, (2, 100)) + np.log(20) * (RANDOM.random((2, 100)) < 0.5))
)
GRID = np.geomspace(1e-3, 1e3, 20_001)
INNER = [0.3, 0.35, 0.6, 0.9]


def slopes(g, w, inner=INNER):
    """Of Royston and Parmar's basis, written out."""
    k, past = np.array(inner)[:, None], lambda at: np.maximum(w - at, 0) ** 2
    return g[0] + 3 * np.array(g[1:]) @ (past(k) - (1 - k) * past(0) - k * past(1))


@given(st.lists(st.sampled_from([0.0, 0.05, 1.0]) | st.floats(0.05, 3), min_size=5, max_size=5))
def test_any_rises_give_a_spline_that_never_falls(rises):
    curve = NaturalCubic(INNER)
    g = np.array(curve.from_rises(np.array(rises)))
    assert slopes(g, np.linspace(-0.1, 1.1, 5000)).min() > -1e-14 * np.abs(g).max()
    if min(rises):
        assert curve.never_falls(g)
        assert_allclose(curve.to_rises(g), rises, rtol=1e-6)


def test_every_spline_that_never_falls_has_rises():
    g = np.array(NaturalCubic(INNER).from_rises(np.ones(5)))[:, None]
    g = g + RANDOM.normal(0, 0.05, (5, 500)) * [[50], [0], [0], [200], [400]]
    least = np.array([slopes(each, np.linspace(0, 1, 4001)).min() for each in g.T])
    assert 0.1 < np.mean(least > 0) < 0.9
    assert np.array_equal(NaturalCubic(INNER).never_falls(g), least > 0)
    assert np.array_equal(np.min(NaturalCubic(INNER).to_rises(g), axis=0) > 0, least > 0)


def test_the_manuals_spline_fits_the_retinopathy_data(eyes):
    fit = jb.fit(jb.model("clayton", Spline(df=5)), eyes)
    assert fit.loglik == pytest.approx(-437.87746, abs=1e-5)
    assert fit.params["theta"] == pytest.approx(0.9555, abs=1e-4)
    assert np.sum(fit.model.loglik(fit.params, eyes)) == pytest.approx(fit.loglik, abs=1e-8)


@pytest.mark.slow
def test_coefficients_can_be_held_fixed_and_profiled(eyes, clayton):
    fit = jb.fit(jb.model("clayton", Spline(df=4)), eyes)
    cubic = [f"gamma{j}{side}" for j in (2, 3, 4) for side in (1, 2)]
    assert fit.lr_test(cubic).statistic == pytest.approx(2 * (fit.loglik - clayton.loglik))
    for value in fit.confint(method="profile", parameters="gamma31").loc["gamma31"]:
        held = jb.fit(jb.model("clayton", Spline(df=4), fixed={"gamma31": value}), eyes)
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.8415, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("df", [3, 6])
def test_every_exponential_sample_converges(df):
    truth = {"rate1": 1.0, "rate2": 1.0, "theta": 1.0}
    data = jb.simulate(0, jb.model("clayton", "exponential"), truth, 100, 500)
    assert jb.fit_batch(jb.model("clayton", Spline(df=df)), data).converged.all()


def test_a_first_slope_on_its_bound_has_an_interval_from_there():
    # A fifth fail before the first time, and then none does for long.
    t = np.random.default_rng(0).weibull(3, (2, 100))
    early = np.arange(100) < 20
    data = jb.Pairs.left_censored(np.where(early, 0.01, t[0]), ~early, t[1], np.ones(100))
    fit = jb.fit(jb.model("independent", (Spline(df=3), "exponential")), data)
    assert "gamma11" in fit.on_bound
    lower, upper = fit.confint().loc["gamma11"]
    drop = fit.loglik - fit.profile("gamma11", upper)["loglik"][0]
    assert lower == 0 and 1.92 < drop < 1.2 * 1.92
    row = fit.summary(method="sandwich").loc["gamma11"]
    assert (row["lower"], row["upper"]) == pytest.approx((0, 1.96 * row["stderr"]), 1e-3, 1e-5)


def test_across_a_gap_the_curve_is_the_best_that_never_rises():
    fit = jb.fit(jb.model("independent", ("spline", "exponential")), GAPPED)
    side = fit.model.marginal(fit.params, 1)
    assert fit.on_bound and np.diff(side.sf(GRID)).max() < 1e-12
    assert np.trapezoid(side.pdf(GRID), GRID) == pytest.approx(1, abs=1e-4)

    knots = np.log(fit.model.margins[0].knots)
    w, inner = ((v - knots[0]) / np.ptp(knots) for v in (np.log(GAPPED.lower1), knots[1:-1]))
    past = lambda at: np.maximum(w - at, 0) ** 3  # noqa: E731
    basis = np.array([w**0, w, *(past(k) - (1 - k) * past(0) - k * past(1) for k in inner)])

    def cost(g):
        rate = np.maximum(slopes(g[1:], w, inner), 1e-9)
        return np.mean(np.exp(np.minimum(g @ basis, 9)) - g @ basis - np.log(rate))

    rising = {"type": "ineq", "fun": lambda g: slopes(g[1:], np.linspace(0, 1, 2001), inner)}
    best = optimize.minimize(cost, [-2.0, 3, 0, 0], constraints=rising, tol=1e-13)
    assert cost(np.array([fit.params[f"gamma{j}1"] for j in range(4)])) == pytest.approx(
        best.fun, abs=1e-5
    )


@pytest.mark.slow
def test_a_spline_that_must_fall_is_a_failed_fit():
    model = jb.model("independent", ("spline", "exponential"), parameter_formulas={"gamma11": "x"})
    with pytest.warns(jb.FitWarning, match="NOT_MONOTONE"):
        jb.fit(model, jb.Pairs.intervals(*GAPPED.bounds, {"x": np.arange(100) % 2}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbiv.FitWarning")
@pytest.mark.parametrize("priors", [{}, {"gamma21": "normal(0, 1000)"}])
def test_no_draw_of_a_posterior_rises(priors):
    model = jb.model("independent", ("spline", "exponential"))
    found = jb.posterior(model, GAPPED, priors, chains=1, draws=300, warmup=200)
    knots = np.log(found.model.margins[0].knots)
    g = np.array([np.ravel(found.record.values[0, j]) for j in (1, 2, 3)])
    inner = (knots[1:-1] - knots[0]) / np.ptp(knots)
    assert len(np.unique(g[0])) > 20
    assert min(slopes(each, np.linspace(0, 1, 500), inner).min() for each in g.T) > -1e-6


def test_coefficients_that_make_survival_rise_are_refused():
    model = jb.model("independent", (Spline(knots=(1, 2, 4)), "exponential"))
    with pytest.raises(jb.InputError, match="survival would rise"):
        model.sf({"gamma01": 0, "gamma11": 1, "gamma21": 5, "rate2": 1}, 1, 1)


@pytest.mark.parametrize("name", ["rising-spline", "odds-one-clock"])
def test_a_released_fit_that_is_no_model_opens_with_a_warning(name):
    path = ROOT / "tests" / "formats" / f"fit-1-{name}.json"
    with pytest.warns(jb.FitWarning, match="do not use it"):
        fit = jb.load_fit(path)
    assert list(fit.record.values[0]) == json.loads(path.read_text())["results"]["last"]
    assert "log-likelihood" in str(fit)


def knots(times, weights=None):
    data = jb.Pairs.complete(times, times, weights=weights)
    return jb.models.binding.bind_data(jb.model("independent", "spline"), data)[0].margins[0].knots


def test_knots_count_each_event_by_its_weight():
    times, weights = RANDOM.exponential(size=40), RANDOM.integers(0, 5, 40)
    assert knots(times, weights) == knots(np.repeat(times, weights))
    assert_allclose(knots(times, weights * 1e-3), knots(times, weights * 1e12))
    assert_allclose(knots(times, weights * 1e-3), knots(times, weights * 1000))


def test_tied_times_get_distinct_knots():
    assert_allclose(knots(np.repeat(np.arange(1.0, 8), [60, 20, 9, 5, 3, 2, 1])), [1, 3, 5, 7])
    with pytest.raises(jb.InputError, match="needs 4 distinct event times, and this side has 3"):
        knots([0.1, 0.2, 0.3, 0.1 + 0.2])


def test_gammas_compare_across_the_sides_only_on_the_same_knots(eyes):
    pairs = [(f"gamma{j}1", f"gamma{j}2") for j in range(4)]
    tied = jb.fit(jb.model("clayton", "spline", equal=pairs), eyes)
    assert_allclose(*(tied.predict("survival", side=side, t=5.0) for side in (1, 2)))
    common = jb.fit(jb.model("clayton", tied.model.margins), eyes)
    assert common.lr_test(dict(pairs)).statistic == pytest.approx(2 * (common.loglik - tied.loglik))
    apart = jb.fit(jb.model("clayton", "spline"), eyes)
    for test, null in (
        (apart.lr_test, dict(pairs)),
        (apart.wald_test, [{"gamma01": 1, "gamma02": -1}]),
    ):
        with pytest.raises(jb.InputError, match="its own knots"):
            test(null)
    with pytest.warns(jb.FitWarning, match="different knots"):
        jb.fit(jb.model("clayton", apart.model.margins, equal=pairs[1:2]), eyes)


def test_a_test_of_one_side_s_gammas_leaves_the_other_on_its_bound():
    data = jb.Pairs.complete(GAPPED.lower1, GAPPED.lower1[::-1])
    fit, null = jb.fit(jb.model("independent", "spline"), data), {"gamma21": 0, "gamma31": 0}
    held = jb.fit(jb.model("independent", "spline", fixed=null), data)
    assert fit.lr_test(null).statistic == pytest.approx(2 * (fit.loglik - held.loglik))
