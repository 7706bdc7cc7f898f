"""A true value is reported only where it is known, and a column holds what its name says."""

import jax
import numpy as np
import pytest
from jax import numpy as jnp
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv.cli import study_file
from jaxbiv.inference import bootstrap
from jaxbiv.studies import Estimator
from tests.studies.shared import events_over_time, same

NAN, RATES = np.nan, {"rate1": 1.0, "rate2": 2.0}
DRAWN = {"x": "normal(1, 2)", "z": "bernoulli(0.5)", "w": "uniform(0, 1)"}


def model(formula=None, law="independent", **options):
    return jb.model(law, "exponential", formula=formula, **{"shared": bool(formula)} | options)


def study(estimators, true="x + z", replicates=6, **options):
    truth = RATES | {f"b[{term}]": 0.7 for term in true.split(" + ")}
    options = {"covariates": DRAWN} | options
    return jb.study(model(true), truth, 50, None, replicates, estimators=estimators, **options)


@pytest.mark.parametrize(
    ("fitted", "truths"),
    [
        (model("z + x + w"), [1, 2, 0.7, 0.7, 0]),
        (model("x"), [1, 2, 0.7]),
        (model("x + z", shared=False), [1, 2, 0.7, 0.7, 0.7, 0.7]),
        (model("I(x - 1) + z"), [NAN] * 4),
        (model("scale(x) + z"), [NAN] * 4),
        (model("x + w"), [NAN] * 4),
        (model("x + z", effect="ph"), [1, 2, NAN, NAN]),
        (model("x + z", equal=[("rate1", "rate2")]), [NAN, 0.7, 0.7]),
    ],
    ids=range(8),
)
def test_a_truth_is_known_only_where_the_formulas_nest(fitted, truths):
    table = study(fitted).summary()
    assert_allclose(table["truth"], truths)
    assert list(table[["bias", "mse", "coverage"]].isna().all(axis=1)) == list(np.isnan(truths))
    assert table["mean"].notna().all()


def test_one_name_with_another_centre_has_no_truth():
    assert study(model("scale(x)"), "scale(x)").summary()["truth"].isna().all()
    assert study("mle", "scale(x)").summary()["truth"].notna().all()
    fixed = study(model("scale(x)"), "scale(x)", covariates={"x": np.arange(50.0)})
    assert_allclose(fixed.summary()["truth"], [1, 2, 0.7])


def test_a_function_has_a_truth_only_if_what_it_reads_does():
    quantities = {"own": lambda p: 1.0 * (p["theta"] > 1), "mean": lambda p: 1 / p["rate2"]}
    estimators = ["mle", model(law="frank"), model(), "working_independence"]
    table = jb.study(
        model(law="clayton"),
        RATES | {"theta": 2.0},
        50,
        None,
        6,
        estimators=estimators,
        quantities=quantities,
    ).summary()
    own, mean = (table[table["parameter"] == name] for name in quantities)
    assert_allclose(own["truth"][:3], [1, NAN, NAN])
    assert list(own["used"]) == [6, 6, 0, 0]
    assert_allclose(mean["truth"], 0.5)
    options = {"estimators": ["mle", model()], "quantities": {"q": lambda p: p.get("phi", 0.0)}}
    table = jb.study(model(law="fgm"), RATES | {"phi": 0.5}, 50, None, 2, **options).summary()
    assert_allclose(table.query("parameter == 'q'")["truth"], [0.5, NAN])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantities": {"q": lambda p: p["rat1"]}}, "quantity 'q'.*Did you mean 'rate1'"),
        ({"quantities": {"q": lambda p: np.exp(p["rate1"])}}, "quantity 'q'.*jax.numpy"),
        ({"quantities": {"q": lambda p: p["rate1"] * jnp.ones(2)}}, "gives 2"),
        ({"quantities": {"rate1": lambda p: 1 / p["rate1"]}}, "has a parameter's name"),
        ({"estimators": {"e": model("y")}}, "estimator 'e'.*'y'"),
        (
            {"estimators": {"e": lambda data: {"m": np.exp(data.lower1)}}},
            "estimator 'e'.*jax.numpy",
        ),
        ({"estimators": lambda data: ({"m": 1.0}, {"m": -1.0})}, "negative standard error"),
        ({"estimators": lambda data: {}}, "one number for each name"),
    ],
    ids=range(8),
)
def test_a_method_that_cannot_work_is_named(options, message):
    with pytest.raises(jb.InputError, match=message):
        study(**{"estimators": "mle"} | options)


