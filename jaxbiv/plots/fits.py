"""A fitted model beside its data. Curves take a fit or a posterior."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from jaxbiv.data.observation import Feature, direction, has
from jaxbiv.data.pairs import Pairs, pattern_codes
from jaxbiv.diagnostics import nonparametric
from jaxbiv.errors import InputError, check_level, check_names
from jaxbiv.inference.wald import normal_cutoff, tail_probability
from jaxbiv.models.binding import AtCovariates, Coded
from jaxbiv.parameters import Params
from jaxbiv.plots.style import COLOURS, GREY, MARKERS, axes, legend, literal

if TYPE_CHECKING:
    import pandas as pd

    from jaxbiv.bayes.results import Posterior
    from jaxbiv.results.fits import Fit

Fitted: TypeAlias = "Fit | Posterior"
SIDES = ("Side 1", "Side 2")
# Curves of a regression are averaged over at most this many distinct rows of covariates.
_ROWS = 1000
# A probability plot shows at most this many points of a side.
_POINTS = 1000


def _weights(data: Pairs) -> np.ndarray:
    return np.ones(data.n) if data.weights is None else np.asarray(data.weights)


def _span(data: Pairs, *sides: int) -> tuple[float, float]:
    counted = _weights(data) > 0
    times = np.concatenate([bound[counted] for side in sides for bound in data.side(side)])
    times = times[np.isfinite(times)]
    return min(times.min(), 0.0), times.max()


def _grid(data: Pairs, *sides: int, points: int = 120) -> np.ndarray:
    low, high = _span(data, *sides)
    return low + (high - low) * np.linspace(0.003, 1, points) ** 1.3


def _require_converged(fit: Fitted) -> None:
    if np.ndim(fit.converged):
        raise InputError("This draws one sample, not a batch: fit data.replicate(i).")
    if not fit.converged:
        raise InputError(f"There is nothing to draw. {fit.status.message}")


def _point(fit: Fitted) -> Params:
    if hasattr(fit, "params"):
        return fit.params
    from jaxbiv.bayes.centre import centre

    return centre(fit.record, fit.record.thinned(1000))


def _typical_rows(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Rows with distinct covariates, and the weights with which they stand for all the data."""
    counted = np.flatnonzero(_weights(fit.data))
    if not fit.record.matrices:
        return counted[:1], np.ones(1)
    columns = np.hstack(list(fit.record.matrices.values()))[counted]
    _, first, which = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(which.ravel(), _weights(fit.data)[counted])
    if len(first) <= _ROWS:
        return counted[first], weights
    # The rows are sorted, so even steps through their weight are a stratified sample.
    steps = (np.arange(_ROWS) + 0.5) / _ROWS * weights.sum()
    return counted[first[np.searchsorted(np.cumsum(weights), steps)]], np.ones(_ROWS)


def _mean_survival(fit: Fitted, point: Params, side: int, t: np.ndarray) -> np.ndarray:
    """The fitted survival, averaged over the covariates in the data."""
    rows, weights = _typical_rows(fit)
    coded = Coded({target: a[rows] for target, a in fit.record.matrices.items()})
    values = fit.model.marginal(point, side, coded).sf(t[:, None])
    return np.average(np.asarray(values), axis=1, weights=weights)


def _curve(
    ax: Axes, fit: Fitted, quantity: str, side: int, t: np.ndarray, label: str, **options: Any
) -> "pd.DataFrame":
    table, colour = fit.predict(quantity, side=side, t=t, **options), COLOURS[side - 1]
    if len(table) != len(t):
        raise InputError("Give covariates for one pair only, and call this again for each other.")
    ax.fill_between(t, table["lower"], table["upper"], color=colour, alpha=0.16, linewidth=0)
    ax.plot(t, table["estimate"], color=colour, label=label)
    return table


class _Empirical(NamedTuple):
    name: str
    times: np.ndarray
    #: After each time, the survival and its two limits.
    values: np.ndarray
    #: The time at which it starts, and the survival then. That is NaN where it is not known.
    start: tuple[float, float]


