"""Estimates that assume no model, to check a model against."""

from jaxbiv.diagnostics.nonparametric import (
    dabrowska,
    kaplan_meier,
    kendall_tau,
    reverse_kaplan_meier,
    turnbull,
)

__all__ = ["dabrowska", "kaplan_meier", "kendall_tau", "reverse_kaplan_meier", "turnbull"]
