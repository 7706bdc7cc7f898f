"""Equal times, grids and one clock: what is joined, what is refused, and that each cure works."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv import nonparametric
from jaxbiv.data.equal_times import joined
from jaxbiv.estimation.posing import posed

SHOCKS = jb.model("marshall_olkin", "exponential")


def shocked(common, n, seed=0):
    """Marshall and Olkin's times, where each unit's own shocks have the rate 1."""
    waits = np.random.default_rng(seed).exponential(size=(3, n))
    return np.minimum(waits[:2], waits[2] / common) if common else waits[:2]


def frail(n):
    """Clayton's copula with theta = 1, and unit exponential margins."""
    random = np.random.default_rng(0)
    return np.log1p(random.exponential(size=(2, n)) / random.gamma(1, size=n))


def subtracted(t):
    start = np.random.default_rng(1).uniform(1990, 2020, np.shape(t))
    return (start + t) - start


def as_intervals(t):
    return jb.Pairs.intervals(t[0] - 1, t[0], t[1] - 1, t[1])


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_times_are_joined_in_any_unit_and_never_across_a_wide_range(unit):
    assert len(set(joined(unit * subtracted(np.resize([0.1, 0.2, 0.3], 30))))) == 3
    spread = unit * np.r_[10.0 ** np.arange(-15, 15), np.inf, 0, -np.inf]
    assert np.array_equal(joined(spread), spread)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda data: nonparametric.kaplan_meier(data, 1),
        lambda data: nonparametric.turnbull(data, 2),
        lambda data: nonparametric.aalen_johansen(data, 1),
        lambda data: nonparametric.dabrowska(data, [0.1, 0.3], [0.2, 2.0]),
        nonparametric.kendall_tau,
    ],
)
def test_subtraction_changes_no_nonparametric_estimate(estimate):
    t, seen = np.ceil(10 * frail(60)) / 10, np.arange(60) % 4 > 0
    exact, parted = (
        jb.Pairs.right_censored(a, seen, b, ~seen | (t[0] > 0.5)) for a, b in (t, subtracted(t))
    )
    assert_allclose(estimate(parted), estimate(exact), rtol=1e-9)


def test_a_unit_that_enters_at_an_event_is_not_at_risk_of_it():
    t, seen = [0.1 + 0.2, 1.0, 2.0, 0.3], [1, 1, 1, 0]
    data = jb.Pairs.right_censored(t, seen, [5] * 4, [1] * 4, entry1=[0, 0, 0.3, 0.1 + 0.2])
    assert list(nonparametric.kaplan_meier(data, 1)["at_risk"]) == [2, 2, 1]


def test_ties_that_subtraction_parted_are_ties():
    t = shocked(1, 100)
    exact, parted = (jb.fit(SHOCKS, jb.Pairs.complete(*a)) for a in (t, subtracted(t)))
    assert parted.params == pytest.approx(exact.params, rel=1e-6)
    with pytest.raises(jb.InputError, match="Tied events"):
        jb.fit(jb.model("freund", "exponential"), parted.data)


@pytest.mark.parametrize("unit", [30.0, 1 / 12])
@pytest.mark.parametrize(("common", "n", "steps"), [(0, 200, 36), (0, 2000, 365), (0.1, 2000, 20)])
def test_ties_that_chance_explains_or_inflates_are_refused(common, n, steps, unit):
    t = np.ceil(steps * shocked(common, n))
    with pytest.raises(jb.InputError, match=f"chance alone.*steps of {unit:.6g}"):
        jb.fit(SHOCKS, jb.Pairs.complete(*unit * t))


def test_every_route_refuses_chance_ties():
    t = np.ceil(36 * shocked(0, 200))
    data = jb.Pairs.complete(*t)
    with pytest.raises(jb.InputError, match=r"\(replicate, row\) \(1, .*chance alone"):
        jb.fit_batch(SHOCKS, jb.Pairs.complete(*np.stack([shocked(1, 200), t], axis=1)))
    with pytest.raises(jb.InputError, match="chance alone"):
        jb.posterior(SHOCKS, data, seed=0)
    ranking = jb.compare(data, ["marshall_olkin", "independent"], ["exponential"])
    assert list(ranking["status"]) == ["converged", "unsuitable"]


