"""A margin of your own, from its cumulative hazard: Chen's (2000) bathtub model."""

import jax.numpy as jnp

import jaxbiv as jb


class Chen(jb.Margin):
    name = "chen"
    formula = "H(t) = rate (exp(t^shape) - 1)"
    parameters = (jb.Parameter("rate"), jb.Parameter("shape"))

    def log_cumulative(self, p, t):
        """`t.value` is the time and `t.log` its log."""
        return jnp.log(p["rate"] * jnp.expm1(jnp.exp(p["shape"] * t.log)))


model = jb.model("clayton", Chen())
truth = {"rate1": 0.2, "shape1": 0.5, "rate2": 0.4, "shape2": 0.8, "theta": 2.0}
data = jb.simulate(0, model, truth, n=500, censoring=jb.censoring.Fixed(time=4.0))
fit = jb.fit(model, data)
print(fit)
