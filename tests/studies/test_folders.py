"""A study loses, leaks and replaces nothing in its folder, whatever has happened to that."""

import errno
import json
import os
import shutil
import threading
from functools import partial

import filelock
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxbiv as jb
from jaxbiv.studies import Estimator, manifest, runner, store, tasks
from tests.studies.shared import FILE, contents, same

pytestmark = pytest.mark.xdist_group("folders")
PLAIN, RATES = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}
SLOPED = jb.model("independent", "exponential", formula="x", shared=True)
TESTS = {"equal": {"test": "wald", "null": {"rate1": "rate2"}}}


def small(out=None, **changes):
    design = {"model": PLAIN, "truth": RATES, "n": [29, 30], "replicates": 20, "tests": TESTS}
    return jb.study(**design | {"block_size": 10, "out": out} | changes)


def planned(out):
    return jb.sample_size(PLAIN, RATES, width=0.8, parameter="rate1", replicates=20, out=out)


def with_table(out, **changes):
    """The study of the folders `study-2-table` and `study-3`."""
    table = pd.DataFrame(
        {"patient": [f"P-{i}" for i in range(30)], "X": np.arange(30) / 32, "unread": np.nan}
    )
    design = {"model": SLOPED, "truth": RATES | {"b[x]": 0.5}, "n": 30, "replicates": 4}
    design |= {"censoring": jb.censoring.Fixed((2.0, np.inf)), "covariates": table}
    return jb.study(**design | {"out": out} | changes)


@pytest.fixture(scope="module")
def made():
    return small()


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made.folder, tmp_path / "study")


def used(path):
    return pd.read_csv(path)["used"].tolist()


def test_a_smaller_study_changes_no_file(folder):
    before = contents(folder)
    assert set(small(folder, replicates=5).summary()["used"]) == {5}
    with pytest.raises(jb.InputError, match="holds another study"):
        small(folder, n=30)
    assert contents(folder) == before


def test_the_tables_are_of_all_that_the_folder_holds(folder):
    small(folder, n=[29, 30, 31], replicates=5)
    assert used(folder / "summary.csv") == [20, 20, 20, 20, 5, 5]
    assert used(folder / "tests.csv") == [20, 20, 5]


def test_a_summary_outlives_its_blocks(folder):
    shutil.rmtree(folder / "blocks")
    with pytest.raises(jb.InputError, match="holds another study"):
        small(folder, seed=5)
    small(folder, replicates=5)
    assert used(folder / "summary.csv") == [20] * 4


@pytest.mark.parametrize("kind", ["own", "annotated", "linked"])
def test_a_user_s_summary_is_kept(folder, tmp_path, kind):
    path = folder / "summary.csv"
    text = pd.read_csv(path).assign(note="odd").to_csv() if kind == "annotated" else "a,b\n1,2\n"
    if kind == "linked":
        path.unlink()
        path.symlink_to(tmp_path / "data.csv")
    path.write_text(text)
    with pytest.warns(jb.FitWarning, match="summary.csv is not a table as.*Rename it"):
        small(folder, replicates=21)
    assert path.rename(folder / "mine.csv").read_text() == text
    small(folder)
    assert used(path) == [21] * 4


@pytest.mark.parametrize("text", ['{"title": "my study"}', "my notes", "[1, 2]"])
def test_a_user_s_manifest_is_kept(folder, tmp_path, text):
    (path := folder / "study.json").write_text(text)
    (empty := tmp_path / "empty").mkdir()
    (empty / "study.json").symlink_to(path)
    shares = sorted((FILE.parent / "study-2").iterdir())
    for call in (small, planned, lambda out: jb.merge(out, shares)):
        for out in (folder, empty):
            with pytest.raises(jb.InputError, match="is not a study's record.*Move it"):
                call(out)
    assert path.rename(tmp_path / "mine.json").read_text() == text
    assert small(folder).computed == 0


def test_merging_keeps_another_study_s_summary(folder):
    shutil.rmtree(folder / "blocks")
    before = contents(folder)
    with pytest.raises(jb.InputError, match="already holds other results"):
        jb.merge(folder, sorted((FILE.parent / "study-2").iterdir()))
    assert contents(folder) == before


