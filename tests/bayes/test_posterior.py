import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import stats

import jaxbiv as jb
from benchmarks.bayes import CALIBRATED, calibrate
from jaxbiv.bayes import diagnostics
from tests.support import compilations, scaled

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*draws diverged"),
    pytest.mark.usefixtures("optimised"),
]

# From JAGS, 15,000 draws: the median, and the 2.5% and 97.5% points.
JAGS = {
    "weibull_ph": (
        {
            "rate1": (0.240, 0.184, 0.308),
            "rate2": (0.114, 0.077, 0.163),
            "shape1": (0.819, 0.683, 0.968),
            "shape2": (0.784, 0.603, 0.992),
            "phi": (0.823, 0.377, 0.991),
        },
        893.8,
        898.0,
    ),
    "modified_weibull": (
        {
            "rate1": (0.229, 0.175, 0.296),
            "rate2": (0.109, 0.074, 0.155),
            "shape1": (0.780, 0.623, 0.937),
            "shape2": (0.741, 0.547, 0.946),
            "accel1": (0.019, 0.001, 0.081),
            "accel2": (0.019, 0.001, 0.091),
            "phi": (0.821, 0.393, 0.992),
        },
        897.1,
        901.5,
    ),
}
PLAIN, GAMMAS = (
    jb.model("independent", "exponential"),
    {"rate1": dist.Gamma(2.0, 1.0), "rate2": dist.Gamma(3.0, 20.0)},
)
SMALL = jb.Pairs.right_censored([1.0, 2, 3, 4], [1, 1, 0, 1], [5.0, 6, 7, 8], [0, 1, 0, 0])
EXACT = {"rate1": stats.gamma(5, scale=1 / 11), "rate2": stats.gamma(4, scale=1 / 46)}


def assert_quantile(post, name, value, q, rounding=0.0, rival=np.inf):
    """The share of draws below a known quantile is within Monte Carlo error of its probability."""
    shares = [np.mean(post.draws[name] < value + sign * rounding) for sign in (-1, 1)]
    error = np.sqrt(q * (1 - q) * (1.5 / post.ess[name] + 1 / rival))
    assert shares[0] - 4 * error < q < shares[1] + 4 * error, (name, q, shares)


@pytest.mark.parametrize(
    "margin", [*list(JAGS)[:1], *(pytest.param(m, marks=pytest.mark.slow) for m in list(JAGS)[1:])]
)
def test_posteriors_match_jags_and_the_papers_dic(eyes, margin):
    model, (points, deviance, dic) = jb.model("fgm", margin), JAGS[margin]
    post = jb.posterior(
        model, eyes, dict.fromkeys(points, dist.Gamma(1, 1)) | {"phi": jb.bayes.scaled_beta(1, 1)}
    )
    for name, values in points.items():
        for value, q in zip(values, (0.5, 0.025, 0.975), strict=True):
            assert_quantile(post, name, value, q, rounding=5e-4, rival=3000)
    assert post.draws["phi"].shape == (4, 1000)
    assert post.mean_deviance == pytest.approx(deviance, abs=0.4)
    assert post.dic == pytest.approx(dic, abs=1)
    assert post.p_d == pytest.approx(dic - deviance, abs=0.45)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        theirs = arviz.loo(post.to_arviz(), pointwise=True, reff=1.0)
        assert post.r_hat["phi"] == pytest.approx(
            float(arviz.rhat(post.to_arviz())["phi"]), abs=1e-3
        )
    assert_allclose(
        post.loo.pointwise, theirs["loo_i" if arviz.__version__ < "1" else "elpd_i"], atol=1e-4
    )
    assert post.waic.elpd == pytest.approx(post.loo.elpd, abs=0.05)


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_conjugate_posteriors(sampler):
    post = jb.posterior(PLAIN, SMALL, GAMMAS, sampler=sampler)
    table = post.summary()
    for name, law in EXACT.items():
        for q in (0.05, 0.5, 0.95):
            assert_quantile(post, name, law.ppf(q), q)
        assert table.loc[name, "mode"] == pytest.approx(
            law.mean() - law.var() / law.mean(), abs=0.25 * law.std()
        )
        assert table.loc[name, "hdi_upper"] < table.loc[name, "upper"]
    assert f"DIC {post.dic:.1f} (pD {post.p_d:.1f})" in str(post)


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_chains_leave_their_starts_where_the_log_likelihood_is_huge(sampler):
    data = jb.Pairs.intervals(*SMALL.bounds, weights=np.full(4, 1e10))
    post = jb.posterior(PLAIN, data, GAMMAS, sampler=sampler)
    assert_quantile(post, "rate1", stats.gamma(3e10, scale=1e-11).ppf(0.9), 0.9)


