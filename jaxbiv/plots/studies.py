"""A study's measures, over the cells of its grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxbiv.errors import InputError, check_names
from jaxbiv.export import cell_text
from jaxbiv.plots.style import AX, COLOURS, GREY, MARKERS, axes, check_text, legend, literal
from jaxbiv.public import described
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.studies.results import StudyResult

_TITLES = {"mse": "MSE", "empirical_se": "Empirical SE", "model_se": "Model SE"}
# A loop with more values than this is labelled by its first two and its last.
_MOST_VALUES = 8
of_a_study = described(
    result="A study's results.",
    parameter="The name of a parameter or of a quantity.",
    measure='A column of `summary()` that has a Monte Carlo error, such as "mse" or "coverage".',
    where='Keeps the rows with these values, as {"phi": 0.8} or {"n": [30, 60]} does.',
    cell="A number from `result.cells()`.",
    ax=AX,
)


def check_study(result: StudyResult, parameter: str) -> None:
    if not hasattr(result, "cells"):
        raise InputError(f"This draws a study's results, and not {type(result).__name__}.")
    check_text("parameter", parameter)


def _summary_of(
    result: StudyResult, parameter: str, measure: str, where: Mapping[str, object] | None
) -> pd.DataFrame:
    check_study(result, parameter)
    check_text("measure", measure)
    if not isinstance(where, Mapping | None):
        raise InputError(f"where takes a dict, such as {{'n': 30}}, not {type(where).__name__}.")
    table = rows_where(result.summary(), {"parameter": parameter, **(where or {})})
    check_names("measure", [measure], result.measures())
    return table


def rows_where(table: pd.DataFrame, where: Mapping[str, object]) -> pd.DataFrame:
    check_names("column", where, table.columns)
    for name, value in where.items():
        values = value if isinstance(value, list) else [value]
        check_names(name, values, table[name].unique())
        table = table[table[name].isin(values)]
    return table


def title_of(measure: str) -> str:
    kind, _, method = measure.partition("_")
    if kind in ("coverage", "width") and method:
        return f"{kind.capitalize()} ({method})"
    return _TITLES.get(measure, measure.replace("_", " ").capitalize())


def _mark_target(ax: Axes, table: pd.DataFrame, measure: str, level: float) -> None:
    targets = {"bias": 0.0, "coverage": level, "relative": 1.0, "rejection": 1 - level}
    if (target := targets.get(measure.split("_")[0])) is not None:
        ax.axhline(target, color=GREY, linewidth=0.8, zorder=0)
    if measure == "mse" and table[measure].max() > 30 * table[measure].min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")


@under_standard_settings
@of_a_study
def performance(
    result: StudyResult,
    parameter: str,
    measure: str = "bias",
    *,
    x: str = "n",
    where: Mapping[str, object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure against n, with 95% Monte Carlo bands.

    There is a line for each estimator and each setting of the other axes.

    Args:
        x: The axis of the grid that runs across.

    Returns:
        The axes.
    """
    table = _summary_of(result, parameter, measure, where)
    check_names("axis", [x], result.cells().columns)
    ax = axes(ax, "Pairs in a sample, n" if x == "n" else x, f"{title_of(measure)} of {parameter}")
    keys = [
        name
        for name in (*result.varied(), "estimator")
        if name != x and table[name].nunique(dropna=False) > 1
    ]
    lines = list(table.groupby(keys, sort=False, dropna=False)) if keys else [((), table)]
    for i, (values, line) in enumerate(lines):
        line, colour = line.sort_values(x), COLOURS[i % len(COLOURS)]
        label = ", ".join(
            str(v) if k in ("estimator", "model", "censoring") else f"{k} = {cell_text(v)}"
            for k, v in zip(keys, values, strict=True)
        )
        y, half = line[measure], 1.96 * line[f"{measure}_mcse"]
        style: dict[str, Any] = {
            "marker": MARKERS[i % len(MARKERS)] if len(line) < 15 else "",
            "linestyle": ("-", "--", ":")[i // len(COLOURS) % 3],
        }
        ax.plot(
            line[x], y, color=colour, markersize=3.5, linewidth=1.1, label=literal(label), **style
        )
        if len(line) > 1:
            ax.fill_between(line[x], y - half, y + half, color=colour, alpha=0.15, linewidth=0)
        else:
            ax.errorbar(line[x], y, half, color=colour)
    _mark_target(ax, table, measure, result.level)
    if len(lines) > 6:
        return legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2) if keys else ax


