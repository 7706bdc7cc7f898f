"""A law that cannot show the data's sign of dependence says so, and only then."""

import numpy as np
import pytest
from scipy import stats

import jaxbiv as jb
from jaxbiv.diagnostics import signs
from jaxbiv.models.binding import bind_data

NULL = {"rate1": 1.0, "rate2": 1.0, "theta": 0.0}


def times(rho, n=200, seed=0):
    z = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)
    return -stats.norm.logcdf(z.T)


def censored(t, seed=0, **options):
    end = np.random.default_rng(seed + 10_000).exponential(2, t.shape[-1])
    (t1, t2), (d1, d2) = np.minimum(t, end), t < end
    return jb.Pairs.right_censored(t1, d1, t2, d2, **options)


def found(law, data, level=signs.LEVEL, values=NULL, **options):
    model, matrices = bind_data(jb.model(law, "exponential", **options), data)
    return signs.contrary(model, data, matrices, model.fill(values), level)


def test_the_printout_and_the_test_say_so():
    model = jb.model("clayton", "exponential")
    with pytest.warns(jb.FitWarning, match="show negative dependence.*frank"):
        fit = jb.fit(model, censored(times(-0.7)))
    assert "negative dependence" in str(fit) and "negative" in str(fit.independence_test())
    batch = jb.fit_batch(model, censored(np.stack([times(0.0), times(-0.7)], axis=1)))
    assert "replicate 1 show negative" in batch.independence_test().caution


@pytest.mark.parametrize(
    "observe",
    [
        censored,
        lambda t: jb.Pairs.left_censored(t[0].clip(0.3), t[0] > 0.3, t[1].clip(0.3), t[1] > 0.3),
        lambda t: jb.Pairs.intervals(t[0] // 1, t[0] // 1 + 1, t[1] // 1, t[1] // 1 + 1),
        lambda t: jb.Pairs.semi_competing(t.min(axis=0), t[0] < t[1], t[1], t[1] > 0),
    ],
)
def test_either_sign_is_found_under_any_censoring(observe):
    negative, positive = observe(times(-0.7)), observe(times(0.7))
    assert "negative" in found("clayton180", negative)
    assert "positive" in found("clayton90", positive)
    assert not found("clayton270", negative) and not found("frank", negative)


def test_covariates_with_opposite_effects_are_no_dependence():
    x = np.random.default_rng(1).normal(size=200)
    data = censored(times(0.0) * np.exp([x, -x]), covariates={"x": x})
    assert "negative" in found("clayton", data)
    for effect, b in (("aft", 1.0), ("ph", -1.0)):
        values = NULL | {"b1[x]": b, "b2[x]": -b}
        assert not found("clayton", data, values=values, formula="x", effect=effect)


@pytest.mark.slow
def test_cox_margins_allow_for_covariates_too():
    x, model = np.random.default_rng(1).normal(size=200), jb.model("clayton", formula="x")
    for rho in (0.0, -0.7):
        data = jb.Pairs.complete(*(times(rho) * np.exp([x, -x])) ** 2, {"x": x})
        assert ("negative dependence" in str(jb.estimators.cox(model, data))) == (rho < 0)


def test_the_check_holds_its_level_whatever_the_margins():
    samples = (censored(times(0.0, 60, seed) ** 3, seed) for seed in range(300))
    alarms = sum(bool(found("clayton", data, 0.1)) for data in samples)
    assert abs(alarms - 30) < 4 * np.sqrt(300 * 0.1 * 0.9)
