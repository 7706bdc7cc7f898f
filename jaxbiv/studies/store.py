"""A study's folder: `study.json`, and one NumPy archive for each block of replicates.

Every file appears whole or not at all. An archive carries checksums and its own address, so that
damage is found when it is read. Nothing is pickled.
"""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.files import PARTIAL, check_format, write_atomically
from jaxbiv.version import __version__

FORMAT, VERSION = "jaxbiv-study", 1
MANIFEST, _LOCK = "study.json", ".lock"
Span = tuple[int, int]


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} holds no study: it has no {MANIFEST}.")
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or use a new folder.") from None
    check_format(manifest, FORMAT, VERSION, path)
    if missing := {"design", "cells", "replicates", "versions"} - set(manifest):
        raise InputError(f"{path} is damaged: it lacks {sorted(missing)}. Restore it.")
    for cell in manifest["cells"]:
        if not re.fullmatch(r"[0-9a-f]{16}", str(cell.get("name"))):
            raise InputError(
                f"{path} is damaged: a cell is named {cell.get('name')!r}. Restore it."
            )
    return manifest


def _check_extends(folder: Path, old: dict[str, Any], new: dict[str, Any]) -> None:
    changed = [
        key
        for key, value in new["design"].items()
        if json.dumps(old["design"].get(key)) != json.dumps(value)
    ]
    cells = {cell["name"]: cell for cell in new["cells"]}
    if any(cell["name"] not in cells for cell in old["cells"]):
        changed.append("cells (model, truth, n or censoring)")
    elif any(
        key in cell and cell[key] != cells[cell["name"]][key]
        for cell in old["cells"]
        for key in ("designs", "own_families")
    ):
        changed.append("model's levels, centres, knots or classes")
    if changed:
        raise InputError(
            f"{folder} holds another study, which differs in its {', '.join(changed)}. Use a new "
            "folder. To extend a study, keep all that it has, and add cells or replicates."
        )


@contextmanager
def claimed(folder: Path, manifest: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Hold the folder for one run, and record the study in it. Gives the manifest."""
    folder.mkdir(parents=True, exist_ok=True)
    foreign = [
        p.name
        for p in folder.iterdir()
        if p.name != _LOCK and not p.name.startswith(f"{MANIFEST}.")
    ]
    if foreign and not (folder / MANIFEST).exists():
        raise InputError(
            f"{folder} holds other files, such as {foreign[0]}. Use a new or empty folder."
        )
    try:
        # The system frees this lock when its process dies, however that happens.
        lock = filelock.FileLock(folder / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another run. Wait for it, or use a new folder."
        ) from None
    with lock:
        versions = {"jaxbiv": __version__} | {
            p: metadata.version(p) for p in ("jax", "numpy", "numpyro")
        }
        manifest = {"format": FORMAT, "version": VERSION, "versions": [versions]} | manifest
        most: Any = manifest["replicates"]
        # A run that stored no block, as after a mistake in its design, has nothing to protect.
        old = read_manifest(folder) if (folder / MANIFEST).exists() else None
        if old and any(folder.glob("blocks/*/*.npz")):
            _check_extends(folder, old, manifest)
            manifest["versions"] = (
                old["versions"] if versions in old["versions"] else [*old["versions"], versions]
            )
            most = max(most, old["replicates"])
        for leftover in (*folder.glob(f"*{PARTIAL}"), *folder.glob(f"blocks/*/*{PARTIAL}")):
            leftover.unlink()
        write_atomically(
            folder / MANIFEST, json.dumps(manifest | {"replicates": most}, indent=1).encode()
        )
        yield manifest


def block_path(folder: Path, cell: str, span: Span) -> Path:
    return folder / "blocks" / cell / f"{span[0]}-{span[1]}.npz"


def write_block(folder: Path, cell: str, span: Span, block: dict[str, Any]) -> None:
    content, path = io.BytesIO(), block_path(folder, cell, span)
    np.savez(content, address=np.array(f"{cell} {span[0]} {span[1]} {len(block)}"), **block)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content.getvalue())


def read_block(folder: Path, cell: str, span: Span) -> dict[str, np.ndarray] | None:
    """The block's arrays, or None if it is damaged."""
    content = io.BytesIO(block_path(folder, cell, span).read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            # Reading each member to its end is what checks its checksum.
            members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        block = {
            name.removesuffix(".npy"): np.load(data, allow_pickle=False)
            for name, data in members.items()
        }
    except (ValueError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None
    whole = str(block.get("address")) == f"{cell} {span[0]} {span[1]} {len(block) - 1}"
    return block if whole else None


def spans(folder: Path, cell: str) -> Iterator[Span]:
    """The replicates that the cell's files hold, in order and without overlap."""
    names = (
        re.fullmatch(r"(0|[1-9]\d*)-([1-9]\d*)\.npz", p.name)
        for p in (folder / "blocks" / cell).glob("*")
    )
    reached = 0
    for first, stop in sorted((int(name[1]), int(name[2])) for name in names if name):
        if first >= reached:
            reached = stop
            yield first, stop