def looped(result: StudyResult, cells: pd.Series, order: Sequence[str] | None) -> pd.DataFrame:
    """These cells in the order of nested loops, with a column for each, the outermost first."""
    grid = result.cells().loc[cells.unique()]
    order = [order] if isinstance(order, str) else list(dict.fromkeys(order or ()))
    check_names("axis", order, grid.columns)
    rest = [name for name in result.varied() if grid[name].nunique(dropna=False) > 1]
    # With n innermost, each run of steps is one curve against n.
    rest = sorted((name for name in rest if name not in order), key=lambda name: name == "n")
    grid = grid[order + rest or ["n"]]
    return grid.iloc[np.lexsort([_levels(grid[name])[0] for name in grid.columns[::-1]])]


def _levels(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each value's place among the distinct ones, and those. Numbers are in order."""
    return pd.factorize(values, pd.api.types.is_numeric_dtype(values), use_na_sentinel=False)


def _steps(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The corners of a line that holds each value over its own cell's width."""
    return np.repeat(np.arange(len(values) + 1), 2)[1:-1], np.repeat(np.asarray(values, float), 2)


def draw_steps(
    ax: Axes, table: pd.DataFrame, by: str, measure: str, loops: pd.DataFrame, level: float
) -> None:
    """A measure over the cells of `loops`, with a line for each value of the column `by`."""
    for i, (name, own) in enumerate(table.groupby(by, sort=False)):
        own, colour = own.set_index("cell").reindex(loops.index), COLOURS[i % len(COLOURS)]
        (x, y), (_, half) = _steps(own[measure]), _steps(1.96 * own[f"{measure}_mcse"])
        dashes = ("-", "--", ":")[i // len(COLOURS) % 3]
        ax.plot(x, y, color=colour, linewidth=1, linestyle=dashes, label=literal(name))
        with np.errstate(invalid="ignore"):
            ax.fill_between(x, y - half, y + half, color=colour, alpha=0.18, linewidth=0)
    _mark_target(ax, table, measure, level)
    ax.set(xlim=(0, len(loops)), xticks=[])


def draw_loops(ax: Axes, loops: pd.DataFrame) -> None:
    """A staircase for each loop, under its name and its values from the lowest step up."""
    for i, name in enumerate(loops):
        places, values = _levels(loops[name])
        words = [cell_text(value) for value in values]
        shown = words if len(words) <= _MOST_VALUES else [*words[:2], "...", words[-1]]
        x, y = _steps(places / max(len(values) - 1, 1))
        ax.plot(x, 0.4 * y - i - 0.95, color=GREY, linewidth=0.8)
        label = literal(f"{name}: {', '.join(shown)}")
        ax.text(0, -i - 0.5, label, fontsize="small", va="bottom", clip_on=True)
    ax.set(xlim=(0, len(loops)), ylim=(-loops.shape[1], 0))
    ax.set_axis_off()


@under_standard_settings
@of_a_study
def nested_loop(
    result: StudyResult,
    parameter: str,
    measure: str = "bias",
    *,
    order: Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure in every cell of the grid at once (Rücker and Schwarzer 2014).

    The cells run across in the order of nested loops, which the staircases below spell out. Each
    estimator has a line, with a 95% Monte Carlo band.

    Args:
        order: Axes of the grid, from the outermost loop in. The rest follow, with n last.

    Returns:
        The axes of the measure.

    Example:
        >>> model, truth = jb.model("independent", "exponential"), {"rate1": [1, 2], "rate2": 2}
        >>> result = jb.study(model, truth, n=[20, 40], replicates=100)
        >>> jb.plots.nested_loop(result, "rate1", "mse").get_ylabel()
        'MSE of rate1'
    """
    kept = _summary_of(result, parameter, measure, where)
    table = result.numbered().summary.loc[kept.index]
    if table[measure].isna().all():
        raise InputError(f"{parameter} has no {measure} in any cell, so there is nothing to draw.")
    loops = looped(result, table["cell"], order)
    ax = axes(ax, "", f"{title_of(measure)} of {parameter}")
    draw_steps(ax, table, "estimator", measure, loops, result.level)
    height = 0.14 * loops.shape[1]
    draw_loops(ax.inset_axes((0, -height - 0.02, 1, height), sharex=ax), loops)
    several = table["estimator"].nunique() > 1
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3) if several else ax
