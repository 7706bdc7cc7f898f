"""Nonparametric estimates, residuals, goodness of fit and the bootstraps, on every kind of data.

Each is right against a plain calculation, or refuses by row.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxbiv as jb
from jaxbiv import nonparametric, plots
from jaxbiv.inference import bootstrap
from tests.diagnostics import by_hand
from tests.diagnostics.by_hand import ENTERED, KINDS, RIGHT, model_for, weights

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("check sweep")]
N, CUTOFF = 60, stats.norm.ppf(0.975)
ONE_WAY = (*RIGHT, "left")
COUNTED = tuple(kind for kind in KINDS if kind != "fractional weights")
SIMULATED = tuple(kind for kind in ONE_WAY if kind in COUNTED)
NOT_ENTERED = tuple(kind for kind in KINDS if kind not in ENTERED)
ONE_CENSORING_TIME = ("one censoring time", "zero weights")
SCHEME = jb.censoring.Periodic(spacing=0.25, visits=8)


@cache
def sample(kind):
    return by_hand.sample(kind, N)


@cache
def fitted(kind):
    return jb.fit(model_for(kind), sample(kind))


def estimates(fit):
    return np.array([fit.params[name] for name in fit.model.free])


def flagged(data, side, left=False):
    """Times and event flags. Left-censored times are negated."""
    lower, upper = data.side(side)
    return -upper if left else lower, lower == upper


def refit(data):
    return jb.fit(by_hand.REGRESSION if data.covariates else by_hand.MODEL, data)


#: Each method as a function of the data, and the kinds that it suits.
SUITS = {
    "kaplan_meier 1": (lambda d: nonparametric.kaplan_meier(d, 1), (*RIGHT, "entry on side 1")),
    "kaplan_meier 2": (lambda d: nonparametric.kaplan_meier(d, 2), RIGHT),
    "reverse": (lambda d: nonparametric.reverse_kaplan_meier(d, 1), ("complete", "left")),
    "turnbull": (lambda d: nonparametric.turnbull(d, 2), NOT_ENTERED),
    "dabrowska": (nonparametric.dabrowska, RIGHT),
    "tau": (nonparametric.kendall_tau, ONE_WAY),
    "residuals": (lambda d: refit(d).residuals(), KINDS),
    "goodness": (lambda d: refit(d).goodness_of_fit(9), COUNTED),
    "pairs": (lambda d: refit(d).bootstrap(9), COUNTED),
    "parametric": (lambda d: refit(d).bootstrap(9, "parametric"), COUNTED),
    "scheme": (
        lambda d: refit(d).bootstrap(9, "parametric", censoring=SCHEME),
        tuple(kind for kind in COUNTED if kind not in ENTERED),
    ),
}


def suited(method):
    return pytest.mark.parametrize("kind", SUITS[method][1])


@pytest.mark.parametrize(
    ("method", "kind"), [(m, kind) for m in SUITS for kind in KINDS if kind not in SUITS[m][1]]
)
def test_other_kinds_are_refused_by_row(method, kind):
    with pytest.raises(jb.InputError, match=r"in row \d.*does not allow for [^.]*\. \w"):
        SUITS[method][0](sample(kind))


def product_limit(time, event, weight, entry=-np.inf):
    """Rows of time, number at risk, events, survival, and Greenwood's error and log-log limits."""
    rows, survival, variance, slopes = [], 1.0, 0.0, 0.0
    for t in np.unique(time[event & (weight > 0)]):
        at_risk, events = weight[(entry < t) & (time >= t)].sum(), weight[event & (time == t)].sum()
        survival *= 1 - events / at_risk
        if survival == 0:
            rows.append([t, at_risk, events, 0, np.nan, np.nan, np.nan])
            continue
        variance += events / (at_risk * (at_risk - events))
        # Survey weights take the slopes of log survival in each weight, in place of Greenwood's.
        exposed = (entry < t) & (time >= t)
        slopes += exposed * (events / at_risk - (event & (time == t))) / (at_risk - events)
        if np.any(weight % 1):
            variance = np.sum((weight * slopes) ** 2)
        half = CUTOFF * np.sqrt(variance) / -np.log(survival)
        upper, lower = np.exp(-np.exp(np.log(-np.log(survival)) + np.array([-half, half])))
        rows.append([t, at_risk, events, survival, survival * np.sqrt(variance), lower, upper])
    return np.array(rows)


@suited("kaplan_meier 1")
def test_kaplan_meier(kind):
    data = sample(kind)
    entry = -np.inf if data.entry1 is None else data.entry1
    wanted = product_limit(*flagged(data, 1), weights(data), entry)
    assert_allclose(nonparametric.kaplan_meier(data, 1), wanted, atol=1e-12)


