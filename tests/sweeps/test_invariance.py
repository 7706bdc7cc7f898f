"""Every public method, under each change to the data that must change no answer."""

import inspect
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxbiv as jb
from tests import surface
from tests.sweeps.answers import ANSWERS, LEFT_OUT, estimates, predictions
from tests.sweeps.views import CHANGES, Case, View, table

PLAIN, SHARED = table(105, 0), {"shared": True}
SEMI = PLAIN.assign(t1=PLAIN[["t1", "t2"]].min(axis=1), e1=PLAIN.e1 & (PLAIN.t1 < PLAIN.t2))
FIRST = SEMI.assign(t2=SEMI.t1, e2=PLAIN.e2 & (PLAIN.t2 < PLAIN.t1))
OF_FITS = ["estimates", "intervals", "tests", "predictions"]
#: Each with the answers that it is asked. The later ones take other paths to them.
CASES = {
    "plain": (Case(PLAIN), list(ANSWERS)),
    "few pairs": (Case(table(28, 1), options=SHARED), [*OF_FITS, "in_stages", "cox"]),
    "few clusters": (
        Case(PLAIN.assign(cluster=PLAIN.id % 8)),
        [*OF_FITS, "in_stages", "cox", "scan"],
    ),
    "survey weights": (
        Case(PLAIN.assign(weight=1 + np.sin(PLAIN.id) / 2, count=1)),
        [*OF_FITS, "in_stages", "cox", "scan"],
    ),
    "coarse ties": (
        # The grids differ, since Aalen and Johansen's curve counts a tie for side 1.
        Case(PLAIN.assign(t1=np.ceil(PLAIN.t1 * 20) / 20, t2=np.ceil(PLAIN.t2 * 20) / 20 + 0.01)),
        ["cox", "nonparametric"],
    ),
    "semi-competing": (Case(SEMI, options=SHARED, constructor="semi_competing"), OF_FITS),
    "cure": (Case(table(140, 2, cured=0.3), options=SHARED | {"cure": "mixture"}), OF_FITS),
    "spline": (Case(PLAIN, "frank", jb.margins.Spline(df=2)), OF_FITS),
    "piecewise": (Case(PLAIN, "gamma_frailty", "piecewise", {"effect": "ph"}), OF_FITS),
    "lognormal": (Case(PLAIN, "hougaard", "lognormal", SHARED), [*OF_FITS, "scan"]),
    "shocks": (
        Case(table(105, 4, shock=1.5), "marshall_olkin", "gompertz", SHARED | {"effect": "ph"}),
        OF_FITS,
    ),
}
#: Death censors progression and not the reverse, so those sides cannot change places.
ONE_WAY = ("semi-competing", "swapped sides")


@cache
def view(case, change=None):
    return View(CASES[case][0], **CHANGES.get(change, {}))


@cache
def unchanged(case, answer):
    return ANSWERS[answer].function(view(case))


def assert_alike(found, right, noise=0.0):
    assert found.keys() == right.keys()
    for name, values in right.items():
        values = np.asarray(values, float)
        assert values.size and not np.isnan(values).any(), name
        assert_allclose(np.asarray(found[name], float), values, 1e-3, 1e-7 + noise, err_msg=name)


def test_every_public_method_is_in_the_sweep_or_left_out_for_a_reason():
    public = {
        entry.name
        for entry in surface.walk(jb)
        if not (inspect.ismodule(entry.value) or inspect.isclass(entry.value))
    }
    swept = {name for answer in ANSWERS.values() for name in answer.names}
    swept |= {f"Pairs.{name}" for name in ("complete", "semi_competing", "competing")}
    patterns = " ".join(LEFT_OUT.values()).split()
    matched = [
        {n for n in public if n == p or (p[-1] == "." and n.startswith(p))} for p in patterns
    ]
    assert all(matched) and swept <= public
    assert public - swept == set().union(*matched)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "answer", "change"),
    [
        pytest.param(case, answer, change, marks=pytest.mark.xdist_group(f"invariance of {case}"))
        for case, (_, asked) in CASES.items()
        for answer in asked
        for change in CHANGES
        if (case, change) != ONE_WAY
    ],
)
@pytest.mark.filterwarnings("ignore:.*Pareto k above")
def test_a_change_leaves_the_answer(case, answer, change):
    function, _, noise, noisy_under = ANSWERS[answer]
    noise = noise if noisy_under is None or change in noisy_under else 0.0
    assert_alike(function(view(case, change)), unchanged(case, answer), noise)


