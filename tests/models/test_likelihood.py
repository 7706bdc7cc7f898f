from itertools import groupby, product

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from benchmarks import baselines
from tests import oracle
from tests.families import LOADS, PERES, WEIBULLS
from tests.support import reference

POINTS = {
    key: list(sets)
    for key, sets in groupby(reference("points"), lambda s: f"{s['dependence']}/{s['margin']}")
}
UNIT = {"rate1": 1.0, "rate2": 1.0}
INF = np.inf


def as_pairs(rows, size=80):
    """The rows repeated up to one size, so that one compilation serves."""
    table = np.resize(
        [[INF if value is None else value for value in row] for row in rows], (size, len(rows[0]))
    )
    return jb.Pairs.intervals(*table[:, :4].T), table


@pytest.mark.parametrize("name", POINTS)
def test_reference_points(name):
    model = jb.model(*name.split("/"))
    for case in POINTS[name]:
        data, table = as_pairs(case["rows"])
        assert_allclose(model.loglik(case["params"], data), table[:, 4], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(
    "name",
    [
        "clayton/weibull",
        "marshall_olkin/weibull",
        pytest.param("dprh/inverse_weibull", marks=pytest.mark.slow),
    ],
)
def test_gradients_and_hessians_are_finite_at_the_limits(name):
    """These sets include independence, a rate of zero, and theta1 + theta2 = theta'."""
    model = jb.model(*name.split("/"))
    slope = jax.grad(lambda p, data: model.loglik(p, data).sum())
    both = jax.jit(
        lambda p, data: jax.jvp(lambda q: slope(q, data), (p,), (dict.fromkeys(p, 1.0),))
    )
    for case in POINTS[name]:
        p, data = case["params"], as_pairs(case["rows"])[0]
        gradient, curvature = both(p, data)
        assert np.isfinite(list(curvature.values())).all()
        values = [
            model.loglik({k: v + step for k, v in p.items()}, data).sum()
            for step in (0, 1e-6, 2e-6)
        ]
        assert sum(gradient.values()) == pytest.approx(np.dot([-3, 4, -1], values) / 2e-6, rel=1e-6)


def every_kind(x, y):
    spans = [[(t, t), (t, INF), (0.0, t), (t, 1.4 * t)] for t in (x, y)]
    return [first + second for first, second in product(*spans)]


TAILS = [
    row
    for point in [(0.7, 0.9), (1e-6, 3e-6), (0.02, 0.3), (3.0, 0.05), (1e-7, 25.0), (45.0, 38.0)]
    for row in every_kind(*point)
]
COPULAS = [
    ("fgm", 0, [{"phi": -1.0}, {"phi": 1.0}]),
    ("frank", 0, [{"theta": t} for t in (-78.0, -3.0, 1e-9, 0.01, 5.0, 78.0)]),
    ("joe", 0, [{"theta": t} for t in (1.0, 1 + 1e-9, 2.5, 39.0)]),
    ("amh", 0, [{"theta": t} for t in (-1.0, 0.0, 0.6, 1.0)]),
    ("plackett", 0, [{"theta": t} for t in (2.5e-4, 0.3, 1 + 1e-9, 4000.0)]),
    ("bb1", 0, [{"theta": t, "delta": d} for t, d in ((1e-12, 1.0), (0.7, 1.8), (8.0, 4.0))]),
    ("clayton", 90, [{"theta": 2.0}, {"theta": 38.0}]),
    ("gumbel", 180, [{"theta": 1.5}, {"theta": 20.0}]),
    ("clayton", 270, [{"theta": 2.0}]),
    ("gaussian", 0, [{"rho": r} for r in (-0.7, 0.0, 0.997)]),
]


@pytest.mark.parametrize(
    ("law", "rotation", "cases"), COPULAS, ids=[f"{c[0]}{c[1]}" for c in COPULAS]
)
def test_copulas_match_mpmath_into_the_tails(law, rotation, cases):
    model, (data, _) = jb.model(law, "exponential", rotation=rotation), as_pairs(TAILS, len(TAILS))
    for params in cases:
        wanted = np.array(
            oracle.logliks(law, params, rotation, TAILS, 60 if law == "gaussian" else 250)
        )
        known = np.isfinite(wanted)
        assert known.mean() > 0.5
        assert_allclose(
            np.asarray(model.loglik(UNIT | params, data))[known],
            wanted[known],
            rtol=1e-9,
            atol=1e-9,
        )


EVERY = as_pairs(
    [row for point in [(0.7, 0.9), (2.0, 0.3)] for row in every_kind(*point)], len(TAILS)
)[0]


@pytest.mark.parametrize(
    "law", ["fgm", "frank", "joe", "amh", "plackett", "bb1", "clayton90", "gumbel180", "gaussian"]
)
def test_each_copula_is_exact_at_independence(law):
    model = jb.model(law, "exponential")
    sides = [
        np.where(a == b, -a, np.log(np.exp(-a) - np.exp(-b) + (a == b)))
        for a, b in (EVERY.side(1), EVERY.side(2))
    ]
    assert_allclose(model.loglik(UNIT | model.law.independence, EVERY), sum(sides), rtol=1e-12)


SAME = [
    (
        ("bb1", "exponential", UNIT | {"theta": 2.0, "delta": 1.0}),
        ("clayton", "exponential", UNIT | {"theta": 2.0}),
    ),
    (
        ("bb1", "exponential", UNIT | {"theta": 0.0, "delta": 2.0}),
        ("hougaard", "exponential", UNIT | {"alpha": 0.5}),
    ),
    (
        (
            "freund",
            "exponential",
            {"theta1": 1.0, "theta2": 2.0, "theta1_prime": 1.0, "theta2_prime": 2.0},
        ),
        ("independent", "exponential", {"rate1": 1.0, "rate2": 2.0}),
    ),
    (
        ("linear", "weibull", {"lambda1": 1.0, "lambda2": 0.4, "shape": 1.3}),
        (
            "marshall_olkin",
            "weibull",
            {"lambda1": 0.6, "lambda2": 0.0, "lambda3": 0.4, "shape": 1.3},
        ),
    ),
]


@pytest.mark.parametrize(("general", "special"), SAME)
def test_a_family_reduces_to_its_special_cases(general, special):
    assert_allclose(
        *(jb.model(law, margin).loglik(p, EVERY) for law, margin, p in (general, special)),
        rtol=1e-12,
    )


MARGINS = [
    ("rayleigh", {"rate": 0.5}, stats.rayleigh()),
    ("weibull_sev", {"mu": np.log(2), "sigma": 0.5}, stats.weibull_min(2, scale=2)),
    ("weibull3", {"loc": 0.5, "scale": 2.0, "shape": 1.5}, stats.weibull_min(1.5, 0.5, 2)),
    ("modified_weibull", {"rate": 1.0, "shape": 0.7, "accel": 0.0}, stats.weibull_min(0.7)),
    ("lognormal", {"mu": 0.3, "sigma": 0.4}, stats.lognorm(0.4, scale=np.exp(0.3))),
    ("loglogistic", {"scale": 2.0, "shape": 3.0}, stats.fisk(3, scale=2)),
    ("gompertz", {"rate": 0.1, "shape": 0.5}, stats.gompertz(0.2, scale=2)),
    ("gompertz", {"rate": 0.5, "shape": 0.0}, stats.expon(scale=2)),
    (
        jb.margins.Spline(knots=(1, 2, np.e)),
        {"gamma0": 0.0, "gamma1": 1.5, "gamma2": 0.0},
        stats.weibull_min(1.5),
    ),
]


@pytest.mark.parametrize(("margin", "own", "known"), MARGINS, ids=[str(m[0]) for m in MARGINS])
def test_margins_match_scipy(margin, own, known):
    model, q = (
        jb.model("independent", (margin, "exponential")),
        np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-9]),
    )
    p, t = {f"{name}1": value for name, value in own.items()} | {"rate2": 1.0}, known.ppf(q)
    data = jb.Pairs.right_censored(np.r_[t, t], [1] * 5 + [0] * 5, np.zeros(10), np.zeros(10))
    assert_allclose(model.loglik(p, data), np.r_[known.logpdf(t), known.logsf(t)], rtol=1e-6)
    assert_allclose(model.marginal(p, 1).quantile(q), t, rtol=1e-6)


