"""Models with many columns: their errors, and the memory that they take."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbiv as jb


def test_errors_of_many_coefficients_are_those_of_poisson_regression():
    random, n, k = np.random.default_rng(0), 400, 20
    x, t = random.normal(size=(n, k)), random.weibull(1.5, (2, n))
    covariates = {f"x{i}": x[:, i] for i in range(k)}
    model = jb.model("independent", "exponential", formula="+".join(covariates), effect="ph")
    fit = jb.fit(model, jb.Pairs.complete(*t, covariates))
    names = ["rate2", *(f"b2[{name}]" for name in covariates)]
    rate, *b = (fit.params[name] for name in names)
    hazard, design = rate * np.exp(x @ b) * t[1], np.c_[np.full(n, 1 / rate), x]
    bread = np.linalg.inv(design.T * hazard @ design)
    assert_allclose(fit.cov.loc[names, names], bread, 1e-4, 1e-8)
    sandwich = bread @ (design.T * (1 - hazard) ** 2 @ design) @ bread
    assert_allclose(fit.robust_cov.loc[names, names], sandwich, 1e-6, 1e-10)
    # These are more values than one block holds.
    times = np.linspace(0.1, 2, 25)
    table = fit.predict("survival", covariates, side=2, t=times)
    cumulative = np.outer(rate * np.exp(x @ b), times)
    spread = np.sqrt(np.sum(design @ bread * design, axis=1))[:, None]
    assert_allclose(table["stderr"], np.ravel(np.exp(-cumulative) * cumulative * spread), 1e-4)


PROGRAM = """
import re, numpy as np, jaxbiv as jb
random, n = np.random.default_rng(0), 4000
given = {"g": np.arange(n) % 281}
data = jb.Pairs.complete(*random.exponential(size=(2, n)) / random.gamma(4, 0.25, n), given)
model = jb.model("clayton", "weibull", formula="C(g)")
fit, cox = jb.fit(model, data), jb.estimators.cox(model, data)
assert fit.summary(method="sandwich")["stderr"].notna().all()
for own in (fit, cox):
    assert own.predict("survival", given, side=1, t=[1, 2])["stderr"].notna().all()
# ru_maxrss would include the peak of the process that started this one.
print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
@pytest.mark.parametrize("way", ["interpret", "compile"])
def test_280_columns_on_each_side_take_under_a_gigabyte(way):
    environment = os.environ | {"JAXBIV_RUN": way}
    run = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    assert int(run.stdout) < 1e9
