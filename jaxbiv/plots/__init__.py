"""Matplotlib plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxbiv.plots.fits import (
    contours,
    hazard,
    incidence,
    probability,
    profile,
    sensitivity,
    survival,
)
from jaxbiv.plots.posteriors import density, trace
from jaxbiv.plots.studies import estimates, performance
from jaxbiv.plots.style import figure as figure

__all__ = [
    "contours", "density", "estimates", "hazard", "incidence", "performance", "probability",
    "profile", "sensitivity", "survival", "trace",
]  # fmt: skip
