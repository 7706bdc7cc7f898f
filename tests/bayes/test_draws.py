"""What is worked out from a posterior's draws."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as dist
from scipy import signal, special, stats

import jaxbiv as jb
from jaxbiv.bayes import diagnostics, export, priors
from tests.bayes.given import posterior_of
from tests.diagnostics import by_hand
from tests.support import python

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
PLAIN, DATA = jb.model("independent", "exponential"), by_hand.sample("right", 40)


def chains(shape, correlation=0.0):
    noise = np.random.default_rng(0).normal(size=shape)
    return signal.lfilter([1], [1, -correlation], noise)


def rates(first, data=DATA):
    """A posterior whose rate1 has these draws on the log scale, and whose rate2 mixes well."""
    second = np.random.default_rng(1).normal(size=first.shape)
    return posterior_of(PLAIN, data, {"rate1": np.exp(first), "rate2": np.exp(second)})


def conjugate(data, draws=500):
    random, weights, exact = np.random.default_rng(0), by_hand.weights(data), {}
    for side in (1, 2):
        lower, upper = data.side(side)
        shape, rate = weights @ (lower == upper), weights @ lower
        exact[f"rate{side}"] = random.gamma(shape, 1 / rate, (2, draws))
    return posterior_of(PLAIN, data, exact)


@pytest.mark.parametrize(
    ("shape", "correlation"), [((4, 1000), 0.9), ((4, 501), -0.6), ((2, 8), 0.5), ((3, 21), 0.99)]
)
def test_r_hat_and_effective_sizes_are_those_of_arviz(shape, correlation):
    import arviz

    draws = np.exp(chains(shape, correlation))
    assert diagnostics.r_hat(draws) == pytest.approx(arviz.rhat(draws))
    assert diagnostics.bulk_size(draws) == pytest.approx(arviz.ess(draws, method="bulk"))
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert diagnostics.tail_size(draws) == pytest.approx(tail)


def test_each_diagnostic_warns_at_its_own_limit():
    good = chains((4, 1000))
    assert rates(good).concerns() == []
    apart = rates(good + [[0], [0], [0], [0.3]])
    assert 1.01 < apart.r_hat["rate1"] < 1.02
    assert "disagree on rate1 (" in apart.concerns()[0]
    wider = rates(good * [[1], [1], [1], [1.6]])
    assert "disagree on rate1 (" in wider.concerns()[0]
    slow = rates(chains((4, 1000), 0.86))
    assert 200 < slow.ess["rate1"] < 400 < slow.ess_tail["rate1"]
    assert "mix poorly in rate1 (" in slow.concerns()[-1]
    good[:, [*range(100, 125), *range(600, 625)]] -= 6
    sticky = rates(good)
    assert sticky.ess_tail["rate1"] < 400 < sticky.ess["rate1"]
    assert "mix poorly in rate1 (" in sticky.concerns()[-1]


def test_a_batch_counts_the_replicates_that_need_more_draws():
    draws = chains((3, 4, 1000))
    draws[1, 0] += 0.5
    batch = rates(draws, DATA.take([np.arange(40)] * 3))
    assert repr(batch).endswith("3 of 3 mixed; by R-hat or effective size, 1 need more draws")
    assert batch.ess_tail["rate1"][2] == pytest.approx(diagnostics.tail_size(draws[2]))


@pytest.mark.slow
def test_p_d_of_exponential_rates_has_its_closed_form():
    """With d events, the log rate's mean falls short of the maximum by log d - digamma(d)."""
    d = np.sum([np.equal(*DATA.side(side)) for side in (1, 2)], axis=1)
    wanted = 2 * np.sum(d - np.exp(special.digamma(d)))
    assert conjugate(DATA, 2000).p_d == pytest.approx(wanted, abs=4 * 2 / np.sqrt(4000))


