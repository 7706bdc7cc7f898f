"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import os
import platform
import re
from importlib import metadata
from pathlib import Path

import jax

from benchmarks import bayes, cox, gpu, intervals, paths, scale, solver, studies, waits

SECTIONS = {
    section.__name__: section
    for section in (
        waits.first_answers,
        *(solver.headline, solver.laws, solver.scaling, solver.convergence),
        *(paths.paths, studies.warm, studies.study, studies.report),
        *(intervals.profiles, cox.cox, scale.resampling, scale.regression, scale.reading),
        *(bayes.sampling, bayes.calibration),
        *(gpu.gpu_code, gpu.cpu_and_gpu),
    )
}
MET = {True: "yes", False: "**no**", None: ""}
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
METHOD = """# Benchmarks

`make benchmark` writes this page. [Performance](performance.md) explains the figures.

Unless a table says otherwise, samples have 200 pairs with 30% of times censored, in float64, and
times are warm and include jaxbiv's standard errors. Contenders fit the same samples in turn, and
the medians of {rounds} turns are compared. A fit "stops short" if it ends more than 0.01 below
jaxbiv's; where that is counted, the run stops if a peer finds a higher maximum. A ratio "per core"
is of processor time, as are the times beside it, so more cores do not raise it. SciPy, R and C use
one core. SciPy has analytic gradients, and computes no standard errors.
"""


def _hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    vectors = next((v for v in ("avx512f", "avx2") if any(v in line for line in lines)), "")
    processor = ", ".join(filter(None, [(names or [platform.processor()])[0], vectors.upper()]))
    return f"{processor}; {os.cpu_count()} cores; JAX on {jax.devices()[0].device_kind}"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"by default all of: {', '.join(SECTIONS)}. "
        "Or coverage alone, which prints the table of docs/intervals.md",
    )
    parser.add_argument(
        "--replicates", type=int, default=intervals.REPLICATES, help="for each row of coverage"
    )
    parser.add_argument("--rounds", type=int, default=5, help="turns for each contender")
    parser.add_argument(
        "--write", action="store_true", help="rewrite those sections of docs/benchmarks.md"
    )
    options = parser.parse_args()
    if options.sections == ["coverage"]:
        for line in intervals.coverage(options.replicates):
            print(line, flush=True)
        return
    if set(options.sections) - set(SECTIONS):
        parser.error(f"name sections from {', '.join(SECTIONS)}")
    versions = [f"{name} {metadata.version(name)}" for name in ("jax", "numpyro", "scipy")]
    software = ", ".join([f"Python {platform.python_version()}", *versions])
    parts = re.split(r"^## ", PAGE.read_text(), flags=re.M)[1:]
    tables = {part.partition("\n")[0]: f"## {part.strip()}\n" for part in parts}
    for name in options.sections or SECTIONS:
        title = SECTIONS[name].__doc__
        lines = [f"## {title}", "", f"On {_hardware()}. {software}.", ""]
        lines += ["| Measure | Result | Target | Met |", "|---|---|---|---|"]
        print("", *lines, sep="\n", flush=True)
        for row in SECTIONS[name](options.rounds):
            lines.append(f"| {row.measure} | {row.value} | {row.target} | {MET[row.met]} |")
            print(lines[-1], flush=True)
        tables[title] = "\n".join(lines) + "\n"
    if options.write:
        kept = [tables[own.__doc__] for own in SECTIONS.values() if own.__doc__ in tables]
        PAGE.write_text("\n".join([METHOD.format(rounds=options.rounds), *kept]))


if __name__ == "__main__":
    main()
