"""A study spread over a job array, and merged."""

import json
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxbiv as jb
from tests.studies.shared import FILE, contents, run, same, wait_for_blocks
from tests.support import ROOT, python

pytestmark = pytest.mark.xdist_group("shards")
TABLE = {"by": 1.0}
OPTIONS = {
    "estimators": ["mle", "two_stage"],
    "tests": "independence",
    "quantities": {"q": lambda p: TABLE["by"] * p["rate1"]},
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shares")
    assert sum(run(out=folder / str(i), shard=(i, 3), **OPTIONS).computed for i in (1, 2, 3)) == 160
    return folder


@pytest.fixture
def parts(made, tmp_path):
    return [shutil.copytree(made / name, tmp_path / name) for name in "123"]


def test_shares_merge_to_one_run_s_folder_and_are_not_altered(parts, tmp_path):
    before, whole = [contents(part) for part in parts], run(**OPTIONS)
    merged = jb.merge(out := tmp_path / "all", *parts[::-1])
    for result in (merged, jb.load_study(out), jb.merge(out, parts)):
        assert_frame_equal(result.replicates(), whole.replicates())
        assert_frame_equal(result.tests(), whole.tests())
    assert_frame_equal(*(pd.read_csv(own.folder / "summary.csv") for own in (merged, whole)))
    assert [contents(part) for part in parts] == before
    assert run(out=out, replicates=45, **OPTIONS).computed == 20
    with pytest.raises(jb.InputError, match="already holds other results"):
        jb.merge(out, parts)


def test_a_share_says_that_it_is_one(parts):
    assert "only the share 2/3" in repr(jb.load_study(parts[1]))
    assert not (parts[1] / "summary.csv").exists()


def test_there_may_be_more_shares_than_replicates(tmp_path):
    one = {"replicates": 2, "n": 60}
    parts = [run(out=tmp_path / str(i), shard=f"{i}/5", **one).folder for i in range(1, 6)]
    same(jb.merge(tmp_path / "all", parts), run(**one))


def refused(parts, message):
    out = parts[0].with_name("all")
    with pytest.raises(jb.InputError, match=message):
        jb.merge(out, parts)
    assert not out.exists()


def test_missing_and_repeated_shares_are_named(parts, tmp_path):
    refused(parts[::2], "Shard 2/3 is missing")
    refused([*parts, parts[0]], r"1 \(shard 1/3\) repeats")
    refused([*parts[:2], tmp_path / "none"], r"(?s)none holds no study.*Shard 3/3 is missing")
    refused([*parts, run(**OPTIONS, out=tmp_path / "whole").folder], "whole is a whole study")
    for out in (parts[0], parts[0] / "inside"):
        with pytest.raises(jb.InputError, match="is a share, or lies in one"):
            jb.merge(out, parts[1:])


def test_damaged_and_unfinished_shares_are_named_and_can_be_mended(parts, tmp_path):
    next(parts[0].glob("blocks/*/*.npz")).write_bytes(b"")
    next(parts[2].glob("blocks/*/*.npz")).unlink()
    refused(
        parts,
        r"(?s)1/3\) has a damaged or foreign block.*3/3\) is unfinished: it lacks 1\d replicates",
    )
    with pytest.warns(jb.FitWarning, match="1 damaged block"):
        run(out=parts[0], shard="1/3", **OPTIONS)
    run(out=parts[2], shard="3/3", **OPTIONS)
    same(jb.merge(tmp_path / "all", parts), run(**OPTIONS))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, r"seed \(2, not 1\)"),
        ({"replicates": 10}, "replicates"),
        ({"n": 60}, "cells"),
        ({"shard": "1/4"}, "number of shards"),
    ],
)
def test_a_share_of_another_study_is_named(parts, change, message):
    shutil.rmtree(parts[0])
    run(**{"out": parts[0], "shard": "1/3"} | OPTIONS | change)
    refused(parts, rf"1 \(shard 1/.\) is of another study.*{message}")


def test_a_block_copied_from_another_study_is_named(parts, tmp_path):
    other = run(out=tmp_path / "other", shard="1/3", seed=2, **OPTIONS).folder
    block = next(other.glob("blocks/*/*.npz"))
    shutil.copy(block, parts[0] / block.relative_to(other))
    refused(parts, f"foreign block, .*{block.name}")


def test_a_share_of_other_code_is_named(parts, monkeypatch):
    shutil.rmtree(parts[0])
    monkeypatch.setitem(TABLE, "by", 2.0)
    run(out=parts[0], shard="1/3", **OPTIONS)
    refused(parts, r"1 \(shard 1/3\) was run with other code.*the true q")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shard": "2/3"}, "holds shard 1/3"),
        ({"shard": None}, "holds shard 1/3"),
        ({"replicates": 50}, "would change every share"),
        ({"shard": "0/3"}, "count from 1"),
        ({"shard": (4, 3)}, "count from 1"),
        ({"shard": "1"}, "I/N"),
        ({"out": None}, "needs a folder"),
        ({"target_mcse": {"bias": 0.1}}, "cannot run to target_mcse"),
    ],
)
def test_a_share_s_folder_takes_only_that_share(parts, change, message):
    before = contents(parts[0])
    with pytest.raises(jb.InputError, match=message):
        run(**{"out": parts[0], "shard": "1/3"} | OPTIONS | change)
    assert contents(parts[0]) == before


@pytest.mark.slow
def test_three_jobs_merge_although_one_was_killed(tmp_path):
    (file := tmp_path / "study.toml").write_text(FILE.read_text() + "block_size = 1\n")
    parts = [tmp_path / f"part-{i}" for i in (1, 2, 3)]
    jobs = [
        ["-m", "jaxbiv", "study", file, "--out", p, "--shard", f"{p.name[-1]}/3"] for p in parts
    ]
    with subprocess.Popen([sys.executable, *jobs[1]], cwd=ROOT, stderr=subprocess.DEVNULL) as job:
        wait_for_blocks(parts[1], 3, lambda: job.poll() is None)
        job.send_signal(signal.SIGKILL)
    assert [python(*jobs[i]).returncode for i in (0, 2)] == [0, 0]
    merge = ["-m", "jaxbiv", "merge", tmp_path / "all", *parts]
    early = python(*merge)
    assert early.returncode == 2 and "part-2 (shard 2/3) is unfinished" in early.stderr
    assert 0 < json.loads(python(*jobs[1], "--json").stdout)["computed"] < 53
    assert python(*merge).returncode == 0
    same(jb.load_study(tmp_path / "all"), run())
