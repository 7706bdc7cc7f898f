"""Han (2006), section 4.3: a second tumour never comes before the first, and may come with it."""

import jaxbiv as jb

model = jb.model("linear", "weibull")
for group in ("control", "treated"):
    data = jb.datasets.dmba(group)
    fit = jb.fit(model, data)
    print(f"\n{group}\n{fit}")
    print("Han's two steps give the same:", jb.estimators.han(model, data).params)
    print("The chance of both at once:")
    print(fit.delta(lambda p: p["lambda2"] / p["lambda1"], scale="logit"))
