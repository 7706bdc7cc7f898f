"""The benchmarks' contenders solve the same problems as jaxbiv."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from benchmarks import baselines, floor
from benchmarks.solver import FGM, LAWS, PERES, TRUTH, samples

CASES = [("fgm", "modified_weibull", TRUTH), *LAWS]
needs_cc = pytest.mark.skipif(not floor.available(), reason="there is no C compiler")


def test_every_baseline_has_a_case():
    assert {law for law, _, _ in CASES} == set(baselines.BASELINES)


@pytest.mark.parametrize(("law", "margin", "truth"), CASES)
def test_a_gradient_matches_finite_differences(law, margin, truth):
    data = samples(jb.model(law, margin), truth, 1)
    sample = [column[0] for column in baselines.columns(data)]
    loglik, with_gradient, guess, _ = baselines.BASELINES[law]
    start = np.array(guess(-0.7, -0.4))
    z = start + np.random.default_rng(0).uniform(0.05, 0.2, len(start))
    value, gradient = with_gradient(z, *sample)
    steps = 1e-6 * np.eye(len(z))
    differences = [(loglik(z + h, *sample) - loglik(z - h, *sample)) / 2e-6 for h in steps]
    assert value == pytest.approx(loglik(z, *sample), rel=1e-12)
    assert_allclose(gradient, differences, rtol=1e-6, atol=1e-5)


@needs_cc
@pytest.mark.parametrize(
    ("truth", "n"),
    [(TRUTH, 200), (PERES | {"phi": 0.95}, 101), (PERES | {"accel1": 0.001, "phi": -0.95}, 101)],
    ids=["inside", "upper bound", "lower bounds"],
)
def test_the_floor_reaches_the_same_maxima_and_errors(truth, n):
    data = jb.simulate(3, FGM, truth, n, 20, jb.censoring.Exponential(fraction=0.3))
    ours, theirs = jb.fit_batch(FGM, data), floor.fit(data)
    params, se = (
        np.stack([own[name] for name in FGM.free], 1) for own in (ours.params, ours.stderr)
    )
    assert ours.converged.all()
    assert truth is TRUTH or (np.abs(theirs.params[:, 6]) == 1).any()
    assert_allclose(theirs.loglik, ours.loglik, rtol=0, atol=1e-7)
    assert_allclose(theirs.params, params, rtol=0, atol=1e-4)
    assert_allclose(theirs.se, se, rtol=1e-3)


@needs_cc
def test_the_floor_gives_nan_only_for_the_sample_without_events():
    bounds = [np.array(bound) for bound in samples(replicates=3).bounds]
    bounds[1][1] = np.inf
    assert np.isnan(floor.fit(jb.Pairs.intervals(*bounds)).loglik).tolist() == [False, True, False]