@pytest.mark.parametrize("form", ["days", "location and scale", "years as a covariate"])
def test_dic_is_the_same_for_the_same_posterior_written_another_way(form):
    """Only the Jacobian of the unit may change it."""
    x, z = np.arange(40) % 5 - 2.0, 0.12 * chains((6, 2, 200))
    scale, shape, theta, b = (
        np.exp(z[:2]) * [[[1]], [[0.5]]],
        np.exp(z[2:4]),
        np.exp(0.6 + z[4]),
        z[5],
    )

    def written(law, margin, names, values, dependence, data=DATA, origin=0):
        model = jb.model(law, margin, formula="x", effect="ph", shared=True)
        draws = {f"{n}{k + 1}": v[k] for n, v in zip(names, values, strict=True) for k in (0, 1)}
        data = jb.Pairs.intervals(*data.bounds, {"x": x + origin})
        return posterior_of(model, data, draws | dependence | {"b[x]": b})

    first = written("gumbel", "weibull", ["scale", "shape"], [scale, shape], {"theta": theta})
    ph, jacobian = ("gumbel", "weibull_ph", ["rate", "shape"]), 0.0
    if form == "days":
        values, days = [(365 * scale) ** -shape, shape], by_hand.in_days(DATA)
        other = written(*ph, values, {"theta": theta}, days)
        jacobian = 2 * np.log(365) * np.isfinite([DATA.upper1, DATA.upper2]).sum()
    elif form == "location and scale":
        values = [np.log(scale), 1 / shape]
        other = written("hougaard", "weibull_sev", ["mu", "sigma"], values, {"alpha": 1 / theta})
    else:
        values = [scale * np.exp(1000 * b / shape), shape]
        other = written(
            "gumbel", "weibull", ["scale", "shape"], values, {"theta": theta}, DATA, 1000
        )
    assert other.p_d == pytest.approx(first.p_d, abs=0.005)
    assert other.dic - jacobian == pytest.approx(first.dic, abs=0.005)


def test_weights_give_the_criteria_of_repeated_rows_here_and_in_arviz():
    import arviz

    post = conjugate(by_hand.sample("zero weights", 40))
    whole = posterior_of(PLAIN, by_hand.repeated(post.data), post.draws)
    theirs = arviz.loo(post.to_arviz(), reff=1.0)
    elpd = theirs["elpd_loo" if arviz.__version__ < "1" else "elpd"]
    assert [post.loo.elpd, elpd] == pytest.approx([whole.loo.elpd] * 2, abs=1e-4)
    assert (post.dic, post.waic.stderr) == pytest.approx((whole.dic, whole.waic.stderr))
    assert post.loo.pareto_k[0] == post.loo.pointwise[0] == 0


def test_arviz_s_criteria_do_not_find_a_likelihood_whose_weights_they_would_ignore():
    post = conjugate(DATA.with_weights(np.full(40, 1e7)), 10)
    exported = post.to_arviz()
    assert not hasattr(exported, "log_likelihood")
    terms = exported.sample_stats["unweighted_log_likelihood"] * exported.constant_data["weights"]
    assert -2 * float(terms.sum("pair").mean()) == pytest.approx(post.mean_deviance)


def test_arviz_gets_the_draws_alone_where_the_likelihood_is_too_large(monkeypatch):
    monkeypatch.setattr(export, "MAX_LOGLIKS", 799)
    post = conjugate(DATA, 10)
    with pytest.raises(jb.InputError, match="limit is 799. Pass log_likelihood=False"):
        post.to_arviz()
    assert not hasattr(post.to_arviz(log_likelihood=False), "log_likelihood")


def test_arviz_takes_a_name_with_a_slash_and_its_own_copy():
    model = jb.model("independent", "exponential", formula="I(age/10)", shared=True)
    draws = dict(zip(["rate1", "rate2", "b[I(age / 10)]"], np.exp(chains((3, 2, 10))), strict=True))
    post = posterior_of(model, jb.Pairs.intervals(*DATA.bounds, {"age": np.arange(40)}), draws)
    exported = list(post.to_arviz().posterior.data_vars.values())[2]
    assert exported.name.replace("÷", "/") == "b[I(age / 10)]"
    exported.values *= 2
    assert_allclose(exported, 2 * post.draws["b[I(age / 10)]"])