def test_ties_that_dependence_makes_on_a_grid_are_no_shocks():
    first = 200 * shocked(0, 300)[0] + 50
    t = np.ceil([first, first + np.random.default_rng(2).normal(0, 3, 300)])
    with pytest.raises(jb.InputError, match="chance alone"):
        posed(SHOCKS, jb.Pairs.complete(*t))


def test_real_shocks_on_a_fine_grid_and_repeated_rows_are_taken():
    t = shocked(1, 200)
    posed(SHOCKS, jb.Pairs.complete(*np.ceil(365 * t)))
    posed(SHOCKS, jb.Pairs.complete(*np.repeat(shocked(1, 5), 30, axis=1)))
    for data in (jb.datasets.diabetic(), jb.datasets.dmba("control"), jb.datasets.colon()):
        posed(SHOCKS, data)
    with pytest.raises(jb.InputError, match="depend on the unit of time"):
        jb.compare(jb.Pairs.complete(*t), ["marshall_olkin", "independent"], ["exponential"])


@pytest.mark.parametrize(
    "parts", [("clayton", "piecewise"), ("gamma_frailty", "weibull"), ("independent", "lognormal")]
)
def test_a_coarse_grid_is_refused_and_an_ordinary_one_is_not(parts):
    model, t = jb.model(*parts), np.ceil(2 * frail(300))
    rows, counts = np.unique(t, axis=1, return_counts=True)
    for data in (
        jb.Pairs.complete(*subtracted(t / 7)),
        jb.Pairs.complete(*rows, weights=counts),
        jb.Pairs.complete(*rows, weights=counts / 300),
    ):
        with pytest.raises(jb.InputError, match=r"so coarse.*Pairs\.intervals"):
            posed(model, data)
    weeks = np.round(np.random.default_rng(0).normal(40, 1.5, (2, 300)))
    for ordinary in (np.ceil(12 * frail(300)), np.ceil(12 * frail(20_000)), weeks):
        posed(model, jb.Pairs.complete(*ordinary))


@pytest.mark.slow
def test_intervals_cure_a_grid():
    fit = jb.fit(jb.model("clayton", "exponential"), as_intervals(np.ceil(frail(1000))))
    assert all(abs(fit.params[name] - 1) < 3 * fit.stderr[name] for name in fit.params)
    data = as_intervals(np.ceil(20 * shocked(0.1, 1000)))
    ranking = jb.compare(data, ["marshall_olkin", "independent"], ["exponential"])
    fit = ranking["fit"][0]
    assert abs(fit.params["lambda3"] - 0.1 / 20) < 3 * fit.stderr["lambda3"]


@pytest.mark.slow
def test_competing_risks_on_a_coarse_grid_can_be_given_as_intervals():
    t = 3 * shocked(0, 1000)
    time, first = np.ceil(t.min(axis=0)), t[0] < t[1]
    model = jb.model("independent", "exponential")
    with pytest.raises(jb.InputError, match="the middle of that interval"):
        jb.fit(model, jb.Pairs.competing(time, 2 - first))
    sides = [np.where(f, [time - 1, time], [time - 0.5, time + np.inf]) for f in (first, ~first)]
    fit = jb.fit(model, jb.Pairs.intervals(*np.concatenate(sides)))
    assert all(abs(fit.params[name] - 1 / 3) < 3 * fit.stderr[name] for name in fit.params)


def test_one_clock_takes_time_since_entry_and_not_unequal_ages():
    age = np.random.default_rng(3).uniform(60, 80, (2, 400))
    own, common = shocked(0, 400) / np.exp(0.1 * (age - 70)), shocked(0, 400, 4)[0] * 2
    t = np.minimum(own, common)
    for law in ("marshall_olkin", "freund"):
        with pytest.raises(jb.InputError, match="entry1 differs from entry2.*parameter_formulas"):
            jb.fit(jb.model(law), jb.Pairs.complete(*age + t, entry1=age[0], entry2=age[1]))
    posed(SHOCKS, jb.Pairs.complete(*age[0] + t, entry1=age[0], entry2=subtracted(age[0])))
    formulas = {"lambda1": "his", "lambda2": "hers"}
    model = jb.model("marshall_olkin", "exponential", parameter_formulas=formulas)
    fit = jb.fit(model, jb.Pairs.complete(*t, {"his": age[0] - 70, "hers": age[1] - 70}))
    for name, truth in {"lambda3": 0.5, "lambda1[his]": 0.1, "lambda2[hers]": 0.1}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name]
