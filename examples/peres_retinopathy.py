"""Peres, Achcar and Martinez (2018): the FGM copula on the retinopathy data."""

from numpyro import distributions as dist

import jaxbiv as jb

eyes = jb.datasets.diabetic()
print(
    jb.compare(eyes, ["fgm"], ["modified_weibull", "weibull_ph", "exponential", "rayleigh"]).drop(
        columns="fit"
    )
)

# The maximum lies on three bounds, where profile intervals are the ones to report.
model = jb.model("fgm", "modified_weibull")
print(jb.fit(model, eyes).summary(method="profile"))

priors = dict.fromkeys(model.free, dist.Gamma(1, 1)) | {"phi": jb.bayes.scaled_beta(1, 1)}
print(jb.posterior(model, eyes, priors, target_accept=0.95))