def _kaplan_meier(fit: Fitted, side: int, level: float) -> _Empirical:
    data = fit.data
    table = nonparametric.kaplan_meier(data, side, level)
    times, values = table["time"].to_numpy(), table[["survival", "lower", "upper"]].to_numpy()
    if fit.model.acting and has(data, Feature.ENTRY):
        raise InputError(
            "Entry times select pairs by their covariates too, so a regression's mean curve cannot "
            "be compared with the Kaplan-Meier estimate. Fit and plot each group by itself."
        )
    entry = nonparametric.entry_times(data, side)[_weights(data) > 0].min()
    if entry == -np.inf:
        return _Empirical("Kaplan-Meier", times, values, (_span(data, side)[0], 1.0))
    # The data say nothing of the time before the first entry, so the fit supplies that part.
    alive = fit.predict("survival", side=side, t=entry)["estimate"].iloc[0]
    return _Empirical("Kaplan-Meier from first entry", times, alive * values, (entry, alive))


def _empirical(fit: Fitted, side: int, level: float) -> _Empirical:
    """The nonparametric estimate of the fitted curve. It raises if there is none."""
    data = fit.data
    sign, low = direction(data, side), _span(data, side)[0]
    if sign == 1:
        return _kaplan_meier(fit, side, level)
    if sign == -1:
        table = nonparametric.reverse_kaplan_meier(data, side, level)
        return _Empirical(
            "reverse Kaplan-Meier",
            table["time"].to_numpy(),
            1 - table[["cdf", "upper", "lower"]].to_numpy(),
            (low, np.nan),
        )
    table = nonparametric.turnbull(data, side).query("upper < inf")
    return _Empirical(
        "Turnbull",
        table["upper"].to_numpy(),
        table[["survival"]].to_numpy() * [1, np.nan, np.nan],
        (low, 1.0),
    )


def _empiricals(fit: Fitted, level: float) -> tuple[dict[int, _Empirical], list[InputError]]:
    """The estimates by side, and why entry times rule out any others."""
    found, refusals = {}, []
    for side in (1, 2):
        try:
            found[side] = _empirical(fit, side, level)
        except InputError as error:
            if not has(fit.data, Feature.ENTRY):
                raise
            refusals.append(error)
    return found, refusals


def _legend(ax: Axes, found: dict[int, _Empirical], labels: Sequence[str]) -> Axes:
    missing = [literal(label) for side, label in enumerate(labels, 1) if side not in found]
    note = f"Entry times: no nonparametric curve\nfor {' or '.join(missing)}"
    return legend(ax, title=note if missing else None, title_fontsize="small")


