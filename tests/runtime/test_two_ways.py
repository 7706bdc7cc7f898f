"""Which way a program is run, and what is traced and compiled for it."""

import sys
import time
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from jax import numpy as jnp
from jax.scipy import special
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv import progress
from jaxbiv.runtime import choice, programs
from jaxbiv.runtime.recent import Recent
from tests.families import WEIBULLS
from tests.support import compilations, python

P = WEIBULLS | {"theta": 1.0}


@pytest.fixture(autouse=True)
def afresh(monkeypatch):
    """The choice is automatic, and earlier tests' work does not count towards it."""
    monkeypatch.delenv("JAXBIV_RUN", raising=False)
    monkeypatch.setattr(choice, "_spent", Recent(1024))


@pytest.fixture
def traces(monkeypatch):
    """The names of the functions that are traced for the interpreter."""
    names, translate = [], programs._translated

    def counted(function, *rest):
        names.append(getattr(function, "__name__", ""))
        return translate(function, *rest)

    monkeypatch.setattr(programs, "_translated", counted)
    return names


def test_an_analysis_of_one_data_set_compiles_nothing(eyes):
    with compilations() as names:
        fit = jb.fit(jb.model("frank", "loglogistic", formula="adult"), eyes)
        model, p, adult = fit.model, fit.params, {"adult": 1}
        str(fit), fit.summary(method="sandwich"), fit.profile("theta", [1, 2]), fit.residuals(True)
        (
            fit.independence_test(),
            fit.independence_test("score"),
            fit.delta(lambda p: p["theta"] ** 2),
        )
        fit.predict("quantile", adult, side=1, q=[0.1, 0.5], survived=1.0)
        fit.predict("warranty", adult, t1=1, t2=2), fit.predict("spearman_rho")
        for plot in (jb.plots.survival, jb.plots.hazard, jb.plots.contours):
            plot(fit, covariates=adult, ax=Figure().subplots())
        jb.plots.probability(fit, ax=Figure().subplots())
        model.pdf(p, 1, 2, adult), model.mean(p, adult), model.minimum(p, adult).hazard(1)
        model.sample(0, p, 5, adult), jb.maximize(model, eyes)
        fit.bootstrap(50), fit.goodness_of_fit(50)
    assert not names


def test_other_numbers_need_no_new_program(eyes, traces):
    def fits(column, value):
        knots = jb.margins.Spline(knots=(0.1 * value, 2.0, 6.0))
        regression = jb.model("fgm", formula=column, fixed={"shape1": value, f"b2[{column}]": 0})
        linear = jb.model("linear", "exponential", ratio=0.1 * value)
        return [
            jb.fit(regression, eyes),
            jb.fit(jb.model("independent", knots), eyes),
            jb.fit(linear, jb.simulate(0, linear, {"lambda1": 1, "lambda2": 1}, 50)),
        ]

    first = fits("adult", 1.0)
    assert "solve" in traces
    traces.clear()
    second = fits("age", 0.7)
    second[0].confint(method="profile", parameters="scale1"), second[0].lr_test("b1[age]")
    jb.fit(second[0].model, eyes, start={"phi": 0.1})
    assert not traces
    for fit, other in zip(second, first, strict=True):
        assert fit.loglik == pytest.approx(np.sum(fit.model.loglik(fit.params, fit.data)))
        assert abs(fit.loglik - other.loglik) > 1e-3


def test_the_sandwich_and_the_score_test_reuse_the_likelihood_s_trace(eyes):
    class Counted(jb.laws.LAWS["fgm"]):
        def log_term(self, *arguments):
            calls.append(1)
            return super().log_term(*arguments)

    calls = []
    fit = jb.fit(jb.model(Counted(), "exponential"), eyes)
    assert calls
    calls.clear()
    assert np.isfinite(fit.robust_cov["rate1"]["rate1"] + fit.independence_test("score").pvalue)
    assert not calls


def test_a_subclass_still_sees_its_settings_as_numbers(eyes):
    @dataclass(frozen=True)
    class Checked(jb.margins.Spline):
        def log_cumulative(self, p, t):
            assert float(self.knots[0]) == 0.1
            return super().log_cumulative(p, t)

    assert jb.fit(jb.model("independent", Checked(knots=(0.1, 6.0))), eyes).converged


