"""Noticing that a user's own law or margin has changed.

Programs are kept by a family's class and attributes. Its methods may also read a global or call a
helper, and in a notebook either can change between two calls.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbiv.laws import LAWS, Law
from jaxbiv.margins import MARGINS, Margin, Time
from jaxbiv.margins.cox import Cox
from jaxbiv.models.form import Form
from jaxbiv.parameters import Family
from jaxbiv.runtime import programs
from jaxbiv.runtime.fresh import Trace

_BUILT_IN = {*LAWS.values(), *MARGINS.values(), Cox}
_X = np.ones(2)
#: For each method, the arguments that follow the parameters.
_MARGIN_METHODS = {
    **dict.fromkeys(("log_cumulative", "log_slope", "log_cumulative_and_slope"), [Time(_X, _X)]),
    "inverse": [_X],
}
_LAW_METHODS = {
    **dict.fromkeys(("log_conditional", "log_term", "factor"), [_X] * 4),
    **dict.fromkeys(("log_sf", "log_first"), [_X] * 2),
    **dict.fromkeys(("kendall_tau", "spearman_rho", "floors"), ()),
    "first_quantile": [_X],
}
_last_seen: dict[Family, tuple[str, ...]] = {}
# Past so many families, all are forgotten together with their programs.
_MOST_SEEN = 1000


def own_families(model: Form) -> list[Family]:
    return [family for family in (model.law, *model.margins) if type(family) not in _BUILT_IN]


def _digests(family: Family) -> Iterator[str]:
    """Of each method that the family does not leave to its base class."""
    base: type[Family] = Margin
    methods: dict[str, Any] = _MARGIN_METHODS
    if isinstance(family, Law):
        base, methods = Law, _LAW_METHODS | {"draw": [np.ones((family.uniforms, 2))]}
    p = {parameter.name: _X for parameter in family.parameters}
    for name, arguments in methods.items():
        if getattr(type(family), name) is not getattr(base, name):
            try:
                yield Trace.of(getattr(family, name), p, *arguments).digest
            except Exception as error:
                # Either the model never calls it so, or the real call will show the error.
                yield type(error).__name__


def refresh(model: Form) -> None:
    """Forget all programs, if one of the model's families no longer does what it did."""
    for family in dict.fromkeys(own_families(model)):
        if len(_last_seen) >= _MOST_SEEN:
            _last_seen.clear()
            programs.forget()
        now = tuple(_digests(family))
        if _last_seen.setdefault(family, now) != now:
            _last_seen[family] = now
            programs.forget()
