"""Markers that are matched to their pairs, covariates by side, and arguments of the wrong kind."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax import numpy as jnp

import jaxbiv as jb

MODEL = jb.model("independent", "exponential", effect="ph")
RANDOM = np.random.default_rng(0)
G, IDS = RANDOM.binomial(2, 0.4, 60), RANDOM.permutation(60) + 1000
T = RANDOM.exponential(size=(2, 60)) / 2.0**G
WIDE = pd.DataFrame({"t1": T[0], "event1": 1, "t2": T[1], "event2": 1})
MARKERS = pd.DataFrame({"snp": G})


def exact(rows=slice(None)):
    return pytest.approx(statistic(jb.Pairs.complete(*T[:, rows]), G[rows]))


def statistic(data, markers):
    return jb.fit(MODEL, data).score_scan(markers)["statistic"].item()


def long_table(ids):
    sides = [pd.DataFrame({"id": ids, "member": k, "time": T[k], "status": 1}) for k in (0, 1)]
    return jb.Pairs.from_long(pd.concat(sides))


LAYOUTS = {
    "long": long_table,
    "id column": lambda ids: jb.read_pairs(WIDE.assign(id=ids)),
    "other column": lambda ids: jb.read_pairs(WIDE.assign(patient=ids).sort_values("t1")),
    "index": lambda ids: jb.read_pairs(WIDE.set_axis(ids)),
    "series": lambda ids: jb.Pairs.complete(pd.Series(T[0], ids), T[1]),
}


@pytest.mark.parametrize("ids", [IDS, IDS * 1.0, np.char.add("P", IDS.astype(str))])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_ids_in_the_index_are_matched_and_a_column_of_them_is_refused(layout, ids):
    data, markers = LAYOUTS[layout](ids), MARKERS.assign(id=ids).sort_values("id")
    assert statistic(data, MARKERS.set_axis(ids).sort_index()) == exact()
    with pytest.raises(jb.InputError, match=r"set_index\('id'\)"):
        statistic(data, markers.reset_index(drop=True))
    assert statistic(data, markers.set_index("id")) == exact()


@pytest.mark.parametrize("rows", [np.argsort(T[0]), np.flatnonzero(T[0] > 0.1), np.r_[:60, :9]])
def test_markers_follow_the_frame_that_gave_the_times(rows):
    frame = WIDE.iloc[rows]
    for data in (jb.read_pairs(frame), jb.Pairs.complete(frame["t1"], frame["t2"])):
        assert statistic(data, MARKERS.iloc[rows]) == exact(rows)
        assert statistic(data, G[rows]) == exact(rows)
        if len(rows) < 60:
            assert statistic(data, MARKERS) == exact(rows)
        elif frame.index.is_unique:
            with pytest.raises(jb.InputError, match=r"either order.*markers.loc\[table.index\]"):
                statistic(data, MARKERS)


def test_an_index_that_matches_in_no_way_or_in_two_is_refused():
    markers = MARKERS.set_axis(IDS).sort_index()
    with pytest.raises(jb.InputError, match=r"covariate that has the index's name.*to_numpy"):
        statistic(jb.read_pairs(WIDE), markers)
    assert statistic(jb.read_pairs(WIDE), markers.loc[IDS].to_numpy()) == exact()
    data, markers = jb.read_pairs(WIDE.assign(id=IDS - 1000)), MARKERS.set_axis(IDS - 1000)
    with pytest.raises(jb.InputError, match="rename_axis"):
        statistic(data, markers)
    assert statistic(data, markers.rename_axis("id").sort_index()) == exact()


def test_predict_takes_the_columns_by_side_that_it_writes():
    data = jb.Pairs.complete(*T, {"dose": (G, G[::-1])})
    fit = jb.fit(jb.model("independent", "exponential", formula="dose", effect="ph"), data)
    wanted = np.exp(-fit.params["rate2"] * np.exp(fit.params["b2[dose]"] * G[::-1]))
    found = fit.predict("survival", data.to_frame(), side=2, t=1)
    np.testing.assert_allclose(found["estimate"], wanted)
    for table in (found, {"Dose_1": G, "Dose_2": G[::-1]}):
        np.testing.assert_allclose(fit.predict("survival", table, side=2, t=1)["estimate"], wanted)


@pytest.fixture(scope="module")
def fit():
    return jb.fit(MODEL, jb.Pairs.complete(*T))


KEY = np.array([0, 1], np.uint32)
SLIPS = [
    (lambda f: f.goodness_of_fit(19, seed=KEY), "whole number"),
    (lambda f: f.bootstrap(3, "parametric", seed=KEY), "whole number"),
    (lambda f: jb.study(MODEL, f.params, 30, replicates=2, seed=KEY), "whole number"),
    (lambda f: jb.fit(MODEL, f.data, start=f), "fit.params"),
    (lambda f: f.wald_test(np.eye(2)[:1]), "list of contrasts"),
    (lambda f: f.wald_test(f), "list of names"),
    (lambda f: f.lr_test(MODEL), "smaller fit"),
    (lambda f: f.score_test(f), "list of names"),
    (lambda f: f.predict("survival", side=np.array([1, 2]), t=1), "1 or 2"),
    (lambda f: f.data.take([60]), "from 0 to 59"),
    (lambda f: f.delta("rate1"), "lambda p"),
    (lambda f: f.delta(lambda p: np.log(p["rate1"])), "jnp.log"),
    (lambda f: f.confint(method="bootstrap", B=10), "replicates"),
    (lambda f: jax.jit(lambda: jb.fit(MODEL, f.data).loglik)(), "on the host"),
    (lambda f: jax.jit(lambda: f.robust_cov)(), "on the host"),
    (lambda f: jax.jit(lambda: f.predict("survival", side=1, t=1))(), "on the host"),
    (lambda f: jax.vmap(lambda t: f.predict("survival", side=1, t=t))(T[0]), "on the host"),
    (lambda f: MODEL.sf(f.params, [1, 2], [1, 2, 3]), "common length"),
    (lambda f: MODEL.incidence(f.params | {"rate1": T[0]}, 1, [1, 2]), "common length"),
    (lambda f: MODEL.conditional(f.params, 1, survived=[1, 2]).sf([1, 2, 3]), "common length"),
    (lambda f: jb.model("clayton", equal=True), "list of groups"),
    (lambda f: f.predict("survival", side=1, t=range(10**10)), "limit is 20,000,000"),
    (lambda f: f.profile("rate1", range(10**10)), "limit is 100,000 "),
]


@pytest.mark.parametrize(("call", "cure"), SLIPS)
def test_an_argument_of_the_wrong_kind_is_refused_with_its_cure(fit, call, cure):
    with pytest.raises(jb.InputError, match=cure):
        call(fit)


def test_the_cures_work(fit):
    rates = 1 / T.mean(axis=1)
    assert jb.fit(MODEL, fit.data, start=fit.params).params["rate1"] == pytest.approx(rates[0])
    assert fit.delta(lambda p: jnp.log(p["rate1"]))["stderr"].item() == pytest.approx(60**-0.5)
    test = fit.wald_test([{"rate1": 1, "rate2": -1}])
    assert test.statistic == pytest.approx(60 * np.ptp(rates) ** 2 / np.sum(rates**2))
    t1, t2 = T[0, :2, None], T[1, :3]
    wanted = np.exp(-rates[0] * t1 - rates[1] * t2)
    np.testing.assert_allclose(MODEL.sf(fit.params, t1, t2), wanted, rtol=1e-6)


def test_a_column_of_ids_that_count_from_zero_is_refused():
    with pytest.raises(jb.InputError, match="set_index"):
        statistic(long_table(IDS - 1000), MARKERS.assign(id=IDS - 1000))
