"""Hanagal's Marshall-Olkin Weibull regression, on the retinopathy data. Six pairs are ties."""

import jaxbiv as jb

eyes = jb.datasets.diabetic()
fit = jb.fit(jb.model("marshall_olkin", "weibull", formula="adult", shared=True), eyes)
print(fit)
print(fit.wald_test("b[adult]"))

chosen = jb.forward_selection(
    jb.model("marshall_olkin", "weibull", shared=True), eyes, ["adult", "age"]
)
print(chosen.path)
print("Selected:", chosen.selected or "no term")
