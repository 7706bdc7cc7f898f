"""Every method of a posterior on every kind of data, against integration on a grid."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import special, stats
from scipy.interpolate import CubicSpline

import jaxbiv as jb
from jaxbiv import plots
from tests.diagnostics import by_hand
from tests.diagnostics.by_hand import KINDS, model_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("posterior sweep"),
    pytest.mark.usefixtures("optimised"),
    pytest.mark.filterwarnings("ignore:.*draws diverged", "ignore::FutureWarning"),
]
N, POINTS = 32, 27
EVERY_KIND = pytest.mark.parametrize("kind", [k for k in KINDS if k != "fractional weights"])


def priors(kind, unit=1.0):
    rate, theta, slope = dist.Gamma(3.0, 2.0 * unit), dist.Gamma(6.0, 4.0), dist.Normal(0.0, 1.0)
    own = (rate, slope, slope) if kind == "covariates" else (rate, rate, theta)
    return dict(zip(free(kind), own, strict=True))


def free(kind):
    return ("rate1", "b[arm[T.b]]", "b[x]") if kind == "covariates" else by_hand.MODEL.free


@cache
def sample(kind):
    return by_hand.sharing_a_program(by_hand.sample(kind, N))


@cache
def posterior(kind):
    return jb.posterior(model_for(kind), sample(kind), priors(kind))


class Grid:
    """The posterior by the trapezium rule, with positive parameters on the log scale."""

    def __init__(self, kind, data):
        self.data, self.positive = data, np.array([True, *[kind != "covariates"] * 2])
        mean, sd = np.zeros(3), np.full(3, 0.5)
        for points in (13, 13, POINTS):
            self.axes = np.linspace(mean - 6 * sd, mean + 6 * sd, points).T
            z = np.reshape(np.meshgrid(*self.axes, indexing="ij"), (3, -1))
            self.values = np.where(self.positive[:, None], np.exp(z), z)
            self.loglik = by_hand.loglik(self.values, data)
            laws = [stats.gamma(3, scale=1 / 2)] * 2 + [stats.gamma(6, scale=1 / 4)]
            self.prior = sum(
                law.logpdf(np.exp(own)) + own if positive else stats.norm.logpdf(own)
                for law, own, positive in zip(laws, z, self.positive, strict=True)
            )
            self.mass = self.given(by_hand.weights(data))
            mean = z @ self.mass
            sd = np.maximum(np.sqrt((z - mean[:, None]) ** 2 @ self.mass), sd / 3)
        self.centre = np.where(self.positive, np.exp(mean), mean)

    def given(self, weights):
        return special.softmax(self.prior + self.loglik @ weights)

    def moments(self, values):
        mean = self.mass @ values
        return mean, np.sqrt(self.mass @ (values - mean) ** 2)

    def density(self, j):
        """One parameter's values on a fine grid, its density there, and its distribution."""
        mass = np.moveaxis(self.mass.reshape(3 * [POINTS]), j, 0).sum(axis=(1, 2))
        z = np.linspace(*self.axes[j][[0, -1]], 4000)
        fine = special.softmax(CubicSpline(self.axes[j], np.log(mass))(z))
        x = np.exp(z) if self.positive[j] else z
        return x, fine / np.gradient(x), np.cumsum(fine)

    def below(self, j, value):
        x, _, cdf = self.density(j)
        return np.interp(value, x, cdf)


@cache
def grid(kind):
    return Grid(kind, sample(kind))


def assert_summary(table, exact):
    """Within 4.5 Monte Carlo errors, since the sweep makes several hundred such comparisons."""
    for j, (_, row) in enumerate(table.iterrows()):
        mean, sd = exact.moments(exact.values[j])
        size = min(row["ess"], row["ess_tail"])
        assert row["mean"] == pytest.approx(mean, abs=4.5 * sd / np.sqrt(size))
        assert row["sd"] == pytest.approx(sd, rel=4.5 / np.sqrt(size))
        chances = exact.below(j, row[["lower", "median", "upper"]].to_numpy(float))
        wanted = np.array([0.025, 0.5, 0.975])
        assert np.all(np.abs(chances - wanted) < 4.5 * np.sqrt(wanted * (1 - wanted) / size))
        x, density, cdf = exact.density(j)
        assert row["mode"] == pytest.approx(x[np.argmax(density)], abs=0.45 * sd)
        low, high = exact.below(j, row[["hdi_lower", "hdi_upper"]].to_numpy(float))
        assert high - low == pytest.approx(0.95, abs=4.5 * np.sqrt(0.05 / size))
        starts = np.linspace(1e-5, 0.0499, 200)
        shortest = np.min(np.interp(starts + 0.95, cdf, x) - np.interp(starts, cdf, x))
        assert row["hdi_upper"] - row["hdi_lower"] == pytest.approx(shortest, rel=0.08)


@EVERY_KIND
def test_summaries(kind):
    post = posterior(kind)
    table = post.summary()
    assert post.converged and tuple(table.index) == free(kind)
    assert_summary(table, grid(kind))
    for point in ("mean", "median", "mode"):
        assert_allclose([post.estimate(point)[name] for name in table.index], table[point])


