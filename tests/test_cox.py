"""Cox margins in two stages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxbiv as jb
from jaxbiv.estimators import cox
from tests.diagnostics import by_hand
from tests.support import ROOT, assert_at_most, covered, reference_table

TRUTH = {"scale1": 2.0, "shape1": 0.9, "scale2": 1.5, "shape2": 1.8, "b1[x]": 0.5, "b2[x]": -0.3}
RIGHT, X = jb.censoring.Exponential(fraction=0.3), {"x": "normal(0, 1)"}


def model_of(law, **options):
    return jb.model(law, formula="x", effect="ph", **options)


def sample(n=50, replicates=None):
    return jb.simulate(0, model_of("clayton"), TRUTH | {"theta": 2.0}, n, replicates, RIGHT, X)


def tied():
    """With ties, weights, and a covariate that is far from zero."""
    table = sample().to_frame()
    t1, t2 = np.ceil(8 * table[["t1", "t2"]].to_numpy().T) / 8
    weights = 0.5 + np.arange(50) % 3
    return jb.Pairs.right_censored(
        t1, table.event1, t2, table.event2, {"x": table.x + 3}, weights=weights
    )


def test_the_retinopathy_data_match_mets():
    """The error of theta is a numerical jackknife's."""
    data = jb.read_pairs(reference_table("diabetes_mets"), member="treat")
    found = cox(jb.model("clayton", formula="treat", shared=True), data, "common", "breslow")
    assert_allclose([*found.params.values()], [0.9526614, -0.776638], 0, 6e-7)
    assert_allclose([*found.stderr.values()], [0.3565, 0.147424], 0, 6e-5)


@pytest.mark.parametrize("baseline", ["separate", "common"])
def test_breslows_estimates_and_baselines_equal_a_plain_calculation(baseline):
    data = tied()
    t, d = np.r_[data.lower1, data.lower2], np.r_[data.upper1, data.upper2] < np.inf
    w, side = np.tile(data.weights, 2), np.repeat([0, 1], 50)
    x = np.tile(data.covariates["x"], 2)[:, None] * np.eye(2)[side]
    together = (side[:, None] == side) | (baseline == "common")

    def at_risk(b):
        return (together & (t >= t[:, None])) @ (w * np.exp(x @ b))

    b = optimize.minimize(lambda b: -(w * d) @ (x @ b - np.log(at_risk(b))), [0, 0], tol=1e-9).x
    jumps = w * d / at_risk(b)
    clocks = ((together & (t < t[:, None])) @ jumps * np.exp(x @ b)).reshape(2, 50)

    def loss(theta):
        return -data.weights @ np.log(by_hand.term((1, 1, theta), *clocks, *d.reshape(2, 50) * 1))

    theta = optimize.minimize_scalar(loss, bounds=(0.1, 9), options={"xatol": 1e-8}).x
    found = cox(model_of("clayton"), data, baseline, ties="breslow")
    assert_allclose([*found.params.values()], [theta, *b], 1e-5)
    table = found.baseline(2)
    wanted = (together[-1] & (t <= table[["time"]].to_numpy())) @ jumps
    assert_allclose(table["cumulative_hazard"], wanted, 1e-5)
    row = found.predict("survival", {"x": 3.0}, side=2, t=table["time"])
    assert_allclose(row["estimate"], np.exp(-wanted * np.exp(3 * b[1])), 1e-4)


@pytest.mark.parametrize(
    ("model", "baseline"),
    [
        (model_of("clayton"), "common"),
        (model_of("gumbel", dependence_formula="x", fixed={"b2[x]": -0.2}), "separate"),
    ],
    ids=["clayton", "gumbel"],
)
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.usefixtures("no_sample_is_small")
def test_errors_of_many_pairs_equal_the_infinitesimal_jackknifes(model, baseline, ties):
    data, step = tied(), 1e-4
    places = [
        ("survival", {"side": 2, "t": 1.0, "failed_at": 0.8}),
        ("joint_survival", {"t1": 0.5, "t2": 1.0}),
    ]

    def results(weights, column):
        found = cox(model, data.with_weights(weights), baseline, ties)
        own = found.summary()[column].loc[list(found.model.free)]
        return np.r_[own, [found.predict(q, {"x": 2.5}, **at)[column][0] for q, at in places]]

    centre = results(data.weights, "estimate")
    slopes = [
        (results(data.weights + move, "estimate") - centre) / step for move in step * np.eye(50)
    ]
    assert_allclose(
        results(data.weights, "stderr"), np.sqrt(data.weights**2 @ np.square(slopes)), 2e-3
    )


