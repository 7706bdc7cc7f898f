"""Recurrence and death after surgery for colon cancer (Moertel and others 1990)."""

import jaxbiv as jb

patients = jb.datasets.colon()
arms = {"rx": ["Obs", "Lev", "Lev+5FU"]}

# Few recur after five years. Does a share that never recurs fit better than a long tail?
plain = jb.fit(jb.model("clayton", "weibull", formula="rx"), patients)
model = jb.model(
    "clayton",
    "weibull",
    formula=(None, "rx"),
    cure=("mixture", None),
    parameter_formulas={"cure1": "rx"},
)
fit = jb.fit(model, patients)
print(fit)
print(f"AIC without the cure: {plain.aic:.1f}")

for title, table in {
    "Never recur": fit.predict("cure", arms, side=1),
    "Recur within five years": fit.predict("incidence", arms, side=1, t=5.0),
    "Alive and free of recurrence then": fit.predict("event_free_survival", arms, t=5.0),
    "Alive two years after a recurrence at one year": fit.predict(
        "survival_after_progression", arms, progressed_at=1.0, t=3.0
    ),
}.items():
    print(f"\n{title}\n{table.drop(columns='row').set_axis(arms['rx'])}")

# The best of some models need not be a good one.
print(fit.goodness_of_fit(99))
axes = jb.plots.incidence(fit, labels=["Recurrence", "Death without it"])
axes.figure.savefig("colon.png")
