"""Every row of the table of families, through one set of checks.

`make test` fits a few samples of each. `make test-all` runs this file with `--thorough`, which fits
many, and compiles everything with the settings that users get.
"""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbiv as jb
from jaxbiv import censoring as c
from jaxbiv.estimation import batch, solver
from jaxbiv.runtime import plan
from jaxbiv.simulation.simulate import Source, draw
from tests.families import IDS, ROWS
from tests.support import assert_rate, covered, scaled

N, FEW, MANY = 400, 8, 256
#: Rows with intervals, a threshold, a singular line and a cure. `make test` gives them every check.
QUICK = [
    row.model.law.name in ("independent", "hougaard", "marshall_olkin", "clayton") for row in ROWS
]


def families(quick):
    marks = (
        [pytest.mark.xdist_group(name)] + [pytest.mark.slow] * (not quick[i])
        for i, name in enumerate(IDS)
    )
    return pytest.mark.parametrize(
        "i", [pytest.param(i, id=IDS[i], marks=own) for i, own in enumerate(marks)]
    )


every_family, few_quickly = families([True] * len(ROWS)), families(QUICK)


@cache
def fitted(i, replicates):
    model, truth, censoring, _ = ROWS[i]
    return jb.fit_batch(model, jb.simulate(i, model, truth, N, replicates, censoring))


@pytest.fixture
def fits(i, request):
    return fitted(i, MANY if request.config.getoption("--thorough") else FEW)


def test_the_table_holds_every_law_and_margin():
    assert {row.model.law.name for row in ROWS} == set(jb.laws.LAWS)
    assert {margin.name for row in ROWS for margin in row.model.margins} == set(jb.margins.MARGINS)


@every_family
def test_the_sampler_follows_the_distribution_function(i):
    model, truth, *_ = ROWS[i]
    t1, t2 = np.asarray(model.sample(jax.random.key(i), truth, 20_000)).T
    a, b = np.meshgrid(*(np.quantile(t[t < np.inf][:500], [0.1, 0.4, 0.7, 0.95]) for t in (t1, t2)))
    assert_rate(
        (t1[:, None] <= a.ravel()) & (t2[:, None] <= b.ravel()),
        np.asarray(model.cdf(truth, a.ravel(), b.ravel())),
    )


@pytest.mark.slow
@every_family
def test_the_truth_is_recovered_with_nominal_coverage(i):
    fits, truth = fitted(i, MANY), ROWS[i].truth
    assert fits.converged.mean() >= 0.99
    # A threshold's likelihood is far from quadratic at this size, and so Wald intervals fall short.
    allowance = 0.04 if "loc1" in truth else 0.0
    assert_rate(
        covered(fits.confint(parameters=fits.model.free), truth)[fits.converged], 0.95, allowance
    )
    for name in fits.model.free:
        assert abs(np.nanmedian(fits.params[name]) - truth[name]) < 0.5 * np.nanmedian(
            fits.stderr[name]
        )


@few_quickly
def test_derivatives_match_finite_differences(i, fits):
    """The solver's score is zero, and its covariance inverts the curvature of `loglik`."""
    model, k = (
        fits.model,
        int(np.argmax(fits.converged & ~np.any(list(fits.on_bound.values()), axis=0))),
    )
    size, step = len(model.free), 2e-3
    # In these directions the curvature should be minus the identity.
    axes = step * np.linalg.cholesky(fits.cov[k]).T
    moves = np.array([s * axes[:, None] + t * axes[None] for s in (1, -1) for t in (1, -1)])
    points = np.array([fits.params[name][k] for name in model.free]) + moves.reshape(-1, size)
    data = fits.data.replicate(k)
    values = jax.vmap(lambda row: model.loglik(dict(zip(model.free, row, strict=True)), data))(
        points
    )
    up, across, back, down = np.sum(np.asarray(values), axis=1).reshape(4, size, size)
    assert across[0, 0] == pytest.approx(fits.loglik[k], abs=1e-8)
    assert_allclose(np.diag(up - down) / (4 * step), 0, atol=2e-4)
    assert_allclose((across + back - up - down) / (4 * step**2), np.eye(size), atol=2e-3)


