"""Each cell's rows of the tables, kept so that a finished study need not unpack its blocks.

Rows are filed under a digest of the bytes of the blocks that they come from, and of jaxbiv's
source, so that any change in either is noticed. The file may be deleted at any time.
"""

import gzip
import hashlib
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxbiv.files import write_atomically
from jaxbiv.studies import manifest, store
from jaxbiv.studies.identity import digest, package_digest
from jaxbiv.studies.store import Fields, Span
from jaxbiv.studies.tally import CellRows, Tally


class Summaries:
    def __init__(self, folder: Path, design: Mapping[str, Any]) -> None:
        self._folder, self._design, self.stamp = folder, design, manifest.stamp(design)
        self._path = folder / store.BLOCKS / store.SUMMARIES
        self._stored = self._read()
        self._used: dict[str, CellRows] = {}
        self._checksums: dict[str, dict[Span, str]] = {}
        #: Of the blocks that this run computed, by their cells' names.
        self._tallies: dict[str, Tally] = {}
        #: Whether the file lacks the rows of some cell's blocks as a whole.
        self.is_behind = False

    def _read(self) -> dict[str, CellRows]:
        try:
            stored = manifest.from_json(gzip.decompress(self._path.read_bytes()))
            return {key: CellRows(*rows) for key, rows in stored.items()}
        except (OSError, EOFError, ValueError, zlib.error):
            return {}

    def save(self) -> None:
        if self.is_behind:
            # Nothing is ever written through a link of this name.
            self._path.unlink(missing_ok=True)
            write_atomically(self._path, gzip.compress(manifest.to_json(self._used), 1, mtime=0))

    def add(self, cell: str, first: int, block: Fields) -> None:
        """Count a block that has just been stored."""
        self._tallies.setdefault(cell, Tally(self._design)).add(first, block)
        self.forget(cell)

    def forget(self, cell: str) -> None:
        """The cell's files have changed."""
        self._checksums.pop(cell, None)

    def _checksums_of(self, cell: str) -> dict[Span, str]:
        if cell not in self._checksums:
            spans = store.spans(self._folder, cell)
            paths = {span: store.block_path(self._folder, cell, span) for span in spans}
            self._checksums[cell] = {
                span: hashlib.sha256(path.read_bytes()).hexdigest() for span, path in paths.items()
            }
        return self._checksums[cell]

    def blocks(self, cell: str, stop: int) -> Iterator[tuple[int, Fields]]:
        """The replicates before `stop`, less any damaged blocks: each first index, and block."""
        for span in store.spans(self._folder, cell):
            if span[0] < stop and (block := store.read_block(self._folder, cell, span, self.stamp)):
                yield span[0], store.cut(block, slice(stop - span[0]))

    def rows(self, cell: str, wanted: Span) -> CellRows:
        every = self._checksums_of(cell)
        own = {(a, min(b, wanted[1])): value for (a, b), value in every.items() if a < wanted[1]}
        key = digest([package_digest(), self.stamp, list(own.items())])
        if (found := self._used.get(key) or self._stored.get(key)) is None:
            tally = self._tallies.get(cell)
            if tally is None or not tally.is_of(wanted):
                tally = Tally(self._design)
                for first, block in self.blocks(cell, wanted[1]):
                    tally.add(first, block)
            found = tally.rows()
            self.is_behind |= bool(own) and own == every
        self._used[key] = found
        return found

    def survey(self, cell: str) -> tuple[list[Span], list[Span]]:
        """As `store.survey`. Where every replicate is counted in the rows, every block is whole."""
        spans = list(self._checksums_of(cell))
        count = sum(stop - first for first, stop in spans)
        if not spans or self.rows(cell, (0, spans[-1][1])).stored == count:
            return spans, []
        return store.survey(self._folder, cell, self.stamp)
