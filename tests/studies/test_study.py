import os
import shutil
import signal
import subprocess
import sys

import filelock
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbiv as jb
from jaxbiv.cli import study_file
from jaxbiv.data.deferred import Deferred
from jaxbiv.runtime import programs
from jaxbiv.studies import Estimator, grid, store, tasks
from tests.studies.shared import FILE, MODEL, TRUTH, events_over_time, run, same, wait_for_blocks
from tests.support import ROOT, assert_rate, compilations, python

pytestmark = pytest.mark.xdist_group("studies")


@pytest.fixture(scope="module")
def result():
    return run()


def test_the_summary_follows_from_the_replicates(result):
    summary, rows = result.summary().set_index(["phi", "n", "parameter"]), result.replicates()
    assert summary["failed"].sum() > 0
    assert result.failures()["count"].sum() * 3 == summary["failed"].sum()
    for key, own in rows.groupby(["phi", "n", "parameter"]):
        good, line = own[own["status"] == 0], summary.loc[key]
        error, k = good["estimate"] - good["truth"], len(good)
        hit = ((good["lower"] <= good["truth"]) & (good["truth"] <= good["upper"]))[
            good["lower"].notna()
        ]
        wanted = {
            "used": k,
            "failed": 40 - k,
            "on_bound": good["on_bound"].sum(),
            "mean": good["estimate"].mean(),
        }
        wanted |= {
            "bias": error.mean(),
            "bias_mcse": error.sem(),
            "mse": (error**2).mean(),
            "mse_mcse": (error**2).sem(),
        }
        wanted |= {
            "empirical_se": error.std(),
            "empirical_se_mcse": error.std() / np.sqrt(2 * k - 2),
        }
        wanted |= {
            "model_se": np.sqrt((good["stderr"] ** 2).mean()),
            "width": (good["upper"] - good["lower"]).mean(),
        }
        wanted |= {
            "coverage": hit.mean(),
            "coverage_mcse": hit.sem(ddof=0),
            "no_interval": k - len(hit),
        }
        assert dict(line[list(wanted)]) == pytest.approx(wanted)


def test_blocks_threads_and_other_cells_change_no_sample(result, monkeypatch):
    monkeypatch.setenv("JAXBIV_THREADS", "1")
    same(result, run(block_size=7))
    alone = run(truth=TRUTH | {"phi": 0.8}, n=60, replicates=10)
    assert alone.sample(0, 9).same_times(result.sample(3, 9))
    assert not alone.sample(0, 9).same_times(run(seed=2).sample(3, 9))


def test_a_replicate_is_rebuilt_from_its_folder(result):
    again = jb.fit(MODEL, jb.load_study(result.folder).sample(3, 17))
    assert list(again.params.values()) == pytest.approx(
        list(result.replicates(3).query("replicate == 17")["estimate"])
    )


def test_a_finished_study_grows_by_only_what_is_new(result, tmp_path):
    assert run(out=tmp_path, n=60, replicates=15).computed == 30
    grown = run(out=tmp_path)
    assert grown.computed == 160 - 30
    same(grown, result)
    assert run(out=tmp_path).computed == 0
    assert run(out=tmp_path, replicates=5).summary().eval("used + failed").eq(5).all()
    same(jb.load_study(tmp_path), result)


@pytest.mark.parametrize(
    "harm",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:700] + bytes([b[700] ^ 1]) + b[701:]],
)
def test_a_damaged_block_is_reported_and_recomputed(result, tmp_path, harm):
    shutil.copytree(result.folder, tmp_path, dirs_exist_ok=True)
    victim = next(tmp_path.glob("blocks/*/*.npz"))
    victim.write_bytes(harm(victim.read_bytes()))
    with pytest.warns(jb.FitWarning, match="40 replicates are missing or damaged"):
        jb.load_study(tmp_path).summary()
    with pytest.warns(jb.FitWarning, match="1 damaged block"):
        same(mended := run(out=tmp_path), result)
    assert (mended.computed, mended.repaired) == (40, 1)


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_loses_nothing(result, tmp_path, monkeypatch, fault):
    sync = os.fsync

    def failing(descriptor):
        if len(list(tmp_path.glob("blocks/*/*.npz"))) == 2 and any(tmp_path.rglob("*.partial")):
            raise fault
        sync(descriptor)

    cure = "kept: make room" if isinstance(fault, OSError) else None
    with monkeypatch.context() as patch, pytest.raises(type(fault), match=cure):
        patch.setenv("JAXBIV_THREADS", "1")
        patch.setattr(os, "fsync", failing)
        run(out=tmp_path)
    same(resumed := run(out=tmp_path), result)
    assert resumed.computed == 80


