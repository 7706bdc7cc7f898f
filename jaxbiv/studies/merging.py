"""`merge`: join the shares of a job array into an ordinary study folder."""

from collections import Counter
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from jaxbiv.errors import InputError, listing
from jaxbiv.files import make_folder, write_atomically
from jaxbiv.progress import waiting
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.studies import folder, manifest, store
from jaxbiv.studies.agreement import Both, disagreement
from jaxbiv.studies.identity import digest
from jaxbiv.studies.manifest import Manifest, Shard
from jaxbiv.studies.privacy import columns_read, is_table
from jaxbiv.studies.results import StudyResult
from jaxbiv.studies.summaries import Summaries
from jaxbiv.studies.tables import write_tables

Place = str | PathLike[str]
#: By their cell's name and their first replicate.
_Witnesses = dict[tuple[str, int], store.Fields]
_MOST_SHOWN = 20


class _Share(NamedTuple):
    folder: Path
    manifest: Manifest
    shard: Shard

    def __str__(self) -> str:
        return f"{self.folder} (shard {self.shard})"

    @property
    def outline(self) -> str:
        own = self.manifest
        cells = sorted(cell["name"] for cell in own["cells"])
        return digest([own["design"], own["replicates"], self.shard.of, cells])

    @property
    def stamp(self) -> str:
        return manifest.stamp(self.manifest["design"])

    def witnesses(self) -> _Witnesses:
        root, stamp = self.folder / store.WITNESSES, self.stamp
        return {
            (cell["name"], span[0]): store.whole_block(root, cell["name"], span, stamp)
            for cell in self.manifest["cells"]
            for span in store.spans(root, cell["name"])
        }


def _opened(part: Path) -> _Share:
    found = manifest.read(part)
    if (shard := manifest.shard_of(found)) is None:
        raise InputError(f"{part} is a whole study, and no share. Leave it out.")
    design = found["design"]
    if is_table(design["covariates"]):
        # Up to version 2, a folder holds every column of the table.
        table = design["covariates"]["fixed"]
        read = columns_read(table, design, found["cells"])
        design["covariates"] = {"fixed": {name: table[name] for name in read}}
    return _Share(part, found, shard)


def _foreign(share: _Share, usual: _Share) -> list[str]:
    own, other = share.manifest, usual.manifest
    changed = manifest.differences(own, other) or manifest.differences(other, own)
    if own["replicates"] != other["replicates"]:
        changed.append(f"replicates ({own['replicates']:,}, not {other['replicates']:,})")
    if share.shard.of != usual.shard.of:
        changed.append("number of shards")
    return changed


def _unfinished(share: _Share) -> str | None:
    lacking, root, stamp = 0, share.folder / store.WITNESSES, share.stamp
    for cell in share.manifest["cells"]:
        name = cell["name"]
        (whole, damaged), (witnesses, lost) = (
            store.survey(r, name, stamp) for r in (share.folder, root)
        )
        for place, spans in ((share.folder, damaged), (root, lost)):
            if spans:
                return f"has a damaged or foreign block, {store.block_path(place, name, spans[0])}"
        wanted = manifest.wanted(share.manifest, cell)
        if any(first < wanted[0] or stop > wanted[1] for first, stop in whole):
            return f"holds another share's blocks in blocks/{name}. Remove them"
        lacking += sum(stop - first for first, stop in store.gaps(whole, wanted))
        if store.gaps(witnesses, (0, 1)):
            return "is unfinished"
    return f"is unfinished: it lacks {lacking:,} replicates" if lacking else None


def _difference(study: Manifest, own: _Witnesses, theirs: _Witnesses) -> str | None:
    cells = {cell["name"]: cell for cell in study["cells"]}
    pairs = (Both(cells[at[0]], at[1], theirs[at], own[at]) for at in own if at in theirs)
    return disagreement(study["design"], pairs)


def _disagreeing(shares: list[_Share]) -> Iterator[str]:
    """Each share has computed the same few replicates. The largest group that agrees is right."""
    study = shares[0].manifest
    # Each group is known by the witnesses of its first share.
    groups: list[tuple[_Witnesses, list[_Share]]] = []
    for share in shares:
        own = share.witnesses()
        alike = (group for theirs, group in groups if not _difference(study, own, theirs))
        if group := next(alike, None):
            group.append(share)
        else:
            groups.append((own, [share]))
    (right, usual), *others = sorted(groups, key=lambda group: len(group[1]), reverse=True)
    for own, group in others:
        difference = _difference(study, own, right)
        for share in group:
            yield (
                f"{share} was run with other code or another jaxbiv than {usual[0]}: "
                f"{difference}. Run it again in a new folder."
            )