@EVERY_KIND
def test_information_criteria(kind):
    """The deviance has a variance near 6, so its mean has a Monte Carlo error near 0.06."""
    post, exact, weights = posterior(kind), grid(kind), by_hand.weights(sample(kind))
    mean, sd = exact.moments(exact.loglik)
    deviance = -2 * weights @ mean
    p_d = deviance + 2 * weights @ by_hand.loglik(exact.centre, exact.data)
    assert post.mean_deviance == pytest.approx(deviance, abs=0.27)
    assert post.p_d == pytest.approx(p_d, abs=0.3)
    assert post.dic == pytest.approx(deviance + p_d, abs=0.55)
    log_mean, log_inverse = (
        special.logsumexp(sign * exact.loglik, b=exact.mass[:, None], axis=0) for sign in (1, -1)
    )
    for found, values in ((post.waic, log_mean - sd**2), (post.loo, -log_inverse)):
        assert_allclose(found.pointwise, np.where(weights > 0, values, 0), atol=0.15)
        assert found.elpd == pytest.approx(weights @ values, abs=0.3)
        assert found.effective_parameters == pytest.approx(weights @ (log_mean - values), abs=0.3)
        spread = np.sqrt(weights.sum() * np.cov(values, aweights=weights, ddof=0))
        assert found.stderr == pytest.approx(spread, rel=0.03)
    assert f"DIC {post.dic:.1f} (pD {post.p_d:.1f})" in str(post)


@EVERY_KIND
def test_arviz_agrees(kind):
    import arviz

    post = posterior(kind)
    exported = post.to_arviz()
    draws = [post.draws[name] for name in free(kind)]
    wanted = by_hand.loglik(draws, by_hand.repeated(post.data))
    assert_allclose(exported.log_likelihood["pairs"], wanted, atol=1e-6)
    with warnings.catch_warnings(action="ignore"):
        theirs = arviz.loo(exported, reff=1.0)
    elpd = theirs["elpd_loo" if arviz.__version__ < "1" else "elpd"]
    assert (post.loo.elpd, post.loo.stderr) == pytest.approx((elpd, theirs["se"]), abs=1e-3)
    for ours, theirs in (
        (post.r_hat, arviz.rhat(exported)),
        (post.ess, arviz.ess(exported, method="bulk")),
        (post.ess_tail, arviz.ess(exported, method="tail", prob=(0.05, 0.95))),
    ):
        assert ours == pytest.approx({name: float(theirs[name]) for name in ours}, rel=1e-3)


def at_new_pair(kind):
    """The covariates to predict at, and the two rates and theta there for each point."""
    a, b, c = grid(kind).values
    if kind != "covariates":
        return None, (a, b, c)
    return {"arm": ["b"], "x": ([0.5], [-1.0])}, (a * np.exp(b + c / 2), a * np.exp(b - c), 1.5)


@EVERY_KIND
def test_predictions(kind):
    post, exact, (covariates, p) = posterior(kind), grid(kind), at_new_pair(kind)
    given_failure = by_hand.term(p, 0.3, 0.5, True) / by_hand.term(p, 0.3, 0.0, True)
    both_failed = 1 - np.exp(-0.3 * p[0]) - np.exp(-0.5 * p[1]) + by_hand.term(p, 0.3, 0.5)
    for quantity, at, values in (
        ("survival", {"side": 1, "t": 0.5}, np.exp(-0.5 * p[0])),
        ("survival", {"side": 2, "t": 0.5, "failed_at": 0.3}, given_failure),
        ("hazard", {"side": 2, "t": 0.5}, p[1]),
        ("quantile", {"side": 1, "q": 0.5}, np.log(2) / p[0]),
        ("joint_survival", {"t1": 0.3, "t2": 0.5}, by_hand.term(p, 0.3, 0.5)),
        ("warranty", {"t1": 0.3, "t2": 0.5}, both_failed),
        ("kendall_tau", {}, p[2] / (p[2] + 2) + 0 * p[0]),
    ):
        row, (mean, sd) = (
            post.predict(quantity, covariates, 0.8, **at).iloc[0],
            exact.moments(values),
        )
        # A prediction takes 1,000 draws, which are nearly independent.
        assert row["estimate"] == pytest.approx(mean, abs=4.5 * sd / 30 + 1e-9), quantity
        assert row["stderr"] == pytest.approx(sd, rel=4.5 / 30, abs=1e-9), quantity
        assert_allclose(
            row[["lower", "upper"]].to_numpy(float),
            np.quantile(values, [0.1, 0.9], weights=exact.mass, method="inverted_cdf"),
            atol=0.55 * sd + 1e-9,
        )


