"""Real calls with the options that are taken through `**options`, and so are hidden from a
signature. They share one small sample and a few models, and so their compiled code.
"""

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxbiv as jb
from tests.release import tables
from tests.release.support import plain
from tests.release.tables import D1, D2, DATA, LAYOUTS, RATES, T1, T2, U1, U2, WIDE, N, X

MODEL = jb.model("independent", "exponential")
LOADS = {"theta1": 1.0, "theta2": 0.6, "theta1_prime": 2.2, "theta2_prime": 1.1}
RATE1, RATE2 = RATES.values()
LONG = {name: each for name, each in LAYOUTS.items() if "id" in each.options}


@pytest.fixture(scope="module")
def fit():
    return jb.fit(MODEL, DATA)


def observed(data):
    """The times, entry times and weights."""
    table = data.to_frame()
    return plain(table.filter(regex=r"^((t|event|lower|upper|entry)[12]|weights)$"))


@pytest.mark.parametrize("name", ["complete", "right_censored", "left_censored", "intervals"])
def test_pairs(name):
    def build(t1, **options):
        columns = {"complete": (t1, T2), "intervals": (t1, U1, T2, U2)}.get(name, (t1, D1, T2, D2))
        return getattr(jb.Pairs, name)(*columns, **options)

    # A left-censored unit cannot have entered late.
    extras = {"entry1": D1 * T1 / 4, "entry2": D2 * T2 / 2, "weights": tables.W}
    table = build(T1, covariates={"x": X}, **extras).to_frame()
    assert plain(table[["x", *extras]]) == plain({"x": X} | extras)
    with pytest.raises(jb.InputError):
        build(T1 - 1)
    for option in ({"signed": True}, {"check": False}):
        assert build(T1 - 1, **option).lower1[1] == T1[1] - 1


@pytest.mark.parametrize("name", LAYOUTS)
def test_read_pairs_layouts(name, tmp_path):
    table, options, pairs = LAYOUTS[name]
    table.to_csv(tmp_path / "pairs.csv", index=False)
    for source in (table, tmp_path / "pairs.csv"):
        assert observed(jb.read_pairs(source, **options)) == observed(pairs)


@pytest.mark.parametrize("write", [tables.odd_text, tables.workbook])
def test_read_pairs_files(write, tmp_path):
    path, options = write(tmp_path)
    assert observed(jb.read_pairs(path, **options)) == observed(DATA)
    with pytest.raises(jb.InputError):
        jb.read_pairs(path, max_bytes=100, **options)


def test_read_pairs_covariates_and_signed():
    data = jb.read_pairs(WIDE.assign(t1=T1 - 1, y=2 * X), covariates=["y"], signed=True)
    assert (list(data.covariates), data.lower1[0]) == (["y"], T1[0] - 1)


@pytest.mark.parametrize("name", LONG)
def test_from_long_layouts(name):
    table, options, pairs = LONG[name]
    assert observed(jb.Pairs.from_long(table, **options)) == observed(pairs)


def test_from_long_takes_the_options_of_read_pairs():
    table = tables.long(time=(T1 - 1, T2), status=(D1 + 1, D2 + 1), x=(X, X), y=(X, -X))
    flags = {"event_value": 2, "censored_value": 1, "censored": "left"}
    data = jb.Pairs.from_long(table, "who", "arm", signed=True, covariates=["x"], **flags)
    assert observed(data) == observed(jb.Pairs.left_censored(T1 - 1, D1, T2, D2, signed=True))
    assert list(data.covariates) == ["x"]
    table = table.assign(time=[f"{t:.5f}".replace(".", ",") for t in np.r_[T2, T1]])
    table = table.drop(columns="status")
    data = jb.Pairs.from_long(table, "who", "arm", event=None, complete=True, decimal=",")
    assert observed(data) == observed(jb.Pairs.complete(T1, T2))