def test_only_the_study_s_own_leftovers_are_removed(folder):
    cell = store.cell_folders(folder)[0]
    ours = [folder / "study.json.0123abcd.partial", cell / "0-10.npz.0123abcd.partial"]
    theirs = [folder / "results.partial", folder / "fit.json.0123abcd.partial", cell / "b.partial"]
    for path in (*ours, *theirs):
        path.write_text("cut off")
    small(folder)
    assert [path.exists() for path in (*ours, *theirs)] == [False] * 2 + [True] * 3


def test_another_study_s_block_is_set_aside(folder, made, tmp_path):
    other = next(small(tmp_path / "other", seed=1).folder.glob("blocks/*/0-10.npz"))
    shutil.copy(other, place := folder / "blocks" / other.parent.name)
    with pytest.warns(jb.FitWarning, match="1 damaged blocks are set aside"):
        same(small(folder), made)
    assert [path.read_bytes() for path in place.glob("*.unused")] == [other.read_bytes()]


def test_what_a_file_manager_leaves_does_not_count(tmp_path):
    parts = shutil.copytree(FILE.parent / "study-2", tmp_path / "parts")
    for place in (parts, tmp_path / "run", tmp_path / "merged"):
        (place / "lost+found").mkdir(parents=True)
        for name in (".DS_Store", "Thumbs.db", "desktop.ini"):
            (place / name).write_text("x")
    assert small(tmp_path / "run").computed == 40
    merged = jb.merge(tmp_path / "merged", parts.iterdir())
    (store.cell_folders(merged.folder)[0] / "._0-3.npz").write_text("x")
    same(jb.merge(merged.folder, parts.iterdir()), merged)


def test_a_file_is_refused_as_a_folder(tmp_path):
    (file := tmp_path / "data.csv").write_text("mine")
    (link := tmp_path / "link").symlink_to("nowhere")
    for call in (small, planned, lambda out: jb.merge(out, "part")):
        for out in (file, file / "run", link):
            with pytest.raises(jb.InputError, match="is not a folder"):
                call(out)
    assert file.read_text() == "mine"


@pytest.mark.parametrize("kept", [None, 0, 9, 500])
def test_blocks_are_used_without_their_manifest(folder, made, kept):
    whole = (path := folder / "study.json").read_bytes()
    path.unlink() if kept is None else path.write_bytes(whole[:kept])
    with pytest.raises(jb.InputError, match="Run the study there again"):
        jb.load_study(folder)
    assert small(folder, replicates=5).computed == 0
    assert path.read_bytes() == whole
    same(jb.load_study(folder), made)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"n": 30},
        {"truth": RATES | {"rate1": 3}},
        {"shard": "1/2"},
        {"estimators": Estimator("mle", options={"max_iterations": 90})},
    ],
)
def test_another_design_s_blocks_are_neither_used_nor_lost(folder, change):
    (folder / "study.json").unlink()
    before = contents(folder)
    with pytest.raises(jb.InputError, match="holds results of another study"):
        small(folder, **change)
    assert contents(folder) == before


def test_blocks_of_other_covariates_are_not_used(tmp_path):
    with_table(tmp_path)
    (tmp_path / "study.json").unlink()
    with pytest.raises(jb.InputError, match="the sample itself is another"):
        with_table(tmp_path, covariates={"x": np.arange(30) / 16})


def test_a_sample_size_is_found_again_without_its_manifest(tmp_path):
    first = planned(tmp_path)
    (tmp_path / "study.json").unlink()
    again = planned(tmp_path)
    assert (again.n, again.study.computed) == (first.n, 0)
    table = first.table
    table.loc[:, "n"] = 0
    assert_frame_equal(first.table, again.table)


