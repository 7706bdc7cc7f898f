"""Stored files: what an output may replace, writing it whole or not at all, and its format."""

import errno
import json
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from jaxbiv.errors import InputError

PARTIAL = ".partial"
_NUMBER = "$number"
_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")
_STANDARD = {"/dev/stdout": 1, "/dev/stderr": 2}
# What fsync or chmod says on a file system that has no such thing.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether this is a pipe, a device or an open stream, which has no content to lose."""
    special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return special or _descriptor(path) is not None


def check_replaceable(
    path: str | os.PathLike[str],
    kind: str,
    is_of_kind: Callable[[BinaryIO], object],
    force: bool = False,
) -> None:
    """Refuse to replace a file, unless it is empty or an earlier output of the same kind.

    Args:
        path: Where the output is to go.
        kind: What it may replace, in words, such as "a saved fit".
        is_of_kind: Tells that from the open file's content. A ValueError means no.
        force: The user allows any file to be replaced.
    """
    target = os.path.realpath(path)
    if force or is_stream(path) or not os.path.isfile(target) or not os.path.getsize(target):
        return
    with open(target, "rb") as stream, suppress(ValueError):
        if is_of_kind(stream):
            return
    raise InputError(
        f"{path} exists and is not {kind}, so it is kept. "
        "Choose another name, or replace it with force=True (--force in the shell)."
    )


def write_atomically(path: str | os.PathLike[str], content: bytes, private: bool = False) -> None:
    """A reader sees the old content or the new, never a part, even after a power cut.

    Only the content changes: links, pipes, devices, owners and permissions stay as they are. A file
    that cannot be replaced without losing one of those is overwritten in place. A `private` file
    is closed to all but its owner before the first byte is written.
    """
    try:
        if (descriptor := _descriptor(path)) is not None:
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                if private and os.path.isfile(descriptor):
                    _close_to_others(descriptor)
                stream.write(content)
        elif os.path.exists(path) and not os.path.isfile(path):
            Path(path).write_bytes(content)
        else:
            _write_file(Path(os.path.realpath(path)), content, private)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None


def make_folder(folder: Path) -> None:
    """As `mkdir -p`, and so that the new names outlast a power cut."""
    if not folder.is_dir():
        if not folder.parent.exists():
            make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    """The open stream that a name such as /dev/stdout stands for, which may lead to a file."""
    name = os.path.abspath(path)
    match = _DESCRIPTOR.fullmatch(name)
    return int(match[1]) if match else _STANDARD.get(name)


def _close_to_others(file: Path | int) -> None:
    if stat.S_IMODE(os.stat(file).st_mode) != _OWNER_ONLY:
        os.chmod(file, _OWNER_ONLY)


def _write_file(target: Path, content: bytes, private: bool) -> None:
    try:
        # Opening refuses a read-only file, which renaming would replace.
        with target.open("r+b") as stream:
            old = os.fstat(stream.fileno())
    except FileNotFoundError:
        old = None
    # The target's own name may already be as long as a name can be.
    temporary = target.with_name(f"{target.name[:40]}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        if old is None:
            _create(temporary, content, _OWNER_ONLY if private else 0o666)
            os.replace(temporary, target)
        elif not _replaced(target, old, temporary, content, private):
            if private:
                _close_to_others(target)
            _overwrite(target, content)
    finally:
        with suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def _create(path: Path, content: bytes, mode: int) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
        stream.write(content)
        stream.flush()
        _sync(stream.fileno())


def _replaced(
    target: Path, old: os.stat_result, temporary: Path, content: bytes, private: bool
) -> bool:
    """Whether a new file could take the old one's place. If not, it is a spare copy meanwhile."""
    try:
        _create(temporary, content, _OWNER_ONLY)
        if old.st_nlink > 1:
            return False
        if not private:
            new = temporary.stat()
            if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
                os.chown(temporary, old.st_uid, old.st_gid)
            shutil.copystat(target, temporary)
            os.utime(temporary)
        os.replace(temporary, target)
    except OSError as error:
        # The folder is closed to us, the owner is another, the file is a mount point, or the file
        # system cannot set permissions.
        if error.errno in (errno.EACCES, errno.EPERM, errno.EBUSY, errno.EROFS, *_UNSUPPORTED):
            return False
        raise
    return True


def _overwrite(target: Path, content: bytes) -> None:
    """The file grows first, so that a full disk leaves the old content whole."""
    size = target.stat().st_size
    try:
        with target.open("ab") as stream:
            stream.write(content[size:])
            stream.flush()
            _sync(stream.fileno())
    except OSError:
        os.truncate(target, size)
        raise
    with target.open("r+b") as stream:
        stream.write(content)
        stream.truncate()
        _sync(stream.fileno())


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _sync_folder(folder: Path) -> None:
    """Make a new name last. Windows cannot open a folder, nor can one who may not list it."""
    with suppress(PermissionError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def strict_json(value: object, default: Callable[[Any], object] = str) -> Any:
    """JSON has no NaN or infinity, and as text they would pass for a factor's labels."""
    text = json.dumps(value, default=default)
    return json.loads(text, parse_constant=lambda word: {_NUMBER: word})


def with_numbers(part: dict[str, Any]) -> dict[str, Any] | float:
    """The `object_hook` that undoes `strict_json`."""
    return float(part[_NUMBER]) if part.get(_NUMBER) in ("NaN", "Infinity", "-Infinity") else part


def check_format(document: object, name: str, newest: int, subject: object) -> None:
    """Refuse a document that is not in some version of this format, up to the newest."""
    if not isinstance(document, Mapping) or document.get("format") != name:
        raise InputError(f"{subject} is not in the {name} format.")
    if document.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{subject} has format version {document.get('version')}, and this jaxbiv reads up to "
            f"version {newest}. Upgrade jaxbiv to open it."
        )
