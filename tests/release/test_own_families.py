"""A user's own families, with the overrides that docs/architecture.md names.

Each restates a built-in family, which says what it must give.
"""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbiv as jb
from tests.release.tables import DATA

pytestmark = pytest.mark.slow

TRUTH = {"rate1": 1.0, "rate2": 2.0, "phi": 0.5}
BUILT_IN = jb.model("fgm", "exponential")
#: The overrides that have been called.
CALLED = set()


class Named(Protocol):
    name: str


class Registry(type): ...


class PlainMargin(jb.Margin, Named):
    name = "plain_margin"
    formula = "H(t) = rate t"
    parameters = (jb.Parameter("rate"),)

    def log_cumulative(self, p, t):
        return jnp.log(p["rate"] * t.value)


class FullMargin(PlainMargin):
    name = "full_margin"

    def log_slope(self, p, t):
        CALLED.add("log_slope")
        return -t.log

    def inverse(self, p, log_h):
        CALLED.add("inverse")
        return jnp.exp(log_h) / p["rate"]

    def start(self, shape, latest):
        CALLED.add("start")
        return {"rate": 1.0}

    def units(self, p, log_time, log_level):
        CALLED.add("units")
        return {"rate": log_level - log_time}


class PlainLaw(jb.Law, metaclass=Registry):
    name = "plain_law"
    formula = "S = u v (1 + phi (1 - u)(1 - v))"
    parameters = (jb.Parameter("phi", lower=-1.0, upper=1.0, closed="both"),)
    independence = {"phi": 0.0}

    def log_sf(self, p, x, y):
        return -x - y + jnp.log1p(p["phi"] * jnp.expm1(-x) * jnp.expm1(-y))


class FullLaw(PlainLaw):
    name = "full_law"

    def log_conditional(self, p, log_x, log_y, d1, d2):
        CALLED.add("log_conditional")
        x, y = jnp.exp(log_x), jnp.exp(log_y)
        return -y + jnp.log1p(
            p["phi"] * (1 - (1 + d1) * jnp.exp(-x)) * (1 - (1 + d2) * jnp.exp(-y))
        )

    def draw(self, p, u):
        CALLED.add("draw")
        a = p["phi"] * (1 - 2 * u[0])
        v = 2 * u[1] / (1 + a + jnp.sqrt((1 + a) ** 2 - 4 * a * u[1]))
        return jnp.log(-jnp.log(u[0])), jnp.log(-jnp.log(v))

    def near_tau(self, tau):
        CALLED.add("near_tau")
        return {"phi": jnp.clip(4.5 * tau, -0.9, 0.9)}

    def kendall_tau(self, p):
        CALLED.add("kendall_tau")
        return 2 * p["phi"] / 9


@pytest.mark.parametrize(("law", "margin"), [(PlainLaw, PlainMargin), (FullLaw, FullMargin)])
def test_own_families_match_the_built_in_ones(law, margin, tmp_path):
    model = jb.model(law(), margin())
    fit, wanted = jb.fit(model, DATA), jb.fit(BUILT_IN, DATA)
    assert fit.params == pytest.approx(wanted.params, abs=1e-3)
    assert fit.stderr == pytest.approx(wanted.stderr, rel=1e-3)
    assert fit.loglik == pytest.approx(wanted.loglik, abs=1e-7)
    assert float(model.kendall_tau(TRUTH)) == pytest.approx(1 / 9, rel=1e-5)
    np.testing.assert_allclose(model.sample(8, TRUTH, 6), BUILT_IN.sample(8, TRUTH, 6), rtol=1e-8)

    fit.save(tmp_path / "fit.json")
    assert jb.load_fit(tmp_path / "fit.json", model).params == fit.params
    with pytest.raises(jb.InputError):
        jb.load_fit(tmp_path / "fit.json")
    if law is FullLaw:
        of_margin = {"log_slope", "inverse", "start", "units"}
        assert of_margin | {"log_conditional", "draw", "near_tau", "kendall_tau"} == CALLED
