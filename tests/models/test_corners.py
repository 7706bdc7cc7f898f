"""The solver's one corner, for times with one bound, against the likelihood's whole rectangle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.models import likelihood
from jaxbiv.runtime.programs import run_once
from tests.families import IDS, ROWS, WEIBULLS

N = 300
CASES = [pytest.param(*row[:2], id=name) for row, name in zip(ROWS, IDS, strict=True)]
CASES += [
    pytest.param(
        jb.model(f"clayton{turn}", "weibull3"),
        WEIBULLS | {"loc1": 0.3, "loc2": 0.1, "theta": 3.0},
        id=f"thresholds turned by {turn}",
    )
    for turn in (90, 180, 270)
]


@pytest.mark.parametrize(("model", "truth"), CASES)
def test_one_corner_gives_the_rectangle_s_value(model, truth):
    random = np.random.default_rng(0)
    t = np.asarray(model.sample(0, truth, N)).T
    t = np.where(t < np.inf, t, 5.0)
    # Some bounds lie before a threshold, and some say nothing at all.
    early = t - np.abs(t) * np.minimum(random.exponential(0.5, (2, N)), 1)
    late, kind = t + np.abs(t) * random.exponential(1, (2, N)), random.integers(3, size=(2, N))
    lower, upper = np.choose(kind, [t, early, -np.inf]), np.choose(kind, [t, np.inf, late])
    entry = np.where((kind < 2) & (lower > 0), lower / 2, 0)
    data = jb.Pairs.intervals(
        lower[0], upper[0], lower[1], upper[1], entry1=entry[0], entry2=entry[1], signed=True
    )
    rows = likelihood.prepare(model, data)
    assert all(side.far is None for side in rows.sides)
    local = model.at_rows(model.complete(truth, {}), {})
    found = run_once(lambda *given: likelihood.log_rows(model.form, *given), local, rows)
    assert_allclose(found, model.loglik(truth, data), rtol=1e-9, atol=1e-9)


def test_a_gaussian_pair_that_is_early_on_both_sides_keeps_its_digits():
    """The values are by SciPy's quadrature."""
    model = jb.model("gaussian", "lognormal")
    margins = {"mu1": 0.0, "sigma1": 1.0, "mu2": 0.0, "sigma2": 1.0}
    for h, k, rho, wanted in ((0.3, -0.3, -1 + 1e-10, -13.0492289), (-8, -8, 0.5, -47.7728199)):
        found = model.logcdf(margins | {"rho": rho}, np.exp(h), np.exp(k))
        assert found == pytest.approx(wanted, abs=2e-6)
    t1, t2 = np.array(model.sample(0, margins | {"rho": -0.95}, 3000)).T
    seen, t1[0], t2[0] = np.arange(3000) > 0, np.exp(-2), np.exp(-2)
    fit = jb.fit(model, data := jb.Pairs.left_censored(t1, seen, t2, seen))
    assert fit.loglik == pytest.approx(float(model.loglik(fit.params, data).sum()), abs=1e-7)
