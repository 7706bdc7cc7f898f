"""`study.json`: what a folder's study is, and whether another is the same one."""

import json
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from jaxbiv.errors import InputError, check_count
from jaxbiv.files import check_format, write_atomically
from jaxbiv.studies.identity import agree, digest
from jaxbiv.studies.store import MANIFEST, Span
from jaxbiv.version import __version__

FORMAT, VERSION = "jaxbiv-study", 2
Manifest = dict[str, Any]
_MOST_SHARES = 1_000_000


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
    return {"format": FORMAT, "version": VERSION, "versions": [versions]} | content


def read(folder: Path) -> Manifest:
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


def write(folder: Path, manifest: Manifest) -> None:
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode())


def _part(key: str, old: Any, new: Any) -> str:
    """A part of the design that differs, with which entries of it do."""
    if isinstance(old, dict) and isinstance(new, dict) and key != "covariates":
        names = [n for n in old | new if not agree(old.get(n), new.get(n))]
        return f"{key} ({', '.join(names) or 'their order'})"
    return key if isinstance(old, dict) or isinstance(new, dict) else f"{key} ({old}, not {new})"


def differences(old: Manifest, new: Manifest) -> list[str]:
    """What keeps `new` from being `old`, with or without more cells and replicates."""
    changed = [
        _part(key, old["design"].get(key), value)
        for key, value in new["design"].items()
        if not agree(old["design"].get(key), value)
        # Blocks hold these by position.
        or (
            key in ("estimators", "quantities", "tests") and list(old["design"][key]) != list(value)
        )
    ]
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
    versions = [*old["versions"], *(v for v in new["versions"] if v not in old["versions"])]
    return new | {"versions": versions, "replicates": most, "cells": cells}
