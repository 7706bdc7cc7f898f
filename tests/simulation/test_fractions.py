"""A target fraction is met as closely as the manual says. SciPy integrates what a scale gives."""

import jax
import numpy as np
import pytest
from jax import numpy as jnp
from scipy import integrate, stats

import jaxbiv as jb
from jaxbiv import censoring as c
from jaxbiv.simulation.samplers import as_covariates
from jaxbiv.simulation.simulate import Source
from tests.support import assert_rate

MODEL = jb.model("independent", "weibull", formula="x", shared=True)
TRUTH = {"scale1": 1.0, "shape1": 0.8, "scale2": 3.0, "shape2": 4.0, "b[x]": 1.0}
GUMBEL = jb.model("dprh", "exponentiated_gumbel")
LOADS = {"theta1": 1.0, "theta2": 0.6, "theta1_prime": 2.2, "theta2_prime": 1.1, "rate": 0.8}
#: The censoring time over the scale, from a uniform number.
FACTORS = {
    c.Exponential: lambda u: -np.log(u),
    c.Uniform: lambda u: u,
    c.Fixed: lambda u: 1.0,
    c.Staggered: lambda u: 1 - u / 2,
    c.LeftUniform: lambda u: u,
    c.DetectionLimit: lambda u: 1.0,
    c.Periodic: lambda u: 10.0,
}


def error(scheme, n, covariates, x, weights=None, truth=TRUTH):
    """The larger of the sides' errors, where the covariate takes the values x."""
    scales = Source.of(MODEL, truth, n, scheme(fraction=0.3), covariates).numbers[-2:]
    own, shapes = np.outer([1.0, 3.0], np.exp(truth["b[x]"] * x)), np.array([[0.8], [4.0]])

    def beyond(u):
        chances = np.exp(-((scales[:, None] * FACTORS[scheme](u) / own) ** shapes))
        return np.average(chances, axis=1, weights=weights)

    share = integrate.quad_vec(beyond, 0, 1, epsabs=1e-7)[0]
    share = 1 - share if scheme in (c.LeftUniform, c.DetectionLimit) else share
    return np.abs((share.mean() if scheme is c.Staggered else share) - 0.3).max()


@pytest.mark.parametrize("scheme", FACTORS)
@pytest.mark.parametrize(("n", "effect"), [(5, 0.0), (5, 1.0), (987, 1.0)])
def test_a_fixed_design_meets_its_fraction(scheme, n, effect):
    x = np.random.default_rng(n).normal(size=n)
    assert error(scheme, n, {"x": x}, x, truth=TRUTH | {"b[x]": effect}) < 1e-4


def normal(key, n):
    return {"x": jax.random.normal(key, (n,))}


@pytest.mark.parametrize("scheme", [c.Exponential, c.Fixed])
def test_a_normal_covariate_meets_it_within_the_stated_error(scheme):
    x = np.linspace(-8, 8, 801)
    assert error(scheme, 100, as_covariates({"x": "normal(0, 1)"}), x, stats.norm.pdf(x)) < 1e-4
    assert error(scheme, 100, normal, x, stats.norm.pdf(x)) < 1e-4 + 2 * 2.5e-4


@pytest.mark.parametrize("text", ["normal(0, -1)", "uniform(1, 0)", "bernoulli(50)", "normal(0)"])
def test_an_impossible_distribution_is_refused(text):
    with pytest.raises(jb.InputError, match="Covariate 'x' cannot be"):
        jb.study(MODEL, TRUTH, 10, covariates={"x": text})


def test_a_sampler_is_asked_for_the_real_sample_size():
    def first_fifty(key, n):
        return {"x": 1.0 * (jnp.arange(n) < 50)}

    assert error(c.Exponential, 100, first_fifty, np.array([0.0, 1.0])) < 1e-4
    assert error(c.Exponential, 200, first_fifty, np.array([0.0, 1.0]), [3, 1]) < 1e-4


@pytest.mark.parametrize(
    ("scheme", "fraction"), [(c.DetectionLimit, 0.1), (c.DetectionLimit, 0.7), (c.Fixed, 0.9)]
)
def test_a_limit_on_the_whole_line_may_be_negative(scheme, fraction):
    limits = Source.of(GUMBEL, LOADS, 10, scheme(fraction=fraction), None).numbers[-2:]
    for side, limit in zip((1, 2), limits, strict=True):
        below = GUMBEL.marginal(LOADS, side).cdf(limit)
        assert (1 - below if scheme is c.Fixed else below) == pytest.approx(fraction, abs=1e-4)
    data = jb.simulate(0, GUMBEL, LOADS, 20_000, censoring=scheme(fraction=fraction))
    assert_rate(data.lower1 != data.upper1, fraction)


@pytest.mark.parametrize("scheme", [c.LeftUniform(fraction=0.1), c.Exponential(fraction=0.9)])
def test_a_fraction_out_of_reach_is_refused(scheme):
    with pytest.raises(jb.InputError, match=r"cannot censor 0.\d of side 1.*nearest fraction is"):
        jb.simulate(0, GUMBEL, LOADS, 10, censoring=scheme)
    traced = jax.jit(lambda p: jb.simulate(0, GUMBEL, p, 10, censoring=scheme).upper1)
    assert np.isnan(traced(LOADS)).all()


@pytest.mark.slow
def test_a_callers_jit_gives_the_same_samples():
    def times(key, truth):
        return jb.simulate(key, MODEL, truth, 20, 3, c.Exponential(fraction=0.3), normal).lower1

    key = jax.random.key(1)
    wanted = times(key, TRUTH)
    assert jax.jit(lambda key: times(key, TRUTH))(key) == pytest.approx(wanted)
    assert jax.jit(times)(key, TRUTH) == pytest.approx(wanted)
