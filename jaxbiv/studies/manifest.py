"""`study.json`: what a folder's study is, and whether another is the same one."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from jaxbiv.errors import InputError, check_count
from jaxbiv.files import (
    check_format,
    check_replaceable,
    strict_json,
    with_numbers,
    write_atomically,
)
from jaxbiv.studies.folder import close_to_others
from jaxbiv.studies.identity import agree, digest, package_digest
from jaxbiv.studies.privacy import holds_rows, is_table
from jaxbiv.studies.store import CELL_NAME, MANIFEST, Span
from jaxbiv.version import __version__

FORMAT, VERSION = "jaxbiv-study", 3
Manifest = dict[str, Any]
_MOST_SHARES = 1_000_000
_START = f'{{"format":"{FORMAT}"'.encode()


class Shard(NamedTuple):
    """Share `number`, counted from 1, of `of` shares."""

    number: int
    of: int

    @classmethod
    def given(cls, value: Any) -> "Shard":
        text = "/".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        if not (match := re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)):
            raise InputError(f"A shard is I/N, such as 2/16, not {value!r}.")
        number, of = (
            int(match[1]),
            check_count("The number of shards", int(match[2]), 1, _MOST_SHARES),
        )
        if not 1 <= number <= of:
            raise InputError(f"Shards count from 1 to {of}, so there is no shard {number}/{of}.")
        return cls(number, of)

    def span(self, cell: str, replicates: int) -> Span:
        """Every share has a part of every cell, so that all take about as long."""
        place = (self.number + int(cell, 16)) % self.of
        return replicates * place // self.of, replicates * (place + 1) // self.of

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"


def shard_of(manifest: Manifest) -> Shard | None:
    return Shard.given(manifest["shard"]) if "shard" in manifest else None


def wanted(manifest: Manifest, cell: Mapping[str, Any]) -> Span:
    """The cell's replicates that the folder holds once it is complete."""
    count, shard = cell.get("replicates", manifest["replicates"]), shard_of(manifest)
    return shard.span(cell["name"], count) if shard else (0, count)


def stamp(design: Mapping[str, Any]) -> str:
    """What each block carries, to show that it is of this study."""
    names = [list(design[key]) for key in ("estimators", "quantities", "intervals", "tests")]
    return digest([design["seed"], design["level"], names])


def place_of(cell: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} = {value}" for name, value in cell["axes"].items() if name != "fraction"
    )


def new(**content: Any) -> Manifest:
    versions = {"jaxbiv": __version__} | {
        p: metadata.version(p) for p in ("jax", "numpy", "numpyro")
    }
    made_by = {"versions": [versions], "source": package_digest()}
    return {"format": FORMAT, "version": VERSION} | made_by | content


def same_code(old: Manifest, new: Manifest) -> bool:
    """Whether the jaxbiv and the libraries of `new` were the last to run or check `old`."""
    return old.get("source") == new["source"] and old["versions"][-1:] == new["versions"]


def to_json(value: Any, indent: int | None = None) -> bytes:
    return json.dumps(strict_json(value, lambda number: number.item()), indent=indent).encode()


def from_json(content: bytes) -> Any:
    """It also takes the bare NaN and Infinity of versions 1 and 2."""
    return json.loads(content, object_hook=with_numbers)


def methods(design: Mapping[str, Any]) -> dict[str, Any]:
    """The design without its covariates, which may be real rows."""
    return {key: value for key, value in design.items() if key != "covariates"}


class _Damaged(InputError):
    pass


def read(folder: Path) -> Manifest:
    path = folder / MANIFEST
    cure = "Run the study there again: given its design, it keeps the intact replicates"
    if not path.is_file():
        raise _Damaged(f"{folder} holds no study: it has no {MANIFEST}. If that is lost: {cure}.")
    try:
        manifest = from_json(path.read_bytes())
    except ValueError as error:
        raise _Damaged(f"{path} is damaged ({error}). {cure}.") from None
    check_format(manifest, FORMAT, VERSION, path)
    if missing := {"design", "cells", "replicates", "versions"} - set(manifest):
        raise _Damaged(f"{path} is damaged: it lacks {sorted(missing)}. {cure}.")
    for cell in manifest["cells"]:
        if not CELL_NAME.fullmatch(str(cell.get("name"))):
            raise _Damaged(f"{path} is damaged: a cell is named {cell.get('name')!r}. {cure}.")
    return manifest