def test_efrons_ties_give_what_coxph_does():
    """From survival 3.5.3, with t = ceiling(time / 6) * 6:

    coxph(Surv(t, status) ~ trt + risk + cluster(id)), and its survfit at trt = 1 and risk = 10.
    """
    table = pd.read_csv(ROOT / "jaxbiv" / "datasets" / "diabetic.csv")
    data = jb.read_pairs(table.assign(time=np.ceil(table["time"] / 6) * 6), member="trt")
    found = cox(jb.model("independent", formula="trt + risk", shared=True), data, "common")
    assert_allclose([*found.params.values()], [-0.779662502, 0.1432766055], 1e-6)
    assert_allclose([*found.stderr.values()], [0.1495296981, 0.05862130419], 1e-6)
    curve = found.predict("survival", {"trt": 1, "risk": 10}, side=2, t=[12, 36])["estimate"]
    assert_allclose(curve, [0.889635279, 0.7550604036], 1e-6)


def test_times_that_subtraction_parted_are_tied():
    data, age = tied(), np.random.default_rng(0).uniform(20, 80, 50)
    parted = [(age + t / 3) - age for t in data.bounds]
    again = jb.Pairs.intervals(*parted, data.covariates, weights=data.weights)
    assert len(np.unique(again.lower1)) > len(np.unique(data.lower1))
    assert cox(model_of("clayton"), again).params == pytest.approx(
        cox(model_of("clayton"), data).params
    )


def test_coarse_ties_do_not_bias_the_dependence_whether_repeated_or_counted():
    random = np.random.default_rng(0)
    t = np.ceil(3 * np.log1p(random.exponential(size=(2, 1500)) / random.gamma(1, 1, 1500)))
    rows, counts = np.unique(t, axis=1, return_counts=True)
    long = cox(jb.model("clayton"), jb.Pairs.complete(*t))
    short = cox(jb.model("clayton"), jb.Pairs.complete(*rows, weights=counts))
    assert abs(long.params["theta"] - 1) < 2 * long.stderr["theta"]
    assert_allclose(short.summary().iloc[:, :4], long.summary().iloc[:, :4], 1e-5)


def test_the_interval_reaches_as_far_as_that_of_grouped_times_where_efrons_ties_fall_short():
    x, model = {"x": np.arange(1000) % 2}, model_of("independent")
    truth = TRUTH | {"b1[x]": 1.0}
    t1, _, t2, _ = np.ceil(jb.simulate(0, model, truth, 1000, covariates=x).bounds)
    seen = np.minimum(t1, 3), t1 <= 3, np.minimum(t2, 3), t2 <= 3
    found = cox(model, jb.Pairs.right_censored(*seen, x))
    bounds = [b for t in (t1, t2) for b in (np.minimum(t - 1, 3), np.where(t <= 3, t, np.inf))]
    pieces = jb.model("independent", jb.margins.Piecewise(cuts=[1, 2]), formula="x", effect="ph")
    grouped = jb.fit(pieces, jb.Pairs.intervals(*bounds, x))
    plain, default = (found.confint(method=method).loc["b1[x]"] for method in ("wald", "auto"))
    shortfall = grouped.params["b1[x]"] - found.params["b1[x]"]
    assert shortfall > found.stderr["b1[x]"] / 2 and "extended for the bias" in str(found)
    assert default["lower"] == plain["lower"]
    assert abs(default["upper"] - grouped.confint().loc["b1[x]", "upper"]) < 0.15 * shortfall


@pytest.mark.filterwarnings("ignore:.*ends with the follow-up")
@pytest.mark.parametrize("quantity", ["survival", "joint_survival", "warranty"])
def test_limits_go_the_way_of_their_curve_where_few_are_at_risk(quantity):
    t, x = np.random.default_rng(0).permutation(np.linspace(0, 6, 100)), {"x": [-1.0, 2.0]}
    at = {"side": 1, "t": t} if quantity == "survival" else {"t1": t, "t2": t / 2}
    table = cox(model_of("frank"), sample(25)).predict(quantity, x, **at).dropna()
    for _, rows in table.sort_values([*at][-1], ascending=quantity != "warranty").groupby("row"):
        ends = rows[["lower", "estimate", "upper"]].to_numpy()
        assert (np.diff(ends, axis=0) <= 1e-12).all() and (np.diff(ends, axis=1) >= -1e-12).all()


