"""Every method of a fit and of a batch, on every kind of data, against a likelihood by hand.

All the data have a factor, and a covariate that differs between the sides.
"""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxbiv as jb
from tests.sweeps import by_hand
from tests.sweeps.by_hand import NAMES, copula, slopes, survival

pytestmark = pytest.mark.slow

N, Z = 90, stats.norm.ppf(0.975)
RANDOM = np.random.default_rng(3)
X, G = RANDOM.normal(size=(2, N)), RANDOM.choice(list("abc"), N)
TRUTH = np.array([2.0, 1.3, 1.5, 1.8, 1.5, 0.4, 0.3, -0.3])
MODEL = jb.model("clayton", formula="x + g", shared=True)
COLUMNS = {"x": tuple(X), "g": G}
T = np.array(
    jb.simulate(0, MODEL, dict(zip(NAMES, TRUTH, strict=True)), N, None, None, COLUMNS).bounds[::2]
)
C, COUNTS = RANDOM.exponential(4, (2, N)), RANDOM.integers(0, 4, N)
EARLY, WHICH = T * RANDOM.random((2, N)) / 2, RANDOM.integers(0, 4, (2, N))
RIGHT = np.minimum(T, C), np.where(T < C, T, np.inf)
MIXED = (
    np.choose(WHICH, [T, 0 * T, 0.7 * T, 0.7 * T]),
    np.choose(WHICH, [T, 1.2 * T, 1.2 * T, np.inf]),
)
ENTRIES = {"entry1": np.minimum(EARLY[0], C[0] / 2), "entry2": np.minimum(EARLY[1], C[1] / 2)}
KINDS = {
    "complete": ((T, T), {}),
    "right": (RIGHT, {}),
    "left": ((np.where(T > C / 8, T, -np.inf), np.maximum(T, C / 8)), {}),
    "intervals": ((np.floor(2 * T) / 2, np.ceil(2 * T) / 2), {}),
    "mixed": (MIXED, {}),
    "ties": ((np.ceil(8 * T) / 8, np.where(T < C, np.ceil(8 * T) / 8, np.inf)), {}),
    "entry": (RIGHT, ENTRIES),
    "entry and intervals": ((0.7 * T, 1.2 * T), ENTRIES | {"weights": COUNTS}),
    "weights": (RIGHT, {"weights": COUNTS}),
}


class Case(NamedTuple):
    fit: jb.Fit
    loglik: by_hand.Likelihood
    best: np.ndarray
    cov: np.ndarray
    robust: np.ndarray


@pytest.fixture(
    scope="module", params=[pytest.param(k, marks=pytest.mark.xdist_group(k)) for k in KINDS]
)
def case(request):
    (lower, upper), options = KINDS[request.param]
    data = jb.Pairs.intervals(lower[0], upper[0], lower[1], upper[1], COLUMNS, **options)
    loglik = by_hand.Likelihood(data, X, G)
    best = loglik.maximum(TRUTH)
    cov = np.linalg.inv(loglik.information(best))
    robust = cov @ loglik.meat(slopes(loglik.rows, best)) @ cov
    return Case(jb.fit(MODEL, data), loglik, best, cov, robust)


def close(found, wanted):
    assert_allclose(np.asarray(found, float), wanted, rtol=5e-4, atol=2e-5)


def test_estimates_and_criteria(case):
    fit, loglik, best, cov, robust = case
    assert fit.model.free == NAMES
    close(list(fit.params.values()), best)
    close(fit.cov, cov)
    close(fit.robust_cov, robust)
    penalties = np.array([0, 2, np.log(loglik.weights.sum())]) * len(NAMES)
    assert_allclose([-2 * fit.loglik, fit.aic, fit.bic], penalties - 2 * loglik(best), atol=1e-6)
    close(fit.model.loglik(fit.params, fit.data), loglik.weights * loglik.rows(best))
    close(jb.fit(MODEL, fit.data, start={"theta": 0.1}).loglik, loglik(best))


