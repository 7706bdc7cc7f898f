"""A folder whose `study.json` is lost or cut short: whether its blocks are of a given design."""

from collections.abc import Iterator
from pathlib import Path

from jaxbiv.errors import InputError
from jaxbiv.studies import manifest, store
from jaxbiv.studies.manifest import Manifest
from jaxbiv.studies.store import MANIFEST


def _differences(folder: Path, new: Manifest) -> Iterator[str]:
    cells = {cell["name"]: cell for cell in new["cells"]}
    stamp, shard = manifest.stamp(new["design"]), manifest.shard_of(new)
    if bool(shard) != any(store.stored_cells(folder / store.WITNESSES)):
        yield "shard"
    for name in store.stored_cells(folder):
        if name not in cells:
            yield "cells (model, truth, n or censoring)"
            continue
        first, stop = manifest.wanted(new, cells[name])
        for span in store.spans(folder, name):
            if (block := store.intact_block(folder, name, span)) is None:
                continue
            if "methods" in block:
                yield from manifest.in_design(
                    manifest.from_json(block["methods"].item()), manifest.methods(new["design"])
                )
            if str(block.get("stamp", stamp)) != stamp:
                yield "seed, level or methods"
            if shard and not first <= span[0] < span[1] <= stop:
                yield "shard or replicates"


def recovered(folder: Path, new: Manifest) -> Manifest:
    """What the lost manifest said, if `new` extends it. Recomputing replicates settles the rest."""
    if differs := next(_differences(folder, new), None):
        raise InputError(
            f"{folder} has no whole {MANIFEST}, and holds results of another study, which differs "
            f"in its {differs}. Give the design that was run there, or use a new folder."
        )
    if manifest.shard_of(new):
        return new | {"versions": []}
    cells = [
        cell | {"replicates": max((b for _, b in store.spans(folder, cell["name"])), default=0)}
        for cell in new["cells"]
    ]
    return new | {"versions": [], "cells": cells}