@pytest.mark.slow
def test_model_ratio_and_ties():
    truth = {"lambda1": 1.0, "lambda2": 0.8}
    assert jb.model("linear", "exponential", ratio=0.5).pdf(truth, 1.0, 0.7) > 0
    assert jb.model("linear", "exponential").pdf(truth, 1.0, 0.7) == 0
    for law, margin in (("freund", "exponential"), ("dprh", "inverse_exponential")):
        averaged = jb.model(law, margin, ties="average")
        around = averaged.pdf(LOADS, 1.0, np.array([1 - 1e-9, 1.0, 1 + 1e-9]))
        assert float(around[1]) == pytest.approx(float(around[0] + around[2]) / 2)
        assert jb.model(law, margin, ties="refuse").pdf(LOADS, 1.0, 1.0) == 0


def test_a_fit_and_its_tests(fit):
    assert fit.params == pytest.approx(RATES, rel=1e-4)
    test, z = fit.wald_test({"rate1": 1.0}), (RATE1 - 1) * np.sqrt(D1.sum()) / RATE1
    wanted = (z**2, 1, 2 * stats.norm.sf(abs(z)))
    assert (test.statistic, test.df, test.pvalue) == pytest.approx(wanted, rel=1e-3)


def test_summary_passes_options_to_confint(fit):
    table = fit.summary(0.9, "wald", side="lower", simultaneous=True, parameters=["rate2", "rate1"])
    lower = RATE2 * (1 - stats.norm.ppf(0.95) / np.sqrt(D2.sum()))
    assert list(table.index) == ["rate2", "rate1"]
    assert list(table.loc["rate2", ["lower", "upper"]]) == pytest.approx([lower, np.inf], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind", "more"),
    [
        ("bootstrap", "pairs", {}),
        ("parametric_bootstrap", "parametric", {"censoring": jb.censoring.Fixed(time=2.0)}),
    ],
)
def test_confint_passes_options_to_the_bootstrap(fit, method, kind, more):
    options = {"replicates": 16, "seed": 3} | more
    wanted = np.quantile(fit.bootstrap(kind=kind, **options).params["rate1"], [0.1, 0.9])
    for table in (fit.confint(0.8, method, **options), fit.summary(0.8, method, **options)):
        assert list(table.loc["rate1", ["lower", "upper"]]) == pytest.approx(wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "at", "wanted"),
    [
        ("survival", {"side": 1, "t": 2.0}, np.exp(-2 * RATE1)),
        ("hazard", {"side": 2, "t": 2.0}, RATE2),
        ("quantile", {"side": 2, "q": 0.75}, np.log(4) / RATE2),
        ("joint_survival", {"t1": 1.0, "t2": 2.0}, np.exp(-RATE1 - 2 * RATE2)),
        ("warranty", {"t1": 1.0, "t2": 2.0}, np.expm1(-RATE1) * np.expm1(-2 * RATE2)),
        ("prob_first", {}, RATE1 / (RATE1 + RATE2)),
        ("kendall_tau", {}, 0.0),
        ("spearman_rho", {}, 0.0),
        ("pearson", {}, 0.0),
    ],
)
def test_predict(fit, quantity, at, wanted):
    found = fit.predict(quantity, **at)["estimate"]
    assert list(found) == pytest.approx([wanted], rel=1e-3, abs=1e-6)


@pytest.mark.slow
def test_predict_given_the_partner():
    fit = jb.fit(jb.model("fgm", "exponential", fixed={"phi": 0.8}), DATA)
    u, v = np.exp(-fit.params["rate1"]), np.exp(-2 * fit.params["rate2"])
    for fact, weight in {"failed_at": 1 - 2 * v, "failed_by": -v, "survived": 1 - v}.items():
        found = fit.predict("survival", side=1, t=1.0, **{fact: 2.0})["estimate"]
        assert list(found) == pytest.approx([u * (1 + 0.8 * (1 - u) * weight)]), fact


