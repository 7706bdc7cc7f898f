"""Davies, Mitra and Volterman, section 5: a warranty that ends at an age or at a mileage.

The data are simulated, near the paper's estimates: its car data could not be found.
"""

import jaxbiv as jb

model = jb.model("downton", "weibull_ph")
truth = {"rate1": 0.56, "shape1": 0.72, "rate2": 1.05, "shape2": 0.72, "rho": 0.985}
cars = jb.simulate(1, model, truth, n=200, censoring=jb.censoring.Fixed(time=(2.0, 2.0)))

fit = jb.fit(model, cars)
print(fit)
print("The chance of a claim, under three warranties:")
print(fit.predict("warranty", t1=[0.5, 1, 2], t2=[0.5, 1, 2]))
