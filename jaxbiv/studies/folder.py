"""Claiming a folder for a study, and telling the study's files there from its user's."""

import errno
import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from jaxbiv.errors import InputError
from jaxbiv.files import PARTIAL, make_folder
from jaxbiv.studies import store
from jaxbiv.studies.store import MANIFEST, SUMMARIES, SUMMARY, TESTS

_LOCK = ".lock"
# What `flock` says on a file system that has no such thing.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)
_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_DENIED = (errno.EACCES, errno.EPERM, errno.EROFS)
# What Windows, macOS, Linux and Synology put in a folder, besides names that start with a dot.
_OF_THE_SYSTEM = {
    *("desktop.ini", "thumbs.db", "ehthumbs.db", "$recycle.bin", "system volume information"),
    *("icon\r", "__macosx", "lost+found", "@eadir"),
}
_NAMES = "|".join([*map(re.escape, (MANIFEST, SUMMARY, TESTS, SUMMARIES)), r"\d+-\d+\.npz"])
_LEFTOVER = re.compile(rf"(?:{_NAMES})\.[0-9a-f]{{8}}{re.escape(PARTIAL)}")


def as_folder(out: object) -> Path:
    """The absolute path of a folder that exists, or that can be made."""
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    folder = Path(out)
    for place in (folder, *folder.parents):
        if os.path.lexists(place) and not place.is_dir():
            raise InputError(f"{place} is not a folder, and a study needs one. Give another name.")
    return folder.absolute()


def is_hidden(path: Path) -> bool:
    """Whether a folder that held only this would look empty in a file manager."""
    return path.name.startswith(".") or path.name.lower() in _OF_THE_SYSTEM


def has_results(folder: Path) -> bool:
    """A run that stored nothing, as after a mistake in its design, has nothing to protect."""
    return store.has_blocks(folder) or (folder / SUMMARY).exists()


def _acquired(folder: Path) -> Any:
    """The system frees a lock when its process dies. Where it has none, a file stands in."""
    try:
        return filelock.FileLock(folder / _LOCK).acquire(timeout=0)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    return filelock.SoftFileLock(folder / f"{_LOCK}-marker").acquire(timeout=0)


def _check_unused(folder: Path) -> None:
    if (folder / MANIFEST).exists() or store.has_blocks(folder):
        return
    for path in folder.iterdir():
        if not (is_hidden(path) or path.name.startswith(f"{MANIFEST}.")):
            raise InputError(
                f"{folder} holds other files, such as {path.name}. Use a new or empty folder."
            )


@contextmanager
def claimed(folder: Path) -> Iterator[bool]:
    """Hold a new folder, an empty one or a study's for one run. Gives whether it may write."""
    with explaining_failed_writes(folder):
        make_folder(folder)
        _check_unused(folder)
    with ExitStack() as stack:
        writable = False
        try:
            with if_permitted():
                stack.enter_context(_acquired(folder))
                writable = True
        except filelock.Timeout as error:
            raise InputError(
                f"{folder} is in use by another run. Wait for it, or use a new folder. If no run "
                f"is going, a killed one has left its lock: delete {error.lock_file}, and nothing "
                "is lost."
            ) from None
        yield writable


def is_open_to_others(folder: Path) -> bool:
    return any(
        path.stat().st_mode & _OTHERS for path in (folder, folder / MANIFEST) if path.exists()
    )


def close_to_others(folder: Path) -> None:
    """It may be another's, or on a share with no permissions. The manifest is private even so."""
    with suppress(OSError):
        folder.chmod(stat.S_IMODE(folder.stat().st_mode) & ~_OTHERS)


def remove_leftovers(folder: Path) -> None:
    """Remove the temporary files of the study's own writes that were cut off."""
    cells = (place for root in store.roots(folder) for place in store.cell_folders(root))
    for place in (folder, folder / store.BLOCKS, *cells):
        for name in filter(_LEFTOVER.fullmatch, store.names_in(place)):
            (place / name).unlink(missing_ok=True)


@contextmanager
def if_permitted() -> Iterator[None]:
    """For a write that the results do not need."""
    try:
        yield
    except OSError as error:
        if error.errno not in _DENIED:
            raise


def read_only(folder: Path) -> InputError:
    return InputError(
        f"{folder} cannot be written to, and does not hold all of this study. Give a folder that "
        "you may write to. If that is a copy of this one, its replicates are kept."
    )


@contextmanager
def explaining_failed_writes(folder: Path) -> Iterator[None]:
    """Add the cure to the error of a full disk, or of a folder that is closed to the user."""
    try:
        yield
    except OSError as error:
        place = Path(str(error.filename))
        if error.errno in _DENIED and (place.is_relative_to(folder) or place in folder.parents):
            raise read_only(folder) from error
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        cure = "Finished replicates are kept: make room, and run the same command again"
        raise OSError(error.errno, f"{error.strerror}. {cure}", error.filename) from None
