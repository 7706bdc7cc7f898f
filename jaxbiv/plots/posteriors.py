"""A posterior's draws."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxbiv.errors import InputError, check_level, look_up
from jaxbiv.plots.style import AX, COLOURS, GREY, axes, check_text, legend
from jaxbiv.public import described
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    from jaxbiv.bayes.results import Posterior

_described = described(
    posterior="The result of `jaxbiv.posterior`.", parameter="A parameter's name.", ax=AX
)


def _draws(posterior: "Posterior", parameter: str) -> np.ndarray:
    if not hasattr(posterior, "draws"):
        raise InputError(f"This draws a posterior, and not {type(posterior).__name__}.")
    check_text("parameter", parameter)
    draws = look_up("parameter", parameter, posterior.draws)
    if draws.ndim != 2:
        raise InputError("This draws one sample's posterior, not a batch: use jb.posterior.")
    if np.isnan(draws).all():
        raise InputError(f"There is nothing to draw. {posterior.status.message}")
    return draws


@under_standard_settings
@_described
def trace(posterior: "Posterior", parameter: str, *, ax: Axes | None = None) -> Axes:
    """Plot one parameter's draws in order, chain by chain.

    Returns:
        The axes.
    """
    draws = _draws(posterior, parameter)
    ax = axes(ax, "Draw", parameter)
    for i, chain in enumerate(draws):
        ax.plot(
            chain, color=COLOURS[i % len(COLOURS)], linewidth=0.4, alpha=0.7, label=f"Chain {i + 1}"
        )
    ax.margins(x=0)
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=min(len(draws), 4))


@under_standard_settings
@_described
def density(
    posterior: "Posterior", parameter: str, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Plot one parameter's posterior density, with its median and equal-tailed interval.

    Args:
        level: The probability of the shaded interval.

    Returns:
        The axes.
    """
    from jaxbiv.bayes.diagnostics import smoothed

    check_level(level)
    draws = _draws(posterior, parameter).ravel()
    ax, (x, y) = axes(ax, parameter, "Posterior density"), smoothed(draws)
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2])
    ax.plot(x, y, color=COLOURS[0])
    inside = (x >= lower) & (x <= upper)
    ax.fill_between(
        x[inside],
        y[inside],
        color=COLOURS[0],
        alpha=0.16,
        linewidth=0,
        label=f"{100 * level:g}% interval",
    )
    ax.vlines(
        median,
        0,
        np.interp(median, x, y),
        color=GREY,
        linewidth=0.8,
        linestyle="--",
        label="Median",
    )
    ax.set_ylim(bottom=0)
    return legend(ax)
