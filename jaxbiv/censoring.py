"""Censoring schemes for simulation.

Each takes its own parameter, or a target `fraction` of censored times from which that parameter is
solved. Either may be a pair, one for each side. With `common=True` both sides share one censoring
time, and `fraction` is the mean over the two. `SemiCompeting` and `Competing` wrap any scheme that
censors on the right, so that an event also censors its partner.
"""

from jaxbiv.simulation.risks import Competing, SemiCompeting
from jaxbiv.simulation.schemes import (
    DetectionLimit,
    Exponential,
    Fixed,
    LeftUniform,
    Periodic,
    Staggered,
    TypeII,
    Uniform,
)

__all__ = [
    "Competing",
    "DetectionLimit",
    "Exponential",
    "Fixed",
    "LeftUniform",
    "Periodic",
    "SemiCompeting",
    "Staggered",
    "TypeII",
    "Uniform",
]
