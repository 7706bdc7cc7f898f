"""The figures of a study's report, each with its caption."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbiv.errors import InputError
from jaxbiv.plots import replicates, studies
from jaxbiv.plots.style import axes, figure, legend
from jaxbiv.studies.measures import suffixes
from jaxbiv.studies.results import StudyResult
from jaxbiv.studies.wording import place

Captioned = tuple[Figure, str]
# In inches.
_WIDTH, _PANEL, _LOOP, _LEGEND_ROW = 11.5, 1.5, 0.36, 0.22
_LEGEND_COLUMNS = 4
# More would not change how a histogram or a zip plot looks, and would take time and memory.
_MOST_REPLICATES = 20_000


def _laid_out(height: float, above: float, below: float) -> Figure:
    """A figure with these margins. Letting Matplotlib find them would double the time to draw."""
    whole = height + above + below
    drawn = Figure((_WIDTH, whole))
    drawn.subplots_adjust(0.09, below / whole, 0.99, 1 - above / whole, wspace=0.16, hspace=0.12)
    return drawn


def _settle(ax: Axes, label_gap: float) -> None:
    """Few ticks, and labels at fixed places, the left one this many inches from the axis.

    Most of the time to draw goes on ticks, and on measuring them to place the labels.
    """
    if ax.get_yscale() == "linear":
        ax.locator_params("y", nbins=4)
    width, height = (pixels / ax.figure.dpi for pixels in ax.bbox.size)
    ax.yaxis.set_label_coords(-label_gap / width, 0.5)
    ax.xaxis.set_label_coords(0.5, -0.28 / height)


def _nested(result: StudyResult, table: pd.DataFrame, by: str, measures: list[str]) -> Figure:
    loops = studies.looped(result, table["cell"], None)
    heights = [_PANEL if measures[1:] else 2 * _PANEL] * len(measures) + [_LOOP * loops.shape[1]]
    named = by == "test" or result.numbered().summary[by].nunique() > 1
    rows = math.ceil(table[by].nunique() / _LEGEND_COLUMNS) if named else 0
    drawn = _laid_out(sum(heights), 0.2 + _LEGEND_ROW * rows, 0.05)
    *panels, below = drawn.subplots(len(heights), height_ratios=heights)
    for ax, measure in zip(panels, measures, strict=True):
        axes(ax, "", studies.title_of(measure).replace(" (", "\n("))
        studies.draw_steps(ax, table, by, measure, loops, result.level)
        ax.minorticks_off()
        _settle(ax, 0.68)
    studies.draw_loops(below, loops)
    if named:
        legend(panels[0], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=_LEGEND_COLUMNS)
    return drawn


def _over_cells(result: StudyResult, parameter: str, rows: pd.DataFrame) -> Iterator[Captioned]:
    coverages = (f"coverage{suffix}" for suffix in suffixes(result.design["intervals"]))
    centre = ["bias", "mse"] if np.isfinite(rows["bias"]).any() else ["mean", "empirical_se"]
    measures = [name for name in (*centre, *coverages) if np.isfinite(rows[name]).any()]
    if not measures or rows["cell"].nunique() < 2:
        return
    varied, grid = result.varied(), result.cells()
    if len(varied) > 1 or len(measures) > 4 or grid[varied[0]].dtype.kind not in "if":
        caption = f"Nested-loop plot of {parameter}. The staircases give each cell's settings."
        yield _nested(result, rows, "estimator", measures), caption
        return
    drawn = figure((_WIDTH, 3.0))
    for ax, measure in zip(
        drawn.subplots(1, len(measures), squeeze=False)[0], measures, strict=True
    ):
        studies.performance(result, parameter, measure, x=varied[0], ax=ax)
        if measure != measures[-1] and (own := ax.get_legend()):
            own.remove()
    yield drawn, f"The measures of {parameter} against {varied[0]}."


def _of_one_cell(result: StudyResult, parameter: str, rows: pd.DataFrame) -> Iterator[Captioned]:
    """The intervals whose coverage is furthest from the level, and that cell's estimates."""
    methods, rows = result.design["intervals"], rows[rows["used"] > 0]
    if rows.empty:
        return
    coverage = rows[[f"coverage{suffix}" for suffix in suffixes(methods)]].set_axis(methods, axis=1)
    gaps = abs(coverage - result.level).stack().dropna()
    index, method = gaps.idxmax() if len(gaps) else (rows.index[-1], None)
    cell, estimator = int(rows["cell"][index]), rows["estimator"][index]
    first, count = _MOST_REPLICATES, rows["used"][index] + rows["failed"][index]
    drawn = _laid_out(2.4, 0.55, 0.5)
    left, right = drawn.subplots(1, 2)
    at = f"at {place(result.cells()[result.varied() or ['n']].loc[[cell]].to_dict('records')[0])}"
    caption = f"The estimates of {parameter} {at}."
    if method is not None and math.isfinite(rows["truth"][index]):
        replicates.zip_plot(
            result, parameter, cell, estimator=estimator, interval=method, first=first, ax=right
        )
        why = ", where coverage is furthest from the level" if len(gaps) > 1 else ""
        caption = (
            f"The estimates of {parameter} {at}, and a zip plot of {estimator}'s "
            f"{method} intervals there{why}."
        )
    replicates.estimates(result, parameter, cell, first=first, ax=left)
    if count > first:
        caption += f" These are the first {first:,} of {count:,} replicates."
    _settle(left, 0.55)
    _settle(right, 0.38)
    if not right.has_data():
        right.remove()
    yield drawn, caption


def of_parameter(result: StudyResult, parameter: str) -> Iterator[Captioned]:
    summary = result.numbered().summary
    rows = summary[summary["parameter"] == parameter]
    yield from _over_cells(result, parameter, rows)
    # There is nothing to draw if the only fits that converged come after the first replicates.
    with suppress(InputError):
        yield from _of_one_cell(result, parameter, rows)


def of_tests(result: StudyResult) -> Iterator[Captioned]:
    tests = result.numbered().tests
    if tests["cell"].nunique() > 1:
        caption = "How often each test rejects. The grey line is the rate for a true null."
        yield _nested(result, tests, "test", ["rejection"]), caption
