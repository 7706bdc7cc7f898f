"""Other software. Each function gives a contender, or None with a message where it is absent."""

import atexit
import importlib.util
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks import floor
from benchmarks.baselines import columns
from benchmarks.timing import Timed

HERE = Path(__file__).parent


def _skipped(name, cure):
    print(f"Skipping {name}, which is not installed: {cure}", file=sys.stderr)


def in_r(package, data):
    """R times itself, so its start-up and TMB's compiling and taping are left out."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return _skipped(package, f"apt install r-cran-{package.lower()}")
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    data.to_frame().pipe(lambda t: t if "replicate" in t else t.assign(replicate=0)).to_csv(
        folder / "data.csv"
    )
    shutil.copy(HERE / "fgm.cpp", folder)

    def run():
        command = ["Rscript", HERE / "peers.R", package, folder]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        wall, cpu, *results = map(float, output.strip().splitlines()[-1].split())
        return Timed(wall, cpu, np.array(results))

    return run


def in_c(data):
    if not floor.available():
        return _skipped("the floor's C compiler", "apt install gcc")
    return lambda: floor.fit(data).loglik


def nutpie_chain(data):
    if not all(importlib.util.find_spec(name) for name in ("nutpie", "numba")):
        return _skipped("nutpie with Numba", "pip install nutpie numba")
    from benchmarks import nutpie_peer

    return nutpie_peer.contender(columns(data))


def surpyval_clayton(data):
    if importlib.util.find_spec("surpyval") is None:
        return _skipped("surpyval", "pip install surpyval")
    import surpyval
    from surpyval.multivariate import Clayton

    def one(t1, _, d1, t2, __, d2):
        options = {"margins": [surpyval.Weibull] * 2, "how": "MLE", "rotation": 180}
        with warnings.catch_warnings(action="ignore"):
            return -Clayton.fit(np.c_[t1, t2], 1 - np.c_[d1, d2].astype(int), **options).neg_ll()

    return lambda: np.array([one(*sample) for sample in zip(*columns(data), strict=True)])