@pytest.mark.parametrize(
    "change",
    [{"seed": 2}, {"truth": TRUTH | {"rate1": 3.0}}, {"level": 0.9}, {"estimators": "two_stage"}],
)
def test_another_design_is_refused_and_nothing_is_touched(result, change):
    before = {path: path.read_bytes() for path in result.folder.rglob("*.*")}
    with pytest.raises(jb.InputError, match="holds another study"):
        run(out=result.folder, **change)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_a_spline_needs_its_knots_in_a_study():
    with pytest.raises(jb.InputError, match="Spline"):
        run(estimators=[jb.model("fgm", "spline")])


def test_a_folder_in_use_or_with_other_files_is_refused(result, tmp_path):
    with filelock.FileLock(result.folder / ".lock"), pytest.raises(jb.InputError, match="in use"):
        run(out=result.folder)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(jb.InputError, match="holds other files"):
        run(out=tmp_path)


@pytest.mark.slow
def test_a_killed_run_resumes_on_several_devices(result, tmp_path):
    (file := tmp_path / "study.toml").write_text(FILE.read_text() + "block_size = 1\n")
    command = ["-m", "jaxbiv", "study", file, "--out", out := tmp_path / "out"]
    with subprocess.Popen(
        [sys.executable, *command], cwd=ROOT, stderr=subprocess.DEVNULL
    ) as process:
        wait_for_blocks(out, 5, lambda: process.poll() is None)
        process.send_signal(signal.SIGKILL)
    assert len(list(out.glob("blocks/*/*.npz"))) < 160
    spy = (
        "import atexit, jaxbiv, jax; from jaxbiv.estimation import batch; "
        "from jaxbiv.cli import main\n"
        "used, solve = set(), batch.solve\n"
        "batch.solve = lambda *a: (used.update(a[3].lower1.devices()), solve(*a))[1]\n"
        "atexit.register(lambda: print(len(used))); main()"
    )
    done = python("-c", spy, *command[2:], JAX_NUM_CPU_DEVICES="2", JAXBIV_RUN="compile")
    assert (done.returncode, done.stdout.split()[-1]) == (0, "2"), done.stderr
    same(jb.load_study(out), result)
    assert len(pd.read_csv(out / "summary.csv")) == 12


def test_the_inner_loop_ignores_a_transfer_guard_and_compiles_nothing_new(result):
    design = study_file.read(FILE)
    listed = list(design.tasks(design.sources(), [[(0, 40)]] * 4))
    with jax.transfer_guard("disallow"), compilations() as names:
        blocks = [tasks.compute(task) for task in listed]
    assert sum(len(block["estimator0.status"]) for block in blocks) == 160
    assert not names


def test_the_peres_grid_needs_few_compilations():
    design = study_file.read(ROOT / "examples" / "studies" / "peres.toml")
    assert len(design.cells) * design.replicates == 960_000
    sizes = grid.compiled_sizes(design.cells, design.replicates)
    assert len(sizes) <= 10 and max(sizes) >= 500


@pytest.mark.slow
def test_estimators_quantities_intervals_and_tests_on_the_same_samples():
    estimators = {
        "joint": "mle",
        "apart": "working_independence",
        "own": events_over_time,
        "wrong": jb.model("clayton", "exponential"),
    }
    found = run(
        n=200,
        replicates=2000,
        estimators=estimators,
        quantities={"tau": "kendall_tau", "mean": lambda p: 1 / p["rate1"]},
        intervals=["auto", "profile"],
        tests="independence",
    )
    table = found.summary().query("phi == 0.8").set_index(["estimator", "parameter"])
    assert table.loc[("own", "rate1"), "mse"] == pytest.approx(table.loc[("apart", "rate1"), "mse"])
    assert table.loc[("apart", "rate1"), "relative_efficiency"] == pytest.approx(
        table.loc[("joint", "rate1"), "mse"] / table.loc[("apart", "rate1"), "mse"]
    )
    assert table.loc[("wrong", "tau"), "truth"] == pytest.approx(1.6 / 9)
    assert np.isnan(table.loc[("wrong", "theta"), "bias"])
    assert_rate([table.loc[("joint", "mean"), "coverage"]] * 2000, 0.95)
    null = found.summary().query("phi == 0 and estimator == 'joint' and parameter == 'phi'")
    assert_rate([null["coverage_profile"].item()] * 2000, 0.95)
    size, power = found.tests()["rejection"]
    assert_rate([size] * 2000, 0.05)
    assert power > 0.8