@pytest.mark.parametrize("code", [errno.EACCES, errno.EROFS])
def test_a_read_only_folder_gives_what_is_finished(folder, made, tmp_path, monkeypatch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    (folder / "summary.csv").unlink()
    before = contents(folder)
    with monkeypatch.context() as patch:
        patch.setattr(filelock.FileLock, "acquire", refuse)
        same(small(folder), made)
        with pytest.raises(jb.InputError, match="cannot be written to.*a copy of this one"):
            small(folder, replicates=21)
    assert contents(folder) == before
    assert small(shutil.copytree(folder, tmp_path / "copy"), replicates=21).computed == 2


def test_a_study_extends_where_permissions_cannot_be_set(tmp_path, monkeypatch):
    def chmod(*_, **__):
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))

    monkeypatch.setattr(os, "chmod", chmod)
    with_table(tmp_path)
    assert with_table(tmp_path, replicates=6).computed == 2


def test_a_finished_study_fits_draws_and_unpacks_nothing(folder, made, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "intact_block", lambda *_: pytest.fail("unpacked a block"))
        patch.setattr(runner.Study, "source", lambda *_: pytest.fail("calibrated a cell"))
        again = small(folder)
        tables = again.summary(), again.tests(), again.findings()
    assert again.sample(1, 3).same_times(made.sample(1, 3))
    (folder / "blocks" / store.SUMMARIES).write_text("damaged")
    read = jb.load_study(folder)
    for table, wanted in zip(tables, (read.summary(), read.tests(), read.findings()), strict=True):
        assert_frame_equal(table, wanted, check_exact=True)


def test_another_jaxbiv_checks_every_cell_once(tmp_path, monkeypatch):
    sizes, checked, compute = list(range(25, 31)), [], tasks.compute
    small(tmp_path, n=sizes, replicates=2)
    monkeypatch.setattr(manifest, "package_digest", lambda: "edited")
    monkeypatch.setattr(tasks, "compute", lambda t, d: checked.append(t.source.n) or compute(t, d))
    for _ in range(2):
        assert small(tmp_path, n=sizes, replicates=2).computed == 0
    assert sorted(checked) == sizes


def test_a_block_that_ends_after_ctrl_c_is_not_written(tmp_path, monkeypatch):
    late = []

    def interrupted(listed, keep):
        task = next(listed)
        late.append(threading.Thread(target=keep, args=(task, tasks.compute(task))))
        yield from ()
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "on_threads", interrupted)
    with pytest.raises(KeyboardInterrupt):
        small(tmp_path)
    late[0].start()
    late[0].join()
    assert not store.has_blocks(tmp_path)


def assert_private_and_strict(folder):
    text = (folder / "study.json").read_text()
    assert not (folder.stat().st_mode | (folder / "study.json").stat().st_mode) & 0o077
    stored = json.loads(text, parse_constant=pytest.fail)
    assert list(stored["design"]["covariates"]["fixed"]) == ["X"] and "P-1" not in text


@pytest.mark.parametrize("sample", [None, "study-2-table", "study-3"])
@pytest.mark.usefixtures("no_sample_is_small")
def test_a_table_is_private_and_only_what_is_read_is_stored(tmp_path, sample):
    tmp_path.chmod(0o755)
    fresh = with_table(None)
    if sample:
        shutil.copytree(FILE.parent / sample, tmp_path, dirs_exist_ok=True)
        same(jb.load_study(tmp_path), fresh)
    assert with_table(tmp_path).computed == (0 if sample else 4)
    assert_private_and_strict(tmp_path)
    loaded = jb.load_study(tmp_path)
    assert loaded.sample(0, 2).same_times(fresh.sample(0, 2))
    assert loaded.design["covariates"] == {"fixed": ["X"]}
    with pytest.raises(jb.InputError, match="differs in its covariates"):
        with_table(tmp_path, covariates={"X": np.arange(30) / 16})


def test_a_merged_table_is_private(tmp_path):
    parts = [with_table(tmp_path / str(i), shard=(i, 2)).folder for i in (1, 2)]
    for folder in (*parts, jb.merge(tmp_path / "all", parts).folder):
        assert_private_and_strict(folder)


