import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv import censoring as c
from tests.support import assert_rate

MODEL, TRUTH = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 3.0}


def censored(data):
    return np.c_[data.lower1 != data.upper1, data.lower2 != data.upper2]


@pytest.mark.parametrize(
    "scheme", [c.Exponential, c.Uniform, c.Fixed, c.LeftUniform, c.DetectionLimit]
)
def test_each_side_meets_its_target_fraction(scheme):
    assert_rate(
        censored(jb.simulate(0, MODEL, TRUTH, 20_000, censoring=scheme(fraction=(0.2, 0.7)))),
        np.array([0.2, 0.7]),
    )
    assert not censored(jb.simulate(0, MODEL, TRUTH, 20_000, censoring=scheme(fraction=0.0))).any()


def test_a_given_rate_or_time_is_used():
    assert_rate(
        censored(jb.simulate(0, MODEL, TRUTH, 20_000, censoring=c.Exponential(rate=1.0))),
        np.array([0.5, 0.25]),
    )
    box = jb.simulate(0, MODEL, TRUTH, 20_000, censoring=c.Fixed(time=(1.0, 0.5)))
    assert (box.lower1.max(), box.lower2.max()) == (1.0, 0.5)


def test_staggered_entry_censors_both_sides_at_one_time():
    data = jb.simulate(0, MODEL, TRUTH, 20_000, censoring=c.Staggered(fraction=0.4))
    both = censored(data).all(axis=1)
    assert_rate(censored(data).mean(axis=1), 0.4)
    assert np.array_equal(data.lower1[both], data.lower2[both])
    assert data.lower1[both].min() / data.lower1.max() == pytest.approx(0.5, abs=0.01)


def test_inspections_bracket_the_same_lifetimes():
    exact, seen = (
        jb.simulate(0, MODEL, TRUTH, 20_000, censoring=s)
        for s in (None, c.Periodic(0.25, visits=4))
    )
    assert np.all((seen.lower1 < exact.lower1) & (exact.lower1 <= seen.upper1))
    assert set(seen.upper1) == {0.25, 0.5, 0.75, 1.0, np.inf}


def test_a_replicate_depends_only_on_the_key_and_its_index():
    few, many = (
        jb.simulate(jax.random.PRNGKey(5), MODEL, TRUTH, n, r) for n, r in ((30, 3), (32, 700))
    )
    assert np.array_equal(few.lower2, many.lower2[:3, :30])
    assert len(np.unique(many.lower2[:, 0])) == 700


def test_sampled_covariates_differ_by_replicate_and_are_fitted():
    model, truth = (
        jb.model("independent", "exponential", formula="x", shared=True),
        TRUTH | {"b[x]": 1.0},
    )
    data = jb.simulate(
        0,
        model,
        truth,
        100,
        200,
        c.Exponential(fraction=0.3),
        lambda key, n: {"x": jax.random.normal(key, (n,))},
    )
    assert np.ptp(data.covariates["x"][:, 0]) > 3
    assert_rate((data.upper1 == np.inf).ravel(), 0.3)
    fits = jb.fit_batch(model, data)
    assert_allclose(
        fits.params["b[x]"].mean(), 1.0, atol=4 * fits.params["b[x]"].std() / np.sqrt(200)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: c.Exponential(), "rate or fraction"),
        (lambda: c.Exponential(fraction=30), "such as 0.3"),
        (lambda: c.TypeII(2.5), "whole number"),
        (lambda: jb.simulate(0, MODEL, TRUTH, 10, censoring=c.TypeII(11)), "cannot have 11 events"),
        (lambda: c.Fixed(time=-1), "positive"),
        (lambda: c.Uniform(limit=(1, 2), common=True), "without common=True"),
        (lambda: jb.simulate(0, MODEL, TRUTH, 10, censoring=0.3), "must be None or a scheme"),
        (lambda: jb.simulate(0, MODEL, TRUTH, 10**6, 10**6), "the limit is"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(jb.InputError, match=message):
        make()


@pytest.mark.parametrize("n", [21, 64])
def test_type_ii_ends_each_side_or_the_pairs_at_a_number_of_failures(n):
    whole = jb.simulate(0, MODEL, TRUTH, n, 50)
    times = np.array([whole.lower1, whole.lower2])
    ordered, firsts = np.sort(times), np.sort(times.min(axis=0))
    for scheme, ends in (
        (c.TypeII((5, n)), [ordered[0, :, 4], ordered[1, :, -1]]),
        (c.TypeII(fraction=0.25), ordered[:, :, round(0.75 * n) - 1]),
        (c.TypeII(7, common=True), [firsts[:, 6]] * 2),
    ):
        data, ends = jb.simulate(0, MODEL, TRUTH, n, 50, scheme), np.array(ends)[..., None]
        assert_allclose([data.lower1, data.lower2], np.minimum(times, ends))
        assert np.array_equal(np.isinf([data.upper1, data.upper2]), times > ends)


def test_under_type_ii_a_rate_has_its_exact_distribution():
    result = jb.study(MODEL, TRUTH, 30, c.TypeII(8), 2000)
    assert result.summary()["censoring"][0] == "type_ii(events=8)"
    rates = result.replicates().query("parameter == 'rate1'")["estimate"]
    assert stats.kstest(8 / rates, stats.gamma(8).cdf).pvalue > 0.001
    assert np.isfinite(jb.load_study(result.folder).sample(0, 1).upper1).sum() == 8


def test_common_is_a_bool():
    with pytest.raises(jb.InputError, match="common must be True or False"):
        jb.censoring.Fixed(1.0, common="no")


def test_a_sample_beyond_the_limit_is_refused():
    with pytest.raises(jb.InputError, match="limit is 500,000,000"):
        jb.model("independent", "exponential").sample(0, {"rate1": 1, "rate2": 1}, 10**12)
