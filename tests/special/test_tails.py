"""The incomplete gamma function and Student's t, against mpmath far into both tails."""

import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv.runtime.programs import run_once
from jaxbiv.special import gamma, student


def log_cumulative_hazard(w, q):
    a = 1 / q**2
    x = a * mp.exp(q * w)
    own = mp.gammainc(a, *((x, mp.inf) if (q > 0) == (w > 0) else (0, x)), regularized=True)
    return mp.log(-mp.log(own) if w > 0 else -mp.log1p(-own))


@pytest.mark.parametrize("q", [-12.0, -3.0, -0.6, -0.05, 0.03, 0.31, 0.32, 1.0, 2.5, 12.0])
def test_the_incomplete_gamma_function_and_its_slope(q):
    w = np.array([-300, -25, -4, -0.7, -1e-9, 1e-9, 0.4, 2, 9, 40])
    w = w[np.abs(q * w) < 600]
    log_h, log_slope = run_once(gamma.log_hazards, w, q)
    with mp.workdps(40):
        wanted = [float(log_cumulative_hazard(mp.mpf(v), mp.mpf(q))) for v in w]
        slopes = [
            float(
                mp.log(mp.diff(lambda v: log_cumulative_hazard(v, mp.mpf(q)), v, h=mp.mpf(1e-12)))
            )
            for v in w
        ]
    assert_allclose(log_h, wanted, 1e-11, 1e-11)
    assert_allclose(log_slope, slopes, 1e-10, 1e-10)


def test_it_is_twice_differentiable_in_its_shape():
    points = np.array([(w, q) for w in (-6, -0.2, 0.0, 1.5, 7) for q in (-2.0, -0.1, 0.3162, 1.4)])

    def both(point):
        def own(v):
            return gamma.log_hazards(*v)[0]

        return jax.jacfwd(own)(point)[1], jax.jacfwd(jax.jacfwd(own))(point)[1]

    first, second = run_once(jax.vmap(both), points)
    with mp.workdps(30):
        wanted = [
            [
                float(mp.diff(log_cumulative_hazard, tuple(map(mp.mpf, at)), n, h=mp.mpf(1e-8)))
                for n in ((0, 1), (1, 1), (0, 2))
            ]
            for at in points
        ]
    assert_allclose(np.c_[first, second], wanted, 1e-8, 1e-9)


def test_the_generalized_gamma_goes_smoothly_through_the_lognormal():
    """The slope in q at 0 is that of the first term of Edgeworth's series."""
    model, w = jb.model("independent", "generalized_gamma"), np.array([-9, -1, 0, 0.5, 12])

    def logsf(q):
        p = {"mu1": 0.0, "sigma1": 1.0, "q1": q, "mu2": 0.0, "sigma2": 1.0, "q2": 1.0}
        return model.marginal(p, 1).logsf(np.exp(w))

    assert_allclose(logsf(0.0), stats.norm.logsf(w), 1e-12)
    slope = -(w * w + 2) / 6 * stats.norm.pdf(w) / stats.norm.sf(w)
    assert_allclose((np.asarray(logsf(1e-7)) - np.asarray(logsf(-1e-7))) / 2e-7, slope, 1e-5)


@given(st.floats(-200, 6), st.floats(-8, 8))
def test_its_quantile_inverts_it(log_h, q):
    again = run_once(lambda h, q: gamma.log_hazards(gamma.quantile(h, q), q)[0], log_h, q)
    assert again == pytest.approx(log_h, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("df", [1, 2, 5, 30, 101])
def test_students_tail_and_quantile(df):
    a = np.array([1e-9, 0.02, 0.3, 1.0, 4.0, 50.0, 900.0])
    with mp.workdps(30):
        wanted = [float(mp.log(mp.betainc(df / 2, 0.5, 0, mp.sech(v) ** 2, True) / 2)) for v in a]
    assert_allclose(run_once(lambda a: student.log_sf(df, a), a), wanted, 1e-12)
    both = np.r_[a, -a]
    found = run_once(lambda a: student.quantile(df, student.log_cumulative_hazard(df, a)), both)
    assert_allclose(found, both, 1e-11, 1e-12)


def joint_tail(df, a, b, rho):
    """By conditioning on the variable that lies further out."""
    a, b = map(mp.mpf, sorted((a, b), reverse=True))

    def height(v):
        t = (mp.sinh(b) - rho * mp.sinh(v)) / (mp.cosh(v) * mp.sqrt(1 - mp.mpf(rho) ** 2))
        tail = mp.betainc((df + 1) / 2, 0.5, 0, 1 / (1 + t * t), True) / 2
        return (tail if t > 0 else 1 - tail) * mp.sech(v) ** df

    cuts = sorted(
        {
            a,
            *(a + d / df for d in (1, 4, 15, 80)),
            *(v for v in (0, abs(b), abs(b) + 2, 30) if v > a),
        }
    )
    top = max(map(height, cuts))
    return float(
        mp.log(
            top
            * mp.quad(lambda v: height(v) / top, cuts, method="gauss-legendre")
            / mp.beta(df / 2, 0.5)
        )
    )


@pytest.mark.slow
@pytest.mark.parametrize("df", [1, 4, 25])
def test_students_joint_tail(df):
    angles = [
        (0.0, 0.0),
        (0.3, -0.3),
        (0.7, 0.7),
        (-1, 0.2),
        (3, 0.1),
        (20, 21),
        (9, -9.5),
        (-2, -3),
    ]
    points = np.array([(*at, rho) for at in angles for rho in (-0.95, 0.0, 0.6, 0.99)])
    found = run_once(lambda *at: student.log_sf2(df, *at), *points.T)
    with mp.workdps(16):
        assert_allclose(found, [joint_tail(df, *at) for at in points], 1e-9, 1e-9)
