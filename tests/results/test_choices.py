"""Rankings, selections and sensitivity analyses: their limits, and that they stay as given."""

from itertools import repeat

import numpy as np
import pytest

import jaxbiv as jb

ROWS = np.arange(24)
DATA = jb.Pairs.complete((1 + ROWS * 7 % 24) / 8, (1 + ROWS * 11 % 24) / 16, {"x": ROWS % 3})
PLAIN = jb.model("independent", "exponential")


@pytest.mark.parametrize(
    "call",
    [
        lambda: jb.compare(DATA, models=repeat(PLAIN)),
        lambda: jb.compare(DATA, ["frank"] * 200, ["weibull"] * 200),
        lambda: jb.forward_selection(PLAIN, DATA, [f"I(x**{k})" for k in range(501)]),
        lambda: jb.sensitivity(jb.model("clayton"), DATA, np.linspace(0, 0.5, 1001)),
    ],
)
def test_too_many_candidates_are_refused(call):
    with pytest.raises(jb.InputError, match="the limit is"):
        call()


def test_a_formula_that_no_candidate_can_take_is_refused():
    with pytest.raises(jb.InputError, match=r"I\(x - 1\)"):
        jb.compare(DATA, formula="x - 1")


def test_changing_what_a_result_gave_does_not_change_it():
    found = jb.forward_selection(PLAIN, DATA, ["x"])
    path, cov = found.path, found.fit.cov
    path.loc[0, "pvalue"], cov.iloc[0, 0] = -1.0, -1.0
    assert found.path.loc[0, "pvalue"] > 0 and found.fit.cov.iloc[0, 0] > 0
    batch = jb.fit_batch(PLAIN, DATA.take([ROWS] * 2))
    batch.on_bound.clear()
    assert set(batch.on_bound) == {"rate1", "rate2"}
    for array in (batch.params["rate1"], batch.stderr["rate1"], batch.cov, batch.status):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0


def test_a_model_hands_out_a_copy_of_its_parameters(clayton):
    clayton.model.parameters.pop("theta")
    assert "theta" in clayton.model.parameters and "theta" in clayton.summary().index


def test_an_interaction_follows_its_parts_whatever_the_levels_are_called():
    random = np.random.default_rng(0)
    male, treated = random.random((2, 200)) < 0.5
    t = random.exponential(size=(2, 200)) * np.exp(1.5 * male * treated)
    model, paths = jb.model("independent", "exponential", shared=True), []
    for other in ("control", "placebo"):
        data = jb.Pairs.complete(*t, {"male": male, "arm": np.where(treated, "drug", other)})
        found = jb.forward_selection(model, data, ["male:arm", "male", "arm"])
        assert len(found.selected) == 3 and found.selected[-1] == "male:arm"
        assert list(found.path["term"]).count("male:arm") == 1
        paths.append(found.path[["pvalue", "largest_pvalue", "loglik"]].to_numpy())
    assert found.fit.loglik == pytest.approx(paths[1][-1, -1], abs=1e-6)
    np.testing.assert_allclose(*paths, rtol=1e-4)


def test_a_square_waits_for_its_covariate():
    assert list(jb.forward_selection(PLAIN, DATA, ["I(x**2)", "x"], 1e-6).path["term"]) == ["x"]


def test_interactions_whose_columns_depend_on_each_other_are_refused():
    data = jb.Pairs.complete(*DATA.bounds[::2], {"x": ROWS, "g": ROWS % 2 > 0, "h": ROWS % 3})
    with pytest.raises(jb.InputError, match="list every term that it contains"):
        jb.forward_selection(PLAIN, data, ["x:C(g)", "x:C(h)"])
    assert len(jb.forward_selection(PLAIN, data, ["x", "g", "C(h)", "x:g", "x:C(h)"]).path) >= 3


@pytest.mark.parametrize(
    "terms",
    [
        ("age", "np.square(age)"),
        ("center(age)", "np.power(age, 2)"),
        ("I(age / 10)", "I(age**2)"),
        ("age", "I((50 - age)**2)"),
        ("I(age - np.mean(age))", "I(age**2)"),
    ],
)
def test_a_square_waits_for_its_variable_however_they_are_written(eyes, terms):
    path = jb.forward_selection(jb.model("independent", "exponential"), eyes, terms[::-1]).path
    assert path.query("step == 1")["term"].tolist() == [terms[0]]
