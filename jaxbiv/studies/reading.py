"""A study's tables and samples, read from its folder block by block."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxbiv.data.covariates import Covariates
from jaxbiv.data.pairs import Pairs
from jaxbiv.designs.stored import evident_date_types, restored_covariates, with_dates
from jaxbiv.errors import InputError, check_count, listing, warn
from jaxbiv.laws import Law
from jaxbiv.models.own import refresh
from jaxbiv.models.settings import restored
from jaxbiv.progress import waiting
from jaxbiv.public import Public
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.simulation import risks
from jaxbiv.simulation.samplers import RandomCovariates
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies import manifest, store
from jaxbiv.studies.blocks import marks
from jaxbiv.studies.grid import cell_key
from jaxbiv.studies.measures import suffixes
from jaxbiv.studies.nulls import null_is_true
from jaxbiv.studies.privacy import is_table, without_rows
from jaxbiv.studies.summaries import Summaries
from jaxbiv.studies.tally import CellRows, Row, Tables

_NULLS = {True: "true", False: "false", None: "unknown"}
_FOR_FINDINGS = ["truth_on_bound", "fitted"], ["estimator", "null"]
_IF_EMPTY = (
    ("estimator", "parameter", "truth_on_bound", "fitted"),
    ("test", "rejection", "rejection_mcse", "used", "failed", "estimator", "null"),
    ("estimator", "status", "count"),
)


class Truth(NamedTuple):
    """What a call of `study` knows of a cell, and a folder may not."""

    law: Law
    source: Callable[[], Source]


@under_standard_settings
@dataclass(frozen=True, eq=False, repr=False)
class StoredStudy(Public):
    """What a study's folder holds."""

    _public: ClassVar[tuple[str, ...]] = (
        *("folder", "computed", "repaired", "design", "summary", "tests", "failures"),
        *("replicates", "cells", "sample"),
    )

    folder: Path
    _manifest: dict[str, Any]
    computed: int = 0
    repaired: int = 0
    _truths: list[Truth] | None = None
    #: The temporary folder of a study that was given none. It lasts as long as this object.
    _scratch: TemporaryDirectory[str] | None = None
    _known: Summaries | None = None

    @property
    def level(self) -> float:
        return self._manifest["design"]["level"]

    @property
    def design(self) -> dict[str, Any]:
        """The seed, the methods, and the versions of the libraries that ran them."""
        design = without_rows(self._manifest["design"])
        return deepcopy(design | {"versions": self._manifest["versions"]})

    def cells(self) -> pd.DataFrame:
        """The grid.

        Returns:
            A column for each axis, indexed by the numbers that `sample`, `replicates` and the plots
            take as `cell`.
        """
        return pd.DataFrame([cell["axes"] for cell in self._manifest["cells"]]).rename_axis("cell")

    @cached_property
    def _summaries(self) -> Summaries:
        return self._known or Summaries(self.folder, self._manifest["design"])

    def _cell_tables(self, cell: int) -> CellRows:
        own = self._manifest["cells"][cell]
        return self._summaries.rows(own["name"], manifest.wanted(self._manifest, own))

    def _tests_with_nulls(self, number: int, rows: CellRows) -> Iterator[Row]:
        design, cell = self._manifest["design"], self._manifest["cells"][number]
        law = self._truths[number].law if self._truths else None
        for row in rows.tests if rows.stored else ():
            test = design["tests"][row["test"]]
            own = (each for each in rows.summary if each["estimator"] == test["estimator"])
            truths = {each["parameter"]: each["truth"] for each in own}
            null = _NULLS[null_is_true(test, design, cell, truths, law)]
            yield row | {"estimator": test["estimator"], "null": null}

    @cached_property
    @waiting("Summarising the study")
    def _all_rows(self) -> Tables:
        tables: list[list[Row]] = [[], [], []]
        for number in range(len(self._manifest["cells"])):
            own = self._cell_tables(number)
            parts = own.summary, self._tests_with_nulls(number, own), own.failures
            for table, part in zip(tables, parts, strict=True):
                table += [{"cell": number} | row for row in part]
        frames = zip(tables, _IF_EMPTY, strict=True)
        return Tables(*(pd.DataFrame(t, columns=None if t else ["cell", *c]) for t, c in frames))

    @cached_property
    def _tables(self) -> Tables:
        if absent := self._absent(self._all_rows):
            warn(absent)
        return self._all_rows

    def _absent(self, tables: Tables) -> str:
        """A sentence on the replicates that the folder lacks, if it lacks any."""
        spans = (manifest.wanted(self._manifest, cell) for cell in self._manifest["cells"])
        count = sum(stop - first for first, stop in spans)
        if len(cells := tables.summary.drop_duplicates("cell")):
            count -= int((cells["used"] + cells["failed"]).sum())
        if not count:
            return ""
        empty = sorted(set(range(len(self._manifest["cells"]))) - set(cells["cell"]))
        unchecked = f"Nothing is known or checked of cell {listing(empty)}. " if empty else ""
        return (
            f"{count:,} replicates are missing or damaged, and are left out. {unchecked}"
            "Run the study again to complete it."
        )

    def numbered(self) -> Tables:
        """The tables by the cells' numbers."""
        return Tables(*(table.copy() for table in self._tables))

    def with_axes(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table that has the cells' numbers, with their axes instead."""
        own = table.drop(columns="cell").reset_index(drop=True)
        axes = self.cells().loc[table["cell"]].reset_index(drop=True)
        return axes.drop(columns=own.columns, errors="ignore").join(own)

    def rows_of(self, cell: int) -> list[Row]:
        """One cell's rows of the summary and of the tests."""
        own = self._cell_tables(cell)
        return [dict(row) for row in (*own.summary, *own.tests)]

    def tables_to_store(self) -> dict[str, pd.DataFrame]:
        """By the names of their files. They may lack replicates that an earlier call asked for."""
        summary, tests, _ = self._all_rows
        tables = {store.SUMMARY: summary.drop(columns=_FOR_FINDINGS[0])}
        if self._manifest["design"]["tests"]:
            tables[store.TESTS] = tests.drop(columns=_FOR_FINDINGS[1])
        return {name: self.with_axes(table) for name, table in tables.items()}

    def summary(self) -> pd.DataFrame:
        """Bias, MSE, standard errors, coverage and width.

        Returns:
            A row for each cell, estimator and parameter, with an `_mcse` beside each measure.
            Measures are over the `used` replicates; the `failed` ones are counted, never redrawn.
        """
        return self.with_axes(self._tables.summary.drop(columns=_FOR_FINDINGS[0]))

    def tests(self) -> pd.DataFrame:
        """How often each test rejects at 1 - level: its size, or its power.

        Returns:
            A row for each cell and test, with `rejection` over the `used` replicates, its
            `rejection_mcse`, and the number that `failed` to give a p-value.
        """
        return self.with_axes(self._tables.tests.drop(columns=_FOR_FINDINGS[1]))

    def failures(self) -> pd.DataFrame:
        """Why fits failed. `findings` also names a quantity that a converged fit left NaN.

        Returns:
            The `count` for each cell, estimator and `status` that has any.
        """
        return self.with_axes(self._tables.failures)

    def replicates(self, cell: int | None = None) -> pd.DataFrame:
        """Every estimate, with its standard error, its limits and its fit's status.

        Args:
            cell: A number from `cells()`. By default, all cells.

        Returns:
            A row for each replicate, estimator and parameter.
        """
        grid, frames = self.cells(), {}
        for number in grid.index if cell is None else [self._number(cell)]:
            for place, first, columns in self._columns(number):
                shape = columns["estimate"].shape
                frames[number, place, first] = pd.DataFrame(
                    {k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}
                )
        if not frames:
            raise InputError("No replicates are stored yet. Run the study again to complete it.")
        table = pd.concat([frames[key] for key in sorted(frames)], ignore_index=True)
        return grid.loc[table["cell"]].reset_index(drop=True).join(table)

    def _columns(self, cell: int) -> Iterator[tuple[int, int, dict[str, Any]]]:
        """For each block and estimator: the estimator's place, the first replicate, the columns."""
        design, entry = self._manifest["design"], self._manifest["cells"][cell]
        stop = manifest.wanted(self._manifest, entry)[1]
        for first, block in self._summaries.blocks(entry["name"], stop):
            for place, label in enumerate(design["estimators"]):
                own = store.of_estimator(block, place)
                indices = first + np.arange(len(own["status"]))[:, None]
                columns = {"cell": cell, "replicate": indices}
                columns |= {"estimator": label, "parameter": own["names"]}
                columns |= {name: own[name] for name in ("truth", "estimate", "stderr")}
                for i, suffix in enumerate(suffixes(design["intervals"])):
                    ends = f"lower{suffix}", f"upper{suffix}"
                    columns |= dict(zip(ends, own["limits"][i], strict=True))
                columns |= {
                    "on_bound": own["on_bound"],
                    "status": own["status"][:, None],
                    "loglik": own["loglik"][:, None],
                }
                yield place, first, columns

    def in_blocks(
        self, cell: int, parameter: str, names: list[str]
    ) -> Iterator[tuple[str, np.ndarray]]:
        """One parameter's replicates, a block at a time: an estimator, and a row for each name.

        `names` are among the estimate, its error and its limits, as `replicates` calls them.
        """
        for _, _, columns in self._columns(self._number(cell)):
            for j in np.flatnonzero(columns["parameter"] == parameter):
                yield columns["estimator"], np.array([columns[name][:, j] for name in names])

    def _number(self, cell: int) -> int:
        return check_count("cell", cell, 0, len(self._manifest["cells"]) - 1)

    def _table(self, columns: dict[str, Any]) -> Covariates:
        # A formula may compare a factor's levels, and no other is changed by their being ordered.
        table, recorded = restored_covariates(columns, ordered=True), self._manifest["version"] > 2
        dates = self._manifest.get("dates", []) if recorded else evident_date_types(columns)
        return with_dates(table, dates)

    def _source(self, cell: int, released: bool) -> Source:
        if self._truths is not None:
            source = self._truths[cell].source()
            return source.with_released_scales() if released else source
        values, stored = (
            self._manifest["cells"][cell]["values"],
            self._manifest["design"]["covariates"],
        )
        if stored and not is_table(stored) and list(stored) != ["random"]:
            raise InputError(
                "The covariates came from your own function: call study again, and use its result."
            )
        covariates = stored and (
            self._table(stored["fixed"])
            if is_table(stored)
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
        """One replicate's data, rebuilt from the seed.

        Args:
            cell: A number from `cells()`.
            replicate: Its index in that cell, from 0.

        Returns:
            The sample that every estimator saw.
        """
        own = self._manifest["cells"][self._number(cell)]
        count = own.get("replicates", self._manifest["replicates"])
        index = check_count("replicate", replicate, 0, count - 1)
        stored = {}
        for first, stop in store.spans(self.folder, own["name"]):
            if first <= index < stop:
                stamp = self._summaries.stamp
                block = store.read_block(self.folder, own["name"], (first, stop), stamp) or {}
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

    def varied(self) -> list[str]:
        """The axes that tell the cells apart."""
        grid = self.cells()
        names = [str(name) for name in grid if grid[name].nunique(dropna=False) > 1]
        if "fraction" in names:
            simple = grid["fraction"].nunique(dropna=False) == grid["censoring"].nunique()
            names.remove("censoring" if simple else "fraction")
        return names
