import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxbiv.runtime import streams as uniforms
from jaxbiv.runtime import vectorised
from jaxbiv.special import bessel, lambert, logscale, normal


def marcum(a, b):
    """Both tails, as the chance that one Poisson count does not exceed another."""
    size = int(max(a, b) + 30 * max(a, b) ** 0.5 + 200)
    first, second = ([mp.exp(-mp.mpf(rate))] for rate in (a, b))
    for k in range(1, size):
        first.append(first[-1] * a / k)
        second.append(second[-1] * b / k)
    upper = lower = reached_a = reached_b = mp.mpf(0)
    for p, q in zip(first, second, strict=True):
        reached_b += q
        upper, lower, reached_a = upper + p * reached_b, lower + q * reached_a, reached_a + p
    return float(mp.log(upper) if upper < 0.5 else mp.log1p(-lower)), float(
        mp.log(lower) if lower < 0.5 else mp.log1p(-upper)
    )


def test_marcum_q_in_both_tails():
    times = [
        (1e-6, 2.0),
        (0.3, 1e-5),
        (0.12, 0.13),
        (1.0, 1.0),
        (3.0, 0.4),
        (0.9, 4.0),
        (13.0, 12.0),
    ]
    rhos = (0.0, 1e-6, 0.5, 0.9, 0.99, 0.999)
    a, b = np.array(
        [(r * x / (1 - r), y / (1 - r)) for r in rhos for x, y in times]
        + [(12.4, 12.5), (12.5, 12.6), (700, 0.2), (0.2, 900), (0.1, 0.9)]
    ).T
    with mp.workdps(30):
        upper, lower = np.array([marcum(*pair) for pair in zip(a, b, strict=True)]).T
    assert_allclose(bessel.log_marcum_q(a, b), upper, rtol=2e-11, atol=1e-300)
    assert_allclose(bessel.log_marcum_p(a, b), lower, rtol=2e-11, atol=1e-300)


def test_marcum_q_is_twice_differentiable():
    points = np.array([[0.0, 1.5], [0.7, 0.2], [9.0, 14.0], [400.0, 380.0]])
    hessians = jax.jit(jax.vmap(jax.hessian(lambda v: bessel.log_marcum_q(v[0], v[1]))))(points)

    def exact(a, b):
        chance = mp.exp(-a)
        terms = [chance := chance * (a / k if k else 1) for k in range(700 if a > 50 else 70)]
        return mp.log(
            mp.fsum(p * mp.gammainc(k + 1, b, regularized=True) for k, p in enumerate(terms))
        )

    for point, found in zip(points[:3], hessians, strict=False):
        wanted = [float(mp.diff(exact, tuple(point), order)) for order in ((2, 0), (1, 1), (0, 2))]
        assert_allclose(np.asarray(found).ravel()[[0, 1, 3]], wanted, rtol=1e-8, atol=1e-12)
    step, (a, b) = 0.05, points[3]
    second = np.diff(stats.ncx2.logsf(2 * b, 2, 2 * (a + step * np.arange(-1, 2))), 2) / step**2
    assert hessians[3][0, 0] == pytest.approx(second[0], rel=1e-5)


def log_i0(z):
    return bessel.log_bessel(0, 0.25 * z**2)


def test_log_i0_and_its_derivatives():
    z = np.array([0.0, 1e-4, 0.7, 24.9, 25.1, 300.0, 2e4])
    curves = log_i0, jax.grad(log_i0), jax.grad(jax.grad(log_i0))
    for order, curve in enumerate(curves):
        wanted = [float(mp.diff(lambda v: mp.log(mp.besseli(0, v)), v, order)) for v in z]
        assert_allclose(
            jax.jit(jax.vmap(curve))(z), wanted, rtol=1e-11, atol=2e-11 if order else 1e-15
        )


def test_lambert_w():
    z = np.r_[-700, -41, np.linspace(-39, 45, 300), 800, 1e6]
    assert_allclose(jax.jit(lambert.lambert_w_exp)(z), special.wrightomega(z), rtol=1e-14)


def test_normal_tails_and_quantiles():
    z = np.r_[-300, np.linspace(-37, 37, 149), 300]
    assert_allclose(normal.log_ndtr(z), special.log_ndtr(z), rtol=1e-12)
    assert_allclose(
        normal.quantile(jax.jit(normal.log_cumulative_hazard)(z)), z, rtol=1e-13, atol=1e-14
    )


@pytest.mark.parametrize("name", ["log", "log1p", "exp", "expm1"])
def test_vectorised_functions_match_numpy(name):
    random = np.random.default_rng(0)
    x = np.r_[
        random.normal(size=5000) * 10 ** random.uniform(-18, 2, 5000),
        0,
        -1,
        np.inf,
        -np.inf,
        np.nan,
        709.7,
        -800,
        1e300,
    ]
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(getattr(vectorised, name))(x), getattr(np, name)(x), rtol=6e-14)


@given(st.floats(-300, 6))
def test_reflection_is_its_own_inverse(log_h):
    assert logscale.reflect(logscale.reflect(log_h)) == pytest.approx(log_h, rel=1e-12, abs=1e-13)
    assert logscale.log_hazard(logscale.log_failure(log_h)) == pytest.approx(
        log_h, rel=1e-12, abs=1e-13
    )


def test_the_generator_is_threefry_and_a_larger_sample_only_appends():
    key, counts = np.array([7, 11], np.uint32), np.arange(10, dtype=np.uint32)
    ours = uniforms.threefry(tuple(key[:, None]), counts[:5], counts[5:])
    assert np.array_equal(np.concatenate(ours), threefry_2x32(key, counts))
    long = np.asarray(uniforms.uniforms(jax.random.key(0), 2, 20_000))
    assert np.array_equal(long[:, :50], uniforms.uniforms(jax.random.key(0), 2, 50))
    assert stats.kstest(long.ravel(), "uniform").pvalue > 0.001
    assert abs(np.corrcoef(long)[0, 1]) < 4 / np.sqrt(20_000)
