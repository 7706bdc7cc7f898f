import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from benchmarks import baselines
from jaxbiv.runtime import plan
from tests.families import LOADS, PERES, WEIBULLS
from tests.support import (
    compilations,
    covered,
    current_status,
    python,
    reference,
    reference_data,
    scaled,
)

FGM, SIMPLE = jb.model("fgm", "modified_weibull"), jb.model("fgm", "exponential")
FITS = reference("fits")


@pytest.mark.parametrize(
    "case", FITS, ids=[f"{c['data']}-{c['dependence']}-{c['margin']}" for c in FITS]
)
def test_reference_fits(case):
    fit = jb.fit(
        jb.model(case["dependence"], case["margin"], **case["options"]),
        reference_data(case["data"]),
    )
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-5)
    assert {name: fit.params[name] for name in case["params"]} == pytest.approx(
        case["params"], rel=1e-3, abs=0
    )
    assert {name: fit.stderr[name] for name in case["stderr"]} == pytest.approx(
        case["stderr"], rel=1e-2, abs=0
    )
    assert set(fit.on_bound) == set(case["on_bound"])
    assert fit.aic == pytest.approx(2 * len(case["params"]) - 2 * case["loglik"], abs=1e-4)


def test_a_shape_that_starts_far_too_high_does_not_collapse():
    fit = jb.fit(jb.model("independent", "weibull"), current_status(60, (60,)))
    # By R's survreg.
    assert (fit.params["scale1"], fit.params["shape1"]) == pytest.approx((0.7378307, 0.6460705))


def test_two_forms_of_the_weibull_converge_on_the_same_current_status_samples():
    data = current_status(1, (200, 30))
    by_scale, by_rate = (
        jb.fit_batch(jb.model("independent", margin), data) for margin in ("weibull", "weibull_ph")
    )
    # Nearer to a shape of 0, the scale is too uncertain to count as identified.
    clear = np.minimum(by_rate.params["shape1"], by_rate.params["shape2"]) > 0.1
    assert clear.mean() > 0.95
    assert_allclose(by_scale.loglik[clear], by_rate.loglik[clear], atol=1e-7)


def test_small_heavily_censored_samples_reach_their_maxima(optimised):
    data = jb.simulate(
        2, FGM, PERES | {"phi": 0.8}, 30, 500, jb.censoring.Exponential(fraction=0.7)
    )
    fits = jb.fit_batch(FGM, data)
    assert fits.converged.mean() >= 0.97
    assert np.isnan(fits.params["phi"][~fits.converged]).all()
    start = [np.log(0.4), np.log(0.6), 0.2, np.log(0.6), np.log(0.5), 0.1, 0.8]
    samples = zip(*baselines.columns(data.replicate(slice(200))), strict=True)
    rival = np.array([baselines.scipy_fit("fgm", sample, start) for sample in samples])
    assert np.mean(rival > fits.loglik[:200] + 1e-5) <= 0.01


@pytest.mark.slow
def test_intervals_cover_at_the_papers_truth():
    truth = PERES | {"phi": 0.3}
    fits = jb.fit_batch(
        FGM, jb.simulate(3, FGM, truth, 400, 2000, jb.censoring.Exponential(fraction=0.3))
    )
    assert covered(fits.confint(), truth).mean().between(0.93, 0.98).all()


def test_the_covariance_on_a_bound_inverts_the_full_information(eyes):
    fit = jb.fit(FGM, eyes)
    sample = baselines.columns(eyes)
    logged = np.array([1, 1, 0, 1, 1, 0, 0], bool)

    def loglik(p):
        return baselines.fgm(
            jax.numpy.where(logged, jax.numpy.log(p + ~logged), p), *sample, xp=jax.numpy
        )

    information = -jax.jit(jax.hessian(loglik))(np.array(list(fit.params.values())))
    assert_allclose(fit.cov, np.linalg.inv(information), rtol=1e-4, atol=1e-9)
    limits = fit.confint()
    assert (limits.loc["phi", "upper"], limits.loc["accel1", "lower"]) == (1, 0)


