"""A study's results, read from its folder block by block."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbiv import export
from jaxbiv.data.pairs import Pairs
from jaxbiv.designs.stored import restored_covariates
from jaxbiv.errors import InputError, check_count, check_names, warn
from jaxbiv.export import table_text
from jaxbiv.files import write_atomically
from jaxbiv.models.own import refresh
from jaxbiv.models.settings import restored
from jaxbiv.progress import waiting
from jaxbiv.simulation import risks
from jaxbiv.simulation.samplers import RandomCovariates
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies import manifest, store
from jaxbiv.studies.blocks import marks
from jaxbiv.studies.grid import cell_key
from jaxbiv.studies.tally import CellRows, Row, Tally


class _Tables(NamedTuple):
    summary: pd.DataFrame
    tests: pd.DataFrame
    failures: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult:
    """The results of `study`. Tables have a column for each axis of the grid."""

    folder: Path
    _manifest: dict[str, Any]
    #: How many replicates this run computed, and how many damaged blocks it replaced.
    computed: int = 0
    repaired: int = 0
    _sources: list[Source] | None = None
    #: The temporary folder of a study that was given none. It lasts as long as this object.
    _scratch: TemporaryDirectory[str] | None = None
    #: Of the blocks that this run computed, by their cells' names.
    _tallies: dict[str, Tally] | None = None

    @property
    def level(self) -> float:
        return self._manifest["design"]["level"]

    @property
    def design(self) -> dict[str, Any]:
        """The seed, the methods, and the versions of the libraries that ran them."""
        return self._manifest["design"] | {"versions": self._manifest["versions"]}

    def models(self) -> list[str]:
        """The true models, in words."""
        settings = (cell["values"]["model"] for cell in self._manifest["cells"])
        parts = ([own["dependence"], *own["margin"]] for own in settings)
        names = ([p["name"] if isinstance(p, dict) else p for p in own] for own in parts)
        return list(dict.fromkeys(" / ".join(dict.fromkeys(own)) for own in names))

    def cells(self) -> pd.DataFrame:
        """The grid, indexed by the cell numbers that `sample` and `replicates` take."""
        return pd.DataFrame([cell["axes"] for cell in self._manifest["cells"]]).rename_axis("cell")

    @cached_property
    def _stamp(self) -> str:
        return manifest.stamp(self._manifest["design"])

    def _block(self, cell: str, span: store.Span) -> store.Fields | None:
        return store.read_block(self.folder, cell, span, self._stamp)

    def _blocks(self, cell: int) -> Iterator[tuple[int, store.Fields]]:
        """The cell's blocks with their first replicates, less any that are damaged."""
        own = self._manifest["cells"][cell]
        stop = manifest.wanted(self._manifest, own)[1]
        for span in store.spans(self.folder, own["name"]):
            if span[0] < stop and (block := self._block(own["name"], span)):
                yield span[0], store.cut(block, slice(stop - span[0]))

    def _cell_tables(self, cell: int) -> CellRows:
        own = self._manifest["cells"][cell]
        tally = (self._tallies or {}).get(own["name"])
        if tally is None or not tally.is_of(manifest.wanted(self._manifest, own)):
            tally = Tally(self._manifest["design"])
            for first, block in self._blocks(cell):
                tally.add(first, block)
        return tally.rows()

    @cached_property
    @waiting("Summarising the study")
    def _tables(self) -> _Tables:
        tables: list[list[Row]] = [[], [], []]
        absent, grid = 0, self.cells()
        for number, axes in enumerate(grid.to_dict("records")):
            own = self._cell_tables(number)
            first, stop = manifest.wanted(self._manifest, self._manifest["cells"][number])
            absent += stop - first - own.stored
            for table, part in zip(tables, (own.summary, own.tests, own.failures), strict=True):
                table += [axes | row for row in part]
        if absent:
            message = (
                f"{absent:,} replicates are missing or damaged, and are left out. "
                "Run the study again to complete it."
            )
            warn(message)
        empty = (
            ["estimator", "parameter"],
            ["test", "rejection"],
            ["estimator", "status", "count"],
        )
        frames = zip(tables, empty, strict=True)
        return _Tables(
            *(pd.DataFrame(t, columns=None if t else [*grid, *own]) for t, own in frames)
        )

    def rows_of(self, cell: int) -> list[Row]:
        """One cell's rows of the summary and of the tests."""
        own = self._cell_tables(cell)
        return [*own.summary, *own.tests]

    def write_tables(self) -> None:
        """Write `summary.csv`, and any `tests.csv`, in the folder."""
        tables = {"summary.csv": self.summary()}
        if self._manifest["design"]["tests"]:
            tables["tests.csv"] = self.tests()
        for name, table in tables.items():
            try:
                write_atomically(self.folder / name, export.csv(table))
            except (PermissionError, IsADirectoryError):
                warn(
                    f"{self.folder / name} could not be written, and is out of date. Close any "
                    "program that has it open, such as Excel, and run the same command again. "
                    "Every replicate is stored."
                )

    def summary(self) -> pd.DataFrame:
        """One row for each cell, estimator and parameter, with an `_mcse` beside each measure.

        Measures are over the `used` replicates; the `failed` ones are counted, never redrawn.
        """
        return self._tables.summary.copy()

    def tests(self) -> pd.DataFrame:
        """How often each test rejects at 1 - level: its size, or its power."""
        return self._tables.tests.copy()

    def failures(self) -> pd.DataFrame:
        """How many replicates failed, by cell, estimator and status."""
        return self._tables.failures.copy()

    def replicates(self, cell: int | None = None) -> pd.DataFrame:
        """One row for each replicate, estimator and parameter, of one cell or of all."""
        design, grid, frames = self._manifest["design"], self.cells(), {}
        for number in grid.index if cell is None else [self._number(cell)]:
            for first, block in self._blocks(number):
                for place, label in enumerate(design["estimators"]):
                    own = store.of_estimator(block, place)
                    shape = own["estimate"].shape
                    columns = {"cell": number, "replicate": first + np.arange(shape[0])[:, None]}
                    columns |= {"estimator": label, "parameter": own["names"]}
                    columns |= {name: own[name] for name in ("truth", "estimate", "stderr")}
                    for i, method in enumerate(design["intervals"]):
                        ends = [f"{end}_{method}" if i else end for end in ("lower", "upper")]
                        columns |= dict(zip(ends, own["limits"][i], strict=True))
                    columns |= {
                        "on_bound": own["on_bound"],
                        "status": own["status"][:, None],
                        "loglik": own["loglik"][:, None],
                    }
                    # The order does not depend on the blocks, except as it did in version 1.
                    order = (0, first, place) if store.is_version_1(block) else (1, place, first)
                    frames[number, *order] = pd.DataFrame(
                        {k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}
                    )
        if not frames:
            raise InputError("No replicates are stored yet. Run the study again to complete it.")
        table = pd.concat([frames[key] for key in sorted(frames)], ignore_index=True)
        return grid.loc[table["cell"]].reset_index(drop=True).join(table)

    def _number(self, cell: int) -> int:
        return check_count("cell", cell, 0, len(self._manifest["cells"]) - 1)

    def _source(self, cell: int, released: bool) -> Source:
        if self._sources is not None:
            return self._sources[cell].with_released_scales() if released else self._sources[cell]
        values, stored = (
            self._manifest["cells"][cell]["values"],
            self._manifest["design"]["covariates"],
        )
        if stored and not {"random", "fixed"} & set(stored):
            raise InputError(
                "The covariates came from your own function: call study again, and use its result."
            )
        covariates = stored and (
            restored_covariates(stored["fixed"])
            if "fixed" in stored
            else RandomCovariates(tuple(map(tuple, stored["random"])))
        )
        scheme = values["censoring"] and risks.from_settings(values["censoring"])
        try:
            model = restored(values["model"], self._manifest["cells"][cell])
        except InputError as error:
            raise InputError(f"{error} Call study again, and use its result.") from None
        truth, n = values["truth"], values["n"]
        return Source.of(model, truth, n, scheme, covariates, released_scales=released)

    def sample(self, cell: int, replicate: int) -> Pairs:
        """One replicate's data, rebuilt from the seed."""
        own = self._manifest["cells"][self._number(cell)]
        count = own.get("replicates", self._manifest["replicates"])
        index = check_count("replicate", replicate, 0, count - 1)
        stored = {}
        for first, stop in store.spans(self.folder, own["name"]):
            if first <= index < stop:
                block = self._block(own["name"], (first, stop)) or {}
                stored = store.cut(block, slice(index - first, index - first + 1))
        marked = bool(stored) and not store.is_version_1(stored)
        source = self._source(cell, released=bool(stored) and not marked)
        refresh(source.model)
        data = source.pairs(cell_key(self._manifest["design"]["seed"], own["name"]), index, 1)
        if marked and not np.allclose(marks(data), stored["marks"], 1e-7, 0):
            raise InputError(
                "That sample cannot be rebuilt: a family or function of your own has changed since "
                "the study was run. Put it back as it was."
            )
        return data.replicate(0)

    def measures(self) -> list[str]:
        """The summary's columns that have a Monte Carlo standard error."""
        return [
            name.removesuffix("_mcse") for name in map(str, self._tables.summary) if "_mcse" in name
        ]

    def to_latex(self, measures: Sequence[str] = ("bias", "mse", "coverage")) -> str:
        """The summary as a LaTeX table, each measure with its Monte Carlo error in brackets."""
        return export.latex(self.brief(measures))

    def brief(self, measures: Sequence[str] = ("bias", "mse", "coverage")) -> pd.DataFrame:
        """The summary as text for a reader: the axes that vary, and these measures."""
        summary = self.summary()
        check_names("measure", measures, self.measures())
        several = ["estimator"] if summary["estimator"].nunique() > 1 else []
        table = summary[[*self.varied(), *several, "parameter", "truth"]].copy()
        for name in measures:
            table[name] = list(map(export.with_error, summary[name], summary[f"{name}_mcse"]))
        return table.join(summary[["failed"]])

    def varied(self) -> list[str]:
        """The axes that tell the cells apart."""
        grid = self.cells()
        names = [str(name) for name in grid if grid[name].nunique(dropna=False) > 1]
        if "fraction" in names:
            simple = grid["fraction"].nunique(dropna=False) == grid["censoring"].nunique()
            names.remove("censoring" if simple else "fraction")
        return names

    def __repr__(self) -> str:
        cells, most = self._manifest["cells"], self._manifest["replicates"]
        least = min(cell.get("replicates", most) for cell in cells)
        each = f"{most:,}" if least == most else f"{least:,} to {most:,}"
        head = f"Study of {len(cells):,} cell(s), {each} replicates each"
        if shard := manifest.shard_of(self._manifest):
            head = f"{head}: only the share {shard}"
        if self.summary().empty:
            return f"{head}; none is stored yet"
        table = self.brief()
        more = f"\n... and {len(table) - 60:,} more rows: see summary()" if len(table) > 60 else ""
        return (
            f"{head} (Monte Carlo errors in "
            f"brackets)\n{table_text(table.head(60), index=False)}{more}"
        )


def load_study(out: str | PathLike[str]) -> StudyResult:
    """Open a study's folder, finished or not."""
    return StudyResult(Path(out), manifest.read(Path(out)))
