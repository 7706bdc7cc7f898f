"""`study`: find what is missing from a folder, and compute it on threads, devices or Dask."""

import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxbiv import export
from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.errors import InputError, check_count, warn
from jaxbiv.files import write_atomically
from jaxbiv.models.model import Model
from jaxbiv.models.settings import beyond_settings
from jaxbiv.parameters import Params
from jaxbiv.progress import progress_bar, waiting
from jaxbiv.runtime.choice import TURNS
from jaxbiv.runtime.plan import Plan, in_parallel, pass_work, pinned
from jaxbiv.simulation.samplers import Sampler, as_covariates
from jaxbiv.simulation.schemes import Scheme
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies import grid, store
from jaxbiv.studies.blocks import Fields, run_block
from jaxbiv.studies.identity import plain
from jaxbiv.studies.methods import Methods
from jaxbiv.studies.results import StudyResult

# A block holds at most this many pairs by default, and may be asked to hold this many.
_BLOCK_PAIRS, _MAX_BLOCK_PAIRS = 600_000, 100_000_000
# What a process needs before any data, and for each pair in a block, in bytes.
_BASE_MEMORY, _PAIR_MEMORY = 900e6, 250


class Task(NamedTuple):
    source: Source
    methods: Methods
    seed: int
    cell: str
    span: store.Span
    sizes: tuple[int, ...]
    #: That of the whole study, so that every block is run the same way.
    work: float


class Done(NamedTuple):
    cell: str
    span: store.Span
    block: Fields