@suited("reverse")
def test_reverse_kaplan_meier(kind):
    data = sample(kind).with_weights(0.3 + np.arange(N) % 3)
    steps = product_limit(*flagged(data, 1, left=True), data.weights)
    wanted = np.c_[-steps[:, 0], steps[:, 1:3], np.r_[[[1, 0, 1, 1]], steps[:-1, 3:]]]
    assert_allclose(nonparametric.reverse_kaplan_meier(data, 1), wanted[::-1], atol=1e-12)


@suited("turnbull")
def test_turnbull_is_the_maximum(kind):
    """By Gentleman and Geyer's (1994) condition: mass at no point would raise the likelihood."""
    data, table = sample(kind), nonparametric.turnbull(sample(kind), 2)
    counted = weights(data) > 0
    lower, upper = (bound[counted, None] for bound in data.side(2))
    share = weights(data)[counted] / weights(data).sum()

    def holds(t):
        return ((lower < t) | (lower == upper)) & (lower <= t) & (t <= upper)

    likelihood = holds(table["upper"].to_numpy()) @ table["mass"].to_numpy()
    assert np.max(share / likelihood @ holds(np.unique(upper))) < 1 + 1e-6
    assert table["mass"].min() >= 0
    assert_allclose(table["survival"], 1 - table["mass"].cumsum(), atol=1e-9)


def dabrowska(data, s, t):
    (t1, d1), (t2, d2), weight = flagged(data, 1), flagged(data, 2), weights(data)
    first, second = product_limit(t1, d1, weight), product_limit(t2, d2, weight)
    first, second = first[first[:, 0] <= s], second[second[:, 0] <= t]
    value = first[-1, 3] * second[-1, 3]
    for u in first[:, 0]:
        for v in second[:, 0]:
            risk, fails1, fails2 = (t1 >= u) & (t2 >= v), d1 & (t1 == u), d2 & (t2 == v)
            if weight[risk & ~fails1].any() and weight[risk & ~fails2].any():
                a, b, both = (
                    weight[risk & fails].sum() / weight[risk].sum()
                    for fails in (fails1, fails2, fails1 & fails2)
                )
                value *= 1 - (a * b - both) / ((1 - a) * (1 - b))
    return value


@suited("dabrowska")
def test_dabrowska(kind):
    s, t = [0.25, 1.0, 9.0], [0.25, 0.6, 9.0]
    wanted = [[dabrowska(sample(kind), u, v) for v in t] for u in s]
    assert_allclose(nonparametric.dabrowska(sample(kind), s, t), wanted, atol=1e-12)


def followed(time, event, weight, t):
    """The estimated chance that censoring comes at t or later."""
    chance = 1.0
    for c in np.unique(time[~event & (time < t) & (weight > 0)]):
        censored = weight[~event & (time == c)].sum()
        chance *= 1 - censored / (censored + weight[time > c].sum())
    return chance


@suited("tau")
def test_kendall_tau(kind):
    data, weight = sample(kind), weights(sample(kind))
    sides = [flagged(data, side, kind == "left") for side in (1, 2)]
    (t1, d1), (t2, d2) = sides
    chance_of = [cache(lambda t, own=own: followed(*own, weight, t)) for own in sides]
    common = cache(lambda t: followed(np.maximum(t1, t2), d1 & d2, weight, t))
    sums = np.zeros(3)
    for couple in map(list, combinations(np.flatnonzero(weight), 2)):
        firsts = [t[couple].min() for t, _ in sides]
        if all(np.any(d[couple] & (t[couple] == t[couple].min())) for t, d in sides):
            a, b = (np.sign(np.diff(t[couple] + 1e-9 * ~d[couple]))[0] for t, d in sides)
            chance = chance_of[0](firsts[0]) * chance_of[1](firsts[1])
            if kind in ONE_CENSORING_TIME:
                chance = common(max(firsts))
            sums += weight[couple].prod() / chance**2 * np.array([a * b, a * a, b * b])
    assert nonparametric.kendall_tau(data) == pytest.approx(sums[0] / np.sqrt(sums[1] * sums[2]))


def residuals(values, data, left):
    """Each side's residuals alone, and given the partner."""
    p, seen = by_hand.rates(values, data), [data.side(1), data.side(2)]
    open_end = np.full(data.n, np.inf)
    beyond = [(-open_end, upper) if left else (lower, open_end) for lower, upper in seen]
    anything = (-open_end, open_end)

    def minus_log(first, second):
        with np.errstate(divide="ignore"):
            return -np.log(by_hand.chance(p, *first, *second))

    with np.errstate(invalid="ignore"):
        return np.array(
            [
                [minus_log(beyond[0], anything), minus_log(anything, beyond[1])],
                [
                    minus_log(beyond[0], seen[1]) - minus_log(anything, seen[1]),
                    minus_log(seen[0], beyond[1]) - minus_log(seen[0], anything),
                ],
            ]
        )