@pytest.mark.slow
def test_a_bayes_estimator_has_its_exact_bias(optimised):
    model, priors = (
        jb.model("independent", "exponential"),
        {"rate1": "gamma(2, 1)", "rate2": "gamma(3, 20)"},
    )
    bayes = Estimator("bayes", options={"priors": priors, "warmup": 500})
    found = jb.study(
        model,
        {"rate1": 1.0, "rate2": 0.1},
        4,
        jb.censoring.Fixed(time=np.inf),
        48,
        estimators=[bayes],
        quantities={"double": lambda p: 2 * p["rate1"]},
    )
    rows = found.replicates().pivot(index="replicate", columns="parameter", values="estimate")
    exact = [6 / (1 + found.sample(0, k).lower1.sum()) for k in range(48)]
    assert np.mean(rows["rate1"] / exact) == pytest.approx(1, abs=0.02)
    assert np.mean(rows["double"] / exact) == pytest.approx(2, abs=0.04)
    limits = found.replicates().query("parameter == 'rate1'")[["lower", "upper"]]
    chances = stats.gamma.cdf(limits, 6, scale=np.array(exact)[:, None] / 6)
    assert np.all(np.abs(chances.mean(axis=0) - [0.025, 0.975]) < 4 * stats.sem(chances))


@pytest.mark.slow
def test_hans_table_4_1():
    """The values are from 400,000 samples; the table's two MSE columns are swapped."""
    models = [jb.model("linear", "exponential", ratio=a) for a in (0.1, 0.5, 0.9)]
    table = jb.study(
        models,
        {"lambda1": 1.0, "lambda2": 1.0},
        25,
        replicates=10_000,
        estimators=["han", "working_independence"],
    ).summary()
    rows = table[table["parameter"] == "lambda1"]
    assert np.all(
        np.abs(rows["mse"] - [0.0445, 0.049, 0.0367, 0.049, 0.0445, 0.049]) < 4 * rows["mse_mcse"]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "Did you mean 'replicates'"),
        ("fraction", "fracton", "Did you mean 'fraction'"),
        ("rate2", "rat2", "Did you mean 'rate2'"),
        ("replicates = 40", "replicates = 10_000_000_000_000", "the limit is 1,000,000,000"),
        ("n = [4, 60]", "n = 1_000_000_000", "the limit is 10,000,000"),
        ("n = [4, 60]", "n = { from = 2, to = 9_000_000_000 }", "the limit is 100,000"),
        ("seed = 1", "seed = ", "not TOML"),
        ("seed = 1", "estimators = ['mel']", "Did you mean 'mle'"),
        ("seed = 1", "formula = 'print(x)'", "may use only column names"),
    ],
)
def test_a_bad_study_file_is_refused(tmp_path, old, new, message):
    (file := tmp_path / "study.toml").write_text(FILE.read_text().replace(old, new))
    with pytest.raises(jb.InputError, match=message):
        study_file.read(file).describe()


def test_a_compiled_study_gives_no_sample_to_the_interpreter(monkeypatch):
    sizes, flushed = [0], programs.flushed
    monkeypatch.setenv("JAXBIV_RUN", "auto")
    monkeypatch.setattr(programs, "flushed", lambda a: sizes.append(a.size) or flushed(a))
    jb.study(jb.model("independent", "exponential"), {"rate1": 1, "rate2": 2}, 60, None, 4000)
    assert max(sizes) < 60


def test_samples_stay_on_the_device_and_no_block_is_read_back(monkeypatch):
    monkeypatch.setenv("JAXBIV_RUN", "compile")
    options = {"n": 60, "intervals": "wald", "tests": "independence"}
    with monkeypatch.context() as patch:
        patch.setattr(Deferred, "bounds", property(lambda _: pytest.fail("copied to the host")))
        patch.setattr(store, "read_block", lambda *_: pytest.fail("read back"))
        result = run(**options)
        assert len(result.summary()) == 6
    same(jb.load_study(result.folder), result)
    on_host = run(**options, estimators={"own": events_over_time, "mle": "mle"}).replicates()
    wanted = on_host.query("estimator == 'mle'")["estimate"]
    assert list(result.replicates()["estimate"]) == pytest.approx(list(wanted))
    again = jb.fit(MODEL, result.sample(1, 39)).params
    assert list(again.values()) == pytest.approx(list(wanted[-3:]))
