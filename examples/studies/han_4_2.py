"""Han (2006), Table 4.2: the joint estimator's gain in the MSE of lambda1, with Weibull margins.

His constant a acts on t^shape, so the ratio of the times is a^(1/shape) and changes with the shape.
Each ratio is compiled for, so the whole table takes a few minutes. Give `--quick` for one cell.
"""

import sys

import jaxbiv as jb

quick = "--quick" in sys.argv
slopes = [0.5] if quick else [0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99]
for shape in [1.0] if quick else [0.5, 1.0, 1.5, 2.0, 10.0]:
    models = [jb.model("linear", "weibull", ratio=a ** (1 / shape)) for a in slopes]
    truth = {"lambda1": 1.0, "lambda2": 1.0, "shape": shape}
    result = jb.study(
        models,
        truth,
        n=25,
        replicates=500 if quick else 10_000,
        seed=1,
        estimators=["han", "working_independence"],
    )
    rows = result.summary().query("parameter == 'lambda1' and estimator != 'han'")
    for a, row in zip(slopes, rows.itertuples(), strict=True):
        gain, error = 100 * (1 - row.relative_efficiency), 100 * row.relative_efficiency_mcse
        print(f"shape {shape:4}  a {a:4}  gain in MSE {gain:5.1f}% ({error:.1f})")