def test_rows_that_a_function_is_given_are_private(tmp_path):
    tmp_path.chmod(0o755)
    rows = partial(lambda x, key, n: {"x": np.resize(x, n)}, np.arange(30) / 32)
    assert "0.03125" not in str(with_table(tmp_path, covariates=rows).design)
    assert not tmp_path.stat().st_mode & 0o077


def test_a_result_hands_out_copies(folder, made):
    result = jb.load_study(folder)
    result.design["intervals"].clear()
    result.design["versions"].clear()
    for table in (result.summary(), result.tests(), result.findings(), *result.numbered()):
        for name in table.select_dtypes("number"):
            table.loc[:, name] = 0
    assert result.design == made.design and repr(result) == repr(made)


def test_a_sample_does_not_follow_the_table_that_it_was_given():
    x = np.arange(30) / 32
    result = with_table(None, covariates={"x": x})
    x[:] = 0
    given = result.sample(0, 0).covariates["x"]
    if given.flags.writeable:
        given[:] = 0
    assert list(result.sample(0, 0).covariates["x"]) == list(np.arange(30) / 32)


def test_bad_options_are_refused_before_a_folder_is_made(tmp_path):
    with pytest.raises(jb.InputError, match="progress must be True or False"):
        small(tmp_path / "run", progress="no")
    with pytest.raises(jb.InputError, match="draws.*the limit is"):
        small(tmp_path / "run", tests=None, estimators=Estimator("bayes", None, {"draws": 10**12}))
    assert not (tmp_path / "run").exists()


def test_a_formula_cannot_bring_identifiers_into_a_folder(tmp_path):
    term = "I(patient == 'P-1')"
    model = jb.model("independent", "exponential", formula=term, shared=True)
    with pytest.raises(jb.InputError, match="'patient', whose values identify"):
        with_table(tmp_path / "run", model=model, truth=RATES | {f"b[{term}]": 0.0})
    assert not (tmp_path / "run").exists()


def test_a_result_keeps_its_folder_when_the_working_one_changes(tmp_path, monkeypatch, made):
    monkeypatch.chdir(tmp_path)
    results = small("run"), jb.load_study("run")
    monkeypatch.chdir(tmp_path.parent)
    for result in results:
        assert_frame_equal(result.replicates(), made.replicates())


def test_a_stored_factor_keeps_its_order(tmp_path):
    grade = pd.Categorical(["low", "mid", "high"] * 10, ["low", "mid", "high"], ordered=True)
    model = jb.model("independent", "exponential", formula="I(grade > 'low')", shared=True)
    truth = RATES | {"b[I(grade > 'low')]": 0.5}
    result = with_table(tmp_path, model=model, truth=truth, covariates={"grade": grade})
    assert np.array_equal(jb.load_study(tmp_path).sample(0, 1).bounds, result.sample(0, 1).bounds)


DAYS = pd.date_range("2020-01-07", periods=30, freq="9D")


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(z > '2020-03-01')", DAYS),
        ("I(z == '2020-03-01')", DAYS),
        ("I(z > '2020-03-01')", DAYS.tz_localize("Europe/Paris")),
        ("I(z > '90 days')", DAYS - DAYS[0]),
    ],
)
def test_stored_dates_are_dates_again(tmp_path, term, column):
    """One date is 1 March at midnight, which as text would come after '2020-03-01'."""
    model = jb.model("independent", "exponential", formula=term, shared=True)
    truth, table = RATES | {f"b[{term}]": 0.5}, pd.DataFrame({"z": column})
    result = with_table(tmp_path, model=model, truth=truth, covariates=table)
    rebuilt = jb.load_study(tmp_path).sample(0, 1)
    assert np.array_equal(rebuilt.bounds, result.sample(0, 1).bounds)
    assert list(pd.Series(rebuilt.covariates["z"])) == list(column)
    if getattr(column, "tz", None) is None:
        # Version 2 recorded no types.
        stored = json.loads((tmp_path / "study.json").read_text())
        del stored["dates"]
        (tmp_path / "study.json").write_text(json.dumps(stored | {"version": 2}))
        assert np.array_equal(jb.load_study(tmp_path).sample(0, 1).bounds, rebuilt.bounds)