@pytest.mark.parametrize("kind", ["intervals", "mixed", *ENTERED])
def test_residuals_of_intervals_and_from_entry(kind):
    fit, data = fitted(kind), sample(kind)
    p, entry, end = estimates(fit), np.maximum(data.entries, 0), np.full(N, np.inf)
    for given, partner in enumerate([(entry[1], end), data.side(2)]):
        table = fit.residuals(bool(given))
        with np.errstate(divide="ignore"):
            start, lower, upper = (
                -np.log(by_hand.chance(p, np.minimum(t, 1e9), end, *partner))
                for t in (entry[0], *data.side(1))
            )
        failed = data.upper1 < np.inf
        assert_allclose(table["event1"], failed)
        assert_allclose(table.get("lower1", table["residual1"]), lower - start, atol=1e-8)
        wide = failed & (data.lower1 < data.upper1)
        means = [
            stats.truncexpon(b - a, a).mean() for a, b in np.transpose([lower, upper] - start)[wide]
        ]
        assert_allclose(table["residual1"][wide], means, atol=1e-8)


@pytest.mark.parametrize("kind", ONE_WAY)
def test_residuals(kind):
    fit, counted = fitted(kind), weights(sample(kind)) > 0
    for given, wanted in enumerate(residuals(estimates(fit), fit.data, kind == "left")):
        table = fit.residuals(bool(given))[counted]
        assert_allclose(table[["residual1", "residual2"]].T, wanted[:, counted], atol=1e-9)
        assert_allclose(table["event2"], flagged(fit.data, 2)[1][counted])


def statistic(values, data, left):
    def cells(residual, event, chances):
        total = 0.0
        for low, high in pairwise(stats.expon.ppf([0, *chances, 1])):
            exposure = np.sum(np.minimum(residual, high)[residual > low] - low)
            events = np.sum(event[(low <= residual) & (residual < high)])
            total += (events - exposure) ** 2 / (exposure + 1)
        return total

    (own, given), coarse = residuals(values, data, left), [0.1, 0.35, 0.7]
    events, total = [flagged(data, side)[1] for side in (1, 2)], 0.0
    for k in (0, 1):
        total += cells(own[k], events[k], [0.05, 0.15, 0.3, 0.5, 0.7, 0.9])
        groups = np.where(events[1 - k], np.digitize(stats.expon.cdf(own[1 - k]), coarse), -1)
        total += sum(
            cells(given[k][groups == g], events[k][groups == g], coarse) for g in range(-1, 4)
        )
    return total


def maximum(data, start):
    found = optimize.minimize(
        lambda values: -weights(data) @ by_hand.loglik(values, data),
        start,
        method="SLSQP",
        bounds=[(1e-3, None), *[(None if data.covariates else 1e-3, None)] * 2],
        options={"ftol": 1e-12},
    )
    return found.x


def simulated(kind, count, scheme=None):
    """The parametric bootstrap's samples for seed 1, with their covariates."""
    record = fitted(kind).record
    samples = (
        bootstrap.by_scheme(record, count, 1, scheme)
        if scheme
        else bootstrap.by_model(record, count, 1)
    )
    batch, covariates = next(samples).data, by_hand.repeated(record.data).covariates
    return [replace(batch.replicate(i), covariates=covariates) for i in range(count)]


@pytest.mark.parametrize("kind", SIMULATED)
def test_goodness_of_fit(kind):
    fit, left = fitted(kind), kind == "left"
    found, best = fit.goodness_of_fit(9, seed=1), estimates(fit)
    assert found.statistic == pytest.approx(statistic(best, by_hand.repeated(fit.data), left))
    drawn = np.array([statistic(maximum(data, best), data, left) for data in simulated(kind, 9)])
    assert found.pvalue == (1 + np.sum(drawn >= found.statistic)) / 10


def assert_refits(found, fit, samples):
    wanted = np.array([maximum(data, estimates(fit)) for data in samples])
    assert_allclose([found.params[name] for name in fit.model.free], wanted.T, atol=2e-3)
    stderr = [found.stderr[name] for name in fit.model.free]
    assert_allclose(stderr, wanted.std(axis=0, ddof=1), atol=2e-3)
    return wanted