@pytest.mark.slow
def test_compare_passes_options_to_model():
    options = {"formula": "x", "effect": "ph", "shared": True, "dependence_formula": "x"}
    options |= {"fixed": {"theta": 0.5, "dep[x]": 0.3}, "equal": [("rate1", "rate2")]}
    table = jb.compare(DATA, ["clayton"], ["exponential"], rotation=90, **options)
    alone = jb.fit(jb.model("clayton90", "exponential", **options), DATA)
    assert (table["parameters"][0], table["loglik"][0]) == (2, pytest.approx(alone.loglik))
    for law, option in (("linear", {"ratio": 0.01}), ("freund", {"ties": "average"})):
        table = jb.compare(DATA, [law], ["exponential"], **option)
        assert table["fit"][0].model == jb.model(law, "exponential", **option)


@pytest.mark.slow
def test_a_batch():
    fits = jb.fit_batch(MODEL, DATA.take([np.arange(N)] * 2))
    assert fits.params["rate1"] == pytest.approx([RATE1] * 2, rel=1e-4)
    table = fits.summary(method="wald", side="upper", simultaneous=True, parameters="rate1")
    assert list(table["lower"]) == [0, 0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbiv.FitWarning")
@pytest.mark.parametrize(
    "options", [{"sampler": "nuts", "target_accept": 0.9}, {"sampler": "metropolis", "thin": 5}]
)
def test_posterior(options):
    priors = dict.fromkeys(RATES, dist.Gamma(20.0, 10.0))
    options = {"draws": 200, "chains": 2, "warmup": 150, "seed": 1, "progress": False} | options
    post = jb.posterior(MODEL, DATA, priors, **options)
    shape, rate = 20 + D1.sum(), 10 + T1.sum()
    assert post.draws["rate1"].shape == (2, 200)
    assert post.estimate()["rate1"] == pytest.approx(shape / rate, rel=0.06)
    found = post.predict("survival", side=1, t=1.0, survived=0.5)["estimate"]
    assert list(found) == pytest.approx([(rate / (rate + 1)) ** shape], rel=0.06)
    batch = jb.posterior_batch(MODEL, DATA.take([np.arange(N)] * 2), priors, **options)
    assert batch.draws["rate1"].shape == (2, 2, 200)


@pytest.mark.slow
def test_posterior_defaults():
    priors = dict.fromkeys(RATES, dist.Gamma(20.0, 10.0))
    stated = {"draws": 1000, "chains": 4, "warmup": 500, "sampler": "nuts", "target_accept": 0.8}
    found, wanted = (jb.posterior(MODEL, DATA, priors, **own) for own in ({}, stated | {"thin": 1}))
    np.testing.assert_array_equal(found.draws["rate1"], wanted.draws["rate1"])


@pytest.mark.slow
def test_study(tmp_path):
    """test_stored_study.py passes the other options, and other forms of these."""

    def crude(data):
        return {"rate1": 1 / data.lower1.mean()}

    result = jb.study(
        MODEL,
        {"rate1": 1.0, "rate2": 2.0},
        N,
        replicates=6,
        out=tmp_path,
        progress=False,
        estimators={
            "mle": jb.studies.Estimator("mle", options={"max_iterations": 50}),
            "same": MODEL,
            "crude": crude,
        },
        quantities={"ratio": lambda p: p["rate2"] / p["rate1"]},
        intervals="wald",
        tests={"equal": {"test": "wald", "null": {"rate1": "rate2"}, "estimator": "same"}},
        level=0.8,
        block_size=4,
    )
    table = result.replicates().set_index(["estimator", "parameter"]).sort_index()
    rates = table.loc["mle", "rate1"]
    for other in ("same", "crude"):
        found = table.loc[other, "rate1"]["estimate"]
        assert list(found) == pytest.approx(list(rates["estimate"]), rel=1e-4)
    width = rates["upper"] - rates["lower"]
    assert list(width) == pytest.approx(list(2 * stats.norm.ppf(0.9) * rates["stderr"]))
    assert set(table.loc["mle", "ratio"]["truth"]) == {2.0}
    assert result.tests()[["test", "used"]].to_numpy().tolist() == [["equal", 6]]
    assert {path.name for path in tmp_path.rglob("*.npz")} == {"0-4.npz", "4-6.npz"}
