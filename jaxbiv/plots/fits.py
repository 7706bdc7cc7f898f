"""A fitted model beside its data. Curves take a fit or a posterior."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from jaxbiv.data.observation import direction
from jaxbiv.data.pairs import Pairs, pattern_codes
from jaxbiv.diagnostics import nonparametric
from jaxbiv.errors import InputError, check_names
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
# Curves of a regression are averaged over at most this many of the data's rows.
_ROWS = 200


def _span(data: Pairs, *sides: int) -> tuple[float, float]:
    times = np.concatenate([bound for side in sides for bound in data.side(side)])
    times = times[np.isfinite(times)]
    return min(times.min(), 0.0), times.max()


def _grid(data: Pairs, *sides: int, points: int = 120) -> np.ndarray:
    low, high = _span(data, *sides)
    return low + (high - low) * np.linspace(0.003, 1, points) ** 1.3


def _point(fit: Fitted) -> Params:
    if not fit.converged:
        raise InputError(f"There is nothing to draw. {fit.status.message}")
    return fit.params if hasattr(fit, "params") else fit.estimate("median")


def _mean_survival(fit: Fitted, side: int, t: np.ndarray) -> np.ndarray:
    """The fitted survival, averaged over the covariates in the data."""
    rows = np.unique(np.linspace(0, fit.data.n - 1, _ROWS).astype(int))
    coded = Coded({target: a[rows] for target, a in fit.record.matrices.items()})
    values = fit.model.marginal(_point(fit), side, coded).sf(t[:, None])
    weights = fit.data.take(rows).weights if fit.model.acting else None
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


def _empirical(data: Pairs, side: int, level: float) -> _Empirical:
    sign = direction(data, side)
    if sign == 1:
        table = nonparametric.kaplan_meier(data, side, level)
        return _Empirical(
            "Kaplan-Meier",
            table["time"].to_numpy(),
            table[["survival", "lower", "upper"]].to_numpy(),
        )
    if sign == -1:
        table = nonparametric.reverse_kaplan_meier(data, side, level)
        return _Empirical(
            "reverse Kaplan-Meier",
            table["time"].to_numpy(),
            1 - table[["cdf", "upper", "lower"]].to_numpy(),
        )
    table = nonparametric.turnbull(data, side).query("upper < inf")
    return _Empirical(
        "Turnbull",
        table["upper"].to_numpy(),
        table[["survival"]].to_numpy() * [1, np.nan, np.nan],
    )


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
    """
    ax, t = axes(ax, "Time", "Survival"), _grid(fit.data, 1, 2)
    for side, (label, colour) in enumerate(zip(map(literal, labels), COLOURS, strict=False), 1):
        if fit.model.acting and covariates is None:
            ax.plot(t, _mean_survival(fit, side, t), color=colour, label=f"{label}, fitted")
        else:
            _curve(
                ax, fit, "survival", side, t, f"{label}, fitted", covariates=covariates, level=level
            )
        name, times, values = _empirical(fit.data, side, level)
        low, high = _span(fit.data, side)
        start = np.ones((1, 3)) * (np.nan if name.startswith("reverse") else 1)
        times, values = np.r_[low, times, high], np.r_[start, values, values[-1:]]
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
    return legend(ax)


def hazard(
    fit: Fitted,
    covariates: AtCovariates = None,
    *,
    level: float = 0.95,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """Each side's fitted hazard, with its band."""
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
    ax, data = axes(ax, f"{labels[0]} time", f"{labels[1]} time"), fit.data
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
    ax, top = axes(ax, "Fitted probability of failure", "Nonparametric probability of failure"), 0.0
    for k, label in enumerate(labels):
        _, times, values = _empirical(fit.data, k + 1, 0.95)
        fitted, seen = 1 - _mean_survival(fit, k + 1, times), 1 - values[:, 0]
        ax.plot(
            fitted,
            seen,
            MARKERS[k],
            color=COLOURS[k],
            markersize=3,
            markerfacecolor="none",
            label=literal(label),
        )
        top = max(top, fitted.max(), seen.max())
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=(0, min(1.05 * top, 1)), ylim=(0, min(1.05 * top, 1)), aspect="equal")
    return legend(ax)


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
