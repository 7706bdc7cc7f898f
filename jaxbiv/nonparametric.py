"""Estimates that assume no model, to check a model against."""

from jaxbiv.diagnostics.concordance import kendall_tau
from jaxbiv.diagnostics.incidence import aalen_johansen
from jaxbiv.diagnostics.joint_survival import dabrowska
from jaxbiv.diagnostics.nonparametric import kaplan_meier, reverse_kaplan_meier, turnbull

__all__ = [
    "aalen_johansen",
    "dabrowska",
    "kaplan_meier",
    "kendall_tau",
    "reverse_kaplan_meier",
    "turnbull",
]


def __dir__() -> list[str]:
    return __all__
