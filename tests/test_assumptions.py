"""Every method against every way of observing pairs.

It refuses by row, or gives an answer that does not depend on the order of the rows.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv.data.observation import DECLARED, Feature, has
from jaxbiv.inference import bootstrap

MODEL = jb.model("clayton", "exponential")
T1, T2 = np.random.default_rng(0).gamma(2, size=(2, 60)) * np.linspace(0.3, 2, 60)
SEEN = np.arange(60) % 5 != 3
EXACT = (T1, T1, T2, T2)
KINDS = {
    "complete": lambda: jb.Pairs.complete(T1, T2),
    "right": lambda: jb.Pairs.right_censored(T1, SEEN, T2, SEEN),
    "left": lambda: jb.Pairs.left_censored(T1, SEEN, T2, SEEN),
    "both ways": lambda: jb.Pairs.intervals(
        np.where(SEEN, T1, 0), np.where(SEEN[::-1], T1, np.inf), T2, T2
    ),
    "intervals": lambda: jb.Pairs.intervals(np.where(SEEN, T1, T1 / 2), T1, T2, T2),
    "entry": lambda: jb.Pairs.intervals(*EXACT, entry1=T1 / 9, entry2=T2 / 9),
    "weights": lambda: jb.Pairs.intervals(*EXACT, weights=1 + SEEN),
    "fractions": lambda: jb.Pairs.intervals(*EXACT, weights=0.5 + SEEN),
    "semi-competing": lambda: jb.Pairs.semi_competing(np.minimum(T1, T2), T1 < T2, T2, T2 > 0),
    "competing": lambda: jb.Pairs.competing(np.minimum(T1, T2), 1 + (T2 < T1)),
    "clusters": lambda: jb.Pairs.complete(T1, T2, cluster=np.arange(60) // 2),
    "unordered": lambda: jb.Pairs.from_clusters(
        {"id": np.arange(120) % 60, "time": np.r_[T1, T2], "status": np.ones(120)}
    ),
}
BACKWARDS = {
    kind: lambda make=make: make().take(np.arange(60)[::-1]) for kind, make in KINDS.items()
}
ALL = set(KINDS)
CLUSTERED = {"clusters", "unordered"}
RISKS = {"semi-competing", "competing"}
INDEPENDENT = ALL - {"clusters", "fractions"}
WEIGHTED = {"complete", "weights", "fractions"}
ONE_WAY = WEIGHTED | {"right", "left"}


@cache
def fitted(make):
    return jb.fit(MODEL, make())


def of_data(function, *arguments):
    return lambda make: function(make(), *arguments)


def estimator(name, *model, **options):
    function = getattr(jb.estimators, name)
    return lambda make: list(function(jb.model(*model, **options), make()).params.values())


def of_fit(function):
    return lambda make: function(fitted(make))


def marker(data):
    """A covariate that follows its pair into any order of rows."""
    return np.cos(100 * np.maximum(data.lower2, 0))


def selected(make):
    covariates = jb.Pairs.complete(T1, T2, {"x": marker(make())}).covariates
    return jb.forward_selection(MODEL, replace(make(), covariates=covariates), ["x"]).path["pvalue"]


def refits(*scheme):
    """A parametric bootstrap's mean estimate of a rate, from the fit's, in Monte Carlo errors."""

    def distance(fit):
        found = fit.bootstrap(16, "parametric", 0, *scheme).params["rate2"]
        return (np.nanmean(found) - fit.params["rate2"]) / stats.sem(found, nan_policy="omit")

    return of_fit(distance)


#: Each declared method: how a user calls it, and the kinds of data that it suits.
METHODS = {
    "Maximum likelihood": (of_fit(lambda fit: fit.loglik), ALL),
    "AIC": (of_fit(lambda fit: fit.aic), ALL),
    "BIC": (of_fit(lambda fit: fit.bic), ALL),
    "A Wald interval": (of_fit(lambda fit: fit.confint()), ALL),
    "The sandwich covariance": (of_fit(lambda fit: fit.robust_cov), ALL),
    "The profile likelihood": (of_fit(lambda fit: fit.profile("theta", 0.5)), INDEPENDENT),
    "The delta method": (of_fit(lambda fit: fit.predict("kendall_tau")), ALL),
    "Wald's test": (of_fit(lambda fit: fit.independence_test("wald").pvalue), ALL),
    "The likelihood ratio test": (of_fit(lambda fit: fit.independence_test("lr").pvalue), ALL),
    "The score test": (of_fit(lambda fit: fit.independence_test("score").pvalue), ALL),
    "Forward selection": (selected, ALL),
    "The pairs bootstrap": (
        of_data(lambda data: next(bootstrap.by_pairs(data, {}, 2, 0)).data.lower1),
        INDEPENDENT,
    ),
    "The bootstrap of clusters": (None, ALL),
    "A predicted frailty": (
        of_data(lambda data: jb.fit(jb.model("gamma_frailty", "exponential"), data).frailties()),
        ALL,
    ),
    "The score scan": (of_fit(lambda fit: fit.score_scan(marker(fit.data))["pvalue"]), ALL),
    "The Cox two-stage estimator": (estimator("cox", "clayton"), WEIGHTED | CLUSTERED | {"right"}),
    "The parametric bootstrap": (refits(), ALL - CLUSTERED - {"fractions"}),
    "The parametric bootstrap with a scheme": (
        refits(jb.censoring.Fixed(9)),
        INDEPENDENT - {"entry"},
    ),
    "A residual": (of_fit(lambda fit: fit.residuals()), ALL - RISKS),
    "The goodness-of-fit test": (
        of_fit(lambda fit: fit.goodness_of_fit(8).pvalue),
        ALL - CLUSTERED - {"fractions"},
    ),
    "The posterior": (of_data(lambda data: jb.posterior(MODEL, data)), INDEPENDENT),
    "A posterior's information criterion": (None, ALL),
    "Working independence": (
        estimator("working_independence", "clayton", "exponential"),
        ALL - RISKS - {"entry"},
    ),
    "Two-stage estimation": (
        estimator("two_stage", "clayton", "exponential"),
        ALL - RISKS - {"entry"},
    ),
    "The moment estimator": (estimator("moments", "downton"), {"complete"}),
    "The log-moment estimator": (estimator("log_moments", "downton"), {"complete"}),
    "Han's estimator": (
        estimator("han", "linear", "exponential", ratio=min(T2 / T1)),
        {"complete"},
    ),
    "Vasudevan's estimator": (estimator("vasudevan", "freund", "exponential"), {"complete"}),
    "The Kaplan-Meier estimate": (
        of_data(lambda data: jb.nonparametric.kaplan_meier(data, 1)["survival"]),
        WEIGHTED | {"right"},
    ),
    "The reverse Kaplan-Meier estimate": (
        of_data(lambda data: jb.nonparametric.reverse_kaplan_meier(data, 1)["cdf"]),
        WEIGHTED | {"left"},
    ),
    "Turnbull's estimate": (
        of_data(lambda data: jb.nonparametric.turnbull(data, 1)["mass"]),
        ALL - RISKS - {"entry"},
    ),
    "The Aalen-Johansen estimate": (
        of_data(lambda data: jb.nonparametric.aalen_johansen(data, 1)["incidence"]),
        WEIGHTED | RISKS | {"right"},
    ),
    "Dabrowska's estimate": (of_data(jb.nonparametric.dabrowska), WEIGHTED | {"right"}),
    "The nonparametric tau": (of_data(jb.nonparametric.kendall_tau), ONE_WAY),
}
#: The methods whose answers tests/sweeps checks against independent calculations.
SWEPT = {
    "The pairs bootstrap",
    "The parametric bootstrap",
    "The parametric bootstrap with a scheme",
    "A residual",
    "The goodness-of-fit test",
    "The posterior",
    "A posterior's information criterion",
    "The Kaplan-Meier estimate",
    "The reverse Kaplan-Meier estimate",
    "Turnbull's estimate",
    "Dabrowska's estimate",
    "The nonparametric tau",
}


def test_the_table_holds_every_method_and_every_feature():
    assert jb.posterior and jb.fit and jb.estimators and jb.nonparametric and jb.forward_selection
    assert set(METHODS) == set(DECLARED)
    assert all(any(has(make(), feature) for make in KINDS.values()) for feature in Feature)


def pairings(suits):
    return [(m, kind) for kind in KINDS for m in METHODS if (kind in METHODS[m][1]) == suits]


@pytest.mark.parametrize(("method", "kind"), pairings(suits=False))
@pytest.mark.filterwarnings("ignore:Under competing risks")
def test_a_method_refuses_data_that_it_does_not_suit(method, kind):
    with pytest.raises(jb.InputError, match=rf"in row \d.*{method} does not allow for"):
        METHODS[method][0](KINDS[kind])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind"),
    [
        pytest.param(*each, marks=pytest.mark.xdist_group(each[1]))
        for each in pairings(suits=True)
        if METHODS[each[0]][0]
        and (each[0] not in SWEPT or (each[1] in RISKS and "posterior" not in each[0]))
    ],
)
@pytest.mark.filterwarnings("ignore:Under competing risks", "ignore:.*bootstrap fits failed")
def test_a_method_answers_for_data_that_it_suits(method, kind):
    answer = METHODS[method][0]
    found = np.asarray(answer(KINDS[kind]), float)
    assert np.isfinite(found).all()
    if "parametric bootstrap" in method:
        assert abs(found) < 4
    elif method == "The pairs bootstrap":
        assert np.isin(found, KINDS[kind]().lower1).all() and len(np.unique(found[0])) < 60
    elif method == "The goodness-of-fit test":
        assert np.isclose(found * 9, np.arange(1, 10)).any(), "a rank among 8 refits and the fit"
    else:
        again = np.asarray(answer(BACKWARDS[kind]), float)
        assert_allclose(np.sort(again, axis=None), np.sort(found, axis=None), rtol=1e-6, atol=1e-9)
