"""Sample sizes against closed forms, and studies that run to a precision."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxbiv as jb
from tests.studies.shared import same
from tests.support import assert_rate

pytestmark = pytest.mark.xdist_group("planning")
MODEL, RATES = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}
Z, NULL = stats.norm.ppf(0.975), 1.5


def exact_power(n):
    """Of the likelihood ratio test that rate1 is NULL. The sum of the times is Gamma(n)."""

    def excess(mean):
        return 2 * n * (NULL * mean - 1 - np.log(NULL * mean)) - Z**2

    low, high = (optimize.brentq(excess, 1 / NULL, end) for end in (1e-9, 100))
    return stats.gamma.cdf(n * low, n) + stats.gamma.sf(n * high, n)


def for_power(power=0.8, **options):
    return jb.sample_size(MODEL, RATES, power=power, test={"rate1": NULL}, **options)


@pytest.mark.slow
def test_a_power_matches_the_closed_form_and_a_fresh_study(tmp_path):
    found = for_power(out=tmp_path)
    exact = optimize.brentq(lambda n: exact_power(n) - 0.8, 5, 500)
    assert 0.2 < found.mcse < 1 and abs(found.n - 0.5 - exact) < 0.5 + 3 * found.mcse
    assert abs(found.achieved - exact_power(found.n)) < 4 * found.achieved_mcse
    fresh = jb.study(MODEL, RATES, found.n, None, 2000, 1, tests={"t": {"null": {"rate1": NULL}}})
    assert_rate([fresh.tests()["rejection"][0]] * 2000, 0.8)
    assert f"n = {found.n} pairs" in repr(found)

    again, higher = for_power(out=tmp_path), for_power(0.83, out=tmp_path)
    assert (again.n, again.mcse, again.study.computed) == (found.n, found.mcse, 0)
    assert higher.n > found.n and higher.study.computed <= found.study.computed / 2
    assert higher.n == for_power(0.83).n
    assert set(found.table["n"]) <= set(jb.load_study(tmp_path).summary()["n"])


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds(optimised):
    found = [for_power(seed=seed, replicates=200) for seed in range(60)]
    exact = optimize.brentq(lambda n: exact_power(n) - 0.8, 5, 500)
    scores = np.array([(own.n - 0.5 - exact) / np.hypot(own.mcse, 12**-0.5) for own in found])
    assert abs(scores.mean()) < 3.5 / np.sqrt(60) and abs(scores.std() - 1) < 3.5 / np.sqrt(120)


@pytest.mark.parametrize(("parameter", "factor"), [("rate2", 2), (lambda p: 3 * p["rate1"], 3)])
def test_a_width_matches_the_closed_form(parameter, factor):
    found = jb.sample_size(MODEL, RATES, width=factor / 2, parameter=parameter, interval="wald")
    exact = optimize.brentq(lambda n: 2 * Z * np.sqrt(n) / (n - 1) - 0.5, 5, 500)
    assert abs(found.n - 0.5 - exact) < 0.5 + 3 * found.mcse < 1.5


def test_the_ends_of_the_search_are_said():
    with pytest.raises(jb.InputError, match=r"Even 20 pairs give a power of only 0\..*Raise max_n"):
        for_power(max_n=20)
    with pytest.warns(jb.FitWarning, match="10 pairs, the fewest"):
        found = jb.sample_size(MODEL, RATES, jb.censoring.TypeII(10), width=9, parameter="rate1")
    assert found.n == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give one target"),
        ({"power": 80}, "such as 0.8"),
        ({"power": 0.999}, "replicates must be a whole number of at least 999"),
        ({"width": 0.1}, "needs a parameter"),
        ({"width": 0.1, "parameter": "rate"}, "Did you mean"),
        ({"power": 0.8, "covariates": {"x": [0, 1]}}, "Fixed covariates have one n"),
        ({"power": 0.8, "truth": RATES | {"rate1": [1, 2]}}, "one truth"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.sample_size(**{"model": MODEL, "truth": RATES} | options)


def until(target, limit=5000, **options):
    return jb.study(MODEL, RATES, [10, 40], None, limit, target_mcse=target, **options)


def test_each_cell_runs_until_its_error_is_small_enough(tmp_path):
    target = {"bias": {"rate1": 0.01}}
    result = until(target, out=tmp_path)
    rows = result.summary().query("parameter == 'rate1'")
    assert rows["bias_mcse"].between(0.008, 0.01).all()
    assert rows["used"].iloc[0] > 3 * rows["used"].iloc[1] and result.computed == rows["used"].sum()
    fixed = jb.study(MODEL, RATES, 40, None, rows["used"].iloc[1]).summary()
    assert fixed["bias"][0] == pytest.approx(rows["bias"].iloc[1])
    same(jb.load_study(tmp_path), result)
    same(until(target, block_size=70), result)
    assert until({"bias": {"rate1": 0.008}}, out=tmp_path).computed > 0
    same(again := until(target, out=tmp_path), result)
    assert again.computed == 0


def test_a_proportion_of_one_does_not_stop_a_cell_at_once():
    tests = {"sure": {"null": {"rate1": 1000.0}}}
    found = until({"rejection": 0.005}, tests=tests).tests()
    assert (found["rejection"] == 1).all() and (found["used"] >= 300).all()


def test_a_target_that_is_missed_or_has_no_value_is_said():
    with pytest.warns(jb.FitWarning, match="Cell 0, 1 reached the limit of 120"):
        assert set(until({"coverage": 0.001}, 120).summary()["used"]) == {120}
    with pytest.warns(jb.FitWarning, match="no value for a measure"):
        until({"bias": 0.1, "mean": 0.1}, estimators=lambda data: {"mean": data.lower1.mean()})
    for target in ({"covrage": 0.1}, {"bias": {"rat1": 0.1}}, {"bias": 0}, 0.1, {"rejection": 0.1}):
        with pytest.raises(jb.InputError):
            until(target)
