"""Large jobs: resampling, big regressions and big files."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import jaxbiv as jb
from benchmarks import baselines
from benchmarks.solver import FGM, TRUTH, WEIBULLS
from benchmarks.timing import Row, at_most, in_new_process, race


def resampling(rounds):
    """Clayton with Weibull margins on the retinopathy data"""
    data = jb.datasets.diabetic()
    fit, sample = jb.fit(jb.model("clayton", "weibull"), data), baselines.columns(data)
    # Only a bootstrap that is repeated is compiled, and so is warm.
    for _ in range(6):
        fit.bootstrap(1000)
    times = race(
        {
            "ours": partial(fit.bootstrap, 1000),
            "theirs": lambda: [baselines.scipy_fit("clayton", sample) for _ in range(15)],
        },
        3 * rounds,
    )
    fits = 15 * times["ours"].cpu / times["theirs"].cpu
    yield Row("Processor time of 1,000 bootstrap refits, in SciPy fits", f"{fits:.0f}")


def regression(rounds):
    """Clayton with Weibull margins and 10 covariates on each side"""
    code = f"""
import time, numpy as np, jaxbiv as jb
x = {{f"x{{i}}": np.random.default_rng(i).normal(size=SIZE) for i in range(10)}}
model = jb.model("clayton", "weibull", formula=" + ".join(x))
truth = {WEIBULLS} | {{"theta": 2.0}} | {{f"b{{k}}[{{name}}]": 0.1 for k in (1, 2) for name in x}}
data = jb.simulate(0, model, truth, SIZE, None, jb.censoring.Exponential(fraction=0.3), x)
times = []
for _ in range(4):
    start = time.perf_counter()
    assert jb.fit(model, data).converged
    times.append(time.perf_counter() - start)
print(np.median(times[1:]))
"""
    small, large = (
        in_new_process(code.replace("SIZE", str(n)), JAXBIV_RUN="compile").result
        for n in (100_000, 1_000_000)
    )
    yield at_most(
        "Warm time on 1,000,000 pairs over 100,000",
        float(large[0]) / float(small[0]),
        12,
        f" ({float(large[0]):.1f} s)",
    )
    yield at_most("Peak memory on 1,000,000 pairs, in GB", large[1], 4)


def reading(rounds):
    """Reading a CSV file of 1,000,000 rows"""
    wide = jb.simulate(
        0, FGM, TRUTH, 1_000_000, None, jb.censoring.Exponential(fraction=0.3)
    ).to_frame()
    rounded, rows = (wide + [0.001, 0, 0.001, 0]).round(3), np.arange(len(wide))
    rounded = rounded.astype({"event1": int, "event2": int})
    long = rounded[["t1", "event1"]].set_axis(["time", "status"], axis=1)
    sites = np.random.default_rng(0).choice(["Bern", "Basel", "St. Gallen"], len(wide))
    as_r = rounded.assign(event1=wide.event1 == 1, site=sites).rename(index=str)
    # Each table, how it is written, and what pandas must be told to read it.
    european = {"sep": ";", "decimal": ","}
    kinds = {
        "wide, 17 digits": (wide, {}, {}),
        "long, rounded": (long.assign(id=rows // 2, member=rows % 2), {}, {}),
        "quoted text and row names": (as_r, {"index": True, "quoting": 2}, {}),
        "decimal commas and CRLF": (rounded, european | {"lineterminator": "\r\n"}, european),
    }
    code = (
        "import time, pandas, jaxbiv as jb; jb.read_pairs; start = time.process_time()\n"
        "{}; print(time.process_time() - start)"
    )

    def medians(*calls):
        """The processor time and the peak memory of each call."""
        runs = [[in_new_process(code.format(call)).result for call in calls] for _ in range(3)]
        return np.median(np.array(runs, float), axis=0)

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "pairs.csv")
        read = f"jb.read_pairs({path!r})"
        for kind, (table, written, told) in kinds.items():
            table.to_csv(path, **{"index": False} | written)
            ours, theirs = medians(read, f"pandas.read_csv({path!r}, **{told})")[:, 0]
            yield at_most(
                f"Processor time over pandas.read_csv: {kind}",
                ours / theirs,
                10,
                f" ({ours:.1f} s)",
            )
        memory = []
        for size in (10, 100_000, 1_000_000):
            wide.head(size).to_csv(path, index=False)
            memory.append(medians(read)[0, 1])
    empty, small, large = memory
    yield at_most(
        "Added memory of 1,000,000 rows over 100,000",
        (large - empty) / (small - empty),
        12,
        f" ({large - empty:.2f} GB)",
    )
