"""Maximum likelihood against its peers, and how it scales."""

import os
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

import jaxbiv as jb
from benchmarks import baselines, peers
from benchmarks.timing import Row, at_least, at_most, on_one_core, race, timed

PERES = {"rate1": 0.4, "shape1": 0.6, "accel1": 0.2, "rate2": 0.6, "shape2": 0.5, "accel2": 0.1}
FGM, TRUTH = jb.model("fgm", "modified_weibull"), PERES | {"phi": 0.3}
WEIBULLS = {"scale1": 2.0, "shape1": 0.9, "scale2": 1.5, "shape2": 1.4}
LOADS = {"theta1": 1.0, "theta2": 0.6, "theta1_prime": 2.2, "theta2_prime": 1.1, "shape": 1.3}
LAWS = [
    ("clayton", "weibull", WEIBULLS | {"theta": 2.0}),
    ("hougaard", "weibull", WEIBULLS | {"alpha": 0.5}),
    ("gumbel", "weibull", WEIBULLS | {"theta": 2.0}),
    ("downton", "weibull", WEIBULLS | {"rho": 0.5}),
    ("downton", "weibull", WEIBULLS | {"rho": 0.95}),
    ("marshall_olkin", "weibull", {"lambda1": 0.5, "lambda2": 0.3, "lambda3": 0.25, "shape": 1.4}),
    ("linear", "weibull", {"lambda1": 1.0, "lambda2": 0.5, "shape": 1.4}),
    ("freund", "weibull", LOADS),
    ("dprh", "inverse_weibull", LOADS),
]
REPLICATES = 8192


def samples(model=FGM, truth=TRUTH, replicates=REPLICATES):
    scheme = jb.censoring.LeftUniform if model.law.falling else jb.censoring.Exponential
    return jb.simulate(1, model, truth, 200, replicates, scheme(fraction=0.3))


def _ratio(label, ours, theirs, invert=False):
    """Their processor time for a fit over ours, after checking that they found no higher maximum.

    `invert` gives ours over theirs.
    """
    count = len(theirs.result)
    shortfall = ours.result[:count] - theirs.result
    if not np.isfinite(ours.result).all() or np.nanmin(shortfall) < -1e-5:
        raise SystemExit(f"{label}: jaxbiv missed a maximum, by {-np.nanmin(shortfall):.2g}.")
    our_ms, their_ms = 1e3 * ours.cpu / len(ours.result), 1e3 * theirs.cpu / count
    ratio = our_ms / their_ms if invert else their_ms / our_ms
    return Row(
        label,
        f"{ratio:,.{1 if ratio < 10 else 0}f} ({their_ms:.3g} ms against jaxbiv's {our_ms:.3g}; "
        f"{np.sum(~(shortfall < 0.01)) / count:.0%} of its {count:,} fits stop short)",
    )


def _ours(model, data):
    return lambda: jb.fit_batch(model, data).loglik


def headline(rounds):
    """FGM with modified Weibull margins: how many times faster than each peer"""
    data = samples()
    first = {count: data.replicate(slice(count)) for count in (30, 200, 1000)}
    ours = _ours(FGM, data)
    cold = timed(ours).wall
    rivals = {
        "Plain `jit(vmap(newton))`": partial(baselines.plain_vmap, first[1000]),
        "SciPy L-BFGS-B, analytic gradient": partial(baselines.scipy_loop, "fgm", first[200]),
        "R TMB with nlminb, taped once": peers.in_r("TMB", first[200]),
        "R maxLik, Nelder-Mead as in the paper": peers.in_r("maxLik", first[30]),
    }
    for label, rival in rivals.items():
        if rival:
            yield _ratio(
                f"{label}, per core", *race({"ours": ours, "theirs": rival}, rounds).values()
            )
    if rival := peers.in_c(data):
        times = race({"ours": ours, "theirs": rival}, rounds)
        label = "The floor, Newton in C for this model alone: jaxbiv's processor time over its"
        yield _ratio(label, *times.values(), invert=True)
    yield Row("Compiling `fit_batch`, in seconds", f"{cold - timed(ours).wall:.1f}")


