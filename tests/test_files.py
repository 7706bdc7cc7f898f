"""Writing a user's file changes its content and nothing else, and survives a failure."""

import errno
import os
import stat
import sys

import pytest

from jaxbiv import files
from jaxbiv.errors import InputError
from jaxbiv.files import check_replaceable, write_atomically

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


@pytest.fixture
def old(tmp_path):
    (path := tmp_path / "fit.json").write_bytes(b"the old content")
    return path


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_the_mode_is_kept_and_the_time_is_not(old, mode):
    old.chmod(mode)
    os.utime(old, (0, 0))
    write_atomically(old, b"new")
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (b"new", mode)
    assert old.stat().st_mtime > 0
    assert list(old.parent.iterdir()) == [old]


def test_a_new_file_gets_the_usual_mode_whatever_the_length_of_its_name(old):
    write_atomically(new := old.with_name("n" * 250), b"new")
    assert new.stat().st_mode == old.stat().st_mode


@posix
@pytest.mark.parametrize("exists", [True, False])
def test_a_symbolic_link_is_written_through(old, exists):
    (link := old.with_name("link")).symlink_to(old.name)
    if not exists:
        old.unlink()
    write_atomically(link, b"new")
    assert link.is_symlink() and old.read_bytes() == b"new"


@pytest.mark.parametrize("content", [b"new", b"a new content that is longer"])
def test_a_hard_link_still_shares_the_content(old, content):
    os.link(old, other := old.with_name("other"))
    write_atomically(old, content)
    assert other.read_bytes() == content and other.samefile(old)
    assert len(list(old.parent.iterdir())) == 2


@posix
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, b"new")
        assert reader.read() == b"new" and pipe.is_fifo()


@posix
def test_standard_output_that_leads_to_a_file_is_added_to(capfd):
    os.write(1, b"before ")
    write_atomically("/dev/stdout", b"new")
    os.write(1, b" after")
    assert capfd.readouterr().out == "before new after"


def test_a_read_only_file_is_refused(old):
    old.chmod(0o444)
    if os.access(old, os.W_OK):
        pytest.skip("this user may write to any file")
    with pytest.raises(PermissionError, match="fit.json"):
        write_atomically(old, b"new")
    assert old.read_bytes() == b"the old content"


def test_a_file_in_a_closed_folder_is_overwritten(old, monkeypatch):
    def closed(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(files, "_create", closed)
    write_atomically(old, b"new")
    assert old.read_bytes() == b"new"


@posix
def test_the_content_reaches_the_disk_before_its_name_and_then_the_name(old, monkeypatch):
    synced = []

    def record(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), old.read_bytes()))

    monkeypatch.setattr(os, "fsync", record)
    write_atomically(old, b"new")
    assert synced == [(False, b"the old content"), (True, b"new")]


@pytest.mark.parametrize(("linked", "syncs"), [(False, 0), (True, 0), (True, 1)])
def test_a_full_disk_leaves_the_old_content(old, monkeypatch, linked, syncs):
    if linked:
        os.link(old, old.with_name("other"))
    room = [None] * syncs

    def fill(_):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", fill)
    with pytest.raises(OSError, match="No space.*fit.json'"):
        write_atomically(old, b"a new content that is longer")
    assert old.read_bytes() == b"the old content"
    assert not list(old.parent.glob(f"*{files.PARTIAL}"))


@posix
@pytest.mark.parametrize("before", ["absent", "wider", "linked"])
def test_a_private_file_is_never_open_to_others(old, monkeypatch, before):
    old.chmod(0o666)
    if before == "absent":
        old.unlink()
    if before == "linked":
        os.link(old, old.with_name("other"))
    modes = set()

    def look(_):
        holding = (path for path in old.parent.iterdir() if b"rows" in path.read_bytes())
        modes.update(stat.S_IMODE(path.stat().st_mode) for path in holding)

    monkeypatch.setattr(os, "fsync", look)
    write_atomically(old, b"rows " * 10, private=True)
    assert modes == {0o600} and old.read_bytes() == b"rows " * 10


@posix
def test_private_content_closes_the_file_that_a_stream_leads_to(old):
    old.chmod(0o644)
    with old.open("wb") as stream:
        write_atomically(f"/dev/fd/{stream.fileno()}", b"rows", private=True)
    assert (old.read_bytes(), stat.S_IMODE(old.stat().st_mode)) == (b"rows", 0o600)


@pytest.mark.parametrize("private", [False, True])
def test_a_share_without_permissions_is_written_to_again(old, monkeypatch, private):
    def unsupported(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(os, "chmod", unsupported)
    write_atomically(old, b"new", private)
    assert old.read_bytes() == b"new" and list(old.parent.iterdir()) == [old]


@posix
def test_only_a_file_of_the_same_kind_or_with_nothing_to_lose_may_be_replaced(old):
    def is_number(stream):
        return float(stream.read())

    (link := old.with_name("link")).symlink_to(old.name)
    for spelling in (old, link, old.parent / "absent" / ".." / old.name):
        with pytest.raises(InputError, match="is not a number.*force=True"):
            check_replaceable(spelling, "a number", is_number)
    check_replaceable(old, "a number", is_number, force=True)
    os.mkfifo(pipe := old.with_name("pipe"))
    for free in (pipe, "/dev/stdout", "/dev/null", old.with_name("absent")):
        check_replaceable(free, "a number", is_number)
    for content in (b"", b"1.5"):
        old.write_bytes(content)
        check_replaceable(link, "a number", is_number)
