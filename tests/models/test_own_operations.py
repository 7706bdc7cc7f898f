"""A user's family gets JAX's derivative, or an error that names the operation."""

import jax
import numpy as np
import pytest
from jax import numpy as jnp
from jax.scipy import special

import jaxbiv as jb

TRUTH = {"rate1": 1.0, "rate2": 1.0, "theta": 1.0}
CLAYTON = jb.model("clayton", "exponential")
DATA = jb.simulate(0, CLAYTON, TRUTH, 200, censoring=jb.censoring.Fixed(1.0))


class Ordered(jb.Law):
    name = "ordered"
    parameters = (jb.Parameter("theta"),)
    exchangeable = True

    def log_sf(self, p, x, y):
        a, most, least = p["theta"], jnp.maximum(x, y), jnp.minimum(x, y)
        return -most - jnp.log1p(jnp.exp(a * (least - most)) - jnp.exp(-a * most)) / a


def test_a_slope_is_split_at_a_tie():
    found, wanted = (
        jb.fit(model, DATA).score_test({"rate1": "rate2"})
        for model in (jb.model(Ordered(), "exponential"), CLAYTON)
    )
    assert found.pvalue == pytest.approx(wanted.pvalue, rel=1e-4)


def margin(log_rate):
    class Own(jb.Margin):
        name = "own"
        parameters = (jb.Parameter("rate"),)

        def log_cumulative(self, p, t):
            return log_rate(p["rate"] * t.value)

    return jb.model("clayton", (Own(), "exponential"))


def test_complex_steps_have_their_derivative():
    found = jb.fit(margin(lambda x: jnp.real(jnp.log(x * (0.6 + 0.8j)))), DATA)
    wanted = jb.fit(CLAYTON, DATA)
    assert found.params == pytest.approx(wanted.params, rel=1e-6)
    assert found.stderr == pytest.approx(wanted.stderr, rel=1e-4)


@jax.custom_vjp
def reversed_log(x):
    return jnp.log(x)


reversed_log.defvjp(lambda x: (jnp.log(x), x), lambda x, slope: (slope / x,))


def outside_log(x):
    return jax.pure_callback(np.log, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (reversed_log, "custom_vjp"),
        (lambda x: jnp.log(x.astype(jnp.float32)), "float32"),
        (lambda x: jnp.log(special.gammainc(x, 1.0)), "gammainc"),
        (lambda x: jnp.log(special.betainc(x, 1.0, 0.5)), "betainc"),
        (outside_log, "callback"),
    ],
)
def test_an_operation_with_no_derivative_is_named(function, named):
    with pytest.raises(jb.InputError, match=f"A family .*{named}"):
        jb.fit(margin(function), DATA)


class Sorted(jb.Law):
    """FGM's copula, written with the larger and the smaller time."""

    name, parameters = "ordered", (jb.Parameter("phi", -1.0, 1.0, "both"),)

    def log_sf(self, p, x, y):
        a, b = jnp.maximum(x, y), jnp.minimum(x, y)
        return -a - b + jnp.log1p(p["phi"] * jnp.expm1(-a) * jnp.expm1(-b))


def test_a_smooth_law_written_with_maximum_has_its_density_at_a_tie():
    truth = {"rate1": 1.0, "rate2": 1.0, "phi": 0.5}
    drawn = jb.simulate(0, jb.model("fgm", "exponential"), truth, 300)
    t1, t2 = np.ceil(5 * np.array([drawn.lower1, drawn.lower2])) / 5
    data = jb.Pairs.right_censored(t1, np.arange(300) % 4 > 0, t2, np.ones(300))
    ours, theirs = (
        jb.fit(jb.model(law, "exponential", equal=[("rate1", "rate2")]), data)
        for law in (Sorted(), "fgm")
    )
    assert ours.params == pytest.approx(theirs.params, rel=1e-6)
    assert ours.stderr == pytest.approx(theirs.stderr, rel=1e-3)


def test_numpy_in_a_family_is_named(eyes):
    class Plain(jb.Margin):
        name, parameters = "plain", (jb.Parameter("rate"),)

        def log_cumulative(self, p, t):
            return np.log(p["rate"]) + t.log

    with pytest.raises(jb.InputError, match="jnp.log for np.log"):
        jb.fit(jb.model("independent", Plain()), eyes)
