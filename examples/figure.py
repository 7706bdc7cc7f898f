"""Draws the README's figure, retinopathy.png, in the current folder."""

import jaxbiv as jb

fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
ax = jb.plots.survival(fit, labels=["Untreated eye", "Treated eye"])
ax.set(xlabel="Years", ylabel="Probability of keeping sight")
ax.figure.savefig("retinopathy.png", dpi=130)
