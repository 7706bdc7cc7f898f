"""The floor: `floor.c`, a solver written for the headline model alone, built for this processor."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

SOURCE = Path(__file__).with_suffix(".c")
FLAGS = ["-O3", "-march=native", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC"]


class Fits(NamedTuple):
    """A row for each sample, of NaN where it failed. Columns are in the model's order."""

    loglik: np.ndarray
    params: np.ndarray
    se: np.ndarray


def available():
    return shutil.which("cc") is not None


@functools.cache
def _solver():
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/floor.so"
        subprocess.run(["cc", *FLAGS, SOURCE, "-o", library, "-lm"], check=True)
        solver = ctypes.CDLL(library).fit
    matrix = np.ctypeslib.ndpointer(np.float64, ndim=2, flags="C")
    solver.argtypes = [ctypes.c_long, ctypes.c_int, *[matrix] * 5]
    return solver


def fit(data):
    """Fit a batch of right-censored pairs, on one core."""
    bounds = [np.ascontiguousarray(bound, np.float64) for bound in data.bounds]
    samples, n = bounds[0].shape
    out = np.full((samples, 15), np.nan)
    if not _solver()(samples, n, *bounds, out):
        raise MemoryError
    return Fits(out[:, 0], out[:, 1:8], out[:, 8:])
