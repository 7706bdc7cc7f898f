"""Every law and every margin, on real and simulated data: a fit fails only where SciPy's does."""

import os
from functools import cache

import numpy as np
import pytest

import jaxbiv as jb
from jaxbiv import censoring as c
from jaxbiv.margins import MARGINS, Spline
from tests.support import current_status, reference_data, scaled
from tests.sweeps.optimiser import maxima

pytestmark = pytest.mark.slow

WEIBULLS = {"scale1": 2.0, "shape1": 0.9, "scale2": 1.5, "shape2": 2.8}
NORMALS = {"mu1": 1.0, "sigma1": 0.3, "mu2": 0.0, "sigma2": 1.2}


@cache
def samples():
    """By name. Those that may not ship join where they are at hand."""
    gumbel, frank = jb.model("gumbel"), jb.model("frank", "lognormal")
    strong, negative = WEIBULLS | {"tau": 0.6}, NORMALS | {"tau": -0.4}
    found = {
        "diabetic": jb.datasets.diabetic(),
        "dmba": jb.datasets.dmba(),
        "kidney": jb.datasets.kidney(),
        "colon": scaled(jb.datasets.colon().times_only, 365.25),
        "strong": jb.simulate(0, gumbel, strong, 100, None, c.Exponential(fraction=0.3)),
        "negative": jb.simulate(0, frank, negative, 60, None, c.Uniform(fraction=0.3)),
        "apart": jb.simulate(0, jb.model("independent"), WEIBULLS, 40, None, c.Fixed(fraction=0.5)),
        "left": jb.simulate(1, gumbel, strong, 80, None, c.LeftUniform(fraction=0.2)),
        "visits": jb.simulate(1, frank, negative, 80, None, c.Periodic(fraction=0.1)),
    }
    if os.environ.get("JAXBIV_REFERENCE_DATA"):
        found |= {name: reference_data(name) for name in ("bone", "uefa", "twins", "areds")}
    return {name: data.times_only for name, data in found.items()}


def side_by_side(listed):
    """As one batch, so that a model is traced once. Rows of weight 0 fill out the short ones."""
    n = max(data.n for data in listed)
    bounds = (np.array([np.resize(data.bounds[i], n) for data in listed]) for i in range(4))
    return jb.Pairs.intervals(*bounds, weights=[np.arange(n) < data.n for data in listed])


def assert_no_maximum(model, name):
    data = samples()[name]
    if model.margins[0].name != "burr3":
        ends = np.r_[data.upper1, data.upper2]
        data = scaled(data, 1 / np.median(ends[ends < np.inf]))
    assert not maxima(model, data, 3), f"{model.name} has a maximum on {name}"


def groups():
    right = [name for name, data in samples().items() if data.kinds <= {"right"}]
    return right, [name for name in samples() if name not in right]


OPTIONS = {"freund": {"ties": "average"}, "dprh": {"ties": "average"}, "linear": {"ratio": 1e-4}}
PAIRINGS = [(law, "weibull") for law in jb.laws.LAWS if law != "dprh"]
PAIRINGS += [(f"clayton{turn}", "weibull") for turn in (90, 180, 270)]
PAIRINGS += [
    ("dprh" if margin.falling else "clayton", name)
    for name, margin in MARGINS.items()
    if name not in ("weibull", "spline", "piecewise")
]


@pytest.mark.parametrize(("law", "margin"), PAIRINGS)
def test_a_fit_fails_only_where_there_is_no_maximum(law, margin):
    model = jb.model(law, margin, **OPTIONS.get(law, {}))
    for names in groups():
        fits = jb.fit_batch(model, side_by_side([samples()[name] for name in names]))
        for name, status in zip(names, fits.status, strict=True):
            if status:
                assert_no_maximum(model, name)


@pytest.mark.parametrize(
    ("law", "margin"),
    [("independent", "weibull"), ("clayton", "weibull"), ("frank", "loglogistic")],
)
def test_small_current_status_samples_fail_only_where_there_is_no_maximum(law, margin):
    model, data = jb.model(law, margin), current_status(0, (60, 40))
    for i in np.flatnonzero(jb.fit_batch(model, data).status):
        assert not maxima(model, data.replicate(i), 2), f"Sample {i} has a maximum"


@pytest.mark.parametrize("pieces", [1, 3, 5])
@pytest.mark.filterwarnings("ignore:The data show .* dependence")
def test_every_piecewise_margin_fits(pieces):
    model = jb.model("clayton", jb.margins.Piecewise(pieces))
    assert all(jb.fit(model, data).converged for data in samples().values())


@pytest.mark.parametrize("setting", [1, 2, 3, 5, 7, "knots"])
@pytest.mark.filterwarnings("ignore:The data show negative dependence")
def test_every_spline_fits(setting):
    for name, data in samples().items():
        ends = np.unique(np.r_[data.upper1, data.upper2])[:-1]
        knots = np.quantile(ends, [0, 0.5, 1]) * [1e-3, 1, 1e3]
        spline = Spline(knots=knots) if setting == "knots" else Spline(df=setting)
        if name == "visits" and setting in (5, 7):
            continue  # Its few distinct times cannot fix so many coefficients.
        fit = jb.fit(jb.model("clayton", spline), data)
        times = np.geomspace(ends[0] / 100, ends[-1] * 100, 2000)
        for side in (1, 2):
            assert np.diff(fit.model.marginal(fit.params, side).sf(times)).max() < 1e-9


@pytest.mark.parametrize(
    ("law", "margin"), [("fgm", "modified_weibull"), ("hougaard", "lognormal"), ("bb1", "gompertz")]
)
def test_scipy_finds_the_maxima_that_exist_and_no_higher_ones(law, margin):
    model, data = jb.model(law, margin), samples()["strong"]
    assert max(maxima(model, data, 3)) == pytest.approx(jb.fit(model, data).loglik, abs=1e-5)
