"""The code that a GPU would run; and, where there is one, its speed beside the CPU's."""

import re
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxbiv as jb
from benchmarks import cuda, kernels, turns
from benchmarks.solver import FGM, TRUTH, WEIBULLS
from benchmarks.timing import Row, at_least, at_most, race
from jaxbiv.runtime.plan import Plan

N, REPLICATES = 200, 16_384
RIGHT, VISITS = jb.censoring.Exponential(fraction=0.3), jb.censoring.Periodic(fraction=0.3)
HEADLINE, INTERVALS = "FGM, modified Weibull", "Clayton, intervals"
CASES = {
    HEADLINE: (FGM, TRUTH, RIGHT),
    "Downton": (jb.model("downton", "weibull"), WEIBULLS | {"rho": 0.5}, RIGHT),
    INTERVALS: (jb.model("clayton", "weibull"), WEIBULLS | {"theta": 2.0}, VISITS),
}
BANDWIDTH = int(re.search(r"memory_bandwidth: (\d+)", cuda.TARGET)[1])
LANES = cuda.WIDE.lanes(N, REPLICATES)


def figures(case):
    with tempfile.TemporaryDirectory() as folder:
        block = cuda.block(*CASES[case], N, REPLICATES, {"xla_dump_to": folder})
        registers, spills = kernels.registers_and_spills(Path(folder))
    turn = kernels.newton_turn(block.as_text(), REPLICATES, LANES)
    return turn, block.memory_analysis().temp_size_in_bytes / (N * REPLICATES), registers, spills


def _compiled_rows(case):
    (launched, loops, moved), temporaries, registers, spills = cuda.with_plugin(figures, case)
    yield Row(f"{case}: kernels in a Newton turn", f"{launched}, and {loops} inner loops")
    yield Row(f"{case}: bytes that they move, for each pair in a lane", f"{moved / LANES / N:,.0f}")
    yield Row(
        f"{case}: a sample's turn, if those bytes move at the card's memory bandwidth",
        f"{1e9 * moved / LANES / BANDWIDTH:.0f} ns: a bound, not a measurement",
    )
    row = at_most(f"{case}: temporaries, in bytes for each pair of the block", temporaries, 600)
    yield row if case == INTERVALS else Row(*row[:2])
    yield Row(f"{case}: most registers in a thread", f"{registers}")
    row = Row(f"{case}: bytes spilled", f"{spills:,}", "none", spills == 0)
    yield row if case == HEADLINE else Row(*row[:2])


def gpu_code(rounds):
    """A block of 16,384 samples compiled for an H100, and not run on one"""
    if reason := cuda.missing():
        yield Row("Compiling for an H100", f"skipped: {reason}")
    else:
        yield Row("Samples in the solver's lanes at once", f"{LANES:,}")
        for case in CASES:
            yield from _compiled_rows(case)
    data = jb.simulate(1, FGM, TRUTH, 30, REPLICATES, jb.censoring.Exponential(fraction=0.7))
    share = 100 * turns.useful_share(FGM, data)
    yield at_least("Useful turns at n = 30 and 70% censored, counted", share, 70, "%")


def fitted(case, replicates, rounds):
    """A warm batch's seconds, and its log-likelihoods and estimates."""
    model, truth, scheme = CASES[case]
    data = jb.simulate(1, model, truth, N, replicates, scheme)
    (run,) = race({case: lambda: jb.fit_batch(model, data)}, rounds).values()
    return run.wall, np.column_stack([run.result.loglik, *run.result.params.values()]).tolist()


def disagreement(first, second):
    """The largest relative difference. It is infinite if a fit fails on one side only."""
    first, second = np.array(first), np.array(second)
    if (np.isnan(first) != np.isnan(second)).any():
        return np.inf
    return np.nanmax(np.abs(first - second) / (1 + np.abs(first)))


def cpu_and_gpu(rounds, cases=CASES, replicates=REPLICATES):
    """Warm batches on the CPU and on a GPU"""
    if not Plan.choose().accelerator:
        yield Row("CPU and GPU side by side", "skipped: JAX finds no GPU")
        return
    device = jax.devices()[0]
    name = "the accelerator's plan on the CPU" if device.platform == "cpu" else device.device_kind
    on_cpu = {"JAX_PLATFORMS": "cpu", "JAXBIV_PLAN": "cpu"}
    for case in cases:
        cpu, expected = cuda.in_subprocess(fitted, case, replicates, rounds, **on_cpu)
        gpu, found = fitted(case, replicates, rounds)
        times = f"CPU {1e6 * cpu / replicates:.3g}; {name} {1e6 * gpu / replicates:.3g}"
        yield Row(f"{case}: microseconds a fit", times)
        gap = disagreement(expected, found)
        yield Row(f"{case}: largest difference", f"{gap:.1g}", "at most 1e-06", bool(gap <= 1e-6))