def _faults(shares: list[_Share]) -> Iterator[str]:
    """Whatever keeps these from being all the shares of one study, each of them whole."""
    outlines = Counter(share.outline for share in shares)
    usual = max(shares, key=lambda share: outlines[share.outline])
    seen: dict[int, _Share] = {}
    finished = []
    for share in shares:
        if changed := ", ".join(_foreign(share, usual)):
            yield f"{share} is of another study than {usual}: it differs in its {changed}."
        elif (first := seen.setdefault(share.shard.number, share)) is not share:
            yield f"{share} repeats {first}. Leave one out."
        elif fault := _unfinished(share):
            yield f"{share} {fault}. Run that shard again."
        else:
            finished.append(share)
    if absent := [i for i in range(1, usual.shard.of + 1) if i not in seen]:
        names = listing([f"{i}/{usual.shard.of}" for i in absent])
        yield f"Shard {names} is missing. Run it, or name its folder."
    if finished:
        yield from _disagreeing(finished)


def _checked(folders: list[Path]) -> list[_Share]:
    """The shares, if they can be merged. Otherwise every fault is named."""
    faults, shares = [], []
    for part in folders:
        try:
            shares.append(_opened(part))
        except InputError as error:
            faults.append(str(error))
    faults += _faults(shares) if shares else ()
    if faults:
        more = [f"... and {len(faults) - _MOST_SHOWN} more."] if len(faults) > _MOST_SHOWN else []
        raise InputError(
            "\n".join(["These shares cannot be merged:", *faults[:_MOST_SHOWN], *more])
        )
    return sorted(shares, key=lambda share: share.shard)


def _copies(out: Path, shares: list[_Share]) -> dict[Path, Path]:
    """Where each block goes, and where it is."""
    return {
        store.block_path(out, cell["name"], span): store.block_path(
            share.folder, cell["name"], span
        )
        for share in shares
        for cell in share.manifest["cells"]
        for span in store.spans(share.folder, cell["name"])
    }


def _still_to_copy(target: Path, whole: Manifest, copies: dict[Path, Path]) -> set[Path]:
    """A merge that was cut off can go on. Anything else in the folder is refused."""
    held = {
        store.block_path(target, cell, span)
        for cell in store.stored_cells(target)
        for span in store.spans(target, cell)
    }
    old = manifest.to_replace(target)
    is_another = (
        old is not None
        and folder.has_results(target)
        and (manifest.differences(old, whole) or old["replicates"] > whole["replicates"])
    )
    if is_another or any(p not in copies or p.read_bytes() != copies[p].read_bytes() for p in held):
        raise InputError(f"{target} already holds other results. Merge into a new folder.")
    return copies.keys() - held


@under_standard_settings
@waiting("Merging")
def merge(out: Place, *parts: Place | Iterable[Place]) -> StudyResult:
    """Join the folders that `study(..., shard=)` wrote into `out`, an ordinary study folder.

    The result is that of one run. Missing, repeated, unfinished, damaged and foreign shares are
    named, and then nothing is written. No share is ever changed.

    Args:
        out: A new or empty folder, or one in which this merge was cut off.
        *parts: The folders of all the shares, or lists of them, in any order.

    Returns:
        The whole study's results.

    Example:
        >>> model, truth = jb.model("independent", "exponential"), {"rate1": 1, "rate2": 2}
        >>> for i in (1, 2):
        ...     _ = jb.study(model, truth, n=50, replicates=100, out=f"part-{i}", shard=(i, 2))
        >>> jb.merge("whole", "part-1", "part-2").summary()["used"].tolist()
        [100, 100]
    """
    target = folder.as_folder(out)
    named = [Path(f) for p in parts for f in ([p] if isinstance(p, str | PathLike) else p)]
    # A pattern such as parts/* also finds what a file manager has left there.
    folders = [p for p in named if not folder.is_hidden(p) or (p / store.MANIFEST).exists()]
    if not folders:
        raise InputError("Name the folder to write, and then the folders of the shares.")
    resolved = set(map(Path.resolve, folders))
    for place in (target.resolve(), *target.resolve().parents):
        if (place / store.WITNESSES / store.BLOCKS).is_dir() or place in resolved:
            raise InputError(f"{out} is a share, or lies in one. Name a new folder first.")
    shares = _checked(folders)
    whole = {key: value for key, value in shares[0].manifest.items() if key != "shard"}
    for share in shares:
        whole = manifest.joined(share.manifest, whole)
    whole["version"] = manifest.VERSION
    copies = _copies(target, shares)
    with folder.claimed(target) as writable, folder.explaining_failed_writes(target):
        missing = _still_to_copy(target, whole, copies)
        summaries = Summaries(target, whole["design"])
        result = StudyResult(target, whole, _known=summaries)
        if not writable:
            if missing:
                raise folder.read_only(target)
            return result
        folder.remove_leftovers(target)
        manifest.write(target, whole)
        for path in missing:
            make_folder(path.parent)
            write_atomically(path, copies[path].read_bytes())
        write_tables(result)
        summaries.save()
    return result