@given(st.floats(0.2, 3), st.floats(0, 2), st.floats(-1, 1))
def test_fgm_matches_a_hand_written_likelihood(eyes, shape, accel, phi):
    p = PERES | {"shape1": shape, "accel2": accel / 10, "phi": 0.99 * phi}
    z = [np.log(0.4), np.log(shape), 0.2, np.log(0.6), np.log(0.5), accel / 10, 0.99 * phi]
    total = np.sum(np.asarray(jb.model("fgm", "modified_weibull").loglik(p, eyes)))
    assert total == pytest.approx(baselines.fgm(np.array(z), *baselines.columns(eyes)), rel=1e-11)


@given(st.floats(0.01, 5), st.floats(0.01, 5), st.floats(0, 30))
def test_the_four_quadrants_sum_to_one(t1, t2, theta):
    rows = [a + b for a in ((0, t1), (t1, INF)) for b in ((0, t2), (t2, INF))] + [(1, 2, 1, 1)]
    values = jb.model("clayton", "weibull").loglik(WEIBULLS | {"theta": theta}, as_pairs(rows)[0])
    assert np.exp(np.asarray(values)[:4]).sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("law", "margin", "p"),
    [("clayton", "weibull", WEIBULLS | {"theta": 2.0}), ("dprh", "burr3", LOADS | {"shape": 2.0})],
)
def test_entry_times_divide_by_the_joint_survival(law, margin, p):
    model, times = jb.model(law, margin), ([1.0, 2.0], [1, 0], [1.5, 0.7], [1, 1])
    late = model.loglik(p, jb.Pairs.right_censored(*times, entry1=[0.4, 0.0], entry2=[0.9, 0.3]))
    plain = model.loglik(p, jb.Pairs.right_censored(*times))
    assert_allclose(
        late, plain - model.logsf(p, np.array([0.4, 0.0]), np.array([0.9, 0.3])), rtol=1e-12
    )