@suited("pairs")
def test_the_pairs_bootstrap(kind):
    fit, data, random = fitted(kind), sample(kind), np.random.default_rng(1)
    if data.weights is None:
        samples = [data.take(rows) for rows in random.integers(N, size=(9, N))]
    else:
        counts = random.multinomial(data.weights.sum(), data.weights / data.weights.sum(), 9)
        samples = [by_hand.repeated(data.with_weights(own)) for own in counts]
    wanted = assert_refits(fit.bootstrap(9, seed=1), fit, samples)
    limits = fit.confint(0.5, "bootstrap", replicates=9, seed=1).loc[list(fit.model.free)]
    assert_allclose(limits.T, np.quantile(wanted, [0.25, 0.75], axis=0), atol=2e-3)


def assert_from_the_model(samples, values):
    """The score at the true values has mean zero, if censoring is independent of the times."""
    points = values[:, None] + 1e-5 * np.c_[np.eye(3), -np.eye(3)]
    totals = np.array([by_hand.loglik(points, data).sum(axis=1) for data in samples])
    scores = totals[:, :3] - totals[:, 3:]
    assert np.all(np.abs(scores.mean(axis=0)) < 4 * stats.sem(scores))


@suited("parametric")
def test_the_parametric_bootstrap(kind):
    fit, whole, samples = fitted(kind), by_hand.repeated(sample(kind)), simulated(kind, 200)
    assert_refits(fit.bootstrap(9, "parametric", 1), fit, simulated(kind, 9))
    assert_from_the_model(samples, estimates(fit))
    for side in (1, 2) if kind in SIMULATED else ():
        time, event = flagged(whole, side, kind == "left")
        times, events = np.stack([flagged(d, side, kind == "left") for d in samples], axis=1)
        # A unit that was censored keeps its censoring time, and any other's is after its event.
        assert np.all(times[:, ~event] <= time[~event])
        assert np.all((times >= time) | (events == 1))
        if kind not in ONE_CENSORING_TIME:
            assert set(times[events == 0]) == set(time[~event])
    if kind in ONE_CENSORING_TIME:
        for data in samples:
            assert np.all((data.upper1 < np.inf) | (data.lower1 >= data.lower2))
            assert np.all((data.upper2 < np.inf) | (data.lower2 >= data.lower1))


@suited("scheme")
def test_the_parametric_bootstrap_with_a_scheme(kind):
    fit, samples = fitted(kind), simulated(kind, 200, SCHEME)
    assert_refits(fit.bootstrap(9, "parametric", 1, SCHEME), fit, samples[:9])
    assert_from_the_model(samples, estimates(fit))
    assert samples[0].n == weights(fit.data).sum()
    assert set(samples[0].upper1) <= {*np.arange(1, 9) / 4, np.inf}


def results(data, kind, unit, sides):
    """All that applies to this kind of data, in the first unit of time and order of sides."""
    first, second, t = *sides, unit * np.array([0.3, 0.8])
    fit = refit(data)
    methods = {
        "kaplan_meier 1": lambda: nonparametric.kaplan_meier(data, first).iloc[:, 1:],
        "reverse": lambda: nonparametric.reverse_kaplan_meier(data, first).iloc[:, 1:],
        "turnbull": lambda: nonparametric.turnbull(data, second)["survival"],
        "dabrowska": lambda: np.transpose(
            nonparametric.dabrowska(data, t, t).to_numpy(), (first - 1, second - 1)
        ),
        "tau": lambda: nonparametric.kendall_tau(data),
        "residuals": lambda: (
            weights(data) @ np.nan_to_num(fit.residuals(True)[f"residual{first}"] ** 2, posinf=0)
        ),
        "goodness": lambda: fit.goodness_of_fit(9).statistic,
    }
    found = {name: method() for name, method in methods.items() if kind in SUITS[name][1]}
    axes = plots.survival(fit, ax=plots.figure().subplots())
    for line in axes.lines:
        if line.get_label().startswith(f"Side {first}"):
            found[line.get_label()[8:]] = np.r_[line.get_xdata() / unit, line.get_ydata()]
    return found


@pytest.mark.parametrize("kind", KINDS)
def test_invariances(kind):
    data = sample(kind)
    changes = {
        "shuffled": (by_hand.shuffled(data), 1, (1, 2)),
        "in days": (by_hand.in_days(data), 365, (1, 2)),
        "swapped": (by_hand.swapped(data), 1, (2, 1)),
    }
    if data.weights is not None and kind in COUNTED:
        changes["repeated"] = (by_hand.repeated(data), 1, (1, 2))
    wanted = results(data, kind, 1, (1, 2))
    for change, (other, unit, sides) in changes.items():
        found = results(other, kind, unit, sides)
        assert found.keys() == wanted.keys()
        for name in wanted:
            assert_allclose(found[name], wanted[name], 1e-4, 1e-6, err_msg=f"{name}, {change}")
