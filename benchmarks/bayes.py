"""The sampler's speed against JAGS, nutpie and NumPyro, and its simulation-based calibration."""

import itertools
import warnings

import jax
import numpy as np
import numpyro
from jax import numpy as jnp
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxbiv as jb
from benchmarks import baselines, peers
from benchmarks.solver import FGM
from benchmarks.timing import Row, at_least, timed

PRIORS = {name: dist.Gamma(1.0, 1.0) for name in FGM.free} | {"phi": dist.Uniform(-1.0, 1.0)}
_RATE, _SHAPE = dist.Gamma(4.0, 4.0), dist.Gamma(12.0, 8.0)
#: Models whose calibration is checked, with their priors and censoring.
CALIBRATED = {
    "fgm": (
        jb.model("fgm", "weibull_ph"),
        {"shape1": _SHAPE, "shape2": _SHAPE, "phi": PRIORS["phi"]},
        jb.censoring.Exponential(rate=0.3),
    ),
    "marshall_olkin": (
        jb.model("marshall_olkin", "weibull"),
        {"shape": _SHAPE},
        jb.censoring.Fixed(time=1.0),
    ),
    "dprh": (
        jb.model("dprh", "inverse_weibull"),
        {"shape": _SHAPE},
        jb.censoring.LeftUniform(limit=1.0),
    ),
}


def _plain_numpyro(sample):
    """The model as a user would write it, with whole runs compiled."""

    def model():
        p = jnp.stack([numpyro.sample(name, prior) for name, prior in PRIORS.items()])
        z = jnp.where(np.array([1, 1, 0, 1, 1, 0, 0]), jnp.log(jnp.abs(p)), p)
        numpyro.factor("pairs", baselines.fgm(z, *sample, xp=jnp))

    @jax.jit
    def chain(key):
        run = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
        run.run(key)
        return jnp.stack(list(run.get_samples().values()), axis=-1)

    return chain


def sampling(rounds):
    """Effective samples per second of processor time, worst parameter, warm-up included"""
    data, seeds = jb.datasets.diabetic(), itertools.count()
    plain = _plain_numpyro(baselines.columns(data))

    def ours():
        with warnings.catch_warnings(action="ignore", category=jb.FitWarning):
            return np.stack(
                list(
                    jb.posterior(
                        FGM, data, PRIORS, seed=next(seeds), chains=1, progress=False
                    ).draws.values()
                ),
                -1,
            )[0]

    contenders = {
        "jaxbiv": ours,
        "plain NumPyro": lambda: np.asarray(plain(jax.random.key(next(seeds)))),
    }
    if jags := peers.in_r("rjags", data):
        contenders["JAGS"] = lambda: (run := jags())._replace(result=run.result.reshape(7, -1).T)
    if nutpie := peers.nutpie_chain(data):
        contenders["nutpie"] = nutpie
    runs = [[timed(function) for function in contenders.values()] for _ in range(rounds + 2)][1:]
    rates = {
        name: effective_sample_size(np.stack([run.result for run in own])).min()
        / sum(run.cpu for run in own)
        for name, own in zip(contenders, zip(*runs, strict=True), strict=True)
    }
    for name, target in (("JAGS", 20), ("plain NumPyro", 1)):
        if name in rates:
            yield at_least(
                f"Over {name}",
                rates["jaxbiv"] / rates[name],
                target,
                f" ({rates['jaxbiv']:,.0f} against {rates[name]:,.0f})",
            )
    if "nutpie" in rates:
        own, other = rates["jaxbiv"], rates["nutpie"]
        yield Row(
            "Over nutpie, with an analytic gradient compiled by Numba",
            f"{own / other:.2f} ({own:,.0f} against {other:,.0f})",
        )


def calibrate(name, replicates, n=30):
    """Draw truths from the prior, data from the truths, and rank each truth in its posterior.

    The ranks are uniform if the sampler is right (Talts and others 2018). This gives each
    parameter's p-value for that, and how many posteriors failed.
    """
    model, own, scheme = CALIBRATED[name]
    priors = {parameter: own.get(parameter, _RATE) for parameter in model.free}
    keys = jax.random.split(jax.random.key(11), len(priors) + 1)
    truths = {
        p: prior.sample(key, (replicates,))
        for key, (p, prior) in zip(keys[1:], priors.items(), strict=True)
    }
    draw = jax.jit(jax.vmap(lambda key, truth: jb.simulate(key, model, truth, n, censoring=scheme)))
    data = draw(jax.random.split(keys[0], replicates), truths)
    found = jb.posterior_batch(model, data, priors, chains=1, draws=200, warmup=150, progress=False)
    pvalues = {}
    for parameter, draws in found.draws.items():
        ranks = np.sum(draws[:, 0, :195:5] < np.asarray(truths[parameter])[:, None], axis=1)
        pvalues[parameter] = stats.chisquare(
            np.bincount(ranks[found.converged] // 5, minlength=8)
        ).pvalue
    return pvalues, int(np.sum(~found.converged))


def calibration(rounds):
    """Simulation-based calibration on 1,000 samples of 30 censored pairs: the smallest p-value"""
    for name in CALIBRATED:
        pvalues, failed = calibrate(name, 1000)
        least, limit = min(pvalues.values()), 0.01 / len(pvalues)
        yield Row(
            name,
            f"{least:.3f} ({failed} posteriors failed)",
            f"above {limit:.4f}",
            bool(least > limit),
        )