def laws(rounds):
    """The papers' other laws: how many times faster than a SciPy loop"""
    for law, margin, truth in LAWS:
        model = jb.model(law, margin)
        data = samples(model, truth, REPLICATES // 2)
        ours, few = _ours(model, data), data.replicate(slice(50))
        times = race({"ours": ours, "theirs": partial(baselines.scipy_loop, law, few)}, rounds)
        label = law + f", rho = {truth.get('rho')}" * ("rho" in truth)
        yield _ratio(f"{label}, analytic gradient, per core", *times.values())
        if law == "clayton" and (rival := peers.surpyval_clayton(data.replicate(slice(4)))):
            times = race({"ours": ours, "theirs": rival}, rounds)
            yield _ratio("clayton, against surpyval, per core", *times.values())


def scaling(rounds):
    """Cores, hard samples and simulation"""
    data = samples()
    # Five pairs with one event on each side, among censored ones: these often have no maximum.
    bounds = [np.array(bound) for bound in data.bounds]
    for lower, upper in (bounds[:2], bounds[2:]):
        lower[::100, 5:] *= 1e-3
        upper[::100] = np.where(np.arange(200) == 0, lower[::100], np.inf)
    hard = replace(jb.Pairs.intervals(*bounds), kinds=data.kinds)

    contenders = {
        "plain": _ours(FGM, data),
        "hard": partial(jb.fit_batch, FGM, hard),
        "simulate": samples,
    }
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    with (
        on_one_core("from benchmarks.solver import *; data = samples()", "jb.fit_batch(FGM, data)")
        if cores > 1
        else nullcontext() as alone
    ):
        times = race(contenders | ({"alone": alone} if alone else {}), 3 * rounds)
    plain, turns = times["plain"].wall, times["hard"].result.iterations
    if cores > 1:
        yield at_least(
            f"Speed on {cores} cores over speed on one", times["alone"].wall / plain, 1.7
        )
    note = (
        f" (they take {turns[::100].mean():.0f} iterations, the others {turns[1::100].mean():.1f})"
    )
    yield at_most(
        "Time with 1% of hard samples over time without", times["hard"].wall / plain, 1.25, note
    )
    yield at_most("Time to simulate over time to fit", times["simulate"].wall / plain, 0.5)


def convergence(rounds):
    """Hard and easy samples of the FGM modified Weibull model"""
    data = jb.simulate(
        2, FGM, PERES | {"phi": 0.8}, 30, 1000, jb.censoring.Exponential(fraction=0.7)
    )
    fits = jb.fit_batch(FGM, data)
    yield at_least(
        "n = 30, 70% censored, phi = 0.8: fits that converge, in %",
        100 * fits.converged.mean(),
        97,
        f" ({fits.converged.sum()} of 1,000)",
    )
    start = [np.log(0.4), np.log(0.6), 0.2, np.log(0.6), np.log(0.5), 0.1, 0.8]
    rival = np.array(
        [baselines.scipy_fit("fgm", s, start) for s in zip(*baselines.columns(data), strict=True)]
    )
    beaten = np.mean((rival > fits.loglik + 1e-5)[fits.converged])
    yield at_most("Those that SciPy, started at the truth, beats, in %", 100 * beaten, 1)
    coverage = jb.study(
        FGM, TRUTH, 400, jb.censoring.Exponential(fraction=0.3), 10_000, progress=False
    ).summary()["coverage"]
    span = f"{100 * coverage.min():.1f} to {100 * coverage.max():.1f}"
    yield Row(
        "n = 400, 30% censored, phi = 0.3: coverage of 95% intervals",
        span,
        "93 to 98",
        bool(coverage.between(0.93, 0.98).all()),
    )
