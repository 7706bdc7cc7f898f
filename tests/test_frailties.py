"""Shared frailties, and the margins that users of frailty models expect."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxbiv as jb
from tests.support import ROOT, reference_data, reference_table

COMMON = {"formula": "female + age", "effect": "ph", "shared": True}
LAPLACE = {
    "gamma_frailty": ({"theta": 1.5}, lambda s: (1 + 1.5 * s) ** (-1 / mp.mpf(1.5))),
    "inverse_gaussian_frailty": ({"theta": 1.5}, lambda s: mp.exp((1 - mp.sqrt(1 + 3 * s)) / 1.5)),
    "stable_frailty": ({"alpha": 0.5}, lambda s: mp.exp(-mp.sqrt(s))),
}
#: The frailties' own distributions at those values.
FRAILTY = {
    "gamma_frailty": stats.gamma(1 / 1.5, scale=1.5),
    "inverse_gaussian_frailty": stats.invgauss(1.5, scale=1 / 1.5),
    "stable_frailty": stats.levy(scale=0.5),
}


@pytest.mark.parametrize(
    ("law", "loglik", "wanted"),
    [
        ("gamma_frailty", -333.248, {"theta": (0.301, 0.157), "b[female]": (-1.485, 0.398)}),
        (
            "inverse_gaussian_frailty",
            -333.850,
            {"theta": (0.375, 0.259), "b[female]": (-1.310, 0.373)},
        ),
        ("stable_frailty", -336.182, {"alpha": (0.888, 0.084)}),
    ],
)
def test_the_kidney_data_match_parfm(law, loglik, wanted):
    model = jb.model(law, "exponential", equal=[("rate1", "rate2")], **COMMON)
    fit = jb.fit(model, jb.datasets.kidney())
    assert fit.loglik == pytest.approx(loglik, abs=6e-4)
    assert_allclose([(fit.params[n], fit.stderr[n]) for n in wanted], [*wanted.values()], atol=6e-4)
    assert "hazard ratios are given the frailty" in str(fit)


def test_an_inverse_gaussian_maximum_that_lies_far_out_is_found():
    fit = jb.fit(jb.model("inverse_gaussian_frailty"), reference_data("uefa"))
    assert fit.loglik == pytest.approx(-324.898, abs=1e-3)


def test_a_tiny_chance_keeps_its_error(eyes):
    fit = jb.fit(jb.model("independent", "exponential"), eyes)
    row = fit.predict("survival", side=1, t=(t := 550 / fit.params["rate1"])).iloc[0]
    assert row["stderr"] / row["estimate"] == pytest.approx(t * fit.stderr["rate1"])


def test_the_kidney_data_match_sunclarco():
    data = jb.read_pairs(ROOT / "jaxbiv" / "datasets" / "kidney.csv", from_clusters=True)
    fit = jb.fit(jb.model("clayton", "piecewise", formula="sex", effect="ph"), data)
    assert fit.model.margins[1].cuts == (23.25, 48, 155.5)
    found = fit.loglik, fit.params["theta"], fit.params["b1[sex]"]
    assert_allclose(found, [-332.21496, 0.2246, -0.9407], 0, 6e-5)


def test_the_breast_data_match_flexsurvs_generalized_gamma():
    table = reference_table("breast")
    data = jb.Pairs.right_censored(*[table.recyrs, table.censrec] * 2, table[["group"]])
    fit = jb.fit(jb.model("independent", "generalized_gamma", formula="group"), data)
    found = fit.loglik / 2, fit.params["sigma1"], fit.params["q2"]
    assert_allclose(found, [-787.56834, 1.05612, -0.59282], 0, 6e-6)


@pytest.mark.parametrize("law", LAPLACE)
def test_the_likelihood_is_the_laplace_transforms_far_into_the_tails(law):
    (p, transform), model = LAPLACE[law], jb.model(law, "exponential")
    times = [(1e-30, 3e-30), (1e-9, 2.0), (0.7, 0.4), (300.0, 1e-3), (1e5, 2e5)]
    rows = np.array([(a, d1, b, d2) for a, b in times for d1 in (0, 1) for d2 in (0, 1)])
    with mp.workdps(150):
        wanted = [
            float(
                mp.log(
                    abs(mp.diff(transform, mp.mpf(a) + mp.mpf(b), int(d1 + d2), h=mp.mpf(1e-50)))
                )
            )
            for a, d1, b, d2 in rows
        ]
    found = model.loglik({"rate1": 1, "rate2": 1} | p, jb.Pairs.right_censored(*rows.T))
    assert_allclose(found, wanted, 1e-11, 1e-13)


def chance(z, lower, upper):
    """Of what was seen of one unit exponential, given the frailty."""
    return z * np.exp(-z * lower) if lower == upper else np.exp(-z * lower) - np.exp(-z * upper)


@pytest.mark.parametrize("law", LAPLACE)
def test_predicted_frailties_are_posterior_moments(law):
    inf = np.inf
    seen = [[(1, 1), (2, 2)], [(0.3, inf), (0.5, 1.5)], [(0.1, 0.4), (2, 3)], [(1.2, 1.2)]]
    seen += [[(0.2, 0.2), (0.4, 0.4), (0.9, inf), (1.1, 1.1)]]
    table = pd.DataFrame(
        [(f"c{i}", *one) for i, own in enumerate(seen) for one in own], columns=["id", "a", "b"]
    )
    data = jb.Pairs.from_clusters(table, lower="a", upper="b")
    fit = jb.fit(jb.model(law, "exponential", fixed=LAPLACE[law][0]), data)
    rate, found = fit.params["rate1"], fit.frailties()
    for i, own in enumerate(seen):

        def height(z, k, own=own):
            return z**k * FRAILTY[law].pdf(z) * np.prod([chance(rate * z, *one) for one in own])

        mass, mean, square = (
            integrate.quad(height, 0, np.inf, (k,), epsabs=0)[0] for k in range(3)
        )
        wanted = mean / mass, np.sqrt(square / mass - (mean / mass) ** 2)
        assert_allclose(found.loc[f"c{i}", ["frailty", "sd"]], wanted, 1e-6)


@pytest.mark.parametrize(
    ("margin", "p", "law"),
    [
        ("gamma", {"rate": 2.0, "shape": 0.3}, stats.gamma(0.3, scale=0.5)),
        ("gamma", {"rate": 2.0, "shape": 40.0}, stats.gamma(40, scale=0.5)),
        ("generalized_gamma", {"mu": 0.0, "sigma": 0.5, "q": -1.0}, stats.invweibull(2)),
        ("lomax", {"scale": 2.0, "shape": 0.7}, stats.lomax(0.7, scale=2)),
        (
            jb.margins.Piecewise(cuts=[1, 3]),
            dict.fromkeys(["rate0", "rate1", "rate2"], 2.0),
            stats.expon(scale=0.5),
        ),
    ],
)
def test_margins_match_scipy_in_both_tails(margin, p, law):
    params = {f"{name}1": value for name, value in p.items()} | {"rate2": 1.0}
    own = jb.model("independent", (margin, "exponential")).marginal(params, 1)
    t = np.r_[law.ppf([1e-60, 1e-8, 0.3]), law.isf([0.3, 1e-8, 1e-60])]
    assert_allclose(
        [own.logpdf(t), own.logsf(t), own.logcdf(t)],
        [law.logpdf(t), law.logsf(t), law.logcdf(t)],
        1e-9,
        1e-14,
    )
    assert_allclose(own.quantile(np.array([1e-60, 1e-8, 0.3])), t[:3], 1e-9)


def test_pieces_take_their_own_events_and_exposure():
    t = np.array([0.5, 1.0, 1.5, 2.5, 4.0])
    model = jb.model("independent", jb.margins.Piecewise(cuts=[1, 2]))
    fit = jb.fit(model, jb.Pairs.complete(t, t))
    assert_allclose([fit.params[f"rate{j}1"] for j in range(3)], [2 / 4.5, 1 / 2.5, 2 / 2.5])


@pytest.mark.parametrize("df", [1, 4])
def test_the_t_copula_matches_scipy(df):
    model, p = jb.model("student", "exponential", df=df), {"rate1": 1, "rate2": 1, "rho": -0.6}
    x, y = np.array([1e-9, 0.3, 2.0, 25.0]), np.array([0.5, 0.3, 1e-7, 30.0])
    h, k = (
        np.where(t < 1, stats.t(df).ppf(-np.expm1(-t)), stats.t(df).isf(np.exp(-t))) for t in (x, y)
    )
    joint = stats.multivariate_t(shape=[[1, -0.6], [-0.6, 1]], df=df).logpdf(np.c_[h, k])
    assert_allclose(
        model.logpdf(p, x, y), joint - stats.t(df).logpdf([h, k]).sum(axis=0) - x - y, 1e-7
    )
    given = stats.t(df + 1).logsf((k + 0.6 * h) / np.sqrt(0.64 * (df + h * h) / (df + 1)))
    assert_allclose(model.conditional(p, 2, failed_at=x).logsf(y), given, 1e-6, 1e-15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jb.model("gamma_frailty180"), "cannot be rotated"),
        (lambda: jb.model("stable_frailty", cure="mixture"), "needs a copula"),
        (
            lambda: jb.estimators.working_independence(
                jb.model("gamma_frailty"), jb.datasets.kidney()
            ),
            "needs a copula",
        ),
        (lambda: jb.fit(jb.model("clayton"), jb.datasets.kidney()).frailties(), "has no frailty"),
        (
            lambda: jb.fit(jb.model("clayton", "piecewise", formula="age"), jb.datasets.kidney()),
            "effect='ph'",
        ),
        (lambda: jb.margins.Piecewise(cuts=[2, 1]), "rising"),
        (lambda: jb.model("student", df=2.5), "whole number"),
    ],
)
def test_what_cannot_be_is_refused(make, message):
    with pytest.raises(jb.InputError, match=message):
        make()


def test_a_printed_regression_shows_ratios_and_p_values(regression):
    line = [line for line in str(regression).splitlines() if line.startswith("b2[adult]")][1]
    own = regression.summary().loc["b2[adult]"]
    wanted = [
        *np.exp(own[["estimate", "lower", "upper"]].astype(float)),
        regression.wald_test("b2[adult]").pvalue,
    ]
    assert_allclose([*map(float, line.split()[1:])], wanted, 5e-3)
    assert "time ratio" in str(regression)