@pytest.mark.usefixtures("no_sample_is_small")
def test_intervals(case):
    fit, loglik, best, cov, robust = case
    # The default scale of theta is log(1 + theta).
    for method, shift, own in (("transformed", 0, cov), ("auto", 1, cov), ("sandwich", 1, robust)):
        error, moved = np.sqrt(np.diag(own)), best + shift * (np.arange(8) == 4)
        ends = np.array([moved * np.exp(s * Z * error / moved) - moved + best for s in (-1, 1)])
        ends[:, 5:] = best[5:] + np.outer([-Z, Z], error[5:])
        close(fit.summary(method=method)[["stderr", "lower", "upper"]], np.c_[error, ends.T])
    close(fit.confint(method="wald"), best[:, None] + np.outer(np.sqrt(np.diag(cov)), [-Z, Z]))
    for j in (1, 4, 6):
        ends = fit.confint(method="profile", parameters=NAMES[j]).to_numpy()[0]
        drops = [loglik(best) - loglik(loglik.maximum(best, {j: end})) for end in ends]
        close(drops, Z * Z / 2)
    close(fit.loglik - fit.profile(NAMES[j], ends)["loglik"], drops)


def test_tests(case):
    fit, loglik, best, cov, robust = case
    for null in ({6: 0.0, 7: 0.0}, {1: 1.0}):
        at, named = list(null), {NAMES[j]: value for j, value in null.items()}
        gap, small = best[at] - list(null.values()), loglik.maximum(best, null)
        rest = [j for j in range(8) if j not in at]
        scores, information = slopes(loglik.rows, small), loglik.information(small)
        weights = np.linalg.solve(information[np.ix_(rest, rest)], information[np.ix_(rest, at)])
        efficient = scores[:, at] - scores[:, rest] @ weights
        total = loglik.weights @ efficient
        for found, wanted in (
            (fit.wald_test(named), gap @ np.linalg.solve(cov[np.ix_(at, at)], gap)),
            (fit.wald_test(named, robust=True), gap @ np.linalg.solve(robust[np.ix_(at, at)], gap)),
            (fit.lr_test(named), 2 * (loglik(best) - loglik(small))),
            (fit.score_test(named), total @ np.linalg.solve(loglik.meat(efficient), total)),
        ):
            close([found.statistic, found.pvalue], [wanted, stats.chi2.sf(wanted, len(at))])
    gain = 2 * (loglik(best) - loglik(loglik.maximum(best, {4: 0.0})))
    close(np.log(fit.independence_test().pvalue), stats.chi2.logsf(gain, 1) - np.log(2))


def sides(p, t1, t2):
    return survival(p, 0, t1, 0.5, "c"), survival(p, 1, t2, -1.0, "c")


def first_fails(p):
    def density(t):
        u, v = sides(p, t, t)
        return u * by_hand.hazard(p, 0, t, 0.5, "c") * copula(p[4], u, v, np.True_, np.False_)

    return integrate.fixed_quad(lambda s: 3 * s**2 * density(s**3), 0, 2, n=200)[0]


def given(p, t, at=np.False_):
    u, v = sides(p, 1.0, t)
    return copula(p[4], u, v, at, np.False_) / (1 if at else u)


PREDICTIONS = [
    ("survival", {"side": 2, "t": 0.8}, lambda p: sides(p, 1, 0.8)[1]),
    ("hazard", {"side": 1, "t": 0.8}, lambda p: by_hand.hazard(p, 0, 0.8, 0.5, "c")),
    ("survival", {"side": 2, "t": 0.8, "failed_at": 1.0}, lambda p: given(p, 0.8, np.True_)),
    (
        "survival",
        {"side": 2, "t": 0.8, "failed_by": 1.0},
        lambda p: (sides(p, 1, 0.8)[1] - copula(p[4], *sides(p, 1, 0.8))) / (1 - sides(p, 1, 1)[0]),
    ),
    (
        "quantile",
        {"side": 2, "q": 0.3, "survived": 1.0},
        lambda p: optimize.brentq(lambda t: given(p, t) - 0.7, 1e-3, 3),
    ),
    ("joint_survival", {"t1": 1.0, "t2": 0.8}, lambda p: copula(p[4], *sides(p, 1, 0.8))),
    (
        "warranty",
        {"t1": 1.0, "t2": 0.8},
        lambda p: 1 - sum(sides(p, 1, 0.8)) + copula(p[4], *sides(p, 1, 0.8)),
    ),
    ("prob_first", {}, first_fails),
    ("kendall_tau", {}, lambda p: p[4] / (p[4] + 2)),
]