def test_a_level_that_one_pair_has_is_not_significant():
    t, rare = np.random.default_rng(6).exponential(size=(2, 100)), 1.0 * (np.arange(100) == 0)
    data = jb.Pairs.complete(*t, covariates={"x": rare})
    found = cox(model_of("frank", shared=True), data)
    assert found.stderr["b[x]"] == np.inf and found.ratios()["pvalue"].item() == 1


@pytest.mark.slow
def test_the_interval_covers_under_strong_dependence():
    model, truth = model_of("clayton"), TRUTH | {"theta": 18.0}
    fits = cox(model, jb.simulate(1, model, truth, 100, 500, RIGHT, X))
    assert fits.converged.all()
    assert_at_most(~covered(fits.confint(), truth).to_numpy(), 0.06)


def test_a_batch_equals_a_loop_and_a_bad_replicate_touches_no_other():
    data = sample(40, 4)
    x, upper = np.array(data.covariates["x"]), np.array(data.upper2)
    x[1], upper[2] = -np.argsort(np.argsort(data.lower1[1])), np.inf
    data = jb.Pairs.intervals(*data.bounds[:3], upper, {"x": x})
    found, alone = cox(model_of("frank"), data), cox(model_of("frank"), data.replicate(3))
    assert [*found.status] == [0, jb.Status.UNBOUNDED, jb.Status.NO_EVENTS, 0]
    assert_allclose(found.cov[3], alone.cov, 1e-6)
    with pytest.raises(jb.InputError, match="not a batch"):
        found.baseline()


def test_a_partner_may_fail_before_any_in_the_data(eyes):
    found = cox(jb.model("gumbel"), eyes)
    early, first = found.predict("survival", side=1, t=1.0, failed_at=[0.1, 0.125])["estimate"]
    assert 0.8 * first < early < first


def test_curves_end_with_the_follow_up_and_can_be_drawn(eyes):
    found = cox(jb.model("clayton", formula="adult"), eyes)
    with pytest.warns(jb.FitWarning, match="ends with the follow-up"):
        assert np.isnan(found.predict("survival", {"adult": 1}, side=1, t=99)["estimate"][0])
    t, drawn = jb.plots.survival(found, ax=jb.plots.figure().subplots()).lines[0].get_data()
    both = found.predict("survival", {"adult": [0, 1]}, side=1, t=t)["estimate"].to_numpy()
    assert_allclose(drawn, np.bincount(eyes.covariates["adult"]) @ both.reshape(2, -1) / eyes.n)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jb.model("gamma_frailty"), "needs a copula"),
        (jb.model("clayton", cure="mixture"), "a cure has no place"),
        (jb.model("clayton", equal=[("shape1", "shape2")]), "baseline='common'"),
        (jb.model("clayton", formula="adult + laser"), "collinear"),
    ],
)
def test_what_cannot_be_is_refused(eyes, model, message):
    with pytest.raises(jb.InputError, match=message):
        cox(model, eyes)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["clayton", "gumbel", "frank", "gaussian"])
def test_intervals_cover_in_a_study(law):
    options = {"estimators": "cox", "quantities": "kendall_tau", "covariates": X}
    table = jb.study(
        model_of(law), TRUTH | {"tau": 0.4}, 400, RIGHT, 1000, seed=1, **options
    ).summary()
    assert len(table) == 4 and not table["failed"].any()
    assert np.all(np.abs(table["coverage"] - 0.95) < 4 * np.sqrt(0.05 * 0.95 / 1000))


def test_baselines_alone_have_a_report_and_empty_tables(eyes):
    model = jb.model("independent")
    one, batch = (
        jb.estimators.cox(model, d) for d in (eyes, eyes.take([range(90), range(90, 180)]))
    )
    assert "no parameters" in str(one)
    assert "no parameters" in one._repr_html_()
    assert "2 converged" in str(batch)
    for own in (one, batch):
        assert list(own.summary()) == ["estimate", "stderr", "lower", "upper", "note"]
        assert own.confint().empty
        assert "tabular" in jb.to_latex(own)
