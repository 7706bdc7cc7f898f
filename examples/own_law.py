"""A law of your own, from its joint survival function: Gumbel's (1960) first exponential."""

import jaxbiv as jb


class GumbelBarnett(jb.Law):
    name = "gumbel_barnett"
    formula = "S = exp(-x - y - theta x y)"
    parameters = (jb.Parameter("theta", lower=0.0, upper=1.0, closed="both"),)
    independence = {"theta": 0.0}

    def log_sf(self, p, x, y):
        """x and y are the two cumulative hazards."""
        return -x - y - p["theta"] * x * y


model = jb.model(GumbelBarnett(), "weibull")
truth = {"scale1": 2.0, "shape1": 0.9, "scale2": 1.5, "shape2": 1.8, "theta": 0.6}
data = jb.simulate(0, model, truth, n=500, censoring=jb.censoring.Fixed(time=3.0))
fit = jb.fit(model, data)
print(fit)