def _compute(task: Task, device: jax.Device | None = None) -> Done:
    first, stop = task.span
    devices = jax.local_devices()
    device = device or devices[(int(task.cell, 16) + first // (stop - first)) % len(devices)]
    with pinned(device, task.sizes, task.work):
        key = grid.cell_key(task.seed, task.cell)
        return Done(
            task.cell, task.span, run_block(task.source, task.methods, key, first, stop - first)
        )


def _on_dask(client: Any, tasks: Iterator[Task]) -> Iterator[Done]:
    """Dask reruns the tasks of a worker that dies. Only this process writes to the folder."""
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(client.submit(_compute, task, pure=False))
            while len(pending) > 4 * max(sum(client.nthreads().values()), 1):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        client.cancel(list(pending))


@dataclass(frozen=True)
class Study:
    """A study's design, checked."""

    cells: list[grid.Cell]
    methods: Methods
    replicates: int
    seed: int
    covariates: CovariateSource | Sampler | None
    block_size: int | None

    @classmethod
    def of(
        cls,
        model: Model | Sequence[Model],
        truth: Params | Sequence[Params],
        n: int | Sequence[int],
        censoring: Scheme | None | Sequence[Scheme | None] = None,
        replicates: int = 1000,
        seed: int = 0,
        *,
        estimators: object = "mle",
        quantities: object = None,
        intervals: object = "auto",
        tests: object = None,
        level: float = 0.95,
        covariates: CovariateSource | Sampler | None = None,
        block_size: int | None = None,
    ) -> "Study":
        cells = grid.expand(model, truth, n, censoring)
        methods = Methods.of(estimators, quantities, intervals, tests, level)
        fits = check_count("replicates", replicates) * len(cells) * len(methods.estimators)
        check_count("The number of fits (cells x replicates x estimators)", fits, 1, grid.MAX_FITS)
        if block_size is not None:
            check_count(
                "block_size", block_size, 1, _MAX_BLOCK_PAIRS // max(cell.n for cell in cells)
            )
        covariates = as_covariates(covariates)
        if covariates is not None and not callable(covariates):
            covariates = Covariates.of(covariates, (cells[0].n,))
        return cls(
            cells, methods, int(replicates), check_count("seed", seed, 0), covariates, block_size
        )

    def block(self, cell: grid.Cell) -> int:
        slow = "bootstrap" in self.methods.intervals or any(
            e.method == "bayes" for e in self.methods.estimators.values()
        )
        usual = 32 if slow else 1024 if self.replicates * len(self.cells) > 16_000 else 256
        return min(self.block_size or max(min(usual, _BLOCK_PAIRS // cell.n), 1), self.replicates)

    @waiting("Checking the study's cells")
    def sources(self) -> list[Source]:
        return [
            Source.of(cell.model, cell.truth, cell.n, cell.scheme, self.covariates)
            for cell in self.cells
        ]

    def describe(self) -> dict[str, Any]:
        """The study's size, after checking every cell."""
        columns = max(len(source.model.free) for source in self.sources()) + len(
            self.methods.quantities
        )
        fits = self.replicates * len(self.cells) * len(self.methods.estimators)
        pairs = max(self.block(cell) * cell.n for cell in self.cells)
        return {
            "cells": len(self.cells),
            "replicates": self.replicates,
            "estimators": len(self.methods.estimators),
            "fits": fits,
            "memory_mb": round(
                (_BASE_MEMORY + Plan.choose().workers() * pairs * _PAIR_MEMORY) / 1e6
            ),
            "disk_mb": round(
                fits * (9 + columns * (17 + 16 * len(self.methods.intervals))) / 1e6, 1
            ),
        }

    def _manifest(self) -> dict[str, Any]:
        design = plain(self.methods) | {"seed": self.seed, "covariates": plain(self.covariates)}
        cells = [
            {"name": cell.name, "axes": plain(cell.axes), "values": cell.values}
            | beyond_settings(cell.model)
            for cell in self.cells
        ]
        return {"design": design, "replicates": self.replicates, "cells": cells}

    def _gaps(self, folder: Path, cell: str, damaged: list[Path]) -> list[store.Span]:
        """The replicates that the folder lacks, once damaged blocks are removed."""
        gaps, reached = [], 0
        for span in store.spans(folder, cell):
            if store.read_block(folder, cell, span) is None:
                damaged.append(store.block_path(folder, cell, span))
                damaged[-1].unlink()
            else:
                gaps.append((reached, min(span[0], self.replicates)))
                reached = span[1]
        return [gap for gap in (*gaps, (reached, self.replicates)) if gap[0] < gap[1]]

    def _work(self, sizes: tuple[int, ...]) -> float:
        if set(self.methods.intervals) & {"bootstrap", "profile"}:
            return float("inf")
        padded = (min(size for size in sizes if size >= cell.n) for cell in self.cells)
        return TURNS * sum(pass_work(n, self.replicates, False) for n in padded)

    def _tasks(self, sources: list[Source], gaps: list[list[store.Span]]) -> Iterator[Task]:
        sizes = grid.compiled_sizes(self.cells, self.replicates)
        work = self._work(sizes)
        # Taking small and large cells in turn lets threads compile for different sizes at once.
        order = sorted(range(len(self.cells)), key=lambda i: self.cells[i].n)
        alternating = [i for ends in zip(order, reversed(order), strict=True) for i in ends]
        for i in alternating[: len(order)]:
            step = self.block(self.cells[i])
            for start, stop in gaps[i]:
                for first in range(start, stop, step):
                    span = first, min(first + step, stop)
                    name = self.cells[i].name
                    yield Task(sources[i], self.methods, self.seed, name, span, sizes, work)

    def run(
        self,
        out: str | PathLike[str] | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> StudyResult:
        if executor is not None and not hasattr(executor, "nthreads"):
            raise InputError("executor must be a Dask client: dask.distributed.Client(address).")
        sources, damaged = self.sources(), list[Path]()
        scratch = None
        if out is None:
            scratch = tempfile.TemporaryDirectory(prefix="jaxbiv-")
            out = scratch.name
        folder = Path(out)
        with store.claimed(folder, self._manifest()) as manifest:
            gaps = [self._gaps(folder, cell.name, damaged) for cell in self.cells]
            if damaged:
                warn(f"{len(damaged)} damaged blocks, such as {damaged[0]}, are being recomputed.")
            missing = sum(stop - first for own in gaps for first, stop in own)
            tasks = self._tasks(sources, gaps)
            results: Any = (
                _on_dask(executor, tasks)
                if executor
                else in_parallel(_compute, tasks, Plan.choose().workers())
            )
            with (
                progress_bar("Replicates", missing, progress if missing else False) as tick,
                closing(results),
            ):
                for cell, span, block in results:
                    store.write_block(folder, cell, span, block)
                    tick(span[1] - span[0])
            result = StudyResult(folder, manifest, missing, len(damaged), sources, scratch)
            write_atomically(folder / "summary.csv", export.csv(result.summary()))
            if self.methods.tests:
                write_atomically(folder / "tests.csv", export.csv(result.tests()))
        return result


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
    progress: bool | None = None,
    **options: Any,
) -> StudyResult:
    """Simulate, estimate and summarise, over a grid.

    A list of models, of sample sizes or of censoring schemes is an axis of the grid, and so is a
    list of values inside `truth`. `truth` may also be a list of dicts.

    Args:
        out: A folder for the results. The same call resumes there after an interruption, and with
            more cells or replicates computes only what is new.
        executor: A Dask client, to use other machines.
        progress: Whether to show a progress bar; by default, on a terminal.
        **options: `estimators`, a list or a dict of names, models, functions or `Estimator`s, all
            applied to the same samples; `quantities`, derived values as `Fit.predict` names them,
            or functions of the parameters; `intervals`, methods as in `Fit.confint`; `tests`;
            `level`; `covariates`, as in `simulate`; and `block_size`, the replicates in memory at
            once for each thread.
    """
    return Study.of(model, truth, n, censoring, replicates, seed, **options).run(
        out, executor, progress
    )
