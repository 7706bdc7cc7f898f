"""A study's results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxbiv.errors import InputError, check_names
from jaxbiv.export import cell_text
from jaxbiv.plots.style import COLOURS, GREY, MARKERS, axes, legend, literal
from jaxbiv.studies.results import StudyResult

_TITLES = {"mse": "MSE", "empirical_se": "Empirical SE", "model_se": "Model SE"}


def _rows(table: pd.DataFrame, where: Mapping[str, object]) -> pd.DataFrame:
    check_names("column", where, table.columns)
    for name, value in where.items():
        check_names(name, [value], table[name].unique())
        table = table[table[name] == value]
    return table


def performance(
    result: StudyResult,
    parameter: str,
    measure: str = "bias",
    *,
    x: str = "n",
    where: Mapping[str, object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure such as "bias", "mse" or "coverage" against n, with 95% Monte Carlo bands.

    There is a line for each estimator and each setting of the other axes. `where` picks some of
    them, as in {"phi": 0.8}.
    """
    table = _rows(result.summary(), {"parameter": parameter, **(where or {})})
    check_names("measure", [measure], result.measures())
    check_names("axis", [x], result.cells().columns)
    title = _TITLES.get(measure, measure.replace("_", " ").capitalize())
    ax = axes(ax, "Pairs in a sample, n" if x == "n" else x, f"{title} of {parameter}")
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
    targets = {"bias": 0.0, "coverage": result.level, "relative": 1.0}
    if (target := targets.get(measure.split("_")[0])) is not None:
        ax.axhline(target, color=GREY, linewidth=0.8, zorder=0)
    if measure == "mse" and table[measure].max() > 30 * table[measure].min() > 0:
        ax.set_yscale("log")
    if len(lines) > 6:
        return legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2) if keys else ax


def estimates(
    result: StudyResult,
    parameter: str,
    cell: int = 0,
    *,
    estimator: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of one cell's estimates, with the truth. `result.cells()` numbers the cells."""
    table = _rows(
        result.replicates(cell),
        {"parameter": parameter} | ({"estimator": estimator} if estimator else {}),
    )
    if table["estimate"].isna().all():
        raise InputError(f"Every replicate of cell {cell} failed, so there is nothing to draw.")
    ax = axes(ax, f"Estimate of {parameter}", "Replicates")
    bins = np.histogram_bin_edges(table["estimate"].dropna(), 40)
    for i, (name, own) in enumerate(table.groupby("estimator", sort=False)):
        failed = int(own["estimate"].isna().sum())
        label = f"{literal(name)} ({failed} failed)" if failed else literal(name)
        ax.stairs(
            np.histogram(own["estimate"].dropna(), bins)[0],
            bins,
            fill=True,
            color=COLOURS[i % len(COLOURS)],
            alpha=0.5,
            label=label,
        )
    if np.isfinite(truth := table["truth"].max()):
        ax.axvline(truth, color="black", linewidth=1, linestyle="--", label="Truth")
    return legend(ax)