def test_nothing_that_a_posterior_hands_out_can_change_it():
    post, batch = conjugate(DATA, 200), rates(chains((3, 2, 50)), DATA.take([np.arange(40)] * 3))
    arrays = [post.draws["rate1"], post.waic.pointwise, post.loo.pareto_k, batch.status]
    arrays += [own["rate1"] for own in (batch.draws, batch.r_hat, batch.ess, batch.ess_tail)]
    for array in arrays:
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: jb.posterior(PLAIN, DATA, chains=10**5),
        lambda: jb.posterior(PLAIN, DATA, thin=10**9),
        lambda: jb.posterior(PLAIN, DATA, draws=10**7, chains=1000),
        lambda: jb.posterior_batch(PLAIN, DATA.take([np.arange(40)] * 100), draws=10**6),
        lambda: conjugate(DATA).predictive(0, 10**6),
        lambda: conjugate(DATA).bootstrap_stderr(replicates=10**5),
    ],
)
def test_a_count_beyond_its_limit_is_refused(call):
    with pytest.raises(jb.InputError, match="the limit is"):
        call()


@pytest.mark.parametrize(
    "prior",
    [
        *("gamma(-1, 1)", "gamma(1, 0)", "gamma(inf, 1)", "normal(0, inf)", "beta(-0.5, 2)"),
        *("uniform(2, 1)", "uniform(0, inf)", "truncated_normal(1, -1)", "lognormal(nan, 1)"),
        *("truncated_normal(1, 1, 3, 2)", "scaled_beta(1, 1, 2, 1)", "centred_gamma(inf)"),
        lambda: dist.Gamma(-0.5, 1.0),
        lambda: dist.InverseGamma(-0.5, 1.0),
        lambda: dist.TruncatedDistribution(dist.Cauchy(0.0, -1.0), low=0.0),
    ],
)
def test_a_prior_with_an_invalid_argument_is_refused_though_numpyro_checks_nothing(prior):
    with numpyro.validation_enabled(False), pytest.raises(jb.InputError, match="prior"):
        priors.checked(PLAIN, {"rate1": prior() if callable(prior) else prior})


@pytest.mark.slow
def test_sound_priors_pass_and_are_kept_as_they_were_given():
    for prior in ("truncated_normal(1, 1, 0, inf)", dist.HalfCauchy(1.0), dist.Pareto(1.0, 2.0)):
        priors.checked(PLAIN, {"rate1": prior})
    kept = priors.checked(PLAIN, {"rate1": dist.Exponential(rate := np.array(2.0))}).priors
    rate *= 5
    assert kept["rate1"].mean == 0.5


@pytest.mark.parametrize(
    ("prior", "ends"),
    [
        (lambda: dist.ImproperUniform(dist.constraints.greater_than(2.0), (), ()), (2, np.inf)),
        (lambda: dist.ImproperUniform(dist.constraints.interval(1.0, 3.0), (), ()), (1, 3)),
        (
            lambda: dist.TransformedDistribution(
                dist.Uniform(0.0, 1.0), dist.transforms.AffineTransform(5.0, -2.0)
            ),
            (3, 5),
        ),
        (
            lambda: dist.MixtureGeneral(
                dist.Categorical(np.array([0.5, 0.5])),
                [dist.Uniform(1.0, 3.0), dist.Uniform(2.0, 4.0)],
                support=dist.constraints.real,
            ),
            (1, 4),
        ),
        (lambda: dist.InverseGamma(2.0, 1.0), None),
        (lambda: dist.LogNormal(0.0, 1.0), None),
    ],
)
@pytest.mark.slow
def test_a_priors_support_is_the_range_that_is_sampled(prior, ends):
    narrowed = priors.checked(PLAIN, {"rate1": prior()}).narrowed
    assert [(p.lower, p.upper) for p in narrowed] == ([ends] if ends else [])


