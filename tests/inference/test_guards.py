"""Limits on counts, flags, results that cannot be changed, and markers that are matched by id."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxbiv as jb

EYES = jb.datasets.diabetic()
MODEL = jb.model("independent", "exponential", effect="ph")


@pytest.fixture(scope="module")
def fit():
    return jb.fit(MODEL, EYES)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.bootstrap(10**10),
        lambda fit: fit.bootstrap(10**6 + 1, "parametric"),
        lambda fit: fit.confint(method="bootstrap", replicates=10**30),
        lambda fit: fit.goodness_of_fit(10**10),
        lambda fit: fit.profile("rate1", np.ones(10**6)),
        lambda fit: jb.fit(MODEL, EYES, max_iterations=10**30),
        lambda fit: jb.maximize(MODEL, EYES, max_iterations=10**30),
        lambda fit: jb.nonparametric.turnbull(EYES, 1, 10**30),
    ],
)
def test_a_count_beyond_its_limit_is_refused(fit, call):
    with pytest.raises(jb.InputError, match="the limit is"):
        call(fit)


def test_a_bootstrap_of_too_many_pairs_in_all_is_refused():
    heavy = jb.fit(MODEL, jb.Pairs.intervals(*EYES.bounds, weights=np.full(EYES.n, 100)))
    with pytest.raises(jb.InputError, match="at most 507,614 replicates"):
        heavy.goodness_of_fit(10**6)


def test_a_flag_is_a_bool(fit):
    with pytest.raises(jb.InputError, match="given_partner must be True or False"):
        fit.residuals("no")


@pytest.mark.parametrize(
    "copied", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_no_array_of_a_result_can_be_written_to(fit, copied):
    data = EYES.take(np.arange(180).reshape(2, 90))
    batch, cox = jb.fit_batch(MODEL, data), jb.estimators.cox(jb.model("clayton"), data)
    batch, cox, test, drawn = map(
        copied, (batch, cox, batch.wald_test("rate1", 1), fit.bootstrap(3))
    )
    arrays = [test.statistic, test.pvalue, drawn.status]
    for own in (batch, cox):
        arrays += [*own.params.values(), *own.stderr.values(), *own.on_bound.values()]
        arrays += [own.cov, own.status]
    for values in (*arrays, *drawn.params.values()):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0
    before = drawn.stderr
    drawn.params["rate1"] = np.zeros(3)
    assert drawn.stderr == before


def test_a_failed_fit_gets_no_caution_about_its_cure():
    first, second = np.linspace(1, 2, 60), np.linspace(2, 1, 60)
    x = np.arange(60) % 2
    data = jb.Pairs.right_censored(first, (x == 0) & (first < 1.9), second, second > 0, {"x": x})
    model = jb.model("independent", "exponential", formula="x", cure=("mixture", None))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = jb.fit(model, data)
    assert [str(own.message)[:14] for own in said] == ["The fit failed"]
    assert "plateau" not in str(fit)


def test_markers_with_ids_are_matched_or_refused(tmp_path):
    random, ids = np.random.default_rng(0), np.array([f"P{i}" for i in range(60)])
    g = random.binomial(2, 0.4, 60)
    t = random.exponential(size=(2, 60)) / 2.0**g
    wanted = jb.fit(MODEL, jb.Pairs.complete(*t)).score_scan(g)["statistic"].item()
    markers = pd.DataFrame({"snp": g}, pd.Index(ids, name="id"))
    shuffled = pd.concat([markers, pd.DataFrame({"snp": [np.nan]}, ["other"])]).iloc[::-1]

    def statistic(data, given):
        return jb.fit(MODEL, data).score_scan(given)["statistic"]["snp"]

    assert statistic(jb.Pairs.complete(*t, {"patient": ids}), shuffled) == pytest.approx(wanted)
    clustered = jb.Pairs.complete(*t, cluster=ids)
    assert statistic(clustered, shuffled) == statistic(clustered, markers.reset_index(drop=True))
    with pytest.raises(jb.InputError, match=r"to_numpy\(\)"):
        statistic(jb.Pairs.complete(*t), markers[::-1])
    long = {"id": np.tile(ids, 2), "eye": np.repeat(["L", "R"], 60), "time": t.ravel()}
    data = jb.Pairs.from_long(long | {"status": np.ones(120)}, member="eye")
    assert statistic(data, markers.sort_index().reset_index(drop=True)) == pytest.approx(wanted)
    pd.DataFrame(long | {"status": 1}).to_csv(tmp_path / "eyes.csv", index=False)
    wide = pd.DataFrame({"t1": t[0], "event1": 1, "t2": t[1], "event2": 1}, ids)
    for own in (
        data,
        data.take(random.permutation(60)),
        jb.read_pairs(tmp_path / "eyes.csv", member="eye"),
        jb.read_pairs(wide),
        jb.Pairs.complete(wide["t1"], wide["t2"]),
    ):
        assert statistic(own, shuffled) == pytest.approx(wanted)
    jb.fit(MODEL, data).save(tmp_path / "fit.json")
    assert "P59" not in (tmp_path / "fit.json").read_text()
