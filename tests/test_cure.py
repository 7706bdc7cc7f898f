"""Units that never fail."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv import censoring as c
from tests import oracle
from tests.families import IDS, ROWS
from tests.support import ROOT, assert_rate, covered, reference_table

MIXTURE = jb.model("clayton", "exponential", cure="mixture")
TRUTH = {"rate1": 1.0, "cure1": 0.3, "rate2": 2.0, "cure2": 0.2, "theta": 2.0}
LONG = c.Uniform(limit=15.0)
SURVIVAL = {
    "mixture": lambda cure, s: cure + (1 - cure) * s,
    "promotion": lambda cure, s: cure ** (1 - s),
}
every_cure = pytest.mark.parametrize("cure", SURVIVAL)


def test_the_retinopathy_reference():
    table = reference_table("diabetes_mets").eval("time = time / 12")
    with pytest.warns(jb.FitWarning, match="side 1 is too short to show a plateau"):
        fit = jb.fit(
            jb.model("clayton", "weibull", cure="mixture"), jb.read_pairs(table, member="treat")
        )
    assert fit.loglik == pytest.approx(-440.78285, abs=1e-5)
    wanted = [2.76641, 0.95314, 0.30597, 2.21839, 1.12346, 0.65663, 0.94832]
    assert_allclose([*fit.params.values()], wanted, rtol=5e-5)


@pytest.mark.filterwarnings("ignore:Follow-up")
def test_the_breast_reference():
    """These have one time each, so both sides hold it."""
    table = reference_table("breast")
    data = jb.Pairs.right_censored(*[table.rectime, table.censrec] * 2, table[["group"]])
    formulas = {"cure1": "group", "cure2": "group"}
    fit = jb.fit(jb.model("independent", cure="mixture", parameter_formulas=formulas), data)
    assert fit.loglik / 2 == pytest.approx(-2580.012, abs=1e-3)
    names = ["cure1[group[T.Medium]]", "cure1[group[T.Poor]]", "shape1"]
    assert_allclose([fit.params[name] for name in names], [-1.23, -3.48, 1.55], atol=0.005)
    good = fit.predict("cure", {"group": "Good"}, side=1)["estimate"][0]
    assert good == pytest.approx(0.673, abs=5e-4)


@every_cure
@pytest.mark.parametrize(
    ("law", "values"), [("clayton", [2.0]), ("frank", [-3.0]), ("gumbel", [1.7])]
)
def test_the_likelihood_matches_mpmath(cure, law, values):
    rows = [
        (1e-9, 1e-9, 0.5, 0.5),
        (2, 2, 40, np.inf),
        (30, np.inf, 9, 9),
        (0, 0.5, 1, 2),
        (3, np.inf, 0.1, np.inf),
    ]

    def joint(t1, t2):
        u, v = (
            SURVIVAL[cure](mp.mpf(TRUTH[f"cure{k}"]), mp.exp(-k * t)) for k, t in ((1, t1), (2, t2))
        )
        if mp.inf in (t1, t2):
            return 0
        return min(u, v) if max(u, v) == 1 else oracle.COPULAS[law](u, v, *map(mp.mpf, values))

    def term(*row):
        (a, b), (d, e) = ((mp.mpf(x), mp.mpf(y) + (x == y) * step) for x, y in (row[:2], row[2:]))
        mass = joint(a, d) - joint(a, e) - joint(b, d) + joint(b, e)
        return float(mp.log(mass / step ** ((row[0] == row[1]) + (row[2] == row[3]))))

    with mp.workdps(90):
        step = mp.mpf(10) ** -25
        wanted = [term(*row) for row in rows]
    model = jb.model(law, "exponential", cure=cure)
    found = model.loglik(TRUTH | {"theta": values[0]}, jb.Pairs.intervals(*np.transpose(rows)))
    assert_allclose(found, wanted, rtol=1e-9)


@every_cure
@given(st.floats(0.01, 0.99), st.floats(1e-6, 1 - 1e-6))
def test_a_quantile_inverts_the_distribution_or_is_never_reached(cure, share, q):
    side = jb.model("clayton", "exponential", cure=cure).marginal(TRUTH | {"cure1": share}, 1)
    t = float(side.quantile(q))
    assert 1 - SURVIVAL[cure](share, np.exp(-t)) == pytest.approx(min(q, 1 - share), rel=1e-7)
    assert (t == np.inf) == (q > 1 - share) or q == pytest.approx(1 - share)


def test_infinite_times_in_draws_moments_and_limits():
    t = np.asarray(MIXTURE.sample(0, TRUTH, 20_000))
    both = (0.3**-2 + 0.2**-2 - 1) ** -0.5
    assert_rate(np.c_[np.isinf(t), np.isinf(t).all(axis=1)], np.array([0.3, 0.2, both]))
    assert MIXTURE.minimum(TRUTH).sf(np.inf) == pytest.approx(both)
    assert np.all(np.asarray(MIXTURE.mean(TRUTH)) == np.inf)
    assert_allclose(MIXTURE.mean(TRUTH | {"cure1": 0.0, "cure2": 0.0}), [1, 0.5], 1e-7)
    assert_rate(t[:, 0] < t[:, 1], float(MIXTURE.prob_first(TRUTH)))


def test_the_defective_gompertz_is_gompertzs_on_both_sides_of_zero():
    model, t = jb.model("independent", "defective_gompertz"), np.array([0.1, 2.0, np.inf])
    p = {"rate1": 0.6, "shape1": -0.5, "rate2": 0.6, "shape2": 0.5}
    assert_allclose(model.marginal(p, 1).sf(t), np.exp(1.2 * np.expm1(-0.5 * t)))
    assert_allclose(model.marginal(p, 2).sf(t), stats.gompertz(1.2, scale=2).sf(t))


@pytest.mark.parametrize("scheme", [c.Exponential, c.Uniform, c.Fixed, c.Periodic])
def test_a_censored_fraction_counts_the_cured_and_cannot_be_below_them(scheme):
    data = jb.simulate(0, MIXTURE, TRUTH, 20_000, censoring=scheme(fraction=0.4))
    assert_rate(np.isinf([data.upper1, data.upper2]).T, 0.4)
    assert np.max([data.lower1, data.lower2]) < np.inf
    with pytest.raises(jb.InputError, match="0.3 of side 1's units would be followed for ever"):
        jb.simulate(0, MIXTURE, TRUTH, 20, censoring=scheme(fraction=0.25))
    with pytest.raises(jb.InputError, match="Censor a greater fraction"):
        jb.simulate(0, MIXTURE, TRUTH, 20, censoring=scheme(fraction=0.3))


def test_samples_with_too_few_failures_for_their_scheme_are_warned_of():
    with pytest.warns(jb.FitWarning, match=r"In \d+ of 50 samples fewer units ever fail"):
        jb.simulate(0, MIXTURE, TRUTH, 30, 50, c.TypeII(fraction=0.35))


@pytest.mark.filterwarnings("ignore:Follow-up")
def test_a_defective_margins_cure_has_the_error_of_its_closed_form(eyes):
    fit = jb.fit(jb.model("clayton", "defective_gompertz", formula="adult"), eyes)
    wanted = fit.delta(lambda p: np.e ** (p["rate1"] / p["shape1"]))[["estimate", "stderr"]]
    found = fit.predict("cure", {"adult": [0, 1]}, side=1)
    assert_allclose(found[["estimate", "stderr"]], [wanted.iloc[0]] * 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jb.simulate(0, MIXTURE, TRUTH, 20), "followed for ever"),
        (lambda: jb.model("marshall_olkin", cure="mixture"), "copula"),
        (lambda: jb.model("clayton", cure="mix"), "mixture"),
        (lambda: jb.model("clayton", cure=("none", "non-mixture")), "promotion"),
        (lambda: MIXTURE.sf(TRUTH | {"cure1": 1.0}, 1.0, 1.0), "cure1"),
    ],
)
def test_what_cannot_be_is_refused(make, message):
    with pytest.raises(jb.InputError, match=message):
        make()


def test_only_short_follow_up_is_warned_of():
    assert "plateau" not in str(jb.fit(MIXTURE, jb.simulate(0, MIXTURE, TRUTH, 500, None, LONG)))
    with pytest.warns(jb.FitWarning, match="side 1 is too short to show a plateau"):
        jb.fit(MIXTURE, jb.simulate(0, MIXTURE, TRUTH, 500, None, c.Fixed((1.5, 5.0))))


def test_a_saved_fit_keeps_its_cure_and_its_risks():
    fit = jb.load_fit(ROOT / "tests" / "formats" / "fit-2-cure.json")
    assert (fit.model.cure, fit.data.risks) == (("mixture", None), "semi_competing")
    assert jb.fit(fit.model, fit.data).params == pytest.approx(fit.params, rel=1e-6)


@pytest.mark.slow
def test_a_cure_of_zero_is_a_closed_bound_whose_test_holds_its_level(optimised):
    model = jb.model("clayton", "exponential", cure=("mixture", None))
    truth = {"rate1": 1.0, "cure1": 0.0, "rate2": 2.0, "theta": 2.0}
    fits = jb.fit_batch(model, jb.simulate(0, model, truth, 1000, 2000, c.Uniform(limit=2.0)))
    assert fits.converged.all()
    test = fits.lr_test(["cure1"])
    assert_rate(test.pvalue < 0.05, 0.05)
    inside = ~fits.on_bound["cure1"]
    assert_allclose(test.pvalue[inside], stats.chi2(1).sf(test.statistic[inside]) / 2, 1e-4)
    assert_rate(covered(fits.confint(parameters=["cure1"]), truth), 0.975)
    one = fits.data.replicate(int(np.argmax(test.statistic)))
    with pytest.warns(jb.FitWarning, match="plateau"):
        nested = jb.fit(model, one).lr_test(jb.fit(jb.model("clayton", "exponential"), one))
    assert nested.pvalue == pytest.approx(test.pvalue.min(), rel=1e-5)


@pytest.mark.slow
@every_cure
@pytest.mark.parametrize("i", range(12), ids=IDS[:12])
def test_every_copula_takes_a_cure(cure, i):
    plain, truth = ROWS[i].model, ROWS[i].truth | {"cure1": 0.3, "cure2": 0.2}
    model = jb.model(plain.law, plain.margins, rotation=plain.rotation, cure=cure)
    ends = [2 * float(plain.marginal(ROWS[i].truth, side).quantile(0.999)) for side in (1, 2)]
    fits = jb.fit_batch(model, jb.simulate(i, model, truth, 500, 40, c.Uniform(tuple(ends))))
    assert fits.converged.mean() >= 0.97
    assert_rate(
        covered(fits.confint(parameters=model.free), truth)[fits.converged],
        0.95,
        0.04 * ("loc1" in truth),
    )
