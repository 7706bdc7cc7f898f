"""A study's blocks: one NumPy archive for each run of replicates of a cell.

Every file appears whole or not at all. An archive carries checksums, its own address and its
study's stamp, so that damage is found when it is read. Nothing is pickled.
"""

import io
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.files import make_folder, write_atomically

MANIFEST, SUMMARY, TESTS = "study.json", "summary.csv", "tests.csv"
BLOCKS, SUMMARIES = "blocks", "summaries.json.gz"
#: A share's copy of the first replicates, by which shares are compared when they are merged.
WITNESSES = "witnesses"
CELL_NAME = re.compile(r"[0-9a-f]{16}")
_BLOCK_NAME = re.compile(r"(0|[1-9]\d*)-([1-9]\d*)\.npz")
Span = tuple[int, int]
#: A block's arrays, by the names under which they are stored.
Fields = dict[str, np.ndarray]


def names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def roots(folder: Path) -> list[Path]:
    return [folder / WITNESSES, folder]


def cell_folders(root: Path) -> list[Path]:
    place = root / BLOCKS
    return [place / name for name in names_in(place) if CELL_NAME.fullmatch(name)]


def stored_cells(root: Path) -> Iterator[str]:
    """The names of the cells that have any block."""
    return (place.name for place in cell_folders(root) if any(spans(root, place.name)))


def has_blocks(folder: Path) -> bool:
    return any(any(stored_cells(root)) for root in roots(folder))


def block_path(folder: Path, cell: str, span: Span) -> Path:
    return folder.joinpath(BLOCKS, cell, f"{span[0]}-{span[1]}.npz")


def write_block(
    folder: Path, cell: str, span: Span, stamp: str, methods: bytes, fields: Fields
) -> None:
    """`methods` is the study's record of them, which serves if the manifest is lost."""
    content, path = io.BytesIO(), block_path(folder, cell, span)
    block: dict[str, Any] = fields | {"stamp": np.array(stamp), "methods": np.array(methods)}
    np.savez(content, address=np.array(f"{cell} {span[0]} {span[1]} {len(block)}"), **block)
    make_folder(path.parent)
    write_atomically(path, content.getvalue())


def intact_block(folder: Path, cell: str, span: Span) -> Fields | None:
    """The block's arrays, with what it says of its study; or None if it is damaged."""
    content = io.BytesIO(block_path(folder, cell, span).read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            # Reading each member to its end checks its checksum, before its header is believed.
            members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        block = {name.removesuffix(".npy"): np.load(own) for name, own in members.items()}
    except (ValueError, OSError, EOFError, RuntimeError, KeyError, zipfile.BadZipFile, zlib.error):
        return None
    address = str(block.pop("address", ""))
    return block if address == f"{cell} {span[0]} {span[1]} {len(block)}" else None


def read_block(folder: Path, cell: str, span: Span, stamp: str) -> Fields | None:
    """The block's arrays, or None if it is damaged or was copied from another study."""
    block = intact_block(folder, cell, span)
    # Version 1 has no stamps, and version 2 no record of the methods.
    if block is None or str(block.pop("stamp", stamp)) != stamp:
        return None
    block.pop("methods", None)
    return block


def set_aside(folder: Path, cell: str, span: Span) -> Path:
    """Rename a file that has a block's name and is no block of this study. It may be another's."""
    path = block_path(folder, cell, span)
    return path.rename(path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.unused"))


def is_version_1(block: Fields) -> bool:
    return "marks" not in block


def cut(block: Fields, rows: slice) -> Fields:
    """Some of a block's replicates."""

    def own(field: str, values: np.ndarray) -> np.ndarray:
        if field in ("names", "truth"):
            return values
        return values[:, :, rows] if field == "limits" else values[rows]

    return {name: own(name.split(".")[-1], values) for name, values in block.items()}


def of_estimator(block: Fields, i: int) -> Fields:
    start = f"estimator{i}."
    return {name.removeprefix(start): a for name, a in block.items() if name.startswith(start)}


def spans(folder: Path, cell: str) -> Iterator[Span]:
    """The replicates that the cell's files hold, in order and without overlap."""
    names = map(_BLOCK_NAME.fullmatch, names_in(folder.joinpath(BLOCKS, cell)))
    reached = 0
    for first, stop in sorted((int(name[1]), int(name[2])) for name in names if name):
        if first >= reached:
            reached = stop
            yield first, stop


def gaps(held: Iterable[Span], wanted: Span) -> list[Span]:
    """The parts of `wanted` that these spans, which are in order, leave out."""
    found, (reached, stop) = [], wanted
    for span in held:
        found.append((reached, min(span[0], stop)))
        reached = max(reached, span[1])
    return [gap for gap in (*found, (reached, stop)) if gap[0] < gap[1]]


def survey(folder: Path, cell: str, stamp: str) -> tuple[list[Span], list[Span]]:
    """The cell's whole blocks, and those that are damaged or were copied from another study."""
    whole: list[Span] = []
    damaged: list[Span] = []
    for span in spans(folder, cell):
        (whole if read_block(folder, cell, span, stamp) else damaged).append(span)
    return whole, damaged


def whole_block(folder: Path, cell: str, span: Span, stamp: str) -> Fields:
    if (block := read_block(folder, cell, span, stamp)) is None:
        raise InputError(f"{block_path(folder, cell, span)} is damaged. Run its study again.")
    return block