def test_repeated_work_and_large_work_are_compiled():
    def way(function, size):
        with compilations() as names:
            assert_allclose(function(np.zeros(size)), 1.0)
        return "compiled" if names else "not compiled"

    def made(**options):
        return programs.program("a test", **options)(lambda x: jnp.exp(jnp.sin(x) * jnp.cos(x)))

    function, steady = made(), made(steady=True)
    ways = [way(function, 500_000) for _ in range(40)]
    assert ways[0] == "not compiled" and ways.count("compiled") == 1
    assert {way(steady, 500_000) for _ in range(40)} == {"not compiled"}
    assert way(made(), 2_000_000) == "compiled"


def test_the_way_can_be_forced(monkeypatch):
    function = programs.program("a test")(lambda x: x + 1)
    for way, size in (("compile", 1), ("interpret", 2_000_000)):
        monkeypatch.setenv("JAXBIV_RUN", way)
        with compilations() as names:
            assert isinstance(function(np.zeros(size)), jax.Array)
        assert bool(names) == (way == "compile")
    monkeypatch.setenv("JAXBIV_RUN", "interpreted")
    with pytest.raises(jb.InputError, match="Did you mean 'interpret'"):
        function(1.0)


class WithAnOddPrimitive(jb.Margin):
    """The exponential, through a function that the interpreter lacks."""

    name, parameters = "odd", (jb.Parameter("rate"),)

    def log_cumulative(self, p, t):
        return jnp.log(p["rate"]) + t.log + special.i0e(0.0 * t.log) - 1

    def log_slope(self, p, t):
        return -t.log


def test_a_primitive_that_the_interpreter_lacks_goes_to_xla(eyes, monkeypatch):
    monkeypatch.setenv("JAXBIV_RUN", "interpret")
    with compilations() as names:
        fit = jb.fit(jb.model("independent", WithAnOddPrimitive()), eyes)
    assert any("solve" in name for name in names)
    assert fit.params["rate1"] == pytest.approx(101 / eyes.lower1.sum())


def test_a_function_for_delta_may_branch_and_is_never_stale(clayton):
    factor = [1.0]

    def function(p):
        return factor[0] * p["theta"]

    for factor[0] in (1.0, 3.0):
        found = clayton.delta(function)["stderr"][0]
        assert found == pytest.approx(factor[0] * clayton.stderr["theta"])
    branching = clayton.delta(lambda p: p["theta"] if p["theta"] > 0 else 0.0)
    assert branching["stderr"][0] == pytest.approx(clayton.stderr["theta"])


def test_the_model_s_methods_stay_pure_under_a_user_s_transforms():
    model, t = jb.model("clayton"), np.array([0.5, 2.0])

    def survival(scale, t):
        return model.marginal(P | {"scale1": scale}, 1).sf(t)

    slopes = jax.jit(jax.vmap(jax.grad(survival), (None, 0)))(2.0, t)
    hazard = (t / 2) ** 0.9
    assert_allclose(slopes, np.exp(-hazard) * hazard * 0.9 / 2)


def test_a_distribution_keeps_no_array_of_the_caller_s():
    seen = np.ones(1)
    later = jb.model("clayton").conditional(P, 1, survived=seen)
    before = later.sf(1.0)
    seen[:] = 3
    assert later.sf(1.0) == before


def test_no_times_give_no_predictions(clayton):
    assert clayton.predict("survival", side=1, t=[]).empty


def test_a_result_does_not_share_memory_with_its_argument():
    given = np.zeros(4096)
    result = programs.program("a test")(lambda x: x)(given)
    given[:] = 1
    assert not np.any(np.asarray(result))


@pytest.mark.parametrize("watched", [True, False])
def test_a_long_wait_says_what_it_is_for_where_someone_watches(monkeypatch, capsys, watched):
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    monkeypatch.setenv("JAXBIV_RUN", "compile")

    def slow(x):
        time.sleep(0.5)
        return x

    programs.program("a slow thing")(slow)(1.0)
    assert capsys.readouterr() == ("", "jaxbiv: Compiling a slow thing...\n" * watched)
    monkeypatch.setattr(progress, "PATIENCE", 60)
    programs.program("a quick thing")(lambda x: x)(1.0)
    assert capsys.readouterr() == ("", "")


def test_heavy_libraries_are_imported_only_when_they_are_used():
    code = """
import sys, jaxbiv as jb
def loaded(): print(*(n for n in ("optax", "numpyro", "scipy", "matplotlib") if n in sys.modules))
fit = jb.fit(jb.model("clayton"), jb.datasets.diabetic())
str(fit), fit.predict("survival", side=1, t=1)
jb.study, jb.compare, jb.estimators, jb.nonparametric
loaded()
jb.plots.survival(fit)
loaded()
"""
    assert python("-c", code).stdout.splitlines() == ["", "matplotlib"]