@pytest.mark.slow
@pytest.mark.xdist_group("invariance of plain")
@pytest.mark.filterwarnings("ignore:Under competing risks")
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_leaves_competing_risks(change):
    def incidence(v):
        rows = v.rows
        cause = sum(side * rows[f"e{k}"] for side, k in enumerate(v.sides, 1))
        made = jb.Pairs.competing(
            rows.t1 * v.unit, cause, v.covariates(rows), weights=rows["count"]
        )
        fits = [jb.fit(v.model, data) for data in (made, v.data)]
        at = {"side": v.sides[0], "t": v.unit}
        return {i: f.predict("incidence", v.new, **at).iloc[:, -4:] for i, f in enumerate(fits)}

    case = Case(FIRST, options=SHARED | {"fixed": {"theta": 1.0}})
    assert_alike(incidence(View(case, **CHANGES[change])), incidence(View(case)))


@pytest.mark.slow
@pytest.mark.xdist_group("invariance of plain")
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10_000),
    unit=st.sampled_from([1e-6, 1 / 12, 3e7]),
    origin=st.floats(-3000, 3000),
    flags=st.fixed_dictionaries(dict.fromkeys(["shuffled", "counted", "swapped"], st.booleans())),
)
def test_several_changes_at_once_on_other_samples(seed, unit, origin, flags):
    plain = View(Case(table(105, seed)))
    changed = replace(plain, unit=unit, unit_of_x=1 / unit, origin=origin, **flags)
    for answer in (estimates, predictions):
        assert_alike(answer(changed), answer(plain))


@pytest.mark.slow
@pytest.mark.xdist_group("invariance of plain")
@pytest.mark.parametrize(
    ("number", "label", "flag"),
    [
        ("int8", "category", "int8"),
        ("uint8", "string", "float32"),
        ("float32", "object", "boolean"),
        ("Int64", "category", "boolean"),
        ("Float64", "string", "int8"),
        ("object", "object", "float32"),
    ],
)
def test_another_type_for_a_column_and_one_new_row_at_a_time(number, label, flag):
    model = jb.model("clayton", formula="scale(x) + I((x - np.median(x)) ** 2 / 400) + g")
    types, new = {"x": number, "g": label}, PLAIN[["x", "g"]].head(3)

    def fitted(f):
        return jb.fit(model, jb.Pairs.right_censored(f.t1, f.e1, f.t2, f.e2, f[["x", "g"]]))

    def predicted(fit, rows):
        return fit.predict("warranty", rows, t1=0.3, t2=0.6).iloc[:, -4:]

    right, found = fitted(PLAIN), fitted(PLAIN.astype(types | {"e1": flag, "t2": "object"}))
    pd.testing.assert_frame_equal(found.summary(), right.summary(), rtol=1e-6)
    singly = [predicted(found, new.astype(types).iloc[[i]]) for i in range(3)]
    assert_allclose(np.concatenate(singly), predicted(right, new), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 150])
def test_a_study_gives_what_single_fits_give_and_keeps_it_once_stored(n, tmp_path):
    model, quantity = jb.model("clayton", "weibull"), {"side": 1, "t": 1.0}
    truth = {"scale1": 2.0, "shape1": 1.3, "scale2": 1.5, "shape2": 0.9, "theta": 1.0}
    scheme, columns = jb.censoring.Uniform(fraction=0.3), ["estimate", "stderr", "lower", "upper"]
    quantities = {"S": {"quantity": "survival", **quantity}}
    result = jb.study(model, truth, n, scheme, 3, quantities=quantities, out=tmp_path)
    found = result.replicates()
    pd.testing.assert_frame_equal(jb.load_study(tmp_path).replicates(), found)
    for index, rows in found.groupby("replicate"):
        fit = jb.fit(model, result.sample(0, index))
        right = pd.concat([fit.summary(), fit.predict("survival", **quantity)])
        assert_allclose(rows[columns], right[columns], 1e-3, 1e-7)
