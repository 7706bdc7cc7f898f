"""What all plots share: colours that survive colour blindness and print, and plain axes."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxbiv.errors import InputError

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^v<>"
GREY = "#666666"
SIZE = (5.2, 3.7)
#: Describes the argument `ax`, which every plot takes.
AX = "The Matplotlib axes to draw on; by default, those of a new figure."


def figure(size: tuple[float, float] = SIZE) -> Figure:
    """A figure that needs no screen."""
    return Figure(size, layout="constrained")


def literal(label: object) -> str:
    """A user's label, which Matplotlib must neither read as mathematics nor hide."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def check_text(name: str, value: object) -> None:
    """Other plots take covariates in the place of this argument."""
    if not isinstance(value, str):
        raise InputError(
            f"{name} takes a name, and not {type(value).__name__}. A plot of a fit's curves takes "
            "covariates by keyword, as covariates={'age': 50}."
        )


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=SIZE, layout="constrained").subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax takes one Matplotlib Axes, and not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    return ax


def legend(ax: Axes, **options: Any) -> Axes:
    ax.legend(frameon=False, fontsize="small", **options)
    return ax
