"""`merge`: join the shares of a job array into an ordinary study folder."""

from collections import Counter
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from jaxbiv.errors import InputError, listing
from jaxbiv.files import make_folder, write_atomically
from jaxbiv.progress import waiting
from jaxbiv.studies import manifest, store
from jaxbiv.studies.agreement import Both, disagreement
from jaxbiv.studies.identity import digest
from jaxbiv.studies.manifest import Manifest, Shard
from jaxbiv.studies.results import StudyResult

Place = str | PathLike[str]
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

    def witnesses(self, cell: str) -> dict[int, store.Fields]:
        """By their first replicate."""
        root = self.folder / store.WITNESSES
        return {span[0]: store.whole_block(root, cell, span) for span in store.spans(root, cell)}


def _opened(folder: Path) -> _Share:
    found = manifest.read(folder)
    if (shard := manifest.shard_of(found)) is None:
        raise InputError(f"{folder} is a whole study, and no share. Leave it out.")
    return _Share(folder, found, shard)


def _foreign(share: _Share, usual: _Share) -> list[str]:
    own, other = share.manifest, usual.manifest
    changed = manifest.differences(own, other) or manifest.differences(other, own)
    if own["replicates"] != other["replicates"]:
        changed.append(f"replicates ({own['replicates']:,}, not {other['replicates']:,})")
    if share.shard.of != usual.shard.of:
        changed.append("number of shards")
    return changed


def _unfinished(share: _Share) -> str | None:
    stamp = manifest.stamp(share.manifest["design"])
    lacking, root = 0, share.folder / store.WITNESSES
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


def _witnessed(share: _Share, other: _Share) -> Iterator[Both]:
    for cell in other.manifest["cells"]:
        own, theirs = share.witnesses(cell["name"]), other.witnesses(cell["name"])
        yield from (
            Both(cell, first, theirs[first], own[first]) for first in own if first in theirs
        )


def _disagreeing(shares: list[_Share]) -> Iterator[str]:
    """Each share has computed the same few replicates. The largest group that agrees is right."""
    groups: list[list[_Share]] = []

    def differs(share: _Share, other: _Share) -> str | None:
        return disagreement(other.manifest["design"], _witnessed(share, other))

    for share in shares:
        if group := next((own for own in groups if not differs(share, own[0])), None):
            group.append(share)
        else:
            groups.append([share])
    usual, *others = sorted(groups, key=len, reverse=True)
    for share in (share for group in others for share in group):
        yield (
            f"{share} was run with other code or another jaxbiv than {usual[0]}: "
            f"{differs(share, usual[0])}. Run it again in a new folder."
        )


def _checked(folders: list[Path]) -> list[_Share]:
    """The shares, if they are all there, whole and of one study. Otherwise every fault is named."""
    faults, shares, finished = [], [], []
    for folder in folders:
        try:
            shares.append(_opened(folder))
        except InputError as error:
            faults.append(str(error))
    outlines = Counter(share.outline for share in shares)
    usual = max(shares, key=lambda share: outlines[share.outline], default=None)
    seen: dict[int, _Share] = {}
    for share in shares if usual else ():
        assert usual is not None
        if changed := _foreign(share, usual):
            faults.append(
                f"{share} is of another study than {usual}: it differs in its {', '.join(changed)}."
            )
        elif (first := seen.setdefault(share.shard.number, share)) is not share:
            faults.append(f"{share} repeats {first}. Leave one out.")
        elif fault := _unfinished(share):
            faults.append(f"{share} {fault}. Run that shard again.")
        else:
            finished.append(share)
    if usual and (absent := [i for i in range(1, usual.shard.of + 1) if i not in seen]):
        names = listing([f"{i}/{usual.shard.of}" for i in absent])
        faults.append(f"Shard {names} is missing. Run it, or name its folder.")
    faults += _disagreeing(finished) if finished else ()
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


@waiting("Merging")
def merge(out: Place, *parts: Place | Iterable[Place]) -> StudyResult:
    """Join the folders that `study(..., shard=)` wrote into `out`, an ordinary study folder.

    The result is that of one run. Missing, repeated, unfinished, damaged and foreign shares are
    named, and then nothing is written. No share is ever changed.
    """
    target = Path(out)
    folders = [Path(f) for p in parts for f in ([p] if isinstance(p, str | PathLike) else p)]
    if not folders:
        raise InputError("Name the folder to write, and then the folders of the shares.")
    for folder in (target.resolve(), *target.resolve().parents):
        if (folder / store.WITNESSES / "blocks").is_dir() or folder in map(Path.resolve, folders):
            raise InputError(f"{out} is a share, or lies in one. Name a new folder first.")
    shares = _checked(folders)
    whole = {key: value for key, value in shares[0].manifest.items() if key != "shard"}
    for share in shares:
        whole = manifest.joined(share.manifest, whole)
    copies = _copies(target, shares)
    with store.claimed(target), store.keeping_what_is_finished():
        # A merge that was cut off can go on.
        held = set(target.glob("blocks/*/*.npz"))
        if any(p not in copies or p.read_bytes() != copies[p].read_bytes() for p in held):
            raise InputError(f"{out} already holds other results. Merge into a new folder.")
        store.remove_leftovers(target)
        manifest.write(target, whole)
        for path in copies.keys() - held:
            make_folder(path.parent)
            write_atomically(path, copies[path].read_bytes())
        result = StudyResult(target, whole)
        result.write_tables()
    return result