def test_an_estimator_s_margin_keeps_only_the_formulas_that_it_can(tmp_path):
    (file := tmp_path / "study.toml").write_text(
        'dependence = "clayton"\nn = 50\ntruth = {}\n'
        'parameter_formulas = { shape1 = "x", theta = "x" }\n'
        'estimators = { other = { margin = "lognormal" }, half = { margin = "loglogistic" } }'
    )
    other, half = (e.model.formulas for e in study_file.read(file).methods.estimators.values())
    assert (set(other), set(half)) == ({"theta"}, {"shape1", "theta"})


@pytest.mark.parametrize("method", ["mle", "working_independence"])
def test_each_sample_has_its_own_scaling(method):
    fitted, at = model("scale(x) + z"), {"side": 1, "t": 1.0, "covariates": {"x": 0.5, "z": 1.0}}
    options = {"quantities": {"s": {"quantity": "survival"} | at}, "intervals": ["auto", "profile"]}
    result = study(Estimator(method, fitted), **options)
    same(study(Estimator(method, fitted), block_size=4, **options), result)
    for k in (0, 5):
        fit = jb.fit(fitted, result.sample(0, k))
        wanted = [*fit.params.values(), fit.predict("survival", **at)["estimate"][0]]
        assert_allclose(result.replicates().query("replicate == @k")["estimate"], wanted, 1e-4)


def test_a_sample_that_lacks_a_column_fails_alone_in_any_block():
    def rare(key, n):
        return {"x": jax.random.normal(key, (n,)), "z": 1 * (jax.random.uniform(key, (n,)) > 0.98)}

    for formula in ("x + C(z)", "x + scale(z)"):
        result = study(model(formula), replicates=12, covariates=rare)
        same(study(model(formula), replicates=12, covariates=rare, block_size=1), result)
        lacking = [not result.sample(0, k).covariates["z"].any() for k in range(12)]
        assert 0 < sum(lacking) == result.summary()["failed"][0] == result.failures()["count"].sum()


def test_a_level_too_rare_to_be_a_column_fails_its_sample_alone():
    def rare(key, n):
        u = jax.random.uniform(key, (n,))
        return {"x": 1 * (u < 0.5) + 5 * (u < 4e-5)}

    result = study(model("C(x)"), "x", 1000, covariates=rare, block_size=100)
    (failed,) = {*result.replicates().query("status != 0")["replicate"][:1]}
    assert result.sample(0, failed).covariates["x"].max() == 6
    assert result.summary()["failed"].max() < 8


def test_a_law_with_one_clock_takes_each_sample_s_scaling():
    true, fitted = (model(own, "marshall_olkin") for own in ("x", "scale(x)"))
    truth = {"lambda1": 1.0, "lambda2": 1.0, "lambda3": 1.0, "b[x]": 0.5}
    result = jb.study(true, truth, 50, None, 3, estimators=fitted, covariates=DRAWN)
    wanted = list(jb.fit(fitted, result.sample(0, 2)).params.values())
    assert_allclose(result.replicates()["estimate"][-4:], wanted, 1e-4)


def test_a_user_s_estimator_has_only_wald_s_interval():
    methods = ["auto", "wald", "transformed", "profile", "sandwich", "bootstrap"]
    row = jb.study(model(), RATES, 30, None, 8, estimators=events_over_time, intervals=methods)
    row = row.summary().iloc[0]
    assert row["width"] == row["width_wald"] > 0
    for method in methods[2:]:
        assert np.isnan(row[f"coverage_{method}"]) and row[f"no_interval_{method}"] == 8


@pytest.mark.slow
def test_a_bayes_estimator_has_only_its_credible_interval(optimised):
    methods = ["profile", "auto", "wald", "bootstrap"]
    table = study(Estimator("bayes", model("scale(x)")), replicates=2, intervals=methods).summary()
    assert list(table.filter(regex="^width(?!.*mcse)").notna().all()) == [False, True, False, False]


def test_failed_refits_and_missing_errors_are_counted(monkeypatch):
    statuses, refitted = [], bootstrap.of_samples

    def watched(*arguments):
        statuses.append((found := refitted(*arguments)).status)
        return found

    monkeypatch.setattr(bootstrap, "of_samples", watched)
    scheme, estimators = jb.censoring.TypeII(1), ["mle", lambda data: {"rate1": data.lower1.max()}]
    result = jb.study(model(), RATES, 20, scheme, 8, estimators=estimators, intervals="bootstrap")
    mle, _, own = (row for _, row in result.summary().iterrows())
    failed = np.count_nonzero(statuses, axis=1)
    assert mle["failed_refits"] == failed.sum() > 0
    assert mle["no_interval"] == np.sum(failed >= 200) > 0
    assert (mle["no_stderr"], own["no_stderr"], own["compared"]) == (0, 8, 8)