def survival(
    fit: Fitted,
    covariates: AtCovariates = None,
    *,
    level: float = 0.95,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """Each side's fitted survival with its band, over the nonparametric estimate with its own.

    A regression's curve is for one pair's `covariates`; without them, it is the mean over the data.
    Where entry times would bias the nonparametric estimate, it is left out and the legend says so.
    """
    check_level(level)
    _require_converged(fit)
    ax, t = axes(ax, "Time", "Survival"), _grid(fit.data, 1, 2)
    found, _ = _empiricals(fit, level)
    point = _point(fit) if fit.model.acting and covariates is None else None
    for side, (label, colour) in enumerate(zip(map(literal, labels), COLOURS, strict=False), 1):
        if point is not None:
            ax.plot(t, _mean_survival(fit, point, side, t), color=colour, label=f"{label}, fitted")
        else:
            _curve(
                ax, fit, "survival", side, t, f"{label}, fitted", covariates=covariates, level=level
            )
        if side not in found:
            continue
        name, times, values, (start, alive) = found[side]
        if fit.model.acting and covariates is not None:
            name += " of all pairs"
        times = np.r_[start, times, _span(fit.data, side)[1]]
        values = np.r_[np.full((1, 3), alive), values]
        values = np.r_[values, values[-1:]]
        ax.step(
            times,
            values[:, 0],
            where="post",
            color=colour,
            linewidth=0.9,
            linestyle="--",
            label=f"{label}, {name}",
        )
        ax.step(times, values[:, 1:], where="post", color=colour, linewidth=0.6, linestyle=":")
    ax.set(ylim=(0, 1.01), xlim=_span(fit.data, 1, 2))
    return _legend(ax, found, labels)


def hazard(
    fit: Fitted,
    covariates: AtCovariates = None,
    *,
    level: float = 0.95,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """Each side's fitted hazard, with its band."""
    _require_converged(fit)
    ax, t = axes(ax, "Time", "Hazard"), _grid(fit.data, 1, 2)
    tables = [
        _curve(ax, fit, "hazard", k + 1, t, literal(labels[k]), covariates=covariates, level=level)
        for k in (0, 1)
    ]
    ax.set(
        xlim=_span(fit.data, 1, 2),
        ylim=(0, 1.1 * max(table["upper"][4:].max() for table in tables)),
    )
    return legend(ax)


def _shown(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Where to draw an observation: at its one finite bound, or in the middle of two."""
    return np.choose(
        pattern_codes(lower, upper), [lower, lower, upper, (np.maximum(lower, 0) + upper) / 2]
    )


def contours(
    fit: Fitted,
    kind: str = "density",
    covariates: AtCovariates = None,
    *,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """Contours of the joint "density" or "survival" function, over the censored data."""
    check_names("kind of contour", [kind], ["density", "survival"])
    _require_converged(fit)
    ax = axes(ax, f"{labels[0]} time", f"{labels[1]} time")
    data = fit.data.take(np.flatnonzero(_weights(fit.data)))
    x, y = _grid(data, 1, points=110), _grid(data, 2, points=111)[1:]
    function = fit.model.pdf if kind == "density" else fit.model.sf
    z = np.asarray(function(_point(fit), x[None], y[:, None], covariates))
    levels = np.linspace(0.1, 0.9, 9)
    if kind == "density":
        levels = np.unique(
            [
                float(f"{v:.1g}")
                for v in np.quantile(z[z > 1e-4 * z.max()], [0.15, 0.35, 0.55, 0.7, 0.85, 0.95])
            ]
        )
    drawn = ax.contour(x, y, z, levels, colors=GREY, linewidths=0.8)
    # The highest densities hug the axes, where a label would be cut off.
    ax.clabel(drawn, levels[:4] if kind == "density" else levels, fontsize=7, fmt="%g")
    first, second = (np.equal(*data.side(side)) for side in (1, 2))
    t1, t2 = _shown(*data.side(1)), _shown(*data.side(2))
    groups = {
        "Both observed": (first & second, "o"),
        f"{labels[0]} censored": (
            ~first & second,
            "<" if direction(data, 1) == -1 else ">",
        ),
        f"{labels[1]} censored": (
            first & ~second,
            "v" if direction(data, 2) == -1 else "^",
        ),
        "Both censored": (~first & ~second, "s"),
    }
    for i, (label, (rows, marker)) in enumerate(groups.items()):
        if rows.any():
            face = "none" if i else COLOURS[i]
            ax.scatter(
                t1[rows],
                t2[rows],
                14,
                marker=marker,
                facecolors=face,
                edgecolors=COLOURS[i],
                linewidths=0.7,
                label=literal(label),
                zorder=3,
                clip_on=False,
                rasterized=data.n > 5000,
            )
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1.01), ncols=2)


def probability(fit: Fitted, *, labels: Sequence[str] = SIDES, ax: Axes | None = None) -> Axes:
    """Each side's nonparametric distribution function against the fitted one."""
    _require_converged(fit)
    found, refusals = _empiricals(fit, 0.95)
    if not found:
        raise refusals[0]
    ax, top = axes(ax, "Fitted probability of failure", "Nonparametric probability of failure"), 0.0
    point = _point(fit)
    for side, (_, times, values, _) in found.items():
        shown = np.linspace(0, len(times) - 1, min(len(times), _POINTS)).round().astype(int)
        fitted, seen = 1 - _mean_survival(fit, point, side, times[shown]), 1 - values[shown, 0]
        ax.plot(
            fitted,
            seen,
            MARKERS[side - 1],
            color=COLOURS[side - 1],
            markersize=3,
            markerfacecolor="none",
            label=literal(labels[side - 1]),
        )
        top = np.max([top, *fitted, *seen])
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=(0, min(1.05 * top, 1)), ylim=(0, min(1.05 * top, 1)), aspect="equal")
    return _legend(ax, found, labels)


def profile(fit: "Fit", parameter: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A profile log-likelihood, less its maximum, with the cut that gives the interval."""
    table = fit.profile(parameter)
    ax = axes(ax, parameter, "Profile log-likelihood, less its maximum")
    ax.plot(table[parameter], table["loglik"] - fit.loglik, color=COLOURS[0])
    ax.plot(fit.params[parameter], 0, "o", color=COLOURS[0], label="Estimate", clip_on=False)
    cut = -(normal_cutoff(tail_probability(level, "both", 1)) ** 2) / 2
    ax.axhline(
        cut,
        color=GREY,
        linewidth=0.8,
        linestyle="--",
        label=f"{100 * level:g}% interval above this",
    )
    return legend(ax, loc="lower center")