def test_where_that_is_not_positive_definite_the_bound_parameters_have_no_error(clayton):
    t = np.random.default_rng(0).exponential(size=50)
    with pytest.warns(jb.FitWarning, match="negative dependence"):
        fit = jb.fit(clayton.model, jb.Pairs.complete(t, -np.log1p(-np.exp(-t))))
    assert fit.on_bound == ("theta",)
    assert {name for name, value in fit.stderr.items() if np.isnan(value)} == set(fit.on_bound)
    assert "theta as held on a bound" in str(fit)


@pytest.mark.parametrize("factor", [1e-7, 1e8])
def test_only_the_scales_follow_the_unit_of_time(eyes, clayton, factor):
    fit = jb.fit(clayton.model, scaled(eyes, factor))
    for name, value in clayton.params.items():
        assert fit.params[name] == pytest.approx(
            value * (factor if "scale" in name else 1), rel=1e-8
        )


@pytest.mark.parametrize(("factor", "shift"), [(3.15e7, 0), (1e-6, 0), (1, 300)])
def test_a_covariates_unit_changes_only_its_own_coefficients(eyes, regression, factor, shift):
    data = jb.Pairs.intervals(*eyes.bounds, {"adult": eyes.covariates["adult"] * factor + shift})
    fit = jb.fit(jb.model("clayton", formula="adult"), data)
    assert fit.loglik == pytest.approx(regression.loglik, abs=1e-8)
    assert fit.params["b2[adult]"] * factor == pytest.approx(
        regression.params["b2[adult]"], rel=1e-6
    )
    assert fit.stderr["b2[adult]"] * factor == pytest.approx(
        regression.stderr["b2[adult]"], rel=1e-5
    )


def failed(model, data, **options):
    with pytest.warns(jb.FitWarning):
        fit = jb.fit(model, data, **options)
    assert not fit.converged
    assert np.isnan([*fit.params.values(), fit.loglik]).all()
    assert fit.status.name in str(fit)
    return fit


def test_a_side_with_no_events_fails_clearly():
    fit = failed(FGM, jb.Pairs.right_censored([1, 2, 3], [1, 1, 0], [1, 2, 3], [0, 0, 0]))
    assert fit.status == jb.Status.NO_EVENTS
    assert "side 2" in fit.message


def test_one_event_after_all_other_times_has_no_maximum():
    t, event = [1.0, 2, 3, 4, 5], [0, 0, 0, 0, 1]
    assert failed(FGM, jb.Pairs.right_censored(t, event, t, event)).status == jb.Status.UNBOUNDED


def test_identical_times_have_unbounded_dependence(clayton):
    t = np.random.default_rng(0).weibull(1.5, 40)
    assert failed(clayton.model, jb.Pairs.complete(t, t)).status == jb.Status.UNBOUNDED


def test_a_factor_level_with_no_events_is_unbounded(eyes):
    data = jb.Pairs.intervals(
        *eyes.bounds, {"adult": 1.0 * ((eyes.upper2 == np.inf) & (np.arange(197) % 5 == 0))}
    )
    assert failed(jb.model("clayton", formula="adult"), data).status == jb.Status.UNBOUNDED


def test_a_threshold_with_shape_below_one_is_unbounded():
    model = jb.model("independent", ("weibull3", "exponential"))
    fit = failed(
        model, jb.simulate(0, model, {"loc1": 2.0, "scale1": 1.0, "shape1": 0.6, "rate2": 1.0}, 100)
    )
    assert fit.status == jb.Status.UNBOUNDED
    assert "threshold loc" in fit.message


def test_parameters_that_cannot_be_told_apart_are_singular():
    seen = np.where(np.arange(30) % 3, 1.0, 0.0)
    bounds = seen, np.where(seen, np.inf, 1.0)
    assert (
        failed(jb.model("independent", "weibull"), jb.Pairs.intervals(*bounds, *bounds)).status
        == jb.Status.SINGULAR
    )