def _starts_as_one(stream: BinaryIO) -> bool:
    """A power cut may leave zeros in place of a file's content."""
    head = re.sub(rb"[\s\0]", b"", stream.read(1000))
    return _START.startswith(head[: len(_START)])


def to_replace(folder: Path) -> Manifest | None:
    """The folder's manifest, or None if it is absent or damaged. Another file is refused."""
    path = folder / MANIFEST
    try:
        check_replaceable(path, "a study's manifest", _starts_as_one)
    except InputError:
        # Another program may have sorted its keys.
        with suppress(InputError):
            return read(folder)
        raise InputError(
            f"{path} is not a study's record of its design, so it is kept. Move it out of the "
            "folder, or use a new folder."
        ) from None
    with suppress(_Damaged):
        return read(folder)
    return None


def write(folder: Path, manifest: Manifest) -> None:
    """Call `to_replace` first."""
    if private := holds_rows(manifest["design"]):
        close_to_others(folder)
    write_atomically(folder / MANIFEST, to_json(manifest, indent=1), private)


def _part(key: str, old: Any, new: Any) -> str:
    """A part of the design that differs, with which entries of it do."""
    if isinstance(old, dict) and isinstance(new, dict) and key != "covariates":
        names = [n for n in old | new if not agree(old.get(n), new.get(n))]
        return f"{key} ({', '.join(names) or 'their order'})"
    if key == "covariates" or isinstance(old, dict) or isinstance(new, dict):
        return key
    return f"{key} ({old}, not {new})"


def in_design(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """The parts of a design that differ."""
    for key, value in new.items():
        before = old.get(key)
        if key == "covariates" and is_table(before) and is_table(value):
            # Each holds the columns that its own models read, and up to version 2 all the others.
            shared = old[key]["fixed"].keys() & value["fixed"].keys()
            before, value = (
                {name: own[key]["fixed"][name] for name in shared} for own in (old, new)
            )
        # Blocks hold these by position.
        by_position = key in ("estimators", "quantities", "tests")
        if not agree(before, value) or (by_position and list(old[key]) != list(value)):
            yield _part(key, before, value)


def differences(old: Manifest, new: Manifest) -> list[str]:
    """What keeps `new` from being `old`, with or without more cells and replicates."""
    changed = list(in_design(old["design"], new["design"]))
    cells = {cell["name"]: cell for cell in new["cells"]}
    if lost := [cell for cell in old["cells"] if cell["name"] not in cells]:
        changed.append(f"cells (model, truth, n or censoring), such as its {place_of(lost[0])}")
    elif any(
        key in cell and cell[key] != cells[cell["name"]][key]
        for cell in old["cells"]
        for key in ("designs", "own_families")
    ):
        changed.append("model's levels, centres, knots or classes")
    return changed


def check_extends(folder: Path, old: Manifest, new: Manifest) -> None:
    if changed := differences(old, new):
        raise InputError(
            f"{folder} holds another study, which differs in its {', '.join(changed)}. Use a new "
            "folder. To extend a study, keep all that it has, and add cells or replicates."
        )
    before, now = shard_of(old), shard_of(new)
    if before != now:
        held = f"shard {before} of this study" if before else "this whole study, and no shard"
        raise InputError(
            f"{folder} holds {held}. Give each shard a folder of its own, and join them with merge."
        )
    if before and old["replicates"] != new["replicates"]:
        raise InputError(
            f"{folder} holds a share of {old['replicates']:,} replicates, and another number would "
            "change every share. Merge the shares and extend the merged folder, or use new ones."
        )


def joined(old: Manifest, new: Manifest) -> Manifest:
    """`new`, with every replicate that either asks for, and the versions that have run either."""
    before = {cell["name"]: cell.get("replicates", old["replicates"]) for cell in old["cells"]}
    counts = [
        max(cell.get("replicates", new["replicates"]), before.get(cell["name"], 0))
        for cell in new["cells"]
    ]
    most = max(counts)
    cells = [
        {k: v for k, v in cell.items() if k != "replicates"}
        | ({} if count == most else {"replicates": count})
        for cell, count in zip(new["cells"], counts, strict=True)
    ]
    # The last has run or checked every cell.
    versions = [*(v for v in old["versions"] if v not in new["versions"]), *new["versions"]]
    return new | {"versions": versions, "replicates": most, "cells": cells}