@pytest.mark.parametrize("kind", ["mixed", "entry", "zero weights", "covariates"])
def test_new_pairs_are_neither_censored_nor_truncated(kind):
    covariates, p = at_new_pair(kind)
    pairs = posterior(kind).predictive(0, 10, covariates)
    assert pairs.shape == (4000, 10, 2)
    for t in ((0.5, 0.0), (0.0, 0.5), (0.3, 0.5)):
        wanted = grid(kind).mass @ by_hand.term(p, *t)
        assert np.mean(np.all(pairs > np.array(t), axis=2)) == pytest.approx(wanted, abs=0.013)


def test_new_pairs_need_as_many_rows_of_covariates():
    covariates = {"arm": ["a", "b", "b"], "x": [0.0, 1.0, 2.0]}
    with pytest.raises(jb.InputError, match="3 rows: give one, or set n"):
        posterior("covariates").predictive(0, 2, covariates)


@pytest.mark.parametrize("kind", ["right", "mixed", "entry", "zero weights", "covariates"])
def test_the_bootstrap_of_the_posterior_mean(kind):
    """On the same resamples, only the error of each posterior's mean is left."""
    data, exact, random = sample(kind), grid(kind), np.random.default_rng(5)
    if data.weights is None:
        counts = [np.bincount(rows, minlength=N) for rows in random.integers(N, size=(8, N))]
    else:
        counts = random.multinomial(data.weights.sum(), data.weights / data.weights.sum(), 8)
    wanted = np.std([exact.values @ exact.given(own) for own in counts], axis=0, ddof=1)
    found = posterior(kind).bootstrap_stderr("mean", 8, seed=5)
    error = exact.moments(exact.values.T)[1] / np.sqrt(2000 * 7)
    assert np.all(np.abs([found[name] for name in free(kind)] - wanted) < 4.5 * error)


def test_a_posterior_refuses_fractional_weights():
    with pytest.raises(jb.InputError, match="is a fraction in row 0.*needs counts"):
        posterior("fractional weights")


@EVERY_KIND
def test_a_batch_gives_each_replicate_its_own_posterior(kind):
    rows = [np.arange(N)[::-1], np.r_[1:17, 1:17]]
    batch = jb.posterior_batch(model_for(kind), sample(kind).take(rows), priors(kind), chains=2)
    table = batch.summary()
    assert list(batch.converged) == [True, True]
    assert_summary(table.loc[0], grid(kind))
    assert_summary(table.loc[1], Grid(kind, sample(kind).take(rows[1])))
    for name in free(kind):
        own = table.xs(name, level="parameter")
        assert_allclose(batch.draws[name].mean(axis=(1, 2)), own["mean"])
        assert_allclose(batch.estimate("median")[name], own["median"])
        for column in ("r_hat", "ess", "ess_tail"):
            assert_allclose(getattr(batch, column)[name], own[column])


@pytest.mark.parametrize("kind", ["ties", "mixed", "entry", "zero weights", "covariates"])
def test_swapped_sides_in_days_have_the_same_posterior(kind):
    data = by_hand.in_days(by_hand.swapped(sample(kind)))
    post = jb.posterior(model_for(kind), data, priors(kind, 365))
    table = post.summary().iloc[[0, 1, 2] if kind == "covariates" else [1, 0, 2]].copy()
    table.loc[table.index.str.startswith("rate"), :"hdi_upper"] *= 365
    assert_summary(table, grid(kind))
    assert_same_criteria(post, posterior(kind), 365)


def assert_same_criteria(post, other, unit=1.0):
    exact = sum(np.equal(*post.data.side(side)) for side in (1, 2))
    jacobian = 2 * np.log(unit) * exact @ by_hand.weights(post.data)
    assert post.p_d == pytest.approx(other.p_d, abs=0.4)
    assert post.dic - jacobian == pytest.approx(other.dic, abs=0.8)
    assert post.waic.deviance - jacobian == pytest.approx(other.waic.deviance, abs=0.8)


def test_repeated_rows_stand_for_weights_under_the_default_priors():
    data = sample("zero weights")
    first, second = (jb.posterior(by_hand.MODEL, own) for own in (data, by_hand.repeated(data)))
    assert_same_criteria(first, second)
    ours, theirs = first.summary(), second.summary()
    assert np.all(np.abs(ours["mean"] - theirs["mean"]) < 4.5 * ours["sd"] / np.sqrt(1000))


def test_a_regression_is_the_same_in_any_unit_and_from_any_origin():
    """The mean of rate1 is far outside its posterior, once time is in days or x is a year."""
    model = jb.model("independent", "weibull_ph", formula="x", effect="ph", shared=True)
    data, x = sample("right"), np.arange(N) % 5
    first, second = (
        jb.posterior(model, jb.Pairs.intervals(*own.bounds, {"x": x + origin}))
        for own, origin in ((data, -2.0), (by_hand.in_days(data), 200.0))
    )
    assert first.p_d == pytest.approx(5, abs=0.5)
    assert_same_criteria(second, first, 365)
    curves = [
        plots.survival(post, ax=plots.figure().subplots()).lines[0].get_ydata()
        for post in (first, second)
    ]
    assert_allclose(*curves, atol=0.015)
