"""A multi-centre trial in your own NumPyro model: each centre has its own level of risk."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxbiv as jb

model = jb.model("fgm", "exponential")
centre = np.repeat(np.arange(12), 30)
truth = {"rate": 0.5, "ratio": 0.6, "phi": 0.5, "spread": 0.5}


def pair_params(rate, ratio, phi, spread, effects):
    untreated = rate * jnp.exp(spread * effects)[centre]
    return {"rate1": untreated, "rate2": untreated * ratio, "phi": phi}


effects = np.random.default_rng(0).normal(size=12)
pairs = jb.bayes.PairDistribution(model, pair_params(**truth, effects=effects))
t1, t2 = np.asarray(pairs.sample(jax.random.key(0))).T
data = jb.Pairs.right_censored(np.minimum(t1, 4), t1 < 4, np.minimum(t2, 4), t2 < 4)


def trial():
    rate = numpyro.sample("rate", dist.LogNormal(0, 2))
    ratio = numpyro.sample("ratio", dist.LogNormal(0, 1))
    phi = numpyro.sample("phi", dist.Uniform(-1, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    effects = numpyro.sample("effects", dist.Normal().expand([12]))
    jb.bayes.observe("pairs", model, pair_params(rate, ratio, phi, spread, effects), data)


run = MCMC(NUTS(trial), num_warmup=300, num_samples=500, progress_bar=False)
run.run(jax.random.key(1))
run.print_summary()
