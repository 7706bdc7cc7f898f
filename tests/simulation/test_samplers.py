"""The families' own samplers give what bisection gives, so a seed keeps its samples."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.laws import LAWS

EDGES = np.array([1e-15, 1e-8, 1e-3, 0.1, 0.5, 0.9, 1 - 1e-3, 1 - 1e-8, 1 - 1e-15])
U = np.c_[np.reshape(np.meshgrid(EDGES, EDGES), (2, -1)), np.random.default_rng(0).random((2, 999))]
CASES = {
    "joe": {"theta": np.array([1.0, 1 + 1e-9, 1.01, 1.5, 4.0, 30.0, 500.0])},
    "bb1": {
        "theta": np.tile([0.0, 1e-6, 0.7, 5.0, 60.0], 4),
        "delta": np.repeat([1.0, 1.001, 2.0, 40.0], 5),
    },
}


@pytest.mark.parametrize("name", CASES)
def test_a_law_draws_by_its_conditional_distribution(name):
    law, p = LAWS[name](), {key: values[:, None] for key, values in CASES[name].items()}
    ours, theirs = (jax.jit(f, static_argnums=0)(law, p, U) for f in (type(law).draw, jb.Law.draw))
    # Bisection looks no lower than this.
    assert_allclose(np.maximum(ours[1], -80), theirs[1], rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", CASES)
def test_a_draw_has_the_slope_of_the_implicit_function(name):
    law, p = LAWS[name](), {key: values[[3, -3], None] for key, values in CASES[name].items()}
    ours, theirs = (
        jax.jit(jax.grad(lambda p, f=f: f(law, p, U[:, -50:])[1].sum()))(p)
        for f in (type(law).draw, jb.Law.draw)
    )
    for key in p:
        assert_allclose(ours[key], theirs[key], rtol=1e-7)


def test_a_spline_inverts_its_curve_inside_and_beyond_its_knots():
    margin, log_h = jb.margins.Spline(knots=(0.1, 1.0, 4.0)), np.linspace(-30, 4, 200)
    p = {"gamma0": -2.5, "gamma1": 3.0, "gamma2": -1.0}
    assert_allclose(margin.inverse(p, log_h), jb.Margin.inverse(margin, p, log_h), rtol=1e-12)
