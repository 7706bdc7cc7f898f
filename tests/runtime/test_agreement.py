"""Interpreted and compiled, every family gives the same samples, fits and statuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbiv as jb
from jaxbiv import censoring
from tests.families import IDS, ROWS

SCHEMES = {
    "complete": None,
    "right": censoring.Exponential(fraction=0.25),
    "left": censoring.LeftUniform(fraction=0.25),
    "intervals": censoring.Periodic(fraction=0.1),
}
WITH_CURE = {"right": censoring.Uniform(limit=12.0), "intervals": censoring.Periodic(spacing=0.6)}
# `make test` compiles one row for each law.
LAST_OF_ITS_LAW = {row.model.law.name: i for i, row in enumerate(ROWS)}
CASES = [pytest.param(ROWS[i], ROWS[i].censoring, id=IDS[i]) for i in LAST_OF_ITS_LAW.values()]
CASES += [
    pytest.param(row, scheme, id=f"{name}-{kind}", marks=pytest.mark.slow)
    for row, name in zip(ROWS, IDS, strict=True)
    for kind, scheme in (WITH_CURE if row.model.any_cure else SCHEMES).items()
    if scheme != row.censoring or row is not ROWS[LAST_OF_ITS_LAW[row.model.law.name]]
]


@pytest.mark.parametrize(("row", "scheme"), CASES)
def test_the_two_ways_agree(row, scheme, monkeypatch):
    if row.model.margins[0].whole_line and isinstance(scheme, censoring.LeftUniform):
        scheme = censoring.DetectionLimit(fraction=0.25)
    results = []
    for way in ("interpret", "compile"):
        monkeypatch.setenv("JAXBIV_RUN", way)
        data = jb.simulate(0, row.model, row.truth, 120, 8, scheme)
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
