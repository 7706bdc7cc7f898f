"""`study`: check what a folder holds, find what is missing from it, and compute that."""

from __future__ import annotations

import json
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxbiv.data.covariates import CovariateSource
from jaxbiv.errors import InputError, check_flag, listing, warn
from jaxbiv.models.model import Model
from jaxbiv.parameters import Params
from jaxbiv.progress import progress_bar, waiting
from jaxbiv.public import described
from jaxbiv.runtime.choice import TURNS
from jaxbiv.runtime.devices import on_the_host
from jaxbiv.runtime.plan import pass_work
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.simulation.samplers import Sampler
from jaxbiv.simulation.schemes import Scheme
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies import folder, manifest, precision, store
from jaxbiv.studies.agreement import Both, disagreement
from jaxbiv.studies.blocks import marks
from jaxbiv.studies.design import Study
from jaxbiv.studies.grid import Cell, cell_key
from jaxbiv.studies.manifest import Manifest
from jaxbiv.studies.privacy import check_anonymous, holds_rows
from jaxbiv.studies.reading import Truth
from jaxbiv.studies.recovery import recovered
from jaxbiv.studies.results import StudyResult
from jaxbiv.studies.store import Fields, Span
from jaxbiv.studies.summaries import Summaries
from jaxbiv.studies.tables import write_tables
from jaxbiv.studies.tasks import Cluster, Task, on_threads

Folder = str | PathLike[str] | None
# How many replicates of a block are computed again, for quick methods and for slow ones.
_RECHECKED, _RECHECKED_IF_SLOW = 16, 2
# In at most how many cells, if the same code has run them all and none of it is the user's.
_SPOT_CHECKS = 4
#: Describes the arguments that `study` and `sample_size` share.
as_in_a_study = described(
    level="The intervals' confidence level. Tests reject at 1 - level.",
    seed="A replicate's sample depends only on this, its cell's values and its index.",
    executor="A Dask client, to use other machines.",
    progress="Whether to show a progress bar; by default, on a terminal and in a notebook.",
)


def _few(study: Study) -> int:
    return _RECHECKED_IF_SLOW if study.methods.is_slow else _RECHECKED


def _source(study: Study, known: dict[str, Source], cell: Cell) -> Source:
    return known.get(cell.name) or known.setdefault(cell.name, study.source(cell))


