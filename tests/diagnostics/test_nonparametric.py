"""Estimates without a model on large samples, their limits, and the cures that they name."""

import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from jaxbiv import nonparametric
from jaxbiv.inference.quadrants import sums_below


def dependent(n, seed=0):
    random = np.random.default_rng(seed)
    return random.exponential(size=(2, n)) / random.gamma(2, 0.5, n)


@pytest.mark.parametrize("n", [0, 1, 16, 37])
def test_sums_over_quadrants_keep_the_digits_of_small_ones(n):
    random = np.random.default_rng(n)
    (x, y), (a, b) = random.integers(6, size=(2, n)), random.integers(-1, 7, size=(2, 50))
    weight = 10.0 ** random.uniform(-40, 40, n)
    inside = (x <= a[:, None]) & (y <= b[:, None])
    assert_allclose(sums_below(x, y, weight, a, b), inside @ weight, 1e-13)


def test_tau_of_many_weighted_pairs_is_that_of_their_copies():
    t, weights = np.ceil(100 * dependent(30_000)), 1 + np.arange(30_000) % 3
    wanted = stats.kendalltau(*np.repeat(t, weights, axis=1)).statistic
    found = nonparametric.kendall_tau(jb.Pairs.complete(*t, weights=weights))
    assert found == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("limits", [1, 2], ids=["common censoring", "separate censoring"])
def test_tau_of_tied_and_censored_pairs_is_the_weighted_sum_over_couples(limits):
    t = np.ceil(4 * dependent(50))
    c = np.ceil(np.random.default_rng(1).exponential(12, (limits, 50)))
    time, seen = np.minimum(t, c), t <= c
    ends = (
        [(time.max(axis=0), seen.all(axis=0))] if limits == 1 else [*zip(time, seen, strict=True)]
    )

    def followed(until, end, failed):
        lost = [(end == u) & ~failed for u in np.unique(end[end < until])]
        return np.prod(
            [1 - own.sum() / np.sum(own | (end > end[own][0])) for own in lost if own.any()]
        )

    sums = np.zeros(3)
    for couple in map(list, combinations(range(50), 2)):
        first = time[:, couple].min(axis=1)
        failed = seen[:, couple] & (time[:, couple] == first[:, None])
        if failed.any(axis=1).all():
            order, untils = failed @ [1, -1], [first.max()] if limits == 1 else first
            chance = np.prod([followed(u, *end) for u, end in zip(untils, ends, strict=True)])
            sums += np.r_[order.prod(), abs(order)] / chance**2
    found = nonparametric.kendall_tau(jb.Pairs.right_censored(time[0], seen[0], time[1], seen[1]))
    assert found == pytest.approx(sums[0] / np.sqrt(sums[1] * sums[2]), rel=1e-10)


def test_dabrowska_at_a_few_points_of_a_large_sample_takes_little_memory():
    t, t1, t2 = dependent(8000), np.array([0.1, 0.0, 0.05, 0.1]), np.array([0.2, 0.03])
    data = jb.Pairs.complete(*t)
    nonparametric.dabrowska(data, 0.01, 0.01)
    tracemalloc.start()
    found = nonparametric.dabrowska(data, t1, t2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Without censoring it is the empirical survival function.
    assert_allclose(found, 1.0 * (t[0] > t1[:, None]) @ (t[1] > t2[:, None]).T / 8000, 1e-10)
    assert peak < 20e6


def test_dabrowska_refuses_too_much_and_its_cures_work():
    t = dependent(60_000)
    data = jb.Pairs.complete(*t)
    with pytest.raises(jb.InputError, match="limit is 25,000,000. Give t1="):
        nonparametric.dabrowska(data)
    with pytest.raises(
        jb.InputError, match="limit is 2,500,000,000. Ask for earlier times, or round"
    ):
        nonparametric.dabrowska(data, 20, 20)
    early = nonparametric.dabrowska(data, 0.002, 0.002).iloc[0, 0]
    assert early == pytest.approx(np.mean((t > 0.002).all(axis=0)))
    rounded = nonparametric.dabrowska(jb.Pairs.complete(*np.ceil(t)), 20, 20).iloc[0, 0]
    assert rounded == pytest.approx(np.mean((t > 20).all(axis=0)))


def with_entry(kind):
    random = np.random.default_rng(0)
    entry = np.repeat(random.uniform(0.1, 1, 200), 2)
    time = entry + random.exponential(size=400)
    if kind == "twins":
        table = {"id": np.arange(400) // 2, "time": time, "status": time > 0, "entry": entry}
        return jb.Pairs.from_clusters(table, entry="entry")
    first, second, entry = time[::2], time[1::2], entry[::2]
    if kind == "pairs":
        return jb.Pairs.complete(first, second, entry1=entry, entry2=entry)
    return jb.Pairs.intervals(first, first + 0.01, second - entry, second - entry, entry1=entry)


@pytest.mark.parametrize("kind", ["twins", "pairs", "intervals"])
def test_where_no_curve_takes_the_entry_times_the_advice_is_a_fit_and_it_works(kind):
    data = with_entry(kind)
    for curve in (nonparametric.kaplan_meier, nonparametric.turnbull):
        with pytest.raises(jb.InputError, match=r"jb.fit\(model, data\).predict\('survival'") as no:
            curve(data, 1)
        assert kind == "intervals" or "turnbull" not in str(no.value)
    fit = jb.fit(jb.model("independent", "exponential"), data)
    table = fit.predict("survival", side=1, t=1.0, level=0.999)
    assert table["lower"][0] < np.exp(-1) < table["upper"][0]


def test_the_fitted_quantities_that_the_joint_estimates_name_take_their_data():
    data = with_entry("pairs")
    fit = jb.fit(jb.model("independent", "exponential"), data)
    for estimate, name, at, truth in [
        (nonparametric.dabrowska, "joint_survival", {"t1": 0.5, "t2": 0.5}, np.exp(-1)),
        (nonparametric.kendall_tau, "kendall_tau", {}, 0.0),
    ]:
        with pytest.raises(jb.InputError, match=name):
            estimate(data)
        assert fit.predict(name, **at)["estimate"][0] == pytest.approx(truth, abs=0.05)
