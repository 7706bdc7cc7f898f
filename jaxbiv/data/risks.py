"""Pairs in which one side's event censors the other: their checks, and what they show."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.errors import warn

#: For each kind of risks, the sides that their partner's event censors.
CENSORED_SIDES: dict[str | None, tuple[int, ...]] = {
    None: (),
    "semi_competing": (1,),
    "competing": (1, 2),
}
# Plain pairs look like risks if at least this many times are censored at their partner's event,
# and at most this share as many outlast it. A few such rows are slips.
_TELLING, _SLIPS = 3, 0.05


class FirstEvents(NamedTuple):
    """Each pair's time until its first event, or until either side is censored."""

    time: np.ndarray
    #: Whether each side failed then. Both may have.
    failed: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, bounds: Sequence[np.ndarray]) -> "FirstEvents":
        lower1, upper1, lower2, upper2 = map(np.asarray, bounds)
        time = np.minimum(lower1, lower2)
        return cls(time, (upper1 == time, upper2 == time))

    @property
    def event(self) -> np.ndarray:
        return self.failed[0] | self.failed[1]


def censored_by_partner(
    lower: np.ndarray, upper: np.ndarray, partner_upper: np.ndarray
) -> np.ndarray:
    return (upper == np.inf) & (lower == partner_upper)


def check(
    risks: str,
    bounds: Sequence[np.ndarray],
    names: tuple[str, str],
    extras: Mapping[str, np.ndarray],
) -> None:
    """Refuse rows that these risks cannot give. `names` are those of the two times."""
    t1, upper1, t2, upper2 = bounds
    for name, lower, upper in zip(names, (t1, t2), (upper1, upper2), strict=True):
        cure = f"With risks={risks!r}, each time is exact or right-censored."
        refuse((lower < upper) & (upper < np.inf), name, "is left- or interval-censored", cure)
    entry1, entry2 = (extras.get(name, np.zeros(())) for name in ("entry1", "entry2"))
    if risks == "competing":
        cure = "Under competing risks a unit has one time, at which its first cause ends both."
        refuse(t1 != t2, names[0], "differs from side 2's time", cure)
        refuse(entry1 != entry2, "entry1", "differs from entry2", "Give both the unit's entry.")
        return
    cure = "Side 1 is progression and side 2 death: check their order, and those rows."
    refuse(upper2 < t1, names[0], "comes after death", cure)
    cure = "The unit was alive until then, so censor side 2 no earlier than side 1's time."
    refuse(t2 < t1, names[0], "comes after side 2's censoring time", cure)
    cure = "A unit that enters is alive, so give entry2 at least that time."
    refuse(entry1 > entry2, "entry1", "is later than entry2", cure)


def _ends_at_partner(lower: np.ndarray, upper: np.ndarray, partner_upper: np.ndarray) -> bool:
    count = np.count_nonzero(censored_by_partner(lower, upper, partner_upper))
    return bool(count >= _TELLING and np.count_nonzero(lower > partner_upper) <= _SLIPS * count)


def warn_if_likely(t1: np.ndarray, upper1: np.ndarray, t2: np.ndarray, upper2: np.ndarray) -> None:
    """Warn of right-censored pairs in which a side is not followed past its partner's event."""
    first, second = _ends_at_partner(t1, upper1, upper2), _ends_at_partner(t2, upper2, upper1)
    if not (first or second):
        return
    risks = "competing" if first and second else "semi_competing"
    seen = "Each side" if first and second else "Side 1" if first else "Side 2"
    warn(
        f"{seen} is censored at its partner's event and not followed beyond it, as under "
        f"{risks.replace('_', '-')} risks. If so, use jb.Pairs.{risks}, or read the table with "
        f"risks={risks!r} (--risks){'' if first else ', and make death side 2'}. As plain pairs, "
        "the checks and curves after a fit take that censoring as independent, and are wrong."
    )
