"""The replicates of one cell of a study."""

from collections import Counter

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxbiv.errors import InputError, check_count, look_up
from jaxbiv.plots.studies import check_study, of_a_study, rows_where
from jaxbiv.plots.style import COLOURS, GREY, axes, legend, literal
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.studies.measures import proportion, suffixes
from jaxbiv.studies.results import StudyResult

# More intervals than this cannot be told apart, and are thinned evenly over their ranks.
_MOST_INTERVALS = 1000


def _replicates(
    result: StudyResult,
    parameter: str,
    cell: int,
    estimator: str | None,
    first: int | None,
    columns: list[str],
) -> pd.DataFrame:
    """These columns, with `estimator` and `truth`. No block is read beyond the `first` rows."""
    most = np.inf if first is None else check_count("first", first)
    blocks: dict[str, list[np.ndarray]] = {}
    counts: Counter[str] = Counter()
    for name, values in result.in_blocks(cell, parameter, columns):
        if counts[name] >= most:
            break
        blocks.setdefault(name, []).append(values)
        counts[name] += values.shape[1]
    summary = pd.DataFrame(row for row in result.rows_of(cell) if "parameter" in row)
    if summary.empty:
        raise InputError("No replicates are stored yet. Run the study again to complete it.")
    where = {"parameter": parameter} | ({"estimator": estimator} if estimator else {})
    table = pd.concat(
        pd.DataFrame(np.hstack(blocks[name]).T[:first], columns=columns).assign(
            estimator=name, truth=truth
        )
        for name, truth in rows_where(summary, where)[["estimator", "truth"]].to_numpy()
    )
    if table["estimate"].isna().all():
        raise InputError(f"Every replicate of cell {cell} failed, so there is nothing to draw.")
    return table


@under_standard_settings
@of_a_study
def estimates(
    result: StudyResult,
    parameter: str,
    cell: int = 0,
    *,
    estimator: str | None = None,
    first: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of one cell's estimates, with the truth.

    Args:
        estimator: The name of the one to show; by default, all.
        first: Draw only this many of the replicates; by default, all.

    Returns:
        The axes.
    """
    check_study(result, parameter)
    table = _replicates(result, parameter, cell, estimator, first, ["estimate"])
    ax = axes(ax, f"Estimate of {parameter}", "Replicates")
    finite = table["estimate"][np.isfinite(table["estimate"])]
    # Estimates that differ only by rounding have no room for bins between them.
    is_constant = np.allclose(finite, finite.mean(), 1e-12, 0)
    bins = np.histogram_bin_edges(finite[:1] if is_constant else finite, 40)
    for i, (name, own) in enumerate(table.groupby("estimator", sort=False)):
        unseen = {"failed": own["estimate"].isna(), "infinite": np.isinf(own["estimate"])}
        counts = ", ".join(f"{rows.sum()} {why}" for why, rows in unseen.items() if rows.any())
        label = f"{literal(name)} ({counts})" if counts else literal(name)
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


def _span(lower: np.ndarray, upper: np.ndarray, truth: float) -> tuple[float, float]:
    """What the plot shows, so that a few vast or infinite intervals do not flatten the rest."""
    ends = np.r_[lower, upper, truth]
    ends = ends[np.isfinite(ends)]
    first, third = np.quantile(ends, [0.25, 0.75])
    reach = 4 * (third - first)
    low = min(max(ends.min(), first - reach), truth)
    high = max(min(ends.max(), third + reach), truth)
    margin = 0.03 * (high - low) or 1.0
    return low - margin, high + margin


@under_standard_settings
@of_a_study
def zip_plot(
    result: StudyResult,
    parameter: str,
    cell: int = 0,
    *,
    estimator: str | None = None,
    interval: str | None = None,
    first: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One cell's intervals, ranked by how nearly they miss (Morris, White and Crowther 2019).

    The misses are on top, so their colour starts at the coverage, which should be at the line of
    the level. A zip that opens to one side shows bias, or errors that move with the estimate. The
    rank is of the distance to the truth over that to the limit on its side: for Wald's, of |z|.

    Args:
        estimator: Its name; by default, the first that estimates this parameter.
        interval: One of the study's interval methods; by default, the first.
        first: Draw only this many of the replicates; by default, all.

    Returns:
        The axes.

    Example:
        >>> model, truth = jb.model("independent", "exponential"), {"rate1": 1, "rate2": 2}
        >>> result = jb.study(model, truth, n=20, replicates=200)
        >>> jb.plots.zip_plot(result, "rate1").get_xlabel()
        '95% intervals of rate1'
    """
    check_study(result, parameter)
    methods = result.design["intervals"]
    by_method = dict(zip(methods, suffixes(methods), strict=True))
    suffix = look_up("interval method", interval or methods[0], by_method)
    columns = ["estimate", f"lower{suffix}", f"upper{suffix}"]
    table = _replicates(result, parameter, cell, estimator, first, columns)
    table = table[table["estimator"] == table["estimator"].iloc[0]]
    truth, (estimate, lower, upper) = table["truth"].iloc[0], table[columns].dropna().to_numpy().T
    if not np.isfinite(truth) or not len(estimate):
        raise InputError(
            f"In cell {cell}, this estimator has no such interval of {parameter}, or no true value."
        )
    missed = (truth < lower) | (truth > upper)
    with np.errstate(all="ignore"):
        nearness = abs((truth - estimate) / (np.where(truth < estimate, lower, upper) - estimate))
    count = len(missed)
    ranks = np.linspace(0, count - 1, min(count, _MOST_INTERVALS)).round().astype(int)
    drawn, centile = (
        np.lexsort([np.nan_to_num(nearness), missed])[ranks],
        100 * (ranks + 0.5) / count,
    )
    span = _span(lower, upper, truth)
    ends = np.clip([lower[drawn], upper[drawn]], *span)
    ax = axes(
        ax, f"{100 * result.level:g}% intervals of {parameter}", "Centile of nearness to a miss"
    )
    kinds = ("cover", ~missed, COLOURS[5]), ("miss", missed, COLOURS[1])
    for name, own, colour in kinds:
        shown, label = own[drawn], f"{own.sum():,} {name}"
        width = np.clip(200 / len(drawn), 0.5, 2)
        # One line with gaps draws far faster than a line for each.
        x = np.c_[ends[:, shown].T, np.full(shown.sum(), np.nan)].ravel()
        y = np.repeat(centile[shown], 3)
        ax.plot(x, y, color=colour, linewidth=width, label=label, solid_capstyle="butt")
    share, error = 100 * np.array(proportion(np.sum(~missed), np.array(count)))
    band = f"Coverage {share:.1f}% ± {1.96 * error:.1f}"
    ax.axhspan(share - 1.96 * error, share + 1.96 * error, color=GREY, alpha=0.2, lw=0, label=band)
    ax.axhline(100 * result.level, color="black", linewidth=0.8, label="Level")
    ax.axvline(truth, color="black", linewidth=1, linestyle="--", label="Truth")
    ax.set(xlim=span, ylim=(0, 100))
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    for line in ax.get_legend().get_lines()[:2]:  # type: ignore[union-attr]
        line.set_linewidth(3)
    return ax
