"""A fitted model beside its data. Curves take a fit or a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxbiv.data.observation import direction
from jaxbiv.data.pairs import pattern_codes, side_index
from jaxbiv.errors import InputError, check_level, check_names
from jaxbiv.inference.wald import normal_cutoff, tail_probability
from jaxbiv.models.binding import AtCovariates
from jaxbiv.plots import curves
from jaxbiv.plots.curves import Curve, Empirical, Fitted, grid, require_converged, span, weights_of
from jaxbiv.plots.style import AX, COLOURS, GREY, MARKERS, axes, check_text, legend, literal
from jaxbiv.public import described
from jaxbiv.results.cox import CoxFit
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    from jaxbiv.results.fits import Fit
    from jaxbiv.results.sensitivity import Sensitivity

SIDES = ("Side 1", "Side 2")
# A probability plot shows at most this many points of a side.
_POINTS = 1000
_described = described(
    fit="One sample's fit, by `jaxbiv.fit` or `estimators.cox`, or its posterior.",
    covariates="For a regression, one pair's values: a dict, or a data frame of one row.",
    level="The level of the bands or intervals.",
    labels="The names of sides 1 and 2.",
    ax=AX,
)


def _check_labels(labels: Sequence[str]) -> None:
    if np.ndim(labels) != 1 or len(labels) < 2:
        raise InputError(f"Give a label for each of the two sides, not {labels!r}.")


def _labels(fit: Fitted, labels: Sequence[str]) -> Sequence[str]:
    return ("All members",) * 2 if fit.data.exchangeable and labels is SIDES else labels


def _look(curve: Curve, labels: Sequence[str]) -> tuple[str, str]:
    """A curve's colour and label."""
    _check_labels(labels)
    if curve.side is None:
        return COLOURS[2], "Event-free"
    return COLOURS[curve.side - 1], literal(labels[curve.side - 1])


def _legend(
    ax: Axes, shown: list[Curve], found: dict[Curve, Empirical], labels: Sequence[str]
) -> Axes:
    missing = [_look(curve, labels)[1] for curve in shown if curve not in found]
    note = f"Entry times: no nonparametric curve\nfor {' or '.join(missing)}"
    return legend(ax, title=note if missing else None, title_fontsize="small")


def _over_the_data(
    fit: Fitted,
    shown: list[Curve],
    covariates: AtCovariates,
    level: float,
    labels: Sequence[str],
    ax: Axes | None,
    ylabel: str,
) -> Axes:
    check_level(level)
    found = curves.empiricals(fit, shown, level)[0]
    ax, regression = axes(ax, "Time", ylabel), bool(fit.model.acting)
    for curve in shown:
        colour, label = _look(curve, labels)
        t = grid(fit.data, *[curve.side] if curve.side and isinstance(fit, CoxFit) else [1, 2])
        if regression and covariates is None:
            ax.plot(t, curve.mean(fit, t), color=colour, label=f"{label}, fitted")
        else:
            curve.draw(ax, fit, t, colour, f"{label}, fitted", covariates=covariates, level=level)
        if own := found.get(curve):
            whose = " of all pairs" if regression and covariates is not None else ""
            end = span(fit.data, *[curve.side] if curve.side else [1, 2])[1]
            own.draw(ax, end, colour, f"{label}, {own.name}{whose}")
    ax.set(ylim=(0, 1.01), xlim=span(fit.data, 1, 2))
    return _legend(ax, shown, found, labels)


