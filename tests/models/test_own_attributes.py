"""How a family of the user's own may hold its settings, and what else it may read."""

from dataclasses import dataclass

import numpy as np
import pytest
from jax import numpy as jnp

import jaxbiv as jb


class Power(jb.Margin):
    __slots__ = ("k",)
    name = "power"
    parameters = (jb.Parameter("rate"),)

    def __init__(self, k):
        self.k = k

    def log_cumulative(self, p, t):
        return jnp.log(p["rate"]) + self.k * t.log


def test_settings_in_slots_tell_families_apart():
    assert Power(1.0) == Power(1.0) != Power(2.0) and len({Power(1.0), Power(1.0)}) == 1
    true, other = (jb.model("independent", Power(k)) for k in (1.0, 2.0))
    estimators = {"true": "mle", "other": other}
    result = jb.study(true, {"rate1": 1, "rate2": 1}, 20, replicates=4, estimators=estimators)
    np.testing.assert_array_equal(result.summary()["truth"], [1, 1, np.nan, np.nan])


@dataclass
class Unfrozen(Power):
    k: float


@pytest.mark.parametrize("margin", [Unfrozen(1.0), Power([1.0]), Power(np.ones(1))])
def test_a_family_that_cannot_be_hashed_is_refused_with_the_cure(margin):
    with pytest.raises(jb.InputError, match="must be hashable.*tuples.*frozen=True"):
        jb.model("clayton", margin)


def test_a_copula_s_own_tie_tolerance_moves_no_time(eyes):
    class Product(jb.Law):
        name, parameters, tie_tolerance = "product", (), 0.5

        def log_sf(self, p, x, y):
            return -x - y

    fit, wanted = (jb.fit(jb.model(law, "exponential"), eyes) for law in (Product(), "independent"))
    assert fit.params == pytest.approx(wanted.params)


def test_a_change_behind_the_method_that_gives_both_logs_is_noticed(eyes):
    outside = {}

    class Both(Power):
        def log_cumulative_and_slope(self, p, t):
            return jnp.log(p["rate"]) + outside["k"] * t.log, np.log(outside["k"]) - t.log

    for k in (1.0, 2.0):
        outside["k"] = k
        fit = jb.fit(jb.model("independent", Both(1.0)), eyes)
        events = np.sum(eyes.lower1 == eyes.upper1)
        assert fit.params["rate1"] == pytest.approx(events / np.sum(eyes.lower1**k))
