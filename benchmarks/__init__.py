"""Speed, measured as ratios to baselines in the same run. Run `python -m benchmarks --help`."""

import os

# On problems this small, BLAS threads only spin, which would slow the baselines and flatter us.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
