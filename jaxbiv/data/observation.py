"""How data were observed, and what each method assumes about that.

A method lists the features that it allows for, and refuses every other. So a new way of observing
pairs is refused everywhere, until each method has been shown to suit it.
"""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.clusters import has_company
from jaxbiv.data.pairs import PATTERNS, Pairs, check_pairs, pattern_codes
from jaxbiv.data.risks import CENSORED_SIDES, censored_by_partner

P = ParamSpec("P")
T = TypeVar("T")


class Feature(Enum):
    """A way in which data depart from complete, equally weighted pairs."""

    RIGHT = "right-censored times"
    LEFT = "left-censored times"
    BOTH_WAYS = "left and right censoring together"
    INTERVALS = "interval-censored times"
    ENTRY = "entry times"
    RISKS = "semi-competing or competing risks"
    CLUSTERS = "clusters of several pairs"
    UNORDERED = "members that come in no order"
    WEIGHTS = "weights"
    FRACTIONS = "weights that are not whole numbers"


COMPLETE: frozenset[Feature] = frozenset()
WEIGHTED = frozenset({Feature.WEIGHTS, Feature.FRACTIONS})
#: Right censoring or left censoring, but not both.
ONE_WAY = frozenset({Feature.RIGHT, Feature.LEFT})
ANY_CENSORING = ONE_WAY | {Feature.BOTH_WAYS, Feature.INTERVALS}
#: All that the likelihood describes: independent pairs, whose censoring depends on their times
#: only through what is seen of them.
LIKELIHOOD = ANY_CENSORING | {Feature.WEIGHTS, Feature.ENTRY, Feature.RISKS, Feature.UNORDERED}
#: With clusters and survey weights too, for which a sandwich gives the errors.
COMPOSITE = LIKELIHOOD | {Feature.CLUSTERS, Feature.FRACTIONS}
#: What to use for these, whatever the method's own advice. They are reported first.
_INSTEAD = {
    Feature.RISKS: "That censoring is not independent. Estimate with jb.fit or "
    "jb.nonparametric.aalen_johansen, and check a fit with fit.goodness_of_fit() or "
    "jb.plots.incidence(fit).",
    Feature.CLUSTERS: "It takes the pairs as independent. Use jb.fit with its default intervals, "
    "its tests or its bootstrap, and check the fit with jb.plots.survival(fit).",
    Feature.FRACTIONS: "Those are survey weights, and it needs counts. Use jb.fit with its default "
    "intervals or its tests. For a fit's bootstrap, give the data cluster=np.arange(n).",
    Feature.UNORDERED: "Its answer would change with the order of the rows. Name the sides with "
    "member=, or use what pools the members: jb.fit, jb.plots.survival(fit) and, where there are "
    "no entry times, jb.nonparametric.turnbull.",
}


def _shows(data: Pairs, side: int, pattern: str) -> np.ndarray:
    lower, upper = data.side(side)
    closed = (lower != upper) & (upper != np.inf)
    if pattern != "right" and not closed.any():
        return closed
    return pattern_codes(lower, upper) == PATTERNS.index(pattern)


def _evidence(
    data: Pairs, feature: Feature, sides: Iterable[int]
) -> list[tuple[str, str, np.ndarray]]:
    """Columns, what is said of them, and the rows in which they show the feature."""
    patterns = {Feature.RIGHT: "right", Feature.LEFT: "left", Feature.INTERVALS: "interval"}
    if feature in patterns:
        return [(f"t{k}", "is censored", _shows(data, k, patterns[feature])) for k in sides]
    if feature is Feature.BOTH_WAYS:
        right = any(_shows(data, k, "right").any() for k in sides)
        return _evidence(data, Feature.LEFT, sides) if right else []
    if feature is Feature.RISKS:
        return [
            (
                f"t{k}",
                "is censored by its partner's event",
                censored_by_partner(data.side(k)[1], data.side(3 - k)[1]),
            )
            for k in CENSORED_SIDES[data.risks]
            if k in sides
        ]
    if feature is Feature.ENTRY:
        entries = {"entry1": data.entry1, "entry2": data.entry2}
        return [
            (name, "is given", np.asarray(e) != 0) for name, e in entries.items() if e is not None
        ]
    if feature is Feature.CLUSTERS:
        if data.cluster is None:
            return []
        # A weight stands for several pairs in one cluster.
        several = ~np.isin(1 if data.weights is None else data.weights, (0, 1))
        shared = has_company(data.cluster)
        return [("The cluster", "is shared", shared), ("The weight", "is not 1", several)]
    if feature is Feature.UNORDERED:
        return [("The side", "is arbitrary", np.broadcast_to(data.exchangeable, data.shape))]
    if data.weights is None:
        return []
    weights = np.asarray(data.weights)
    if feature is Feature.WEIGHTS:
        return [("The weight", "is not 1", weights != 1)]
    return [("The weight", "is a fraction", weights % 1 != 0)]


def has(data: Pairs, feature: Feature, sides: Iterable[int] = (1, 2)) -> bool:
    return any(rows.any() for _, _, rows in _evidence(data, feature, sides))


def direction(data: Pairs, *sides: int) -> int | None:
    """1 if these sides are exact or right-censored, -1 if exact or left-censored, else None."""
    if has(data, Feature.INTERVALS, sides) or has(data, Feature.BOTH_WAYS, sides):
        return None
    return -1 if has(data, Feature.LEFT, sides) else 1


@dataclass(frozen=True)
class Assumptions:
    method: str
    allows: frozenset[Feature]
    cure: str

    def check(self, data: Pairs, sides: Iterable[int] = (1, 2)) -> None:
        for feature in dict.fromkeys([*_INSTEAD, *Feature]):
            if feature not in self.allows:
                instead = _INSTEAD.get(feature, self.cure)
                cure = f"{self.method} does not allow for {feature.value}. {instead}".strip()
                for column, fault, rows in _evidence(data, feature, sides):
                    refuse(rows, column, fault, cure)


#: What each method has declared, by its name.
DECLARED: dict[str, Assumptions] = {}


def assumes(
    method: str, allows: Iterable[Feature], cure: str = ""
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Declare the data that a function suits, and refuse others.

    The function has an argument `data`, or `record` whose data those are. If it also has `side`,
    the other side's censoring does not matter.
    """
    assumptions = DECLARED[method] = Assumptions(method, frozenset(allows), cure)

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @wraps(function)
        def checked(*args: P.args, **keywords: P.kwargs) -> T:
            given = signature.bind(*args, **keywords).arguments
            data = given["data"] if "data" in given else given["record"].data
            check_pairs(data)
            assumptions.check(data, (given["side"],) if "side" in given else (1, 2))
            return function(*args, **keywords)

        return checked

    return decorate
