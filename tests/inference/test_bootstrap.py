import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.runtime.streams import as_generator
from tests.diagnostics import warp
from tests.support import assert_rate

PLAIN = jb.model("independent", "exponential")


@pytest.mark.slow
@pytest.mark.xdist_group("warp")
@pytest.mark.parametrize("kind", ["pairs", "parametric"])
def test_percentile_intervals_cover(kind):
    """On a scale where the error has one law for all samples, the percentile interval holds the
    truth if minus the error lies between the quantiles of the bootstrap's errors.
    """

    def steady(values):
        return np.log(values + [0, 0, 2])

    estimates, refits = steady(warp.fits().values), steady(warp.refits(kind).values)
    errors = estimates - steady(np.array(list(warp.TRUTH.values())))
    for level in (0.8, 0.95):
        low, high = np.quantile(refits - estimates, [(1 - level) / 2, (1 + level) / 2], axis=0)
        warp.assert_rate((low < -errors) & (-errors < high), level)
    assert np.std(refits - estimates, axis=0) == pytest.approx(
        errors.std(axis=0), rel=3.5 / np.sqrt(warp.COUNT)
    )


def test_bootstraps_agree_with_the_information(regression):
    for kind in ("pairs", "parametric"):
        found = regression.bootstrap(300, kind)
        assert found.stderr["b1[adult]"] == pytest.approx(
            regression.stderr["b1[adult]"], rel=4 / np.sqrt(600)
        )


def with_events(first, second):
    """A resample has no maximum unless it holds one of each side's few events."""
    t, i = np.arange(1.0, 41), np.arange(40)
    data = jb.Pairs.right_censored(t, i < first, t, i[::-1] < second, check=False)
    return jb.fit(PLAIN, data)


def resampled_rates(fit, side, rows):
    """Events over exposure among these rows, in the resamples that the seed 0 gives."""
    resamples = as_generator(0).integers(40, size=(200, 40))
    counts = np.array([np.bincount(drawn, minlength=40) for drawn in resamples]) * rows
    lower, upper = fit.data.side(side)
    with np.errstate(invalid="ignore"):
        return counts @ (lower == upper) / (counts @ lower)


def test_a_side_with_no_events_has_a_rate_of_zero_and_its_partner_keeps_its_own():
    fit = with_events(2, 40)
    found = fit.bootstrap(200)
    assert_rate(found.status == jb.Status.NO_EVENTS, (38 / 40) ** 40)
    for side in (1, 2):
        rates = resampled_rates(fit, side, 1)
        assert_allclose(found.params[f"rate{side}"], rates, rtol=1e-5)
        limits = found.to_frame().loc[f"rate{side}", ["lower", "upper"]]
        assert_allclose(limits, np.quantile(rates, [0.025, 0.975]), rtol=1e-5)


@pytest.mark.parametrize("coding", [0, 1], ids=["reference", "other"])
@pytest.mark.parametrize("size", [12, 2], ids=["no events", "no pairs"])
def test_a_group_s_refits_count_at_the_end_that_they_run_to_or_else_at_both(coding, size):
    t, i = np.arange(1.0, 41), np.arange(40)
    small = i < size
    x = 1.0 * (small == coding)
    data = jb.Pairs.right_censored(t, (i < 2) | ~small, t[::-1], i >= 0, {"x": x}, check=False)
    fit = jb.fit(jb.model("independent", "exponential", formula=("x", None), effect="ph"), data)
    found = fit.bootstrap(200)
    base, other = (resampled_rates(fit, 1, x == value) for value in (0, 1))
    assert found.failed > 10
    with np.errstate(divide="ignore"):
        assert_allclose(found.params["b1[x]"], np.log(other / base), atol=1e-4)
    assert_allclose(found.params["rate1"], base, rtol=1e-4)
    assert_allclose(found.params["rate2"], resampled_rates(fit, 2, 1), rtol=1e-4)
    limits = fit.ratios(method="bootstrap", replicates=200).iloc[0]
    open_ends = (limits["lower"] == 0, limits["upper"] == np.inf)
    assert open_ends == (size == 2 or coding == 1, size == 2 or coding == 0)


def test_a_coefficient_that_runs_off_slowly_in_a_thin_tail_counts_at_its_end():
    x = np.arange(40) % 2
    t = np.exp(np.random.default_rng(0).normal(0.4 * x, 0.3, (2, 40)))
    end = np.sort(t[0, x == 1])[1] * 0.999
    data = jb.Pairs.right_censored(np.minimum(t[0], end), t[0] < end, t[1], x < 2, {"x": x})
    refits = jb.fit(jb.model("independent", "lognormal", formula="x"), data).bootstrap(200)
    # The second group has one event, which a resample lacks with the chance 0.975^40.
    slopes = refits.params["b1[x]"]
    assert not np.isnan(slopes).any() and slopes.min() > -1
    assert_rate(slopes == np.inf, 0.975**40)


def test_no_result_is_given_where_most_refits_fail():
    fit = with_events(1, 1)
    for method in (
        lambda: fit.bootstrap(200),
        lambda: fit.confint(method="bootstrap", replicates=200),
        lambda: fit.bootstrap(200, "parametric", censoring=jb.censoring.Fixed(time=1e-9)),
        lambda: fit.goodness_of_fit(200),
    ):
        with pytest.raises(
            jb.InputError, match=r"[12]\d\d of 200 bootstrap fits failed.*no events"
        ):
            method()


def test_what_a_bootstrap_cannot_honour_is_refused():
    fit = with_events(40, 40)
    with pytest.raises(jb.InputError, match="keep their own censoring"):
        fit.bootstrap(censoring=jb.censoring.Fixed(time=1.0))
    with pytest.raises(jb.InputError, match="is a fraction in row 0.*cluster=np.arange"):
        jb.fit(PLAIN, fit.data.with_weights(np.full(40, 1 / 40))).bootstrap()
    with pytest.raises(jb.InputError, match="pairs to simulate is 40,000,000,000"):
        jb.fit(PLAIN, fit.data.with_weights(np.full(40, 1e9))).bootstrap(kind="parametric")
