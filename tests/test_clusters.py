"""Incomplete pairs, and clusters of any size."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from tests.support import ROOT, assert_rate, covered

FOLDER = ROOT / "jaxbiv" / "datasets"
MODEL = jb.model("clayton", "exponential", formula="x", effect="ph")
TRUTH = {"rate1": 1.0, "theta": 1.0, "b1[x]": 0.0}


def litters(seed, count=150, theta=1.0):
    """Clayton's law with unit exponential margins, in clusters of 1 to 5. x has no effect."""
    random = np.random.default_rng(seed)
    litter = np.repeat(np.arange(count), 1 + np.arange(count) % 5)
    frailty = random.gamma(1 / theta, size=count)[litter]
    t = np.log1p(random.exponential(size=len(litter)) / frailty) / theta
    limit = random.exponential(2.5, len(litter))
    x = litter % 2 + 0.2 * (np.arange(len(litter)) % 3)
    return pd.DataFrame({"id": litter, "time": np.minimum(t, limit), "status": t < limit, "x": x})


@pytest.fixture(scope="module")
def fit():
    return jb.fit(MODEL, jb.Pairs.from_clusters(litters(0)))


@given(st.lists(st.integers(0, 4), min_size=1, max_size=14))
def test_every_two_members_make_a_pair_and_each_member_counts_once(ids):
    t = np.arange(1.0, len(ids) + 1)
    data = jb.Pairs.from_clusters({"id": ids, "time": t, "status": t > 0})
    weights = np.ones(data.n) if data.weights is None else data.weights
    sizes = np.bincount(ids)[np.unique(ids)]
    assert data.n == np.maximum(sizes * (sizes - 1) // 2, 1).sum()
    counted = np.bincount(np.r_[data.lower1, data.lower2].astype(int), np.r_[weights, weights])
    assert_allclose(counted[1:], 1)
    later = np.maximum(data.lower1, data.lower2)
    assert [data.cluster_names[c] for c in data.cluster] == [ids[int(i) - 1] for i in later]


def test_errors_equal_those_of_survreg_and_coxph_with_clusters():
    """From survival 3.5.3, on the kidney data less its first row, with g = (id - 1) %/% 1.5:

    survreg(Surv(time, status) ~ sex + age + cluster(g)), and the same by coxph with Breslow's ties.
    """
    table = pd.read_csv(FOLDER / "kidney.csv")[1:].eval("g = (id - 1) // 1.5")
    data = jb.Pairs.from_clusters(table, id="g")
    fit = jb.fit(jb.model("independent", "weibull_sev", formula="sex + age"), data)
    errors = {name: fit.robust_cov.loc[name, name] ** 0.5 for name in fit.model.free}
    found = [[own[name] for name in ("mu1", "b1[sex]", "b1[age]")] for own in (fit.params, errors)]
    assert_allclose(
        found,
        [[3.52656451, 0.894858315, -0.00561338835], [1.17083775, 0.544584456, 0.00903476526]],
        1e-6,
    )
    cox = jb.estimators.cox(fit.model, data, ties="breslow")
    assert_allclose(
        [[own["b1[sex]"], own["b2[age]"]] for own in (cox.params, cox.stderr)],
        [[-0.768280147, 0.0035510988], [0.492509467, 0.00725727425]],
        1e-6,
    )


def test_the_order_of_members_changes_nothing(fit):
    again = jb.fit(MODEL, jb.Pairs.from_clusters(litters(0).sample(frac=1, random_state=0)))
    assert again.params == pytest.approx(fit.params) and again.stderr == pytest.approx(fit.stderr)
    with pytest.raises(jb.InputError, match="come in no order"):
        jb.fit(jb.model("clayton", ("weibull", "lognormal")), fit.data)


@pytest.mark.parametrize("ascending", [True, False])
def test_a_table_that_is_sorted_by_rare_events_has_the_same_fit(ascending):
    table = litters(0, 20).assign(id=np.arange(60) // 2, status=np.arange(60) % 6 == 0)
    data = jb.Pairs.from_clusters(table.sort_values("status", ascending=ascending))
    fit = jb.fit(jb.model("independent", "exponential"), data)
    assert fit.params["rate1"] == pytest.approx(10 / table.time.sum())


def test_clusters_in_no_order_read_back_from_their_frame(fit, tmp_path):
    fit.data.to_frame().to_csv(tmp_path / "litters.csv", index=False)
    again = jb.fit(MODEL, jb.read_pairs(tmp_path / "litters.csv"))
    assert again.params == pytest.approx(fit.params) and again.stderr == pytest.approx(fit.stderr)
    with pytest.raises(jb.InputError, match="name those with cluster="):
        jb.read_pairs(fit.data.to_frame().drop(columns="cluster"))


def test_what_is_learned_counts_each_member_once():
    table = litters(1, 40).sort_values(["id", "time"])
    data = jb.Pairs.from_clusters(table)
    fit = jb.fit(jb.model("independent", "piecewise", formula="scale(x)", effect="ph"), data)
    assert_allclose(fit.model.margins[0].cuts, table.time[table.status].quantile([0.25, 0.5, 0.75]))
    plain = jb.fit(jb.model("independent", "piecewise", formula="x", effect="ph"), data)
    assert fit.params["b1[scale(x)]"] == pytest.approx(plain.params["b1[x]"] * table.x.std())
    alone = jb.Pairs.from_clusters(table.assign(id=range(len(table))))
    assert jb.fit(plain.model, alone).params == pytest.approx(plain.params)
    assert_allclose(
        jb.nonparametric.turnbull(data, 1), jb.nonparametric.turnbull(alone, 2), 0, 1e-5
    )
    assert len(jb.forward_selection(jb.model("clayton"), data, ["x"]).path) == 1
    with pytest.raises(jb.InputError, match="lie in the clusters 7\\."):
        jb.fit(MODEL, jb.Pairs.from_clusters(table.assign(x=table.x.where(table.id != 7))))
    with pytest.raises(jb.InputError, match="spell them alike"):
        jb.Pairs.from_clusters({"id": ["a", "a", "A"], "time": [1, 2, 3], "status": [1, 1, 1]})


def test_a_side_has_only_the_levels_of_its_own_members():
    table = pd.read_csv(FOLDER / "diabetic.csv").assign(
        site=lambda t: t.laser, ward=lambda t: t.id % 30
    )
    table.loc[table.id < 300, "site"] = "rare"
    data = jb.Pairs.from_clusters(
        table.query("trt == 0 or id >= 300"), member="trt", cluster="ward"
    )
    fit = jb.fit(jb.model("clayton", formula="site"), data)
    assert [name for name in fit.params if "rare" in name] == ["b1[site[T.rare]]"]
    assert "in 30 clusters" in str(fit)


def test_an_incomplete_pair_keeps_its_side_and_the_plain_likelihood():
    table = pd.read_csv(FOLDER / "diabetic.csv")
    whole, kept = jb.Pairs.from_long(table, member="trt"), table.drop([0, 3, 10, 13])
    with pytest.raises(jb.InputError, match="only one member.*from_clusters"):
        jb.Pairs.from_long(kept, member="trt")
    data = jb.Pairs.from_clusters(kept, member="trt")
    model = jb.model("independent", "exponential")
    fit, sums = jb.fit(model, data), kept.groupby("trt")[["status", "time"]].sum()
    assert_allclose([*fit.params.values()], sums.status / sums.time)
    assert_allclose(data.covariates["trt"], whole.covariates["trt"])
    assert (
        fit.aic == pytest.approx(4 - 2 * fit.loglik)
        and np.isfinite(fit.profile("rate1", 0.01)).all().all()
    )


def test_copies_of_a_pair_in_its_cluster_add_nothing(eyes):
    rows, model = np.repeat(np.arange(eyes.n), 3), jb.model("clayton", formula="adult")
    one = jb.fit(
        model,
        jb.Pairs.intervals(
            *eyes.bounds, eyes.covariates, cluster=eyes.lower1 + np.arange(eyes.n) * 9
        ),
    )
    copies = jb.fit(model, one.data.take(rows))
    assert_allclose(copies.cov, jb.fit(model, eyes).robust_cov, 1e-5)
    for test in ("wald_test", "score_test"):
        first, second = (getattr(own, test)(["b2[adult]"]).statistic for own in (one, copies))
        assert first == pytest.approx(second, rel=1e-5)
    assert_allclose(copies.predict("kendall_tau"), one.predict("kendall_tau"), 1e-5)
    effective = np.trace(one.cov @ np.linalg.inv(jb.fit(model, eyes).cov))
    assert copies.aic == pytest.approx(3 * (2 * effective - 2 * one.loglik))
    chosen = jb.forward_selection(jb.model("clayton"), copies.data, ["adult"])
    assert chosen.path["pvalue"][0] == pytest.approx(
        one.wald_test(["b1[adult]", "b2[adult]"]).pvalue, rel=1e-4
    )


def test_the_bootstrap_resamples_clusters(fit):
    drawn = fit.bootstrap(200).stderr
    assert_allclose([drawn[n] for n in TRUTH], [fit.stderr[n] for n in TRUTH], 4 / np.sqrt(400))


def test_a_saved_fit_keeps_its_clusters(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    again = jb.load_fit(tmp_path / "fit.json")
    assert str(again) == str(fit) and "composite log-likelihood" in str(fit)
    stored = jb.load_fit(ROOT / "tests" / "formats" / "fit-2-clusters.json")
    assert_allclose(jb.fit(MODEL, stored.data).robust_cov, stored.cov, 1e-5)


def test_a_plot_pools_the_members_and_has_no_band(fit):
    lines = jb.plots.survival(fit, ax=jb.plots.figure().subplots()).lines
    table = litters(0)
    wanted = stats.ecdf(stats.CensoredData.right_censored(table.time, ~table.status)).sf
    t, drawn = lines[1].get_data()
    assert_allclose(drawn, wanted.evaluate(t))
    assert np.isnan(lines[2].get_ydata()[1:]).all()


@pytest.mark.parametrize("ascending", [True, False])
@pytest.mark.parametrize("estimator", [jb.fit, jb.estimators.cox])
def test_a_regression_s_curve_is_the_mean_over_members_in_any_order(estimator, ascending):
    table = litters(0, 100).assign(x=np.random.default_rng(0).normal(size=300))
    table = table.eval("time = time * exp(-x)").sort_values(["id", "x"], ascending=ascending)
    fit = estimator(MODEL, jb.Pairs.from_clusters(table))
    t, drawn = jb.plots.survival(fit, ax=jb.plots.figure().subplots()).lines[0].get_data()
    each = fit.predict("survival", table[["x"]], side=1, t=t[[5, 20]])
    assert_allclose(drawn[[5, 20]], each.groupby("t")["estimate"].mean(), 1e-9)
    with pytest.raises(jb.InputError, match="no order"):
        jb.plots.incidence(fit)


def test_a_side_s_curve_leaves_out_the_members_that_were_not_seen():
    table = pd.read_csv(FOLDER / "diabetic.csv").query("trt == 0 or age < 30")
    fit = jb.fit(jb.model("clayton", formula="age"), jb.Pairs.from_clusters(table, member="trt"))
    t, drawn = jb.plots.survival(fit, ax=jb.plots.figure().subplots()).lines[4].get_data()
    each = fit.predict("survival", table.query("trt == 1")[["age"]], side=2, t=t[90])
    assert drawn[90] == pytest.approx(each["estimate"].mean(), rel=1e-9)


def test_residuals_and_contours_treat_the_members_alike(fit):
    table, own = litters(0), fit.residuals()
    rate = fit.params["rate1"] * np.exp(fit.params["b1[x]"] * table["x"])
    totals = own.eval("weight * (residual1 + residual2)").groupby(own["cluster"]).sum()
    assert_allclose(totals, (rate * table["time"]).groupby(table["id"]).sum())
    ax = jb.plots.contours(fit, covariates={"x": 0}, ax=jb.plots.figure().subplots())
    points = ax.collections[1].get_offsets()
    assert len(points) and set(map(tuple, points)) == set(map(tuple, points[:, ::-1]))


def test_files_give_clusters_and_errors_name_the_line(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "id,side,time,status,cluster\n1,L,1,1,a\n1,R,2,1,a\n2,L,3,1,b\n2,R,4,0,c\n"
    )
    with pytest.raises(jb.InputError, match="'cluster' differs within a pair in line 5"):
        jb.read_pairs(path)
    data = jb.Pairs.complete([1, 2, 3], [1, 2, 4], cluster=["b", "a", "b"])
    again = jb.read_pairs(data.to_frame(), cluster="cluster")
    assert (again.cluster_names, [*again.cluster]) == (("a", "b"), [1, 0, 1])
    with pytest.raises(jb.InputError, match="cluster is missing in row 1"):
        jb.Pairs.complete([1, 2], [1, 2], cluster=["a", None])
    with pytest.raises(jb.InputError, match="no sandwich"):
        jb.maximize(MODEL, data)


@pytest.mark.slow
def test_clustered_intervals_cover_and_tests_hold_their_level(optimised):
    samples = [jb.Pairs.from_clusters(litters(seed)) for seed in range(1500)]
    data = jax.tree.map(lambda *rows: np.stack(rows), *(own.times_only for own in samples))
    data = replace(data, covariates=samples[0].covariates)
    fits, cox = jb.fit_batch(MODEL, data), jb.estimators.cox(MODEL, data)
    for own in (fits, cox):
        assert_rate(covered(own.confint(parameters=own.model.free), TRUTH), 0.95)
    for test in (fits.wald_test, fits.lr_test, fits.score_test):
        assert_rate(test(["b1[x]"]).pvalue < 0.05, 0.05)