def test_an_event_at_its_partners_censoring_time_is_not_a_tie():
    data = jb.Pairs.right_censored([1, 1], [1, 1], [1, 1], [1, 0])
    found = jb.model("marshall_olkin", "exponential").loglik(
        {"lambda1": 0.5, "lambda2": 0.3, "lambda3": 0.2}, data
    )
    assert_allclose(found, np.log([0.2, 0.5]) - 1)


def test_averaged_ties_are_the_mean_of_the_two_orders():
    model = jb.model("freund", "exponential", ties="average")
    tie, before, after = np.asarray(model.pdf(LOADS, 1.0, np.array([1, 1 - 1e-9, 1 + 1e-9])))
    assert tie == pytest.approx((before + after) / 2, rel=1e-7)


@pytest.mark.parametrize("effect", ["aft", "ph", "po"])
def test_covariates_act_as_documented(effect):
    model = jb.model("independent", "weibull", formula=("x", None), effect=effect)
    base, k = stats.weibull_min(0.9, scale=2).sf, np.exp(0.7 * 2)
    survival = {
        "aft": lambda t: base(t / k),
        "ph": lambda t: base(t) ** k,
        "po": lambda t: 1 / (1 + k * (1 / base(t) - 1)),
    }[effect]
    data = jb.Pairs.right_censored([1.3, 1.3], [0, 1], [0, 0], [0, 0], {"x": [2.0, 2.0]})
    wanted = [survival(1.3), (survival(1.3 - 1e-6) - survival(1.3 + 1e-6)) / 2e-6]
    assert_allclose(np.exp(model.loglik(WEIBULLS | {"b1[x]": 0.7}, data)), wanted, rtol=1e-8)
