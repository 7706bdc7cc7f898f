"""Fits that release 0.1 saved open as they did there."""

from dataclasses import replace

import numpy as np
import pytest

import jaxbiv as jb
from tests.release import cases
from tests.release.support import differences, recorded

RELEASED = recorded("0.1", "fits")
LIMITS = {"lower", "upper"}


@pytest.mark.parametrize("name", RELEASED)
def test_a_fit_opens_with_its_estimates_and_saves_again(name, tmp_path):
    fit = jb.load_fit(cases.fit_path(name))
    assert not differences(cases.estimates(fit), RELEASED[name]["estimates"])
    fit.save(tmp_path / "again.json")
    again = jb.load_fit(tmp_path / "again.json")
    assert not differences(cases.estimates(again), RELEASED[name]["estimates"])


def test_a_failed_fit_still_says_why_and_refuses_to_predict():
    fit = jb.load_fit(cases.fit_path("failed"))
    assert fit.status == jb.Status.NO_EVENTS and "censored" in fit.message
    with pytest.raises(jb.InputError):
        fit.predict("survival", side=1, t=1.0)


@pytest.mark.parametrize("name", cases.INTERIOR)
def test_a_fit_predicts_at_new_covariates(name):
    found = cases.predictions(name, jb.load_fit(cases.fit_path(name)))
    # The limits were the delta method's, and are now those over a confidence region.
    released = RELEASED[name]["predictions"]
    tables = {key: table for key, table in released.items() if key != "robust_stderr"}
    kept = {key: {c: table[c] for c in table.keys() - LIMITS} for key, table in tables.items()}
    assert not differences(found, released | kept, rtol=1e-7)
    for key, table in tables.items():
        for end in LIMITS:
            assert np.all(abs(found[key][end] - table[end]) < 1.5 * found[key]["stderr"])


@pytest.mark.parametrize("name", cases.CONVERGED)
def test_the_parameters_mean_the_same_in_a_model_built_today(name):
    case, released = cases.FITS[name], RELEASED[name]["estimates"]
    # Default knots now describe the mean pair, so a spline is given those of the release.
    model = case.model()
    if name == "spline":
        model = replace(model, margins=jb.load_fit(cases.fit_path(name)).model.margins)
    loglik = np.sum(model.loglik(released["params"], case.data()))
    assert loglik == pytest.approx(released["loglik"], rel=1e-9)
    assert not differences(
        cases.estimates(jb.load_fit(cases.fit_path(name), case.model())), released
    )
