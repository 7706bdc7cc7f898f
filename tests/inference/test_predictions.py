"""Which covariates a prediction needs, how its rows are labelled, and predictions of many rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb

EYES = jb.datasets.diabetic()
MODEL = jb.model("clayton", "exponential", formula="age", dependence_formula="adult", effect="ph")
NUMBERS = ["estimate", "stderr", "lower", "upper"]


@pytest.fixture(scope="module", params=[jb.fit, jb.estimators.cox], ids=["fit", "cox"])
def fit(request):
    return request.param(MODEL, EYES)


def test_tau_needs_only_the_covariates_of_the_dependence(fit):
    theta = fit.params["theta"] * np.exp(fit.params["dep[adult]"] * np.array([0, 1]))
    table = fit.predict("kendall_tau", {"adult": [0, 1]})
    assert_allclose(table["estimate"], theta / (theta + 2))
    assert_allclose(fit.model.kendall_tau(fit.params, {"adult": [0, 1]}), theta / (theta + 2))
    with_age = fit.predict("kendall_tau", {"adult": [0, 1], "age": 30})
    assert_allclose(table[NUMBERS], with_age[NUMBERS])
    with pytest.raises(jb.InputError, match="adult"):
        fit.predict("kendall_tau", {"age": 30})


def test_a_margin_needs_the_covariates_of_the_dependence_only_given_the_partner(fit):
    alone, both = (
        fit.predict("survival", {"age": 30} | z, side=1, t=2) for z in ({}, {"adult": 1})
    )
    assert_allclose(alone[NUMBERS], both[NUMBERS])
    with pytest.raises(jb.InputError, match="adult"):
        fit.predict("survival", {"age": 30}, side=1, t=2, failed_at=1)


def test_rows_are_labelled_by_the_covariates_that_the_model_reads(fit):
    given = {"age": ([10, 40], [11, 41]), "adult": [0, 1], "unused": [7, 8]}
    table = fit.predict("survival", given, side=1, t=[1.0, 2.0])
    assert table.drop(columns=NUMBERS).to_dict("list") == {
        "row": [0, 0, 1, 1],
        "age1": [10, 10, 40, 40],
        "age2": [11, 11, 41, 41],
        "adult": [0, 0, 1, 1],
        "t": [1, 2, 1, 2],
    }


def test_a_factor_labels_rows_even_if_it_has_the_name_of_a_column():
    data = jb.Pairs.intervals(
        *EYES.bounds, {"t": np.where(EYES.covariates["adult"], "old", "young")}
    )
    cox = jb.estimators.cox(jb.model("independent", formula="t"), data)
    table = cox.predict("survival", pd.DataFrame({"t": ["young", "old"]}), side=1, t=2.0)
    assert table[["covariate t", "t"]].to_numpy().tolist() == [["young", 2.0], ["old", 2.0]]


def test_too_many_rows_times_times_are_refused(fit):
    with pytest.raises(jb.InputError, match="the limit is 20,000,000"):
        fit.predict("survival", {"age": np.ones(10**5)}, side=1, t=np.ones(10**5))


@pytest.mark.parametrize("size", [1, 4, 100])
def test_the_errors_of_breslows_curve_are_sums_over_clusters_of_martingale_residuals(size):
    n, random = 3000 if size < 100 else 12_000, np.random.default_rng(0)
    time, event = random.exponential(size=(2, n)).round(2) + 0.01, random.random((2, n)) < 0.7
    cluster, t = np.arange(n) // size, np.linspace(0.05, 3, 600)
    data = jb.Pairs.right_censored(time[0], event[0], time[1], event[1], cluster=cluster)
    cox = jb.estimators.cox(jb.model("independent"), data, ties="breslow")
    table = cox.predict("survival", side=1, t=t)
    steps = np.unique(time[0])
    at_risk, failed = time[0][:, None] >= steps, (time[0][:, None] == steps) & event[0][:, None]
    jumps = failed.sum(axis=0) / at_risk.sum(axis=0)
    residuals = ((failed - at_risk * jumps) / at_risk.sum(axis=0)).reshape(-1, size, len(steps))
    until = 1.0 * (steps[:, None] <= t)
    survival = np.exp(-jumps @ until)
    assert_allclose(table["estimate"], survival)
    assert_allclose(table["stderr"], survival * np.linalg.norm(residuals.sum(1) @ until, axis=0))
