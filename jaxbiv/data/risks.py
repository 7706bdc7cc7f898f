"""Pairs in which one side's event censors the other: their checks, and what they show."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbiv.checks import RowError, refuse
from jaxbiv.data.equal_times import TOLERANCE, are_equal, joined
from jaxbiv.errors import InputError

#: For each kind of risks, the sides that their partner's event censors.
CENSORED_SIDES: dict[str | None, tuple[int, ...]] = {
    None: (),
    "semi_competing": (1,),
    "competing": (1, 2),
}
# Plain pairs look like risks if at least this many times are censored at their partner's event,
# and at most this share as many outlast it. A few such rows are slips.
_TELLING, _SLIPS = 3, 0.05
# A time this near its partner's event may be the last visit before it.
_NEAR = 0.95
# Progression may have gone unseen for at most this share of the time until the first events.
_UNWATCHED = 0.03
# Independent censoring would put so many times at their partners' events less often than this.
_CHANCE = 1e-4
# The most that one exact tie owes to chance, where nine in ten of the events' times are distinct.
_RARE_TIE, _DISTINCT = 0.04, 0.9
_PLAIN = (
    "If no event ends its partner's follow-up, pass risks='none' (--risks none) to a reader, or "
    "check=False with arrays."
)


class FirstEvents(NamedTuple):
    """Each pair's time until its first event, or until either side is censored."""

    time: np.ndarray
    #: Whether each side failed then. Both may have.
    failed: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, bounds: Sequence[np.ndarray]) -> "FirstEvents":
        lower1, upper1, lower2, upper2 = map(np.asarray, bounds)
        time = np.minimum(lower1, lower2)
        return cls(time, (are_equal(upper1, time), are_equal(upper2, time)))

    @property
    def event(self) -> np.ndarray:
        return self.failed[0] | self.failed[1]


def censored_by_partner(upper: np.ndarray, partner_upper: np.ndarray) -> np.ndarray:
    """Where the partner's event ended the wait, whatever time was written down for that."""
    return (upper == np.inf) & (partner_upper < np.inf)


