import numpy as np
import pytest

import jaxbiv as jb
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


def test_a_few_failed_refits_are_counted_and_left_out():
    with pytest.warns(jb.FitWarning, match=r"\d+ of 200 bootstrap fits failed.*spread"):
        found = with_events(2, 40).bootstrap(200)
    assert_rate(found.status != 0, (38 / 40) ** 40)
    assert found.failed == np.isnan(found.params["rate1"]).sum()
    assert found.stderr["rate1"] == pytest.approx(np.nanstd(found.params["rate1"], ddof=1))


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
    with pytest.raises(jb.InputError, match="is a fraction in row 0.*method='sandwich'"):
        jb.fit(PLAIN, fit.data.with_weights(np.full(40, 1 / 40))).bootstrap()
    with pytest.raises(jb.InputError, match="pairs to simulate is 40,000,000,000"):
        jb.fit(PLAIN, fit.data.with_weights(np.full(40, 1e9))).bootstrap(kind="parametric")
