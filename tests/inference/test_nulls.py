"""Null hypotheses: chains of equalities, fits that are not nested, and a second bound."""

import numpy as np
import pytest
from scipy import stats

import jaxbiv as jb
from tests.support import assert_at_most, assert_rate


def test_a_chain_of_equalities_is_one_hypothesis(regression):
    for test in (regression.score_test, regression.lr_test, regression.wald_test):
        for chain, plain in (
            ({"shape1": "shape2", "shape2": "theta"}, {"shape1": "theta", "shape2": "theta"}),
            ({"shape2": "theta", "shape1": "shape2"}, {"theta": "shape1", "shape2": "shape1"}),
            ({"shape1": "shape2", "shape2": 1}, {"shape1": 1, "shape2": 1}),
        ):
            assert test(chain).pvalue == pytest.approx(test(plain).pvalue, rel=1e-3)
        for null in ({"shape1": "shape1"}, {"shape1": "shape2", "shape2": "shape1"}):
            with pytest.raises(jb.InputError, match="follows from the rest"):
                test(null)


def test_two_values_for_one_tied_parameter_are_refused(eyes):
    fit = jb.fit(jb.model("clayton", equal=[("shape1", "shape2")]), eyes)
    with pytest.raises(jb.InputError, match="contradicts"):
        fit.lr_test({"shape1": 1, "shape2": 2})


def fitted(data, law="clayton", **options):
    return jb.fit(jb.model(law, "exponential", **options), data)


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        ({"fixed": {"theta": 2.0}, "formula": "adult"}, {}),
        ({"fixed": {"theta": 2.0}, "formula": "adult"}, {"fixed": {"theta": 1.0}}),
        ({"fixed": {"theta": 2.0}, "formula": "adult"}, {"law": "independent"}),
        ({"equal": [("rate1", "rate2")], "formula": "adult"}, {}),
        ({"formula": "adult", "fixed": {"b1[adult]": 1.0}}, {}),
        ({"formula": "adult + age", "shared": True}, {"formula": ("adult", None)}),
    ],
)
def test_a_larger_model_with_constraints_of_its_own_is_not_nested(eyes, larger, smaller):
    with pytest.raises(jb.InputError, match="not nested"):
        fitted(eyes, **larger).lr_test(fitted(eyes, **smaller))


def test_one_name_for_other_values_is_not_nested(eyes):
    other = jb.Pairs.intervals(*eyes.bounds, {"adult": np.arange(eyes.n) % 2})
    with pytest.raises(jb.InputError, match="'adult' has other values"):
        fitted(eyes, formula="adult").lr_test(fitted(other, formula=("adult", None)))


def test_a_null_that_is_no_maximum_is_refused(eyes, regression):
    with pytest.raises(jb.InputError, match="two maxima"):
        regression.lr_test(jb.estimators.two_stage(jb.model("clayton"), eyes))


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        ({"formula": "adult"}, {"formula": "adult", "shared": True}),
        ({"formula": "adult", "fixed": {"theta": 1.0}}, {"fixed": {"theta": 1.0, "rate1": 0.2}}),
        ({"parameter_formulas": {"theta": "adult + age"}}, {"dependence_formula": "adult"}),
    ],
)
@pytest.mark.slow
def test_fits_that_are_nested_under_other_names(eyes, larger, smaller):
    full, part = fitted(eyes, **larger), fitted(eyes, **smaller)
    df = len(full.model.free) - len(part.model.free)
    assert full.lr_test(part).pvalue == pytest.approx(
        stats.chi2.sf(2 * (full.loglik - part.loglik), df)
    )


def test_a_test_says_when_another_parameter_is_on_its_bound(eyes):
    fit = jb.fit(jb.model("clayton", "gompertz"), eyes)
    assert "allows for shape1, shape2 on a bound" in str(fit.independence_test())
    with pytest.warns(jb.FitWarning, match="lies on a bound too"):
        fit.independence_test("wald")


@pytest.mark.slow
@pytest.mark.xdist_group("two bounds")
@pytest.mark.parametrize("shape", [0.0, 0.03, 0.5])
def test_the_level_holds_while_another_parameter_is_on_its_bound(shape, optimised):
    """With the rest known, the sides' shapes are estimated with a correlation above 0.8."""
    model = jb.model("gumbel", "gompertz", fixed={"rate1": 1.0, "rate2": 1.0, "theta": 3.0})
    fits = jb.fit_batch(model, jb.simulate(0, model, {"shape1": 0, "shape2": shape}, 500, 6000))
    found, levels = fits.lr_test("shape1"), np.array([0.01, 0.05, 0.2])
    assert_at_most(found.pvalue[:, None] <= levels, levels)
    if shape == 0:
        assert_rate(found.pvalue[:, None] <= levels, levels)
        assert np.mean(stats.chi2.sf(found.statistic, 1) / 2 <= 0.05) > 0.07