def matched(bounds: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """With side 1's time at side 2's, where they differ by rounding alone."""
    t1, upper1, t2, upper2 = bounds
    same = are_equal(t1, t2)
    return np.where(same, t2, t1), np.where(same & (upper1 == t1), t2, upper1), t2, upper2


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
        for name, own, other in (("entry1", entry1, entry2), ("entry2", entry2, entry1)):
            refuse(own > other, name, "is later than the other side's", "Give both one entry time.")
        return
    cure = (
        "Side 1 is progression and side 2 death: check their order, and those rows. In a long "
        "table the sides are the members in sorted order, so label them 1 and 2."
    )
    refuse(upper2 < t1, names[0], "comes after death", cure)
    cure = "The unit was alive until then, so censor side 2 no earlier than side 1's time."
    refuse(t2 < t1, names[0], "comes after side 2's censoring time", cure)
    cure = "A unit that enters is alive, so give entry2 at least that time."
    refuse(entry1 > entry2, "entry1", "is later than entry2", cure)
    _check_coding(t1, upper1, t2, upper2)


def _check_coding(t1: np.ndarray, upper1: np.ndarray, t2: np.ndarray, upper2: np.ndarray) -> None:
    hidden, progressed = censored_by_partner(upper1, upper2), upper1 < np.inf
    if not hidden.any() and np.count_nonzero(progressed & (upper1 == upper2)) >= _TELLING:
        raise InputError(
            "No death comes without progression, and some come at the very time of it. If side 1 "
            "is progression-free survival, flag it as 0 where its event is a death. If those are "
            "true ties, no death censors progression: use jb.Pairs.right_censored, or leave out "
            "risks=."
        )
    if np.count_nonzero(progressed) >= _TELLING and np.all(t1 == t2):
        raise InputError(
            "No unit is followed after progression, so these are competing risks. Use "
            "jb.Pairs.competing, or risks='competing'."
        )


def watched_until_death(
    bounds: Sequence[np.ndarray], entry: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Side 1's times, where one that is censored before a death has the time of that death.

    Trials censor progression at the last visit, and count the death that follows as the first
    event. That errs by the progressions that fell between the two, so the gaps must be short.
    """
    t1, upper1, t2, upper2 = bounds
    early = censored_by_partner(upper1, upper2) & (t1 < t2) & (weight > 0)
    times = np.where(early, t2, t1)
    if weight @ (times - t1) > _UNWATCHED * (weight @ (times - np.maximum(entry, 0))):
        cure = (
            "The data do not say whether those deaths were first events. If no progression "
            "preceded them, give side 1 the time of death. If the search for progression ended "
            "for an unrelated reason, censor side 2 at side 1's time. A fit needs neither change."
        )
        refuse(early, "t1", "is censored long before a death", cure)
    return times


def _ends_at_partner(lower: np.ndarray, upper: np.ndarray, partner_upper: np.ndarray) -> bool:
    """Whether a side is censored at its partner's event more often than chance allows."""
    beyond = lower > partner_upper * (1 + TOLERANCE)
    hidden = censored_by_partner(upper, partner_upper) & ~beyond & (lower > 0)
    ended = hidden & (lower >= _NEAR * partner_upper)
    count = np.count_nonzero(ended)
    if count < max(_TELLING, hidden.sum() / 2) or beyond.sum() > _SLIPS * count:
        return False
    # Each row's chance is the share of the units at risk just before that leave by then.
    # It is near 1 at the end of a study, and high on a coarse grid.
    event = partner_upper[ended]
    start, stop = _NEAR * event, event * (1 + TOLERANCE)
    times = np.sort(lower, None)
    before = np.searchsorted(times, start)
    chance = (np.searchsorted(times, stop, "right") - before) / (len(times) - before)
    all_times = np.concatenate([lower[~ended], partner_upper[partner_upper < np.inf]])
    distinct, repeats = np.unique(joined(all_times), return_counts=True)
    if len(distinct) >= _DISTINCT * len(all_times):
        alone = repeats[np.searchsorted(distinct, event, "right") - 1] == 1
        tied = alone & are_equal(lower[ended], event)
        chance = np.where(tied, np.minimum(chance, _RARE_TIE), chance)
    return bool(np.log(chance).sum() < np.log(_CHANCE))


def detected(
    bounds: Sequence[np.ndarray],
    names: tuple[str, str],
    extras: Mapping[str, np.ndarray],
    exchangeable: bool,
) -> str | None:
    """The risks that right-censored pairs evidently have, once they pass the checks of those."""
    t1, upper1, t2, upper2 = bounds
    if exchangeable:
        both = (np.concatenate(own) for own in ((t1, t2), (upper1, upper2), (upper2, upper1)))
        if _ends_at_partner(*both):
            raise InputError(
                "The first event in a cluster ends the follow-up of its other members, as under "
                "competing risks. Give each cluster's first time and its cause to "
                f"jb.Pairs.competing, or read pairs with member=. {_PLAIN}"
            )
        return None
    first, second = _ends_at_partner(t1, upper1, upper2), _ends_at_partner(t2, upper2, upper1)
    if not (first or second):
        return None
    one_time = are_equal(t1, t2).all()
    if not (first or one_time):
        raise InputError(
            "Side 2 is censored at its partner's event and not followed beyond it, as under "
            "semi-competing risks, where death must be side 2. Swap the sides: exchange the "
            f"columns named for them, or in a long table label the members 1 and 2. {_PLAIN}"
        )
    risks = "competing" if second or one_time else "semi_competing"
    try:
        check(risks, matched(bounds), names, extras)
    except RowError as error:
        cure = (
            f"{error.cure} The pairs are taken as risks={risks!r}, since an event censors its "
            f"partner in other rows. {_PLAIN}"
        )
        raise RowError(error.column, error.fault, error.rows, cure) from None
    return risks