def test_predictions(case, tmp_path):
    fit, _, best, cov, robust = case
    fit.save(tmp_path / "fit.json")
    loaded = jb.load_fit(tmp_path / "fit.json")
    for name, at, function in PREDICTIONS:
        if name == "prob_first" and fit.data.entry1 is not None:
            with pytest.raises(jb.InputError, match="ages as if they were dates"):
                fit.predict(name, {"x": 0.5, "g": "c"})
            continue
        slope = slopes(function, best)
        for own in (fit, loaded):
            found = own.predict(name, {"x": ([0.5], [-1.0]), "g": ["c"]}, **at)
            close(found[["estimate", "stderr"]], [[function(best), np.sqrt(slope @ cov @ slope)]])
    found = fit.delta(lambda p: p["shape1"] - p["shape2"], robust=True)
    close(found["stderr"], np.sqrt(robust[1, 1] + robust[3, 3] - 2 * robust[1, 3]))


def test_estimators_in_stages(case):
    fit, loglik, best, *_ = case
    if fit.data.entry1 is not None:
        for estimator in (jb.estimators.working_independence, jb.estimators.two_stage):
            with pytest.raises(jb.InputError, match="entry times"):
                estimator(MODEL, fit.data)
        return
    first, margin = loglik.maximum(best, {4: 0.0}), [0, 1, 2, 3, 5, 6, 7]
    second = loglik.maximum(best, dict(zip(margin, first[margin], strict=True)))

    def equations(p):
        alone = slopes(lambda q: loglik.rows(np.insert(q, 4, 0.0)), p[margin])
        return np.insert(alone, 4, slopes(loglik.rows, p)[:, 4], axis=1)

    bread = np.linalg.inv(slopes(lambda p: loglik.weights @ equations(p), second))
    cov = bread @ loglik.meat(equations(second)) @ bread.T
    found = jb.estimators.two_stage(MODEL, fit.data)
    close(list(found.params.values()), second)
    close(found.cov, cov)
    close(jb.estimators.working_independence(MODEL, fit.data).cov, cov[np.ix_(margin, margin)])


def test_forward_selection(case):
    fit, loglik, best, *_ = case
    path = jb.forward_selection(jb.model("clayton", shared=True), fit.data, ["x", "g"]).path
    alone = loglik.maximum(best, {6: 0.0, 7: 0.0})
    variance = np.linalg.inv(loglik.information(alone)[:6, :6])[5, 5]
    close(path.loc[0, ["statistic", "loglik"]], [alone[5] ** 2 / variance, loglik(alone)])


def test_a_batch_and_the_pure_solver_give_what_a_fit_does(case):
    fit, order = case.fit, np.array([np.arange(N), np.arange(N)[::-1]])
    batch = jb.fit_batch(MODEL, fit.data.take(order))
    for method in ("auto", "wald", "transformed", "profile", "sandwich"):
        own = {"method": method, "parameters": ["theta", "b[x]"]}
        close(batch.confint(**own), np.tile(fit.confint(**own), (2, 1)))
    for test in ("wald_test", "lr_test", "score_test"):
        close(getattr(batch, test)("b[x]").statistic, getattr(fit, test)("b[x]").statistic)
    close([batch.aic, batch.bic], [[fit.aic] * 2, [fit.bic] * 2])
    close(jax.device_get(jb.maximize(MODEL, fit.data).cov), case.cov)