@under_standard_settings
@_described
def survival(
    fit: Fitted,
    covariates: AtCovariates = None,
    *,
    level: float = 0.95,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """Each side's fitted survival with its band, over the nonparametric estimate with its own.

    Without `covariates`, a regression's curve is the mean over the data, and has no band.
    Where entry times would bias the nonparametric estimate, it is left out and the legend says so.
    A side that its partner's event censors has none, and event-free survival takes its place.

    Returns:
        The axes.

    Example:
        >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
        >>> ax = jb.plots.survival(fit, labels=("Untreated", "Treated"))
        >>> ax.figure.savefig("survival.png")
    """
    require_converged(fit)
    shown = curves.survivals(fit.data)
    return _over_the_data(fit, shown, covariates, level, _labels(fit, labels), ax, "Survival")


@under_standard_settings
@_described
def incidence(
    fit: Fitted,
    covariates: AtCovariates = None,
    *,
    level: float = 0.95,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """The chance that each side fails first and by a time, over the Aalen-Johansen estimate.

    Without `covariates`, a regression's curve is the mean over the data, and has no band.

    Returns:
        The axes.
    """
    require_converged(fit)
    if fit.data.exchangeable:
        raise InputError(
            "The members of a cluster come in no order, so neither side is the one that fails "
            "first. Use plots.survival, or name the sides of pairs with member=."
        )
    shown = curves.INCIDENCES
    return _over_the_data(fit, shown, covariates, level, labels, ax, "Cumulative incidence")


@under_standard_settings
@_described
def hazard(
    fit: Fitted,
    covariates: AtCovariates = None,
    *,
    level: float = 0.95,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """Each side's own fitted hazard, with its band. Under risks that is no cause-specific one.

    Args:
        fit: One sample's fit by `jaxbiv.fit`, or its posterior.

    Returns:
        The axes.
    """
    require_converged(fit)
    ax, t, labels = axes(ax, "Time", "Hazard"), grid(fit.data, 1, 2), _labels(fit, labels)
    tables = [
        curve.draw(ax, fit, t, *_look(curve, labels), covariates=covariates, level=level)
        for curve in (Curve("hazard", side) for side in ([1] if fit.data.exchangeable else [1, 2]))
    ]
    ax.set(
        xlim=span(fit.data, 1, 2),
        ylim=(0, 1.1 * max(table["upper"][4:].max() for table in tables)),
    )
    return legend(ax)


def _shown(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Where to draw an observation: at its one finite bound, or in the middle of two."""
    return np.choose(
        pattern_codes(lower, upper), [lower, lower, upper, (np.maximum(lower, 0) + upper) / 2]
    )


@under_standard_settings
@_described
def contours(
    fit: Fitted,
    kind: str = "density",
    covariates: AtCovariates = None,
    *,
    labels: Sequence[str] = SIDES,
    ax: Axes | None = None,
) -> Axes:
    """Contours of the fitted joint distribution, over the censored data.

    Two members that come in no order are drawn both ways round.

    Args:
        fit: One sample's fit by `jaxbiv.fit`, or its posterior.
        kind: "density" or "survival".

    Returns:
        The axes.
    """
    check_text("kind", kind)
    check_names("kind of contour", [kind], ["density", "survival"])
    require_converged(fit)
    _check_labels(labels)
    if isinstance(fit, CoxFit):
        raise InputError("Contours need parametric margins, as from jb.fit. Use plots.survival.")
    coded = curves.of_one_pair(fit, covariates)
    ax = axes(ax, f"{labels[0]} time", f"{labels[1]} time")
    data = fit.data.pooled
    data = data.take(np.flatnonzero(weights_of(data)))
    x, y = grid(data, 1, points=110), grid(data, 2, points=111)[1:]
    function = fit.model.pdf if kind == "density" else fit.model.sf
    z = np.asarray(function(curves.point(fit), x[None], y[:, None], coded))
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


@under_standard_settings
@_described
def probability(fit: Fitted, *, labels: Sequence[str] = SIDES, ax: Axes | None = None) -> Axes:
    """Each side's nonparametric distribution function against the fitted one.

    Under semi-competing or competing risks it compares each side's cumulative incidence. Points
    near the diagonal show a good fit.

    Returns:
        The axes.
    """
    require_converged(fit)
    risks, labels = bool(fit.data.risks), _labels(fit, labels)
    shown = curves.INCIDENCES if risks else curves.survivals(fit.data)
    found, refusals = curves.empiricals(fit, shown, 0.95)
    if not found:
        raise refusals[0]
    what, top = "cumulative incidence" if risks else "probability of failure", 0.0
    ax = axes(ax, f"Fitted {what}", f"Nonparametric {what}")
    for curve, (_, times, values, _) in found.items():
        count = min(len(times), _POINTS // 5 if risks else _POINTS)
        rows = np.linspace(0, len(times) - 1, count).round().astype(int)
        both = np.array([curve.mean(fit, times[rows]), values[rows, 0]])
        fitted, seen = both if risks else 1 - both
        colour, label = _look(curve, labels)
        marker = MARKERS[shown.index(curve)]
        ax.plot(
            fitted, seen, marker, color=colour, markersize=3, markerfacecolor="none", label=label
        )
        top = np.max([top, *fitted, *seen])
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=(0, min(1.05 * top, 1)), ylim=(0, min(1.05 * top, 1)), aspect="equal")
    return _legend(ax, shown, found, labels)


@under_standard_settings
@_described
def profile(fit: Fit, parameter: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A profile log-likelihood, less its maximum, with the cut that gives the interval.

    Args:
        fit: One sample's fit by `jaxbiv.fit`.
        parameter: A free parameter's name.

    Returns:
        The axes.
    """
    if not hasattr(fit, "profile"):
        raise InputError(f"A profile needs one fit by jb.fit, and not {type(fit).__name__}.")
    check_text("parameter", parameter)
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


@under_standard_settings
@_described
def sensitivity(
    result: Sensitivity,
    parameter: str | None = None,
    covariates: AtCovariates = None,
    *,
    side: int = 1,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """How a fit changes with the Kendall's tau that is assumed.

    Args:
        result: What `jaxbiv.sensitivity` gives.
        parameter: A free parameter, to draw against tau with its interval; or "loglik". By default
            it draws one side's survival at each tau.
        side: Whose survival: 1 or 2.

    Returns:
        The axes.
    """
    if not hasattr(result, "converged_fits"):
        raise InputError(f"This draws what jb.sensitivity gives, and not {type(result).__name__}.")
    fits, curve = result.converged_fits, Curve("survival", side_index(side) + 1)
    if parameter is None:
        ax = axes(ax, "Time", f"Survival of side {side}")
        shades = colormaps["viridis"](np.linspace(0, 0.9, len(fits)))
        for (tau, fit), shade in zip(sorted(fits.items()), shades, strict=True):
            t = grid(fit.data, 1, 2)
            own = None if covariates is None else curve.table(fit, t, covariates=covariates)
            values = curve.mean(fit, t) if own is None else own["estimate"]
            ax.plot(t, values, color=shade, label=f"{tau:g}")
        ax.set(ylim=(0, 1.01), xlim=span(fit.data, 1, 2))
        return legend(ax, title="Kendall's tau", title_fontsize="small")
    check_text("parameter", parameter)
    check_names("parameter", [parameter], [*result.fits[0].model.free, "loglik"])
    ax, taus = axes(ax, "Kendall's tau", parameter), sorted(fits)
    if parameter == "loglik":
        ax.plot(taus, [fits[tau].loglik for tau in taus], "o-", color=COLOURS[0])
        return ax
    own = result.summary(level).xs(parameter, level=1).loc[taus]
    ax.plot(taus, own["estimate"], "o-", color=COLOURS[0], label="Estimate")
    label = f"{100 * level:g}% interval, given tau"
    ax.vlines(taus, own["lower"], own["upper"], color=COLOURS[0], linewidth=0.9, label=label)
    return legend(ax)
