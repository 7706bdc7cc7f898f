"""Vasudevan and Asha: reversed hazards for left-censored pairs.

The data are simulated, near the paper's estimates for its twins, which may not be shipped.
"""

import jaxbiv as jb

alike = [("theta1", "theta2"), ("theta1_prime", "theta2_prime")]
model = jb.model("dprh", "generalized_rayleigh", equal=alike)
truth = {"theta1": 5.7, "theta1_prime": 0.49, "rate": 0.0267}
twins = jb.simulate(1, model, truth, n=157, censoring=jb.censoring.LeftUniform(fraction=0.3))

baselines = ["generalized_rayleigh", "exponentiated_gumbel", "generalized_exponential"]
table = jb.compare(twins, ["dprh"], baselines, equal=alike)
print(table.drop(columns="fit"))

best = table["fit"][0]
print(best)
print("Local dependence at (50, 60):", best.model.local_dependence(best.params, 50.0, 60.0))
