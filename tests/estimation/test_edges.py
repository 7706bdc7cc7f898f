"""Fits with a group or a piece on a bound, and fits whose covariates are far from zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.margins import Piecewise

T1 = np.array([0.2, 0.5, 0.7, 0.9, 2.2, 2.6, 3.0, 3.0])
T2 = np.array([0.4, 1.3, 0.8, 2.5, 1.7, 3.0, 2.8, 0.6])
FEW = jb.Pairs.right_censored(T1, T1 < 3, T2, T2 < 3)
ENDS = ["estimate", "stderr", "lower", "upper"]


def test_a_piece_with_no_event_has_the_rate_zero_and_an_upper_limit():
    fit = jb.fit(jb.model("independent", Piecewise(cuts=[1, 2])), FEW)
    assert_allclose([fit.params[f"rate{j}1"] for j in range(3)], [4 / 6.3, 0, 2 / 2.8], atol=1e-6)
    # The log-likelihood is minus the rate times the exposure, which is 4.
    limits = fit.confint(method="profile").loc["rate11"]
    assert fit.on_bound == ("rate11",) and list(limits) == pytest.approx([0, 1.9207 / 4], 1e-3)


def test_a_piece_with_nobody_at_risk_is_refused():
    with pytest.raises(jb.InputError, match="Nobody is at risk in the piece from 4"):
        jb.fit(jb.model("independent", Piecewise(cuts=[1, 4])), FEW)


def test_no_answer_rests_on_a_rate_from_before_the_first_entry():
    random = np.random.default_rng(0)
    entry = random.uniform(60, 85, (2, 500))
    t = entry + random.exponential(10, (2, 500))
    data = jb.Pairs.complete(*t, entry1=entry[0], entry2=entry[1])
    with pytest.raises(jb.InputError, match="nobody on side 1 is at risk.*gompertz"):
        jb.fit(jb.model("frank", "piecewise"), data)
    fit = jb.fit(jb.model("independent", "piecewise"), data)
    assert fit.predict("hazard", side=1, t=70.0)["estimate"].item() == pytest.approx(0.1, 0.2)
    with pytest.raises(jb.InputError, match="nobody on side 2 is at risk"):
        fit.predict("survival", side=2, t=70.0)


def test_default_cuts_do_not_part_times_that_differ_by_rounding():
    random = np.random.default_rng(2)
    years = random.choice([0.3, 0.6, 0.9, 1.2, 1.5, 1.8], (2, 200))
    age = random.uniform(20, 80, 200).round(1)
    fits = [
        jb.fit(jb.model("independent", "piecewise"), jb.Pairs.complete(*t))
        for t in (years, (age + years).round(1) - age)
    ]
    assert fits[1].loglik == pytest.approx(fits[0].loglik)


@pytest.mark.parametrize("labels", [("DZ", "MZ"), ("unlike", "alike")])
def test_a_group_at_independence_fits_as_the_groups_do_apart(labels):
    random, alike = np.random.default_rng(3), np.arange(400) >= 200
    t = random.exponential(size=(2, 400))
    t[:, alike] = np.log1p(t[:, alike] / random.gamma(0.5, size=200)) / 2
    t[1, :20] = -np.log1p(-np.exp(-t[0, :20]))
    data = jb.Pairs.complete(*t, covariates={"kind": np.where(alike, labels[1], labels[0])})
    rates = {"fixed": {"rate1": 1.0, "rate2": 1.0}}
    fit = jb.fit(jb.model("clayton", "exponential", dependence_formula="kind", **rates), data)
    model = jb.model("clayton", "exponential", **rates)
    apart = [jb.fit(model, data.take(np.flatnonzero(rows))) for rows in (~alike, alike)]
    assert apart[0].on_bound == ("theta",) and fit.converged and fit.on_bound
    assert fit.loglik == pytest.approx(sum(own.loglik for own in apart), abs=1e-4)
    tau = fit.predict("kendall_tau", {"kind": list(labels)})
    assert_allclose(tau["estimate"], [0, model.kendall_tau(apart[1].params)], atol=1e-4)
    top = apart[0].confint(method="profile").loc["theta", "upper"]
    assert_allclose(tau.loc[0, ["lower", "upper"]].astype(float), [0, top / (top + 2)], atol=1e-3)


@pytest.mark.parametrize(("margin", "slope"), [("weibull", 0.2), ("weibull", 0.5), ("spline", 0.1)])
def test_a_calendar_year_predicts_as_the_years_since_2010_do(margin, slope):
    random = np.random.default_rng(2)
    since = random.integers(-10, 10, 300) * 1.0
    t = random.exponential(size=(2, 300)) * np.exp(-slope * since)

    def predicted(origin):
        data = jb.Pairs.complete(*t, covariates={"year": origin + since})
        fit = jb.fit(jb.model("independent", margin, formula="year"), data)
        return fit.predict("survival", {"year": origin + 2}, side=1, t=0.3)[ENDS]

    assert_allclose(predicted(2010), predicted(0), 1e-4)


@pytest.mark.parametrize(
    ("estimator", "law"),
    [(jb.fit, "clayton"), (jb.fit, "gumbel"), (jb.estimators.cox, "clayton")],
)
def test_a_dependence_that_follows_the_year_has_the_same_limits_from_any_origin(estimator, law):
    model = jb.model(law, "exponential", dependence_formula="year")
    truth = {"rate1": 1.0, "rate2": 1.0, "theta": 2.0, "dep[year]": 0.15}
    drawn = jb.simulate(1, model, truth, 200, 3, covariates={"year": "normal(0, 3)"})

    def dated(origin):
        return jb.Pairs.intervals(*drawn.bounds, {"year": drawn.covariates["year"] + origin})

    def predicted(origin):
        fit = estimator(model, dated(origin).replicate(0))
        return fit.predict("kendall_tau", {"year": origin + np.array([-5.0, 5.0])})[ENDS]

    for origin in (150, 2015):
        assert_allclose(predicted(origin), predicted(0), 1e-4)
    assert_allclose(*(jb.fit_batch(model, dated(origin)).loglik for origin in (0, 2015)))


@pytest.mark.parametrize("code", [0, 1])
def test_a_nearly_independent_group_has_about_the_limits_that_it_has_alone(code):
    model, rates = jb.model("clayton", "exponential"), {"rate1": 1.0, "rate2": 1.0}
    weak, strong = (jb.simulate(2, model, rates | {"theta": theta}, 200) for theta in (0.02, 2.0))
    both = jb.Pairs.intervals(
        *np.c_[weak.bounds, strong.bounds], {"group": np.repeat([code, 1 - code], 200)}
    )
    fit = jb.fit(jb.model("clayton", "exponential", dependence_formula="group", fixed=rates), both)
    alone = jb.fit(jb.model("clayton", "exponential", fixed=rates), weak).predict("kendall_tau")
    assert alone["lower"].item() == 0 < alone["estimate"].item()
    assert_allclose(fit.predict("kendall_tau", {"group": code})[ENDS], alone[ENDS], 1e-3, 1e-8)


def test_an_origin_that_is_part_of_the_model_is_pointed_out(eyes):
    with pytest.warns(jb.FitWarning, match="weibull only where.*no pair has risk near zero"):
        jb.fit(jb.model("independent", formula="risk", effect="po"), eyes)
    for formula in ("center(risk)", "adult"):
        assert jb.fit(jb.model("independent", formula=formula, effect="po"), eyes).converged
    fits = [
        jb.fit(jb.model("independent", "spline", formula=formula, effect="po"), eyes)
        for formula in ("risk", "center(risk)")
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik)


def test_selection_stages_and_nested_fits_take_calendar_years():
    model = jb.model("clayton", formula="year", dependence_formula="year")
    truth = {"scale1": 1.0, "shape1": 1.3, "scale2": 1.0, "shape2": 0.9, "theta": 1.0}
    truth |= {"b1[year]": 0.5, "b2[year]": 0.05, "dep[year]": 0.2}
    drawn = jb.simulate(1, model, truth, 200, covariates={"year": "normal(0, 3)"})

    def answers(origin):
        data = jb.Pairs.intervals(*drawn.bounds, {"year": drawn.covariates["year"] + origin})
        stages = jb.estimators.two_stage(model, data)
        assert ("from their means" in str(stages)) == bool(origin)
        fits = [jb.fit(jb.model("frank", formula=f), data) for f in ("year", (None, "year"))]
        path = jb.forward_selection(jb.model("frank"), data, ["year"]).path
        return [stages.stderr["dep[year]"], fits[0].lr_test(fits[1]).statistic, *path["statistic"]]

    assert_allclose(answers(2015), answers(0), 1e-4)
