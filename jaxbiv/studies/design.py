"""`Study`: a design that has been checked, and the blocks that it comes to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jaxbiv.data.covariates import Covariates, CovariateSource
from jaxbiv.designs.stored import date_types
from jaxbiv.errors import InputError, check_count
from jaxbiv.estimation.batch import as_batch
from jaxbiv.estimation.footprint import fitted_at_once
from jaxbiv.inference.small_samples import SIDE_EVENTS
from jaxbiv.models.binding import bind_data
from jaxbiv.models.model import Model
from jaxbiv.models.own import own_families
from jaxbiv.models.settings import beyond_settings
from jaxbiv.parameters import Params
from jaxbiv.progress import waiting
from jaxbiv.runtime.choice import TURNS
from jaxbiv.runtime.plan import Plan, pass_work, power_below
from jaxbiv.simulation.samplers import RandomCovariates, Sampler, as_covariates
from jaxbiv.simulation.schemes import Scheme
from jaxbiv.simulation.simulate import Source
from jaxbiv.studies import grid, manifest
from jaxbiv.studies.blocks import check_methods
from jaxbiv.studies.identity import described, plain
from jaxbiv.studies.manifest import Manifest, Shard
from jaxbiv.studies.methods import Methods
from jaxbiv.studies.precision import Precision
from jaxbiv.studies.privacy import columns_read
from jaxbiv.studies.store import Span
from jaxbiv.studies.tasks import Task

# A block holds at most this many pairs by default, and may be asked to hold this many.
_BLOCK_PAIRS, _MAX_BLOCK_PAIRS = 600_000, 100_000_000
# On an accelerator it holds at most this many, which bounds the host's memory.
_WIDE_BLOCK_PAIRS = 2**24
# What a process needs before any data, and for each pair in a block, in bytes.
_BASE_MEMORY, _PAIR_MEMORY = 900e6, 250


@dataclass(frozen=True)
class Study:
    """A study's design, checked."""

    cells: list[grid.Cell]
    methods: Methods
    replicates: int
    seed: int
    covariates: CovariateSource | Sampler | None
    block_size: int | None
    precision: Precision | None = None
    shard: Shard | None = None
    #: By a cell's name, where the cells do not all have `replicates`.
    counts: Mapping[str, int] | None = None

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
        target_mcse: Mapping[str, Any] | None = None,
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
        seed = check_count("seed", seed, 0)
        precision = None if target_mcse is None else Precision.of(target_mcse, methods)
        return cls(cells, methods, int(replicates), seed, covariates, block_size, precision)

    def block(self, cell: grid.Cell) -> int:
        plan = Plan.choose().for_work(self._layout[1])
        if plan.is_wide and not (self.block_size or self.methods.is_slow):
            return min(self._wide_block(plan, cell), self.replicates)
        many = self.replicates * len(self.cells) > 16_000
        usual = 32 if self.methods.is_slow else 1024 if many else 256
        return min(self.block_size or max(min(usual, _BLOCK_PAIRS // cell.n), 1), self.replicates)

    def _wide_block(self, plan: Plan, cell: grid.Cell) -> int:
        """As many replicates as a device can fit the cell's own model to at once."""
        n = min(size for size in self._layout[0] if size >= cell.n) if self.count(cell) else cell.n
        most = min(self.replicates, power_below(_WIDE_BLOCK_PAIRS // n) * plan.workers())
        if plan.surely_fits(n, most):
            return plan.chunk(n, most)
        source = self.source(cell)
        sample = source.pairs(grid.cell_key(self.seed, cell.name), 0, 1)
        model, matrices = bind_data(source.model, sample)
        return fitted_at_once(plan, model, *as_batch(sample, matrices), n, most)

    @property
    def runs_own_code(self) -> bool:
        """Whether its results rest on any function, family, scheme or prior of the user's."""
        estimators = self.methods.estimators.values()
        models = {cell.model for cell in self.cells} | {e.model for e in estimators if e.model}
        given = [*(each.method for each in estimators), *self.methods.quantities.values()]
        priors = [own for each in estimators for own in each.options.get("priors", {}).values()]
        schemes = {type(cell.scheme).__module__ for cell in self.cells if cell.scheme}
        return (
            any(map(callable, given))
            or any(map(own_families, models))
            or not all(isinstance(prior, str) for prior in priors)
            or not all(module.startswith("jaxbiv.") for module in schemes)
            or (callable(self.covariates) and not isinstance(self.covariates, RandomCovariates))
        )

    def source(self, cell: grid.Cell) -> Source:
        return Source.of(cell.model, cell.truth, cell.n, cell.scheme, self.covariates)

    @waiting("Checking the study's cells")
    def sources(
        self, cells: Sequence[grid.Cell] = (), known: Mapping[str, Source] | None = None
    ) -> dict[str, Source]:
        """Those of these cells, or of all, by their names; with any that are `known` already."""
        sources = dict(known or {})
        sources |= {c.name: self.source(c) for c in cells or self.cells if c.name not in sources}
        check_methods(list({own.model: own for own in sources.values()}.values()), self.methods)
        return sources

    def describe(self) -> dict[str, Any]:
        """The study's size, or its shard's, after checking every cell."""
        columns = max(len(source.model.free) for source in self.sources().values())
        columns += len(self.methods.quantities)
        samples = sum(stop - first for first, stop in map(self.span, self.cells))
        fits = samples * len(self.methods.estimators)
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
                fits * (19 + columns * (17 + 16 * len(self.methods.intervals))) / 1e6, 1
            ),
        }

    def sharded(self, shard: object) -> "Study":
        if shard is None:
            return self
        if self.precision:
            raise InputError(
                "A shard sees only its own replicates, so it cannot run to target_mcse. Give the "
                "shards a number of replicates, merge them, and extend that folder to the target."
            )
        return replace(self, shard=Shard.given(shard))

    def count(self, cell: grid.Cell) -> int:
        return self.replicates if self.counts is None else self.counts.get(cell.name, 0)

    def span(self, cell: grid.Cell) -> Span:
        count = self.count(cell)
        return self.shard.span(cell.name, count) if self.shard else (0, count)

    @cached_property
    def stamp(self) -> str:
        return manifest.stamp(self.methods.settings | {"seed": self.seed})

    @cached_property
    def described_methods(self) -> dict[str, Any]:
        return described(self.methods.settings | {"seed": self.seed})

    def manifest(self) -> Manifest:
        design = dict(self.described_methods)
        cells = [
            {"name": cell.name, "axes": plain(cell.axes), "values": cell.values}
            | beyond_settings(cell.model)
            | ({} if self.counts is None else {"replicates": self.count(cell)})
            for cell in self.cells
        ]
        covariates, extras = self.covariates, {}
        if isinstance(covariates, Covariates):
            read = covariates.select(columns_read(covariates, design, cells))
            covariates = Covariates.from_columns(read)
            extras = {"dates": dates} if (dates := date_types(covariates)) else {}
        design["covariates"] = described(covariates)
        share = {"shard": list(self.shard)} if self.shard else {}
        most = max(map(self.count, self.cells))
        return manifest.new(design=design, replicates=most, cells=cells, **share, **extras)

    @cached_property
    def _layout(self) -> tuple[tuple[int, ...], float]:
        """The sizes that samples are padded to, and the work. A shard's are the whole study's."""
        cells = [cell for cell in self.cells if self.count(cell)]
        each = self.replicates if self.precision else max(map(self.count, cells))
        sizes = grid.compiled_sizes(cells, each)
        if set(self.methods.intervals) & {"bootstrap", "profile"}:
            return sizes, float("inf")
        work = 0.0
        for cell in cells:
            # The default profiles a small sample, at about a fit's work for each parameter.
            is_small = "auto" in self.methods.intervals and cell.n < 1.5 * SIDE_EVENTS
            n = min(size for size in sizes if size >= cell.n)
            work += (len(cell.model.free) if is_small else 1) * TURNS * pass_work(n, each, False)
        return sizes, work

    def tasks(self, sources: Mapping[str, Source], spans: Sequence[list[Span]]) -> Iterator[Task]:
        """The blocks of these spans, which are given for each cell."""
        # Taking small and large cells in turn lets threads compile for different sizes at once.
        order = sorted((i for i, own in enumerate(spans) if own), key=lambda i: self.cells[i].n)
        alternating = [i for ends in zip(order, reversed(order), strict=True) for i in ends]
        for i in alternating[: len(order)]:
            step, name = self.block(self.cells[i]), self.cells[i].name
            for start, stop in spans[i]:
                for first in range(start, stop, step):
                    span = first, min(first + step, stop)
                    yield Task(sources[name], self.methods, self.seed, name, span, *self._layout)
