"""The accelerator's plan and the choice of device, as far as CPUs can stand in."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbiv as jb
from benchmarks import gpu, turns
from jaxbiv.estimation import footprint
from jaxbiv.estimation.batch import as_batch
from jaxbiv.runtime import compiling, devices, plan
from jaxbiv.studies.design import Study
from tests.studies.shared import same
from tests.support import python

MODEL, TRUTH = jb.model("fgm", "exponential"), {"rate1": 1.0, "rate2": 2.0, "phi": 0.5}
SCHEME = jb.censoring.Exponential(rate=2.0)


@pytest.fixture
def wide(monkeypatch):
    monkeypatch.setenv("JAXBIV_PLAN", "accelerator")
    monkeypatch.setenv("JAXBIV_RUN", "compile")
    return plan.Plan.choose()


@pytest.fixture(scope="module")
def fits():
    data = jb.simulate(0, MODEL, TRUTH, 16, 200, SCHEME)
    return data, jb.fit_batch(MODEL, data)


@pytest.mark.slow
def test_wide_lanes_that_refill_give_the_same_results_and_waste_less(fits, wide, monkeypatch):
    data, expected = fits
    all_at_once = turns.useful_share(MODEL, data)
    monkeypatch.setattr(plan, "_WIDE_LANE_PAIRS", 1)
    assert all_at_once < turns.useful_share(MODEL, data) <= 1
    found = jb.fit_batch(MODEL, data)
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.record.values, expected.record.values, atol=1e-8)


def test_batches_and_blocks_are_sized_by_the_compiler_s_figure(fits, wide):
    data, many = as_batch(fits[0], {}).data, 10**6
    chunk = footprint.fitted_at_once(wide, MODEL, data, {}, 16, many)
    # The data alone take 40 bytes a pair.
    assert wide.chunk(16, many) < chunk <= wide.chunk(16, many, 40)
    study = Study.of(MODEL, TRUTH, 16, SCHEME, many)
    assert study.block(study.cells[0]) == chunk


@pytest.mark.slow
def test_a_study_larger_than_memory_is_cut_up_and_gives_the_same_results(request, monkeypatch):
    expected = jb.study(MODEL, TRUTH, 16, SCHEME, 300)
    request.getfixturevalue("wide")
    monkeypatch.setattr(plan, "memory", lambda: 2**20)
    study = Study.of(MODEL, TRUTH, 16, SCHEME, 300)
    assert 8 < study.block(study.cells[0]) < 300
    same(jb.study(MODEL, TRUTH, 16, SCHEME, 300), expected)


TWO_DEVICES = """
import jax, jaxbiv as jb
from jaxbiv.runtime.plan import Plan

used, placed = set(), Plan.placed

def noting(plan, arguments, device):
    used.update([device.id, jax.device_put(0.0).device.id])
    return placed(plan, arguments, device)

Plan.placed = noting
model, truth = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}
for default in jax.devices()[1], None:
    used.clear()
    with jax.default_device(default):
        jb.fit_batch(model, jb.simulate(0, model, truth, 8, 300))
        jb.study(model, truth, 8, replicates=40, block_size=10)
    print(sorted(used))
"""


@pytest.mark.slow
def test_the_default_device_takes_all_the_work_of_every_thread():
    done = python("-c", TWO_DEVICES, JAX_NUM_CPU_DEVICES="2", JAXBIV_RUN="compile")
    assert done.stdout.splitlines() == ["[1]", "[0, 1]"], done.stderr


def test_the_command_that_drives_a_cluster_starts_only_the_cpu():
    code = (
        "import jax; from jaxbiv.cli import main\n"
        "try: main()\nfinally: print(jax.config.jax_platforms, jax.default_backend())"
    )
    # A dry run connects to nothing, and JAX would fail if it tried to start this platform.
    arguments = "study", "examples/studies/demo.toml", "--dry-run", "--scheduler", "unused"
    done = python("-c", code, *arguments, JAX_PLATFORMS="absent")
    assert (done.returncode, done.stdout.splitlines()[-1:]) == (0, ["cpu cpu"]), done.stderr


@pytest.mark.slow
def test_the_benchmark_sets_the_cpu_beside_an_accelerator(wide):
    times, agreement = gpu.cpu_and_gpu(1, [gpu.HEADLINE], 64)
    assert f"plan on the {jax.default_backend().upper()}" in times.value
    assert agreement.met
    assert gpu.disagreement([1.0, 2.0], [1.0, np.nan]) == np.inf


def test_a_cpu_s_compiler_options_follow_the_default_device(monkeypatch):
    assert compiling.goal_for(1, "latency", "throughput") == "latency"
    monkeypatch.setattr(devices, "devices", lambda: [SimpleNamespace(platform="gpu")])
    assert compiling.goal_for(1, "latency", "throughput") is None


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("JAXBIV_PLAN", "gpu")
    with pytest.raises(jb.InputError, match="accelerator for a GPU, not 'gpu'"):
        plan.Plan.choose()


def test_a_number_moved_under_jit_can_be_moved_again_after_it():
    number, device = np.int64(987_654), jax.devices()[0]
    jax.jit(lambda: devices.moved(number, device))()
    assert int(devices.moved(number, device)) == number
