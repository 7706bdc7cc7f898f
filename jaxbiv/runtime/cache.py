"""Keeping compiled programs between runs, in JAX's own disk cache.

JAX's settings for that cache hold for the whole process, so they are changed only while one of
jaxbiv's programs is being compiled. JAX never replaces a damaged entry, so this file removes those.
"""

import os
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxbiv.errors import InputError, warn
from jaxbiv.runtime.tracing import setting

#: Past this many bytes, JAX removes the entries that were used longest ago.
LIMIT = 500_000_000
# This file is touched when the entries have been checked.
_STAMP = "checked"
_LOCK = threading.Lock()
# The folder that `enable_cache` named.
_named: Path | None = None
# How many programs are being compiled; and by setting, the user's value and the one in its place.
_compiling = 0
_replaced: dict[str, tuple[object, object]] = {}


def _is_off() -> bool:
    return os.environ.get("JAXBIV_CACHE", "").lower() in ("off", "0", "false", "no")


def _default_folder() -> Path:
    if os.environ.get("JAXBIV_CACHE") and not _is_off():
        return Path(os.environ["JAXBIV_CACHE"]).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "jaxbiv"


# A relative path stays where it was, though the program may change its working folder.
_first_default_folder = cache(_default_folder)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep jaxbiv's compiled programs in this folder, from now on.

    Without this call they are kept in JAX's cache folder if you have set one, and otherwise in the
    default folder, unless `JAXBIV_CACHE` is "off". Past 500 MB, the entries that were used longest
    ago are removed.

    Args:
        folder: It is made if need be. The default is `JAXBIV_CACHE` from the environment, or else
            `jaxbiv` in the user's cache folder, which is usually `~/.cache`.

    Returns:
        The folder's absolute path.

    Raises:
        InputError: If others own the folder or can write to it, since JAX runs what it finds there.
    """
    global _named
    path = Path(folder or _default_folder()).absolute()
    _prepare(path)
    _named = path
    return path


def _prepare(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise InputError(
            f"Others can write to the cache folder {folder}. Use one that is yours alone."
        )
    _repair(folder)


def _folder() -> Path | None:
    """The folder to give JAX. None where the user has turned the cache off, or set up JAX's own."""
    theirs = setting("jax_compilation_cache_dir")
    if not setting("jax_enable_compilation_cache") or (not _named and (theirs or _is_off())):
        return None
    try:
        folder = _named or _first_default_folder()
        _prepare(folder)
    except InputError as error:
        warn(f"Compiled code will not be kept. {error} Name it in JAXBIV_CACHE.")
        return None
    except (OSError, RuntimeError):
        # With no home, or none that can be written to, programs are just compiled again.
        return None
    return None if str(folder) == theirs else folder


def _turn_on(folder: Path) -> None:
    wanted: dict[str, object] = {"jax_compilation_cache_dir": str(folder)}
    if setting("jax_compilation_cache_max_size") == -1:
        wanted["jax_compilation_cache_max_size"] = LIMIT
    # By default JAX keeps only what took a second to compile.
    if setting("jax_persistent_cache_min_compile_time_secs") == 1.0:
        wanted["jax_persistent_cache_min_compile_time_secs"] = 0.0
    for name, value in wanted.items():
        _replaced[name] = setting(name), value
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _turn_off() -> None:
    while _replaced:
        name, (theirs, ours) = _replaced.popitem()
        # Another thread of the user's may have set it meanwhile.
        if setting(name) == ours:
            jax.config.update(name, theirs)
    compilation_cache.reset_cache()


@contextmanager
def on_disk() -> Iterator[None]:
    """Keep what is compiled in this block. Several threads may be inside it at once."""
    global _compiling
    with _LOCK:
        if not _compiling and (folder := _folder()):
            _turn_on(folder)
        _compiling += 1
    try:
        yield
    finally:
        with _LOCK:
            _compiling -= 1
            if not _compiling and _replaced:
                _turn_off()


def _is_whole(content: bytes) -> bool:
    """JAX compresses an entry with zlib, or with Zstandard where it has that."""
    try:
        if content.startswith(b"\x28\xb5\x2f\xfd"):
            from jax._src.compilation_cache import decompress_executable

            return bool(decompress_executable(content))
        return bool(zlib.decompress(content))
    except Exception:
        return False


def _repair(folder: Path) -> None:
    """Check the entries that have changed since the last check. It fails in a read-only folder."""
    stamp = folder / _STAMP
    since = stamp.stat().st_ctime if stamp.exists() else 0.0
    stamp.touch()
    for path in folder.glob("*-cache"):
        # JAX stores nothing more while an entry lacks this record of its last use.
        last_use = path.with_name(path.name.removesuffix("cache") + "atime")
        with suppress(FileNotFoundError):
            if path.stat().st_ctime >= since and not _is_whole(path.read_bytes()):
                path.unlink()
                last_use.unlink()
            elif not last_use.exists():
                last_use.touch()