def test_a_support_with_unknown_ends_is_refused():
    class AboveTwo(dist.constraints.ParameterFreeConstraint):
        def __call__(self, x):
            return x > 2

    with pytest.raises(jb.InputError, match="ends are not known.*greater_than"):
        priors.checked(PLAIN, {"rate1": dist.ImproperUniform(AboveTwo(), (), ())})


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("law", "peak"),
    [(stats.invgamma(1), 0.5), (stats.lognorm(1.5), np.exp(-2.25)), (stats.expon(2), 2.0)],
)
def test_the_mode_and_the_density_of_skewed_draws(law, peak, sign):
    draws = sign * law.rvs((20, 4, 1000), random_state=0)
    assert np.median(sign * diagnostics.mode(draws)) == pytest.approx(peak, rel=0.12)
    grid, density = diagnostics.smoothed(draws[0].ravel())
    points = law.ppf([0.1, 0.5, 0.8])
    assert_allclose(np.interp(sign * points, grid, density), law.pdf(points), rtol=0.15)


def test_an_estimate_lies_within_its_limits_where_a_mean_does_not():
    draws = {name: np.ones((2, 100)) for name in ("rate1", "rate2")}
    cures = np.linspace(0.2, 0.503, 200).reshape(2, 100)
    model = jb.model("independent", "exponential", cure=("mixture", None))
    found = posterior_of(model, DATA, draws | {"cure1": cures}).predict("quantile", side=1, q=0.5)
    assert found["estimate"][0] == pytest.approx(-np.log(1 - 0.5 / (1 - cures.mean())), rel=1e-4)
    assert found["upper"][0] < found["stderr"][0] == np.inf
    post = rates(chains((2, 200)) / 4)
    far = post.predict("survival", side=1, t=100.0).iloc[0]
    assert np.mean(np.exp(-100 * post.draws["rate1"])) > far["upper"] > far["estimate"]
    assert np.log(far["estimate"]) == pytest.approx(-100 * np.median(post.draws["rate1"]), rel=0.01)


def test_a_posterior_with_no_draws_refuses_with_the_reason():
    nothing = dict.fromkeys(PLAIN.free, np.full((2, 10), np.nan))
    post = posterior_of(PLAIN, DATA, nothing, jb.Status.NO_EVENTS)
    for method in (post.bootstrap_stderr, post.to_arviz, lambda: jb.plots.density(post, "rate1")):
        with pytest.raises(jb.InputError, match="A side has no events"):
            method()


def test_the_bootstrap_refuses_when_most_posteriors_fail():
    post = conjugate(DATA)

    def resample(data, matrices, key):
        draws = dict.fromkeys(PLAIN.free, chains((10, 2, 200)))
        return replace(posterior_of(PLAIN, data, draws).record, refused=4 * (np.arange(10) > 2))

    with pytest.raises(jb.InputError, match="7 of 10 bootstrap posteriors failed.*no events"):
        jb.Posterior(replace(post.record, resample=resample)).bootstrap_stderr("mean", 10)


def test_a_long_curve_is_whole():
    post, t = conjugate(DATA, 20), np.linspace(0.1, 2, 1500)
    wanted = np.exp(-post.draws["rate1"].reshape(-1, 1) * t)
    found = post.predict("survival", side=1, t=t, level=0.5)
    assert_allclose(found["estimate"], wanted.mean(axis=0))
    assert_allclose(found["upper"], np.quantile(wanted, 0.75, axis=0))


_PEAKS = """
import re
import numpy as np
from tests.bayes.given import posterior_of
from tests.diagnostics import by_hand

draws = np.random.default_rng(0).gamma(50, 1 / 50, (3, 4, 1000))
model = by_hand.MODEL
post = posterior_of(model, by_hand.sample("right", 40), dict(zip(model.free, draws)))
for times, count in ((2, 1100), (90, 20_000)):
    post.predict("warranty", t1=np.linspace(0.1, 2, times), t2=1.0)
    post.predict("survival", side=1, t=np.linspace(0.1, 2, count))
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's peak memory")
def test_predictions_take_no_more_memory_for_more_times():
    """One array of the long curve's draws would take 160 MB."""
    run = python("-c", _PEAKS, JAXBIV_RUN="compile")
    assert run.returncode == 0, run.stderr
    first, second = map(int, run.stdout.split())
    assert second - first < 50_000