def test_the_iteration_limit_is_a_status(eyes):
    assert failed(FGM, eyes, max_iterations=1).status == jb.Status.ITERATION_LIMIT


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jb.model("linear"), "row 1 .*t2 >= ratio t1"),
        (jb.model("freund"), 'row 0, 3 .*ties="average"'),
    ],
)
def test_impossible_pairs_are_named(model, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(model, jb.Pairs.complete([1, 3, 2, 4], [1, 2, 5, 4]))


def test_a_moving_line_of_ties_can_be_sampled_but_not_fitted():
    model, x = jb.model("freund", "exponential", formula="x"), {"x": np.arange(20.0) % 3}
    data = jb.simulate(0, model, LOADS | {"b1[x]": 0.1, "b2[x]": 0.3}, 20, covariates=x)
    with pytest.raises(jb.InputError, match="shared=True"):
        jb.fit(model, data)


@pytest.fixture(scope="module")
def many():
    return jb.simulate(
        0,
        SIMPLE,
        {"rate1": 1.0, "rate2": 2.0, "phi": 0.5},
        60,
        40,
        jb.censoring.Exponential(rate=0.5),
    )


def test_one_bad_replicate_touches_no_other(many):
    bounds = [np.array(bound) for bound in many.bounds]
    bounds[0][3, 7], bounds[3][5], bounds[2][8, 0] = np.nan, np.inf, -1.0
    fits, clean = (
        jb.fit_batch(SIMPLE, jb.Pairs(*bounds, kinds=many.kinds)),
        jb.fit_batch(SIMPLE, many),
    )
    assert dict(zip(np.flatnonzero(fits.status), fits.status[fits.status > 0], strict=True)) == {
        3: jb.Status.INVALID_INPUT,
        5: jb.Status.NO_EVENTS,
        8: jb.Status.INVALID_INPUT,
    }
    assert_allclose(fits.loglik[fits.converged], clean.loglik[fits.converged], rtol=1e-13)


def test_maximize_composes_with_jit_and_vmap(many):
    def one(lower1, upper1, lower2, upper2):
        return jb.maximize(
            SIMPLE, jb.Pairs.right_censored(lower1, lower1 == upper1, lower2, lower2 == upper2)
        )

    found, fits = jax.jit(jax.vmap(one))(*many.bounds), jb.fit_batch(SIMPLE, many)
    assert found.converged.all()
    assert_allclose(found.params["phi"], fits.params["phi"], atol=1e-9)
    assert_allclose(found.cov, fits.cov, rtol=1e-7)


def test_the_accelerators_plan_gives_the_same_results(many, monkeypatch):
    fits = jb.fit_batch(SIMPLE, many)
    monkeypatch.setenv("JAXBIV_PLAN", "accelerator")
    monkeypatch.setenv("JAXBIV_RUN", "compile")
    chosen = plan.Plan.choose()
    assert chosen.workers() == 1
    assert (chosen.lanes(64, 256), chosen.lanes(64, 2**16)) == (256, 4096)
    again = jb.simulate(
        0,
        SIMPLE,
        {"rate1": 1.0, "rate2": 2.0, "phi": 0.5},
        60,
        40,
        jb.censoring.Exponential(rate=0.5),
    )
    assert_allclose(again.bounds, many.bounds, rtol=1e-11)
    assert_allclose(jb.fit_batch(SIMPLE, again).record.values, fits.record.values, atol=1e-9)


def test_lbfgs_reaches_the_same_maximum_on_a_bound(eyes):
    model = jb.model("fgm", "weibull_ph")
    fit = jb.fit(model, eyes, method="lbfgs")
    assert fit.loglik == pytest.approx(-444.321952, abs=1e-5)
    assert fit.on_bound == ("phi",)
    assert fit.iterations <= 2


def test_start_values_are_used(eyes, clayton):
    assert jb.fit(clayton.model, eyes, start=clayton.params).iterations == 1
    assert jb.fit(
        clayton.model, eyes, start={"theta": 25.0, "shape1": 4.0}
    ).loglik == pytest.approx(clayton.loglik)


def test_weights_count_pairs_and_large_samples_are_tiled(eyes, regression):
    weights = np.arange(197) % 4 * 20
    data = jb.Pairs.intervals(*eyes.bounds, eyes.covariates, weights=weights)
    weighted, repeated = (
        jb.fit(regression.model, d) for d in (data, eyes.take(np.repeat(np.arange(197), weights)))
    )
    assert repeated.data.n > plan.TILE
    assert weighted.params == pytest.approx(repeated.params, rel=1e-7)
    assert weighted.stderr == pytest.approx(repeated.stderr, rel=1e-5)
    assert weighted.bic == pytest.approx(repeated.bic)


def test_constraints_covariates_and_entry_times_together():
    """The maximum and its curvature, against plain autodiff of `loglik`."""
    model = jb.model(
        "clayton",
        "weibull",
        formula="x + z",
        effect="ph",
        dependence_formula="x",
        equal=[("scale1", "scale2"), ("b1[x]", "b2[x]")],
        fixed={"b1[z]": 0.2, "shape1": 1.1},
    )
    random = np.random.default_rng(0)
    columns = {
        "x": random.normal(2, 1, 600),
        "z": (random.normal(size=600), random.normal(size=600)),
    }
    truth = {"scale1": 2.0, "shape2": 1.8, "theta": 1.0, "b1[x]": 0.3, "b2[z]": -0.4, "dep[x]": 0.4}
    t = np.asarray(model.sample(0, truth, 600, columns))
    seen = np.flatnonzero(t.min(axis=1) > 0.3)
    data = jb.Pairs.complete(*t.T, columns).take(seen)
    data = jb.Pairs.intervals(*data.bounds, data.covariates, entry1=0.3, entry2=0.3)
    fit = jb.fit(model, data)
    free = fit.model.free
    slope = jax.jit(
        jax.grad(lambda v: fit.model.loglik(dict(zip(free, v, strict=True)), data).sum())
    )
    at, root = fit.record.values[0], np.linalg.cholesky(fit.cov)
    assert_allclose(root.T @ slope(at), 0, atol=1e-5)
    assert_allclose(
        [root.T @ (slope(at - step) - slope(at + step)) / 2e-3 for step in 1e-3 * root.T],
        np.eye(6),
        atol=1e-3,
    )
    assert all(
        abs(fit.params[name] - value) < 4 * fit.stderr[name] for name, value in truth.items()
    )
    assert (fit.params["scale2"], fit.stderr["shape1"]) == (fit.params["scale1"], 0)


def test_a_nearby_size_compiles_nothing(eyes, clayton, monkeypatch):
    monkeypatch.setenv("JAXBIV_RUN", "compile")
    jb.fit(clayton.model, eyes)
    other = jb.simulate(
        0, clayton.model, WEIBULLS | {"theta": 1.0}, 230, censoring=jb.censoring.Fixed(time=2)
    )
    with compilations() as names:
        assert jb.fit(clayton.model, other).converged
        assert jb.fit(clayton.model, eyes.take(np.arange(150))).converged
    assert not names


def test_with_float64_off_fitting_refuses():
    done = python(
        "-c",
        "import jaxbiv as jb; jb.fit(jb.model('fgm'), jb.Pairs.complete([1, 2], [2, 1]))",
        JAX_ENABLE_X64="0",
    )
    assert "needs float64" in done.stderr


@pytest.mark.slow
def test_a_threshold_model_finds_the_maxima_that_the_truth_leads_to():
    model = jb.model("clayton", "weibull3")
    truth = {"scale1": 2, "scale2": 3, "shape1": 3, "shape2": 2.5, "loc1": 1, "loc2": 1, "tau": 0.4}
    data = jb.simulate(0, model, truth, 30, 2000, jb.censoring.Exponential(fraction=0.6))
    led = jb.fit_batch(model, data, start=model.at_tau(truth)).converged
    assert led.sum() > 1300 and np.sum(led & ~jb.fit_batch(model, data).converged) <= 10


def test_raw_powers_fit_as_orthogonal_ones_do(eyes):
    data = jb.Pairs.intervals(*eyes.bounds, {"x": np.asarray(eyes.covariates["age"]) / 10 + 7})
    raw, orthogonal = (
        jb.fit(jb.model("clayton", "exponential", formula=formula, shared=True), data)
        for formula in ("x + I(x**2) + I(x**3) + I(x**4)", "poly(x, 4)")
    )
    assert raw.loglik == pytest.approx(orthogonal.loglik, abs=1e-7)
    assert raw.stderr["theta"] == pytest.approx(orthogonal.stderr["theta"], rel=1e-4)