def test_curves_predictive_draws_and_the_bootstrap():
    post = jb.posterior(PLAIN, SMALL, GAMMAS)
    lomax = (11 / (11 + np.array([1.0, 4.0]))) ** 5
    assert_allclose(post.predict("survival", side=1, t=[1, 4])["estimate"], lomax, atol=0.02)
    assert np.mean(post.predictive(0, 5)[..., 0] > 1) == pytest.approx(lomax[0], abs=0.02)
    # These are the bootstrap's own resamples, so only the error of each posterior's mean is left.
    rows = np.random.default_rng(0).integers(4, size=(12, 4))
    means = (2 + (SMALL.upper1 < np.inf)[rows].sum(1)) / (1 + SMALL.lower1[rows].sum(1))
    assert post.bootstrap_stderr("mean", 12)["rate1"] == pytest.approx(
        means.std(ddof=1), abs=4 * EXACT["rate1"].std() / np.sqrt(1200 * 11)
    )


def test_a_prior_is_cut_to_the_range_and_may_narrow_it():
    with pytest.warns(jb.FitWarning, match=r"rate1 has mass outside \(0, inf\), and is truncated"):
        post = jb.posterior(
            PLAIN, SMALL, {"rate1": dist.Normal(0.0, 1e3), "rate2": dist.Uniform(0.05, 0.2)}
        )
    assert_quantile(post, "rate1", stats.gamma(4, scale=1 / 10).median(), 0.5)
    second = stats.gamma(2, scale=1 / 26)
    assert_quantile(post, "rate2", second.ppf(second.cdf([0.05, 0.2]).mean()), 0.5)


def test_default_priors_ignore_the_unit_of_time(eyes):
    model = jb.model("independent", ("weibull_ph", "exponential"))
    first, second = (jb.posterior(model, scaled(eyes, factor)) for factor in (1, 1e6))
    assert_quantile(
        second, "shape1", np.median(first.draws["shape1"]), 0.5, rival=first.ess["shape1"]
    )
    assert_quantile(
        second, "rate2", np.median(first.draws["rate2"]) / 1e6, 0.5, rival=first.ess["rate2"]
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rate3": dist.Gamma(1, 1)}, "Unknown parameter 'rate3'"),
        ({"rate1": dist.Uniform(-2, -1)}, "no mass in its range"),
        ({"rate1": dist.Poisson(1.0)}, "continuous"),
        ({"rate1": "gama(1, 1)"}, "Did you mean 'gamma'"),
        ({"rate1": "gamma(-1, 1)"}, "prior"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(jb.InputError, match=message):
        jb.posterior(PLAIN, SMALL, priors)


def test_centred_priors_sit_on_the_maximum():
    post = jb.posterior(PLAIN, SMALL, "centred_gamma(1e-6)")
    assert post.estimate() == pytest.approx({"rate1": 3 / 10, "rate2": 1 / 26}, abs=2e-4)


def test_poor_mixing_warns_in_words():
    with pytest.warns(jb.FitWarning, match="Take more draws"):
        jb.posterior(PLAIN, SMALL, GAMMAS, draws=20)
    stuck = np.random.default_rng(0).normal(size=(2, 500)) + [[0], [3]]
    assert diagnostics.r_hat(stuck) > 1.5


def test_a_batch_has_a_status_each_and_compiles_once():
    bounds = [np.tile(bound, (3, 1)) for bound in SMALL.bounds]
    bounds[0][1, 0] = np.nan
    found = jb.posterior_batch(PLAIN, jb.Pairs(*bounds, kinds=SMALL.kinds), GAMMAS)
    assert list(found.status) == [jb.Status.CONVERGED, jb.Status.INVALID_INPUT, jb.Status.CONVERGED]
    assert np.isnan(found.draws["rate1"][1]).all()
    assert not np.array_equal(*found.draws["rate1"][::2])
    alive = len(jax.live_arrays())
    with compilations() as names:
        for factor in (2.0, 3.0):
            jb.posterior_batch(
                PLAIN, scaled(found.data, factor), GAMMAS | {"rate1": dist.Gamma(factor, 1.0)}
            )
    assert not names
    assert len(jax.live_arrays()) <= alive + 2


def test_a_chain_that_never_moves_is_a_failure():
    with pytest.warns(jb.FitWarning, match="never moved"):
        post = jb.posterior(PLAIN, SMALL, GAMMAS | {"rate1": dist.Gamma(1e40, 1e40)})
    assert post.status == jb.Status.NOT_MIXED
    assert np.isnan(post.draws["rate1"]).all()


@pytest.mark.parametrize("name", CALIBRATED)
@pytest.mark.slow
def test_simulation_based_calibration(name):
    pvalues, failed = calibrate(name, 400)
    assert failed <= 4
    assert min(pvalues.values()) > 0.002


def test_a_model_is_a_numpyro_distribution():
    law = jb.bayes.PairDistribution(PLAIN, {"rate1": np.array([1.0, 2.0, 3.0]), "rate2": 0.5})
    draws = jax.jit(lambda d: d.sample(jax.random.key(0), (4000,)))(law)
    assert (draws.shape, law.batch_shape, law.event_shape) == ((4000, 3, 2), (3,), (2,))
    assert_allclose(draws[..., 0].mean(axis=0), [1, 1 / 2, 1 / 3], rtol=4 / np.sqrt(4000))
    assert_allclose(
        law.log_prob(np.array([1.0, 2.0])),
        stats.expon.logpdf(1, scale=[1, 1 / 2, 1 / 3]) + np.log(0.5) - 1,
    )
