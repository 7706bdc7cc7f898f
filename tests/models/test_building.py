import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.designs.guard import check_safe
from jaxbiv.models import settings
from jaxbiv.models.binding import bind, bind_data
from tests.families import WEIBULLS

P = WEIBULLS | {"theta": 1.0}


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("claiton",), {}, "Did you mean 'clayton'"),
        (("fgm", "wiebull"), {}, "Did you mean 'weibull'"),
        (("fgm", "burr3"), {}, "cannot take the margin burr3"),
        (("dprh", "weibull"), {}, "inverse_weibull"),
        (("freund", ("weibull", "exponential")), {}, "single margin"),
        (("freund",), {"rotation": 90}, "not a copula"),
        (("fgm",), {"fixed": {"phi": 2}}, r"phi is fixed at 2.0, outside \[-1, 1\]"),
        (("fgm",), {"fixed": {"shape": 2}}, "Did you mean 'shape[12]'"),
        (("bb1", "lognormal"), {"formula": "x", "equal": [("mu1", "b1[x]")]}, "only another"),
        (("fgm",), {"equal": [("phi", "shape1")], "fixed": {"phi": 0}}, r"outside \(0, 1\]"),
        (("fgm",), {"equal": ("shape1", "shape2")}, "list of groups"),
        (("fgm",), {"ratio": 2}, "option of fgm"),
        (("linear",), {"ratio": -1}, "positive"),
        (("fgm",), {"formula": "y ~ x"}, "right-hand side"),
        (("fgm",), {"formula": ("x", "z"), "shared": True}, "one formula"),
        (("freund",), {"dependence_formula": "x"}, "no single dependence parameter"),
    ],
)
def test_a_bad_model_is_refused(arguments, options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.model(*arguments, **options)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (P | {"tehta": 1.0}, "Did you mean 'theta'"),
        (WEIBULLS, "Give a value for theta"),
        (P | {"theta": -1.0}, r"theta is -1.0, outside its range \[0, inf\)"),
        (P | {"scale1": np.nan}, "scale1 is nan"),
        (P | {"shape2": "two"}, "shape2 must be a number"),
    ],
)
def test_bad_parameters_are_named(eyes, params, message):
    with pytest.raises(jb.InputError, match=message):
        jb.model("clayton").loglik(params, eyes)


def test_traced_parameters_out_of_range_give_nan(eyes):
    assert np.isnan(jax.jit(jb.model("clayton").loglik)(P | {"theta": -0.1}, eyes)).all()


def test_the_linear_laws_joint_constraint_is_checked():
    with pytest.raises(jb.InputError, match="lambda1 is 0.3, but these parameters need at least"):
        jb.model("linear", "exponential", ratio=0.5).sf({"lambda1": 0.3, "lambda2": 1.0}, 1, 1)


def test_models_are_values():
    make = lambda: jb.model("linear", "weibull", ratio=0.5, fixed={"shape": 2})  # noqa: E731
    assert make() == make() == settings.from_settings(settings.to_settings(make()))
    assert len({make(), make(), jb.model("linear", "weibull", ratio=0.6, fixed={"shape": 2})}) == 2


def test_overlapping_groups_join_and_fixed_values_spread():
    groups = [("theta1", "theta2"), ("theta2", "theta1_prime")]
    model = jb.model("freund", "weibull", equal=groups, fixed={"theta2": 2})
    assert model.free == ("theta2_prime", "shape")
    assert model.complete({"theta2_prime": 1, "shape": 1})["theta1_prime"] == 2
    with pytest.raises(jb.InputError, match="makes it 2"):
        model.complete({"theta2_prime": 1, "shape": 1, "theta1": 3})


def test_formulas_take_factors_interactions_and_transforms(eyes):
    model, design = bind_data(
        jb.model("clayton", formula="log(age) * C(laser) + trt", shared=True), eyes
    )
    assert model.free[5:] == (
        "b[log(age)]",
        "b[C(laser)[T.xenon]]",
        "b[trt]",
        "b[log(age):C(laser)[T.xenon]]",
    )
    age, xenon = np.log(eyes.covariates["age"]), eyes.covariates["laser"] == "xenon"
    for side in (0, 1):
        assert_allclose(
            design[f"side {side + 1}"], np.c_[age, xenon, np.full(197, side), age * xenon]
        )


def test_any_formula_works_under_jit(eyes):
    model = jb.model("clayton", formula=("C(laser)", None))
    p = P | {"b1[C(laser)[T.xenon]]": 0.4}
    assert_allclose(jax.jit(model.loglik)(p, eyes), model.loglik(p, eyes))


def test_new_covariates_keep_the_fitted_centre_and_levels(eyes):
    model, design = bind_data(jb.model("clayton", formula="scale(age) + laser"), eyes)
    new = bind(model, {"age": eyes.covariates["age"][0], "laser": eyes.covariates["laser"][0]})[1]
    assert_allclose(new["side 1"], design["side 1"][0])
    with pytest.raises(
        jb.InputError, match="'laser' has the unseen level ruby in row 1 .*argon, xenon"
    ):
        bind(model, {"age": [1, 2], "laser": ["argon", "ruby"]})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("gap", "'gap' is missing in row 2"),
        ("word", "'word' is missing in row 1"),
        ("typo", "'typo' is text among numbers in row 3"),
        ("x + twice", "'twice' is collinear with x"),
        ("x + one", "'one' is constant"),
        ("C(one)", "single level"),
        ("xx", "'xx' is missing.*Did you mean 'x'"),
        ("log(x - 2)", r"'log\(x - 2\)' is not finite in row 0, 1"),
    ],
)
def test_bad_covariates_are_named(formula, message):
    x = np.arange(1.0, 7.0)
    columns = {"x": x, "twice": 2 * x + 1, "one": x**0, "gap": np.where(x == 3, np.nan, x)}
    columns |= {"word": ["a", None, *"baba"], "typo": ["1", "2", "3", "4o", "5", "6"]}
    with pytest.raises(jb.InputError, match=message):
        jb.fit(
            jb.model("fgm", formula=formula), jb.Pairs.complete(x, x[::-1], pd.DataFrame(columns))
        )


@pytest.mark.parametrize(
    "formula",
    ["age + C(laser, Treatment('xenon'))", "np.log(`my age`) + I(age**2 / 3)", "bs(age, df=4):sex"],
)
def test_listed_transforms_are_allowed_in_files(formula):
    assert (
        settings.from_settings({"dependence": "fgm", "formula": formula}).formulas["side 1"]
        == formula
    )


@pytest.mark.parametrize(
    "formula",
    [
        "print(age)",
        "{age.size}",
        "I([a for a in age])",
        "np.load(age)",
        "I(age * 9**9**9)",
        "I(age[0])",
        "I((lambda: 1)())",
    ],
)
def test_other_code_is_refused_in_files(formula):
    with pytest.raises(jb.InputError, match="may use only column names"):
        check_safe(formula)
