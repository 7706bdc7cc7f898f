"""The cells of a study: every combination of models, truths, sample sizes and censoring."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import jax
import numpy as np

from jaxbiv.errors import InputError, check_count
from jaxbiv.models.model import Model, check_model
from jaxbiv.runtime.plan import padded_size
from jaxbiv.simulation.schemes import Scheme, check_scheme
from jaxbiv.studies.identity import digest, plain

MAX_CELLS, MAX_N, MAX_FITS = 100_000, 10_000_000, 1_000_000_000
# Compiling for one more sample size takes about as long as fitting this many pairs.
_COMPILE_PAIRS = 30_000_000
_MOST_SIZES = 8


@dataclass(frozen=True, eq=False)
class Cell:
    model: Model
    truth: dict[str, float]
    n: int
    scheme: Scheme | None
    #: The cell's place on the grid, as the summary shows it.
    axes: dict[str, Any]

    @cached_property
    def values(self) -> dict[str, Any]:
        return plain(
            {"model": self.model, "truth": self.truth, "n": self.n, "censoring": self.scheme}
        )

    @cached_property
    def name(self) -> str:
        return name_of(self.values)


def name_of(values: Mapping[str, Any]) -> str:
    """A digest of a cell's values, which their last digits' rounding errors do not change."""
    return digest(json.loads(json.dumps(values), parse_float=lambda v: float(f"{float(v):.10g}")))


def cell_key(seed: int, name: str) -> jax.Array:
    """A cell's random key, from the seed and the digest of the cell's values alone."""
    words = np.frombuffer(bytes.fromhex(digest([seed, name])), ">u4").astype(np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


def as_axis(name: str, values: Any) -> Any:
    many = isinstance(values, list | tuple | range) or np.ndim(values) == 1
    if many and not len(values):
        raise InputError(f"{name} is an empty list: give at least one value.")
    return values if many else [values]


def _truths(truth: object) -> list[dict[str, Any]]:
    """Each dict of true values, with every entry as an axis."""
    listed = as_axis("truth", truth)
    if not all(isinstance(each, Mapping) for each in listed):
        raise InputError("truth must be a dict of parameter values, or a list of such dicts.")
    return [{name: as_axis(name, values) for name, values in each.items()} for each in listed]


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool | str) or np.ndim(value) or not hasattr(value, "__float__"):
        raise InputError(f"The true {name} must be a number or a list of numbers, not {value!r}.")
    return float(value) + 0.0


def _model_axes(models: list[Model]) -> list[dict[str, Any]]:
    """Columns that tell the models apart: their names, and the settings of their laws."""
    rows = [{"model": model.name, **model.law.settings} for model in models]
    varied = [
        key
        for key in dict.fromkeys(k for row in rows for k in row)
        if len({r.get(key) for r in rows}) > 1
    ]
    axes = [{key: row.get(key) for key in varied} for row in rows]
    if len({tuple(row.values()) for row in axes}) < len(axes):
        return [{"model": f"{i}: {model.name}"} for i, model in enumerate(models)]
    return axes


def _scheme_axes(scheme: Scheme | None) -> dict[str, Any]:
    if scheme is None:
        return {"censoring": "none"}
    name, *rest = scheme.settings.items()
    label = f"{name[1]}({', '.join(f'{key}={value}' for key, value in rest)})"
    return {"censoring": label} | (
        {"fraction": scheme.fraction} if isinstance(scheme.fraction, float) else {}
    )


def expand(model: object, truth: object, n: object, censoring: object) -> list[Cell]:
    models, sizes, schemes = (
        as_axis("model", model),
        as_axis("n", n),
        as_axis("censoring", censoring),
    )
    truths = _truths(truth)
    settings = sum(math.prod(map(len, each.values())) for each in truths)
    check_count(
        "The number of cells", len(models) * settings * len(sizes) * len(schemes), 1, MAX_CELLS
    )
    for each in models:
        check_model(each)
    for scheme in schemes:
        check_scheme(scheme)
    sizes = [check_count("n", size, 2, MAX_N) for size in sizes]
    points = [
        {name: _number(name, value) for name, value in zip(each, values, strict=True)}
        for each in truths
        for values in product(*each.values())
    ]
    names = dict.fromkeys(name for point in points for name in point)
    listed = {
        name for each in as_axis("truth", truth) for name, values in each.items() if np.ndim(values)
    }
    varied = [
        name for name in names if name in listed or len({point.get(name) for point in points}) > 1
    ]
    cells = [
        Cell(
            own,
            point,
            size,
            scheme,
            axes | {k: point.get(k) for k in varied} | {"n": size} | _scheme_axes(scheme),
        )
        for (own, axes), point, size, scheme in product(
            zip(models, _model_axes(models), strict=True), points, sizes, schemes
        )
    ]
    if len({cell.name for cell in cells}) < len(cells):
        raise InputError("The grid holds the same cell twice: list each value once.")
    return cells


def compiled_sizes(cells: list[Cell], replicates: int) -> tuple[int, ...]:
    """The few sizes to pad samples to, balancing compilations against wasted rows."""
    sizes, counts = np.unique(
        [padded_size(cell.n, batch=True) for cell in cells], return_counts=True
    )
    samples = np.r_[0, np.cumsum(counts)] * replicates
    price = _COMPILE_PAIRS * len({cell.model for cell in cells})
    while True:
        best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
        for j, size in enumerate(sizes.tolist(), 1):
            options = (
                (cost + price + size * (samples[j] - samples[i]), (*kept, size))
                for i, (cost, kept) in enumerate(best)
            )
            best.append(min(options))
        if len(best[-1][1]) <= _MOST_SIZES:
            return best[-1][1]
        price *= 2
