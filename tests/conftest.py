"""What the suite does not interpret, it compiles as cheaply as it can.

The tests of speed-critical code ask for the `optimised` fixture, and `--thorough` compiles
everything, with the settings that users get.
"""

import gc
import io
import os
import tempfile
from importlib.metadata import version

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
OLD_JAX = version("jax").startswith("0.10.")


def pytest_addoption(parser):
    parser.addoption(
        "--thorough", action="store_true", help="compile everything, with users' settings"
    )
    parser.addoption(
        "--record-printed", action="store_true", help="rewrite what the manual's pages should print"
    )


def pytest_configure(config):
    # Tracing makes millions of objects, and by default Python would scan them again and again.
    gc.set_threshold(50_000, 20, 20)
    if not hasattr(config, "workerinput"):
        # Workers and subprocesses inherit these, and so share what has been compiled.
        folder = tempfile.TemporaryDirectory(prefix="jaxbiv-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXBIV_CACHE"] = folder.name
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        if config.getoption("--thorough"):
            os.environ["JAXBIV_RUN"] = "compile"
        else:
            os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
            if OLD_JAX:
                os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

    from hypothesis import settings

    import jaxbiv as jb
    from jaxbiv.runtime import compiling

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=25, database=None
    )
    settings.load_profile("seeded")
    jb.enable_cache()
    compiling._OPTIONS["throughput"]["xla_backend_optimization_level"] = 3
    if OLD_JAX:
        compiling._OPTIONS["throughput"]["xla_cpu_use_fusion_emitters"] = True
    if not config.getoption("--thorough"):
        compiling._SMALL_CALL = float("inf")


@pytest.fixture
def optimised(monkeypatch):
    from jaxbiv.runtime import compiling

    monkeypatch.setattr(compiling, "_SMALL_CALL", 0)


@pytest.fixture
def no_sample_is_small(monkeypatch):
    """Every sample gets Wald's limits and the plain sandwich, as it did in 0.1 and 0.2."""
    from jaxbiv.estimation import leverage
    from jaxbiv.inference import small_samples

    for name in ("SIDE_EVENTS", "LEVEL_EVENTS", "AMPLE_PAIRS"):
        monkeypatch.setattr(small_samples, name, 0)
    for name in ("MANY_UNITS", "_MANY_FOR_ONE_PARAMETER"):
        monkeypatch.setattr(leverage, name, 0)


@pytest.fixture
def ax():
    """Axes that must also draw, once the test has filled them."""
    from jaxbiv.plots.style import figure

    own = figure().subplots()
    yield own
    own.figure.savefig(io.BytesIO(), format="png")


@pytest.fixture(scope="session")
def eyes():
    import jaxbiv as jb

    return jb.datasets.diabetic()


@pytest.fixture(scope="session")
def clayton(eyes):
    import jaxbiv as jb

    return jb.fit(jb.model("clayton", "weibull"), eyes)


@pytest.fixture(scope="session")
def regression(eyes):
    import jaxbiv as jb

    return jb.fit(jb.model("clayton", "weibull", formula="adult"), eyes)
