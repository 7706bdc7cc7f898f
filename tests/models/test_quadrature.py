"""Integrals over ridges, kinks and jumps, against SciPy's adaptive quadrature and closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxbiv as jb

CROSSING = {"scale1": 2.0, "shape1": 0.7, "scale2": 1.5, "shape2": 4.0}
CUTS, RATES = ([0.5, 1.0], [0.3, 1.0]), ([0.5, 0.001, 10.0], [0.1, 20.0, 0.7])
PIECES = tuple(jb.margins.Piecewise(cuts=cuts) for cuts in CUTS)
STEPS = {f"rate{j}{k + 1}": RATES[k][j] for k in (0, 1) for j in range(3)}


def weibull(k):
    scale, shape = CROSSING[f"scale{k}"], CROSSING[f"shape{k}"]
    return lambda t: (t / scale) ** shape, lambda t: shape / t * (t / scale) ** shape


def piecewise(k, stretch=1.0):
    starts, rates = stretch * np.r_[0, CUTS[k - 1]], np.divide(RATES[k - 1], stretch)
    widths = np.diff(starts, append=np.inf)
    return (
        lambda t: rates @ np.clip(t - starts, 0, widths),
        lambda t: rates[np.searchsorted(starts, t) - 1],
    )


def clayton(theta):
    """P(Y > y | X = x)."""
    return lambda x, y: np.exp(
        -(1 + 1 / theta) * np.logaddexp(0, theta * (y - x) + np.log(-np.expm1(-theta * y)))
    )


def gaussian(rho):
    def score(x):
        return special.ndtri_exp(-x)

    return lambda x, y: special.ndtr((score(y) - rho * score(x)) / np.sqrt(1 - rho**2))


def by_scipy(later, first, second, t, points=()):
    def density(s):
        return first[1](s) * np.exp(-first[0](s)) * later(first[0](s), second[0](s))

    points = [s for s in (*points, *np.linspace(0, 3, 13)[1:]) if s < t]
    return integrate.quad(density, 0, t, points=points, epsabs=1e-11, epsrel=1e-11, limit=400)[0]


@pytest.mark.parametrize(
    ("law", "own", "later"),
    [
        ("clayton", {"theta": 200.0}, clayton(200.0)),
        ("gaussian", {"rho": -0.9999}, gaussian(-0.9999)),
    ],
)
def test_an_incidence_is_right_where_the_margins_cross_a_ridge(law, own, later):
    found = jb.model(law).incidence(CROSSING | own, 1, np.array([1.0, 1.5, 10.0]))
    wanted = [by_scipy(later, weibull(1), weibull(2), t) for t in (1.0, 1.5, 10.0)]
    assert_allclose(found, wanted, atol=1e-9, rtol=0)


def test_integrals_split_at_cuts_that_a_covariate_has_moved():
    model = jb.model("clayton", PIECES, formula="x")
    p, at, stretches = STEPS | {"theta": 30.0, "b1[x]": 0.4, "b2[x]": -0.2}, {"x": 1}, (0.4, -0.2)
    sides = [piecewise(k, np.exp(b)) for k, b in zip((1, 2), stretches, strict=True)]
    cuts = np.ravel(np.exp(stretches)[:, None] * CUTS)
    wanted = by_scipy(clayton(30.0), *sides, 40.0, cuts)
    assert model.prob_first(p, at) == pytest.approx(wanted, abs=1e-7)
    means = [
        integrate.quad(lambda t, h=h: np.exp(-h(t)), 0, 60, points=cuts, epsabs=1e-12)[0]
        for h, _ in sides
    ]
    assert_allclose(np.ravel(model.mean(p, at)), means, rtol=1e-9)
    assert model.moment(p, 0, 1, at) == pytest.approx(means[1], rel=1e-8)


def test_a_correlation_is_right_on_a_sharp_ridge():
    model = jb.model("gaussian", "lognormal")
    for rho in (-0.99999, 0.99999):
        p = {"mu1": 0.0, "mu2": 1.0, "sigma1": 0.5, "sigma2": 1.0, "rho": rho}
        wanted = np.expm1(rho / 2) / np.sqrt(np.expm1(0.25) * np.expm1(1))
        assert model.pearson(p) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.slow
def test_a_product_moment_with_cuts_is_hoeffdings_integral():
    """Under FGM it is a sum of products of one-dimensional integrals."""

    def of(k, function):
        h = piecewise(k)[0]
        return integrate.quad(lambda t: function(np.exp(-h(t))), 0, 60, points=CUTS[k - 1])[0]

    wanted = sum(
        factor * of(1, function) * of(2, function)
        for factor, function in ((1, lambda u: u), (0.9, lambda u: u * (1 - u)))
    )
    found = jb.model("fgm", PIECES).moment(STEPS | {"phi": 0.9}, 1, 1)
    assert found == pytest.approx(wanted, rel=1e-8)


@pytest.mark.slow
def test_the_slopes_of_split_integrals_are_those_of_their_values():
    """With thresholds, a cure fraction, and cuts at which both sides' clocks start a new piece."""
    thresholds = CROSSING | {"loc1": 0.4, "loc2": 0.1, "cure1": 0.2, "cure2": 0.3, "theta": 40.0}
    with_cure, with_cuts = jb.model("clayton", "weibull3", cure="mixture"), jb.model("fgm", PIECES)
    for function, p in (
        (lambda p: with_cure.incidence(p, 1, np.array([0.2, 2.0, np.inf])).sum(), thresholds),
        (lambda p: with_cuts.prob_first(p) + with_cuts.moment(p, 1, 1), STEPS | {"phi": 0.5}),
    ):
        step = {name: 1e-6 * value * np.cos(i) for i, (name, value) in enumerate(p.items())}
        up, down = (float(function({n: p[n] + sign * step[n] for n in p})) for sign in (1, -1))
        slopes = jax.jit(jax.grad(function))(p)
        assert sum(slopes[n] * step[n] for n in p) == pytest.approx((up - down) / 2, rel=1e-6)