class Run:
    """One call's work in one folder. It may grow the study in several steps."""

    _summaries: Summaries

    def __init__(self, out: Folder, executor: Any, progress: bool | None) -> None:
        self._progress = None if progress is None else check_flag("progress", progress)
        self._execute = on_threads if executor is None else Cluster(executor)
        self._scratch = None
        if out is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="jaxbiv-")
            out = self._scratch.name
        self.folder, self._writable = folder.as_folder(out), False
        self._sources: dict[str, Source] = {}
        #: All that the folder is to hold, and what its file says of that.
        self._whole: Manifest | None = None
        self._written: Manifest | None = None
        #: The blocks that are known to be whole, by their folder and cell.
        self._held: dict[tuple[Path, str], list[Span]] = {}
        self._damaged: list[tuple[Path, str, Span]] = []
        self.computed = 0

    def _prepare(self, study: Study, cells: Sequence[Cell]) -> None:
        """Check these cells and calibrate their censoring. Those that are finished need neither."""
        if any(cell.name not in self._sources for cell in cells):
            self._sources = study.sources(cells, self._sources)

    def _tasks(self, study: Study, spans: list[list[Span]]) -> Iterator[Task]:
        self._prepare(study, [cell for cell, own in zip(study.cells, spans, strict=True) if own])
        return study.tasks(self._sources, spans)

    def _roots(self, study: Study) -> list[Path]:
        return store.roots(self.folder) if study.shard else [self.folder]

    def _survey(self, study: Study, trusted: bool) -> None:
        """Blocks can be summarised only if they are `trusted` to be of these methods."""
        for root in self._roots(study):
            for cell in study.cells:
                if trusted and not study.shard:
                    whole, damaged = self._summaries.survey(cell.name)
                else:
                    whole, damaged = store.survey(root, cell.name, study.stamp)
                self._held[root, cell.name] = whole
                self._damaged += [(root, cell.name, span) for span in damaged]

    def _in_doubt(self, study: Study, old: Manifest, new: Manifest) -> list[Cell]:
        """The cells whose stored results this call might not give."""
        roots = self._roots(study)
        begun = [c for c in study.cells if any(self._held[root, c.name] for root in roots)]
        if study.runs_own_code or not manifest.same_code(old, new):
            return begun
        gaps = self._gaps(study, self.folder, list(map(study.span, study.cells)))
        if any(gaps) or self._summaries.is_behind or study.shard:
            return begun[:: len(begun) // _SPOT_CHECKS + 1]
        return []

    @waiting("Checking the stored results")
    def _recheck(self, study: Study, chosen: list[Cell], new: Manifest) -> None:
        """Compute the start of these cells' first and last blocks again."""
        stored: dict[tuple[str, int], tuple[Path, Span]] = {}
        starts: dict[Cell, list[Span]] = {}
        for cell in chosen:
            held = [(r, span) for r in self._roots(study) for span in self._held[r, cell.name]]
            ends = {span[0]: (root, span) for root, span in held[:1] + held[-1:]}
            stored |= {(cell.name, first): place for first, place in ends.items()}
            few = min(_few(study), study.block(cell))
            starts[cell] = [(a, min(a + few, b)) for _, (a, b) in ends.values()]
        spans = [starts.get(cell, []) for cell in study.cells]
        cells = {cell["name"]: cell for cell in new["cells"]}

        def beside_the_stored(task: Task, block: Fields) -> Both:
            root, span = stored[task.cell, task.span[0]]
            old = store.whole_block(root, task.cell, span, study.stamp)
            if store.is_version_1(old):
                # It has no marks, but its samples can be drawn again.
                key, count = cell_key(task.seed, task.cell), len(block["marks"])
                old["marks"] = marks(task.source.with_released_scales().pairs(key, span[0], count))
            return Both(cells[task.cell], span[0], old, block)

        tasks = self._tasks(study, spans)
        if not study.methods.is_slow:
            # So few replicates are seldom worth compiling for.
            own = zip(study.cells, spans, strict=True)
            work = TURNS * sum(pass_work(cell.n, b - a, True) for cell, s in own for a, b in s)
            tasks = (task._replace(work=min(work, task.work)) for task in tasks)
        with closing(self._execute(tasks, beside_the_stored)) as pairs:
            if differs := disagreement(new["design"], pairs):
                raise InputError(
                    f"{self.folder} holds results that this study no longer gives: {differs}. "
                    "Something that your code reads or calls has changed, or jaxbiv has corrected "
                    "a result. The folder is as it was, and load_study opens it. Use a new folder."
                )

    @contextmanager
    def holding(self, study: Study) -> Iterator[None]:
        """Claim the folder. Nothing in it is changed until its results are known to hold."""
        # A result keeps the user's functions as they are at this call.
        begun = set() if study.runs_own_code else set(store.names_in(self.folder / store.BLOCKS))
        self._prepare(study, [cell for cell in study.cells if cell.name not in begun])
        new = study.manifest()
        if not (self._scratch or folder.has_results(self.folder)):
            check_anonymous(study.covariates, new["design"])
        with folder.claimed(self.folder) as self._writable:
            self._summaries = Summaries(self.folder, new["design"])
            self._written = manifest.to_replace(self.folder)
            if folder.has_results(self.folder):
                old = self._written or recovered(self.folder, new)
                manifest.check_extends(self.folder, old, new)
                self._survey(study, trusted=self._written is not None)
                self._recheck(study, self._in_doubt(study, old, new), new)
                self._whole = old
            with folder.explaining_failed_writes(self.folder):
                if self._writable:
                    self._tidy()
                yield

    def _tidy(self) -> None:
        with folder.if_permitted():
            folder.remove_leftovers(self.folder)
        for root, cell, span in self._damaged:
            path = store.set_aside(root, cell, span)
            self._summaries.forget(cell)
        if count := len(self._damaged):
            warn(f"{count} damaged blocks are set aside, such as {path}, and computed again.")

    def _gaps(self, study: Study, root: Path, wanted: list[Span]) -> list[list[Span]]:
        held = [self._held.setdefault((root, cell.name), []) for cell in study.cells]
        return [store.gaps(sorted(own), span) for own, span in zip(held, wanted, strict=True)]

    def _compute(self, study: Study, root: Path, gaps: list[list[Span]], show: bool | None) -> int:
        if not (missing := sum(stop - first for own in gaps for first, stop in own)):
            return 0
        tasks, left = self._tasks(study, gaps), threading.Event()
        methods = manifest.to_json(study.described_methods)

        def keep(task: Task, block: Fields) -> tuple[Task, Fields]:
            # After Ctrl-C a thread may finish its block when the folder is no longer this run's.
            if not left.is_set():
                store.write_block(root, task.cell, task.span, study.stamp, methods, block)
                self._held[root, task.cell].append(task.span)
            return task, block

        try:
            with (
                progress_bar("Replicates", missing, show) as tick,
                closing(self._execute(tasks, keep)) as blocks,
            ):
                for task, block in blocks:
                    if root == self.folder:
                        self._summaries.add(task.cell, task.span[0], block)
                    tick(task.span[1] - task.span[0])
        finally:
            left.set()
        return missing

    def _record(self, whole: Manifest) -> None:
        """Write the manifest, unless its file already says this, and is private if it must be."""
        exposed = holds_rows(whole["design"]) and folder.is_open_to_others(self.folder)
        if exposed or json.dumps(whole) != json.dumps(self._written):
            manifest.write(self.folder, whole)
            self._written = whole

    def fill(self, study: Study) -> StudyResult:
        """Compute what the folder lacks of this study, which has all that it had before."""
        new, witnesses = study.manifest(), self.folder / store.WITNESSES
        self._whole = manifest.joined(self._whole or new, new)
        first = (0, min(_few(study), study.replicates) if study.shard else 0)
        unwitnessed = self._gaps(study, witnesses, [first] * len(study.cells))
        gaps = self._gaps(study, self.folder, list(map(study.span, study.cells)))
        unfinished = any(gaps) or any(unwitnessed)
        if self._writable:
            with nullcontext() if unfinished else folder.if_permitted():
                self._record(self._whole)
        elif unfinished:
            raise folder.read_only(self.folder)
        self._compute(study, witnesses, unwitnessed, False)
        self.computed += self._compute(study, self.folder, gaps, self._progress)
        truths = [
            Truth(cell.model.law, partial(_source, study, self._sources, cell))
            for cell in study.cells
        ]
        new["versions"] = self._whole["versions"]
        counts = self.computed, len(self._damaged) if self._writable else 0
        return StudyResult(self.folder, new, *counts, truths, self._scratch, self._summaries)

    def finish(self, result: StudyResult) -> None:
        """Write the tables of all that the folder holds, which may be more than was asked for."""
        if self._writable and self._whole:
            write_tables(replace(result, _manifest=self._whole))
            with folder.if_permitted():
                self._summaries.save()


def _to_precision(run: Run, study: Study, target: precision.Precision) -> StudyResult:
    counts = {cell.name: min(precision.FIRST, study.replicates) for cell in study.cells}
    excess: dict[str, np.ndarray] = {}
    active = list(enumerate(study.cells))
    while True:
        result = run.fill(replace(study, counts=dict(counts)))
        rows = {cell.name: result.rows_of(i) for i, cell in active}
        if len(active) == len(study.cells):
            target.check_names([row for own in rows.values() for row in own])
        excess |= {name: target.excess(own) for name, own in rows.items()}
        grown = {
            n: precision.next_count(counts[n], np.fmax.reduce(excess[n]), study.replicates)
            for n in rows
        }
        active = [(i, cell) for i, cell in active if grown[cell.name] > counts[cell.name]]
        counts |= grown
        if not active:
            break
    if short := [i for i, cell in enumerate(study.cells) if (excess[cell.name] >= 1).any()]:
        warn(
            f"Cell {listing(short)} reached the limit of {study.replicates:,} replicates short of "
            "target_mcse. Raise replicates, and run the study again to extend it."
        )
    if blank := [i for i, cell in enumerate(study.cells) if np.isnan(excess[cell.name]).any()]:
        warn(
            f"Cell {listing(blank)} has no value for a measure of target_mcse: "
            "its fits fail, or it has no true value or no such interval."
        )
    return result


def run_study(
    study: Study, out: Folder = None, executor: Any = None, progress: bool | None = None
) -> StudyResult:
    if study.shard and out is None:
        raise InputError("A shard needs a folder of its own to be merged from: give out.")
    run = Run(out, executor, progress)
    with nullcontext() if executor is None else on_the_host(), run.holding(study):
        result = _to_precision(run, study, study.precision) if study.precision else run.fill(study)
        if not study.shard:
            run.finish(result)
    return result


@under_standard_settings
@as_in_a_study
def study(
    model: Model | Sequence[Model],
    truth: Params | Sequence[Params],
    n: int | Sequence[int],
    censoring: Scheme | None | Sequence[Scheme | None] = None,
    replicates: int = 1000,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    executor: Any = None,
    *,
    estimators: Any = "mle",
    quantities: Any = None,
    intervals: str | Sequence[str] = "auto",
    tests: Any = None,
    level: float = 0.95,
    covariates: CovariateSource | Sampler | None = None,
    target_mcse: Mapping[str, Any] | None = None,
    block_size: int | None = None,
    progress: bool | None = None,
    shard: str | tuple[int, int] | None = None,
) -> StudyResult:
    """Simulate, estimate and summarise, over a grid.

    Args:
        model: The true model. A list of them is an axis of the grid.
        truth: The true values by name; "tau" may stand for the dependence parameter. A list of
            values is an axis. It may also be a list of such dicts.
        n: The pairs in a sample, or a list of such sizes.
        censoring: A scheme from `jaxbiv.censoring`, None, or a list of those.
        replicates: The samples in each cell. With `target_mcse`, the most.
        out: A folder for the results. The same call resumes there after an interruption, and with
            more cells or replicates computes only what is new. It first computes a few stored
            replicates again, and refuses if they differ. By default the folder is temporary. With
            a table as `covariates`, only its owner may open it.
        estimators: A method's name, a model, a JAX function or a `studies.Estimator`; or a list or
            a dict of them. All are applied to the same samples.
        quantities: Derived values to estimate too: a name as `Fit.predict` takes it, or a function
            of the parameters; or a list or a dict of them. One with arguments is a dict inside that
            dict, as in {"alive": {"quantity": "joint_survival", "t1": 1, "t2": 1}}.
        intervals: One or more of "auto", "wald", "transformed", "profile", "sandwich" and
            "bootstrap".
        tests: "independence", or a dict of tests by their names, such as
            {"effect": {"test": "wald", "null": ["b1[x]"]}}. "test" may be "score", and is "lr" by
            default. "estimator" names the fit that is tested.
        covariates: As in `simulate`: a table of n rows, distributions as text, such as
            {"x": "normal(0, 1)"}, or a function of (key, n).
        target_mcse: Such as {"coverage": 0.005}: each cell stops once that measure's Monte Carlo
            error is so small.
        block_size: The replicates in memory at once, for each thread.
        shard: "I/N" or (I, N), to compute only share I of N, counted from 1. `merge` joins them.

    Returns:
        The results. Print them to see what was found; `summary()` has every measure.

    Example:
        >>> model = jb.model("fgm", "exponential")
        >>> truth = {"rate1": 1, "rate2": 2, "phi": [0.0, 0.8]}
        >>> result = jb.study(model, truth, n=100, replicates=200, seed=1, tests="independence")
        >>> result.tests()[["phi", "rejection"]].round(1)
           phi  rejection
        0  0.0        0.1
        1  0.8        0.8
    """
    design = Study.of(
        model,
        truth,
        n,
        censoring,
        replicates,
        seed,
        estimators=estimators,
        quantities=quantities,
        intervals=intervals,
        tests=tests,
        level=level,
        covariates=covariates,
        block_size=block_size,
        target_mcse=target_mcse,
    )
    return run_study(design.sharded(shard), out, executor, progress)