@few_quickly
def test_a_batch_equals_a_loop(i, fits):
    for k in (3, len(fits.loglik) - 1):
        alone = jb.fit_batch(fits.model, fits.data.replicate(slice(k, k + 1)))
        assert_allclose(alone.record.values[0], fits.record.values[k], rtol=1e-10)
        assert_allclose(alone.cov[0], fits.cov[k], rtol=1e-8)


@every_family
def test_the_unit_of_time_changes_no_answer(i, fits):
    if not ROWS[i].scalable or not all(
        margin.is_adapted and not margin.settings for margin in ROWS[i].model.margins
    ):
        pytest.skip("this model has a unit of time built in")
    data, first = fits.data.replicate(slice(8)), slice(8)
    exact = [np.equal(*data.side(side)) for side in (1, 2)]
    tied = (
        exact[0]
        & exact[1]
        & np.isclose(fits.model.law.line_slope * data.lower1, data.lower2, 1e-13, 0)
    )
    jacobians = np.sum(exact[0] * 1 + exact[1] - tied, axis=1)
    for factor in (1e-7, 1e8):
        again = jb.fit_batch(fits.model, scaled(data, factor))
        assert_allclose(again.loglik + jacobians * np.log(factor), fits.loglik[first], atol=1e-7)
        if not fits.model.law.clock_rates and (name := fits.model.law.dependence):
            assert_allclose(again.params[name], fits.params[name][first], rtol=1e-6)
            assert_allclose(again.stderr[name], fits.stderr[name][first], rtol=1e-6)


def other_scheme(i):
    """The kinds of censoring take turns over the families."""
    model, _, own, _ = ROWS[i]
    left = c.DetectionLimit if model.margins[0].whole_line else c.LeftUniform
    schemes = [c.Periodic(fraction=0.1), left(fraction=0.25), None, c.Exponential(fraction=0.25)]
    schemes = [c.Periodic(spacing=0.6), c.Uniform(limit=12.0)] if model.any_cure else schemes
    others = [scheme for scheme in schemes if scheme != own]
    return others[i % len(others)]


def ways_of_censoring(i):
    row, slow = ROWS[i], pytest.mark.slow
    yield pytest.param(row, row.censoring, id=IDS[i], marks=() if QUICK[i] else slow)
    yield pytest.param(row, other_scheme(i), id=f"{IDS[i]}-other", marks=slow)


@pytest.mark.parametrize(
    ("row", "scheme"), [case for i in range(len(ROWS)) for case in ways_of_censoring(i)]
)
def test_interpreted_and_compiled_fits_agree(row, scheme, monkeypatch):
    results = []
    for way in ("interpret", "compile"):
        monkeypatch.setenv("JAXBIV_RUN", way)
        data = jb.simulate(0, row.model, row.truth, 120, FEW, scheme)
        results.append(jb.fit_batch(row.model, data))
    ours, theirs = results
    assert_allclose(ours.data.bounds, theirs.data.bounds, rtol=1e-9)
    assert_array_equal(ours.status, theirs.status)
    assert ours.converged.any()
    assert_allclose(ours.loglik, theirs.loglik, rtol=0, atol=1e-9)
    assert_allclose(ours.record.values, theirs.record.values, rtol=1e-9, atol=1e-9)
    for name in row.model.free:
        assert_allclose(ours.stderr[name], theirs.stderr[name], rtol=1e-9)
        assert np.array_equal(ours.on_bound[name], theirs.on_bound[name])


@few_quickly
def test_a_block_of_a_study_lowers_for_cuda_with_no_callback(i):
    model, truth, censoring, _ = ROWS[i]
    source, wide, design = (
        Source.of(model, truth, 64, censoring, None),
        plan.Plan(accelerator=True),
        {},
    )

    def block(key, truth):
        data = draw(censoring, 64, wide, model.bare, key, np.arange(32), truth, design).pairs
        return solver.solve(
            "newton", wide, model.bare, data, design, None, 32, batch.MAX_ITERATIONS
        )

    text = (
        jax.jit(block)
        .trace(jax.random.key(0), source.numbers)
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "outfeed", "stablehlo.send", "lapack"))
