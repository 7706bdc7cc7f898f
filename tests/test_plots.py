import io
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv import plots
from tests.support import ROOT


@pytest.fixture
def ax():
    own = plots.figure().subplots()
    yield own
    own.figure.savefig(io.BytesIO(), format="png")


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
