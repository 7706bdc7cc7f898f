from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv import plots
from tests.diagnostics import by_hand
from tests.support import ROOT


def weibull(fit, t):
    return (t / fit.params["scale1"]) ** fit.params["shape1"]


def test_survival_shows_the_fit_and_kaplan_meier(clayton, ax):
    assert plots.survival(clayton, labels=["$\\bad{$", "_treated"], ax=ax) is ax
    t, fitted = ax.lines[0].get_data()
    assert_allclose(fitted, np.exp(-weibull(clayton, t)))
    assert_allclose(
        ax.lines[1].get_ydata()[1:-1], jb.nonparametric.kaplan_meier(clayton.data, 1)["survival"]
    )
    assert len(ax.get_legend().get_texts()) == 4


def curves(ax):
    return {line.get_label(): line.get_data() for line in ax.lines if line.get_label()[0] != "_"}


@pytest.mark.parametrize("kind", ["entry", "entry on side 1"])
def test_no_curve_is_drawn_that_entry_times_bias(kind, ax):
    fit = jb.fit(by_hand.MODEL, by_hand.sample(kind, 60))
    valid = [] if kind == "entry" else ["Side 1, Kaplan-Meier"]
    assert list(curves(plots.survival(fit, ax=ax))) == ["Side 1, fitted", *valid, "Side 2, fitted"]
    assert ax.get_legend().get_title().get_text().endswith("Side 2")
    if valid:
        assert list(curves(plots.probability(fit, ax=plots.figure().subplots()))) == ["Side 1"]
    else:
        with pytest.raises(jb.InputError, match="selected on both times"):
            plots.probability(fit)


def test_after_late_entry_kaplan_meier_starts_on_the_fitted_curve(ax):
    t = np.random.default_rng(0).exponential(size=(2, 500)) + [[1], [0]]
    data = jb.Pairs.right_censored(t[0], t[0] > 0, t[1], t[1] > 0, entry1=1.0, entry2=0.0)
    fit = jb.fit(by_hand.MODEL, data)
    times, values = curves(plots.survival(fit, ax=ax))["Side 1, Kaplan-Meier from first entry"]
    assert times[0] == 1
    assert_allclose(values, np.exp(-fit.params["rate1"]) * np.mean(t[0] > times[:, None], axis=1))


@pytest.mark.parametrize("n", [399, pytest.param(2399, marks=pytest.mark.slow)])
def test_a_regression_s_mean_curve_is_over_all_pairs(n, ax):
    """Every second row is of the other arm, which rows taken at even steps would miss."""
    random, arm = np.random.default_rng(0), np.arange(n) % 2
    x, weights = arm + 0.1 * random.random(n), 1.0 + arm
    data = jb.Pairs.complete(*random.exponential(np.exp(2 * x), (2, n)), {"x": x}, weights=weights)
    fit = jb.fit(jb.model("independent", "exponential", formula="x", effect="ph"), data)
    t, found = curves(plots.survival(fit, ax=ax))["Side 1, fitted"]
    each = np.exp(-fit.params["rate1"] * np.exp(fit.params["b1[x]"] * x) * t[:, None])
    assert_allclose(found, each @ weights / weights.sum(), atol=1e-3)


@pytest.mark.slow
def test_a_pair_of_weight_zero_is_not_shown(ax):
    fit = jb.fit(by_hand.MODEL, by_hand.sample("zero weights", 60))
    assert sum(len(c.get_offsets()) for c in plots.contours(fit, ax=ax).collections[1:]) == 40
    assert plots.survival(fit, ax=plots.figure().subplots()).get_xlim()[1] < 10


def test_hazard(clayton, ax):
    t, fitted = plots.hazard(clayton, ax=ax).lines[0].get_data()
    assert_allclose(fitted, clayton.params["shape1"] * weibull(clayton, t) / t)


@pytest.mark.parametrize("kind", ["density", "survival"])
def test_contours_show_every_pair(clayton, ax, kind):
    assert [
        len(points.get_offsets()) for points in plots.contours(clayton, kind, ax=ax).collections[1:]
    ] == [38, 16, 63, 80]


def test_a_probability_plot_of_a_regression_follows_the_diagonal(regression, ax):
    assert_allclose(*plots.probability(regression, ax=ax).lines[0].get_data(), atol=0.06)


def test_profile(clayton, ax):
    drop = plots.profile(clayton, "theta", ax=ax).lines[0].get_ydata()
    assert_allclose(drop[[0, -1]], -3.3174, atol=1e-3)


def test_posterior_plots(ax):
    post = SimpleNamespace(draws={"phi": np.random.default_rng(0).normal(size=(3, 4000))})
    assert_allclose(plots.trace(post, "phi").lines[2].get_ydata(), post.draws["phi"][2])
    assert plots.density(post, "phi", ax=ax).lines[0].get_ydata().max() == pytest.approx(
        0.39, abs=0.02
    )


def test_study_plots(ax):
    result = jb.load_study(ROOT / "tests" / "formats" / "study-1")
    line = plots.performance(result, "phi", "coverage", where={"phi": 0.8}, ax=ax).lines[0]
    assert_allclose(
        line.get_ydata(), result.summary().query("parameter == 'phi' and phi == 0.8")["coverage"]
    )
    assert plots.estimates(result, "rate1", 3).patches[0].get_data().values.sum() == 40
    with pytest.raises(jb.InputError, match="Did you mean 'rate1'|Did you mean 'rate2'"):
        plots.performance(result, "rate")


def test_plots_take_one_pair_s_covariates_by_keyword_or_say_so(ax):
    data = jb.Pairs.intervals(*by_hand.sample("right", 40).bounds, {"x": np.arange(40) % 2})
    model = jb.model("clayton", "exponential", formula="x")
    fit, held, one = (
        jb.fit(model, data),
        jb.sensitivity(model, data, [0.2]),
        pd.DataFrame({"x": [1]}),
    )
    for plot, result in ((plots.contours, fit), (plots.sensitivity, held), (plots.profile, fit)):
        with pytest.raises(jb.InputError, match="takes covariates by keyword"):
            plot(result, one)
    for plot, result in ((plots.sensitivity, held), (plots.hazard, fit), (plots.contours, fit)):
        # As many rows as the contours' grid has would broadcast against it.
        with pytest.raises(jb.InputError, match="for one pair only"):
            plot(result, covariates={"x": np.arange(110) % 2}, ax=ax)
    drawn = plots.contours(fit, "survival", covariates=one, ax=plots.figure().subplots())
    t1, t2 = drawn.collections[0].get_paths()[4].vertices.T
    assert_allclose(fit.model.sf(fit.params, t1, t2, one), 0.5, atol=0.002)


@pytest.mark.parametrize(
    "plot", [plots.trace, plots.density, plots.performance, plots.zip_plot, plots.nested_loop]
)
def test_a_plot_names_the_result_that_it_needs(plot, clayton):
    with pytest.raises(jb.InputError, match="This draws a .*, and not Fit"):
        plot(clayton, "theta")
