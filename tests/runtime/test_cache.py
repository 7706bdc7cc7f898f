"""Compiled code on disk. Each run is a new process, with a home of its own."""

import os
import zlib

import jax
import pytest

import jaxbiv as jb
from jaxbiv.runtime import cache
from jaxbiv.runtime.programs import program
from tests.support import python

SCRIPT = """
import jax, jaxbiv
from jaxbiv.runtime.programs import program
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
{}
assert program("a test")(lambda x: x + 1)(1.0) == 2
print(sum(hits))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    for name in ("JAXBIV_CACHE", "JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)

    def hits(setup="", home=tmp_path, **variables):
        done = python("-c", SCRIPT.format(setup), HOME=str(home), JAXBIV_RUN="compile", **variables)
        assert (done.returncode, done.stderr) == (0, "")
        return int(done.stdout)

    return hits


def test_code_is_kept_by_default_and_a_damaged_entry_is_replaced(run, tmp_path):
    assert run() == 0
    folder = tmp_path / ".cache" / "jaxbiv"
    entries = list(folder.glob("*-cache"))
    assert entries and folder.stat().st_mode & 0o077 == 0
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert run() == 0
    assert run() == len(entries)


def test_a_relative_folder_may_be_deleted_while_it_is_in_use(run, tmp_path):
    setup = "import os, shutil; os.chdir(os.environ['HOME']); program('a')(abs)(1.0)\n"
    run(setup + "shutil.rmtree('kept'); os.chdir('..')", JAXBIV_CACHE="kept")
    assert list(tmp_path.glob("kept/*-cache"))


def test_it_can_be_turned_off(run, tmp_path):
    run(JAXBIV_CACHE="off")
    run(JAX_ENABLE_COMPILATION_CACHE="false")
    assert not list(tmp_path.iterdir())


def test_the_user_s_own_jax_cache_wins(run, tmp_path):
    own = tmp_path / "own"
    run(JAX_COMPILATION_CACHE_DIR=str(own), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    assert list(tmp_path.iterdir()) == [own] and list(own.iterdir())
    late = tmp_path / "late"
    setup = f"program('a')(abs)(1.0); jax.config.update('jax_compilation_cache_dir', {str(late)!r})"
    run(setup, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    assert list(late.iterdir())


def test_a_home_that_cannot_be_written_to_is_no_error(run, tmp_path):
    (home := tmp_path / "a file").touch()
    assert run(home=home) == 0


def test_the_entries_used_longest_ago_make_room_and_jax_is_left_as_it_was(tmp_path, monkeypatch):
    # With no record of its last use, as a killed process leaves it.
    (old := tmp_path / "old-cache").write_bytes(zlib.compress(os.urandom(100_000)))
    monkeypatch.setattr(cache, "_named", tmp_path)
    monkeypatch.setattr(cache, "LIMIT", old.stat().st_size + 1)
    monkeypatch.setenv("JAXBIV_RUN", "compile")
    before = jax.config.values
    assert program("a test")(lambda x: x + 1)(1.0) == 2
    assert list(tmp_path.glob("*-cache")) and not old.exists()
    assert jax.config.values == before


def test_a_cache_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(jb.InputError, match="Others can write"):
        jb.enable_cache(tmp_path)
