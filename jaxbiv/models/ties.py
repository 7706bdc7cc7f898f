"""When a pair's two times tie, under laws whose likelihood jumps there."""

from dataclasses import replace

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data.deferred import deferred
from jaxbiv.data.equal_times import TOLERANCE, are_equal
from jaxbiv.data.pairs import Pairs
from jaxbiv.laws import Law
from jaxbiv.parameters import Real
from jaxbiv.runtime.tracing import arrays_for

# The relative gap that float32 leaves in a difference of two ages or dates.
_SINGLE_PRECISION = 1e-4
# The pairs within these relative gaps show how many would be closer still by chance.
_NEARBY = (1e-3, 1e-1)
# The rounding of a margin's transform, which `laws.kinds.order` always allows for.
_TRANSFORM = 1e-13


def with_ties(law: Law, data: Pairs) -> Pairs:
    """The data with side 2's bounds moved onto side 1's, where the law takes them as equal."""
    if not law.minds_ties or law.tie_tolerance == 0:
        return data
    xp = arrays_for(data.bounds, law.line_slope)

    def moved(bound: Real, *others: Real) -> Real:
        for other in others:
            line = law.line_slope * xp.where(xp.isfinite(other), other, 0.0)
            bound = xp.where(are_equal(bound, line, law.tie_tolerance or TOLERANCE), line, bound)
        return bound

    if data.kinds <= {"right"}:
        lower = moved(data.lower2, data.lower1)
        upper = xp.where(data.lower2 == data.upper2, lower, data.upper2)
        return replace(data, lower2=lower, upper2=upper)
    lower, upper = (moved(b, data.lower1, data.upper1) for b in (data.lower2, data.upper2))
    # An interval that is narrower than the tolerance stays an interval.
    kept = (lower >= upper) & (data.lower2 < data.upper2)
    return replace(
        data, lower2=xp.where(kept, data.lower2, lower), upper2=xp.where(kept, data.upper2, upper)
    )


def on_line(law: Law, data: Pairs) -> np.ndarray:
    """The pairs that a singular law scores by a density along its line."""
    data = with_ties(law, data)
    exact = (data.lower1 == data.upper1) & (data.lower2 == data.upper2)
    tied = exact & are_equal(data.lower2, law.line_slope * data.lower1, _TRANSFORM)
    return np.asarray(tied & law.is_singular)


def without_joining(law: Law, data: Pairs) -> Law:
    """The law with `tie_tolerance=0`, if the default tolerance makes ties in these data."""
    if law.tie_tolerance is not None:
        return law
    if are_equal(np.array(with_ties(law, data).side(2)), np.array(data.side(2)), _TRANSFORM).all():
        return law
    return replace(law, tie_tolerance=0)  # type: ignore[type-var]


def check_near_ties(law: Law, data: Pairs) -> None:
    """Refuse if far more pairs just miss a tie than chance would put there."""
    if not law.minds_ties or law.tie_tolerance is not None or deferred(data):
        return
    from scipy.special import pdtrc

    (low1, up1), (low2, up2) = data.side(1), data.side(2)
    first, second = np.where(up1 < np.inf, up1, low1), np.where(up2 < np.inf, up2, low2)
    with np.errstate(all="ignore"):
        gap = np.abs(second / (law.line_slope * first) - 1)
    counted = True if data.weights is None else np.asarray(data.weights) > 0
    gap = np.where(((low1 == up1) | (low2 == up2)) & (gap >= TOLERANCE) & counted, gap, np.inf)
    near = gap < _SINGLE_PRECISION
    if not (count := np.count_nonzero(near)):
        return
    density = max((np.count_nonzero(gap < width) - count + 1) / width for width in _NEARBY)
    # The density is doubled, since it may rise towards the line. A study looks at a great many
    # batches, and must get no false alarm.
    if pdtrc(count - 1, 2 * density * _SINGLE_PRECISION) < (1e-4 if gap.ndim == 1 else 1e-10):
        cure = (
            f"They differ by under {_SINGLE_PRECISION:g} of their size, as after arithmetic in "
            f"single precision, and {law.name} treats a tie very differently. If rounding parted "
            f"them, pass tie_tolerance={_SINGLE_PRECISION:g} to jb.model. If they truly differ, "
            "pass tie_tolerance=0."
        )
        refuse(near, "t1", "nearly ties with t2", cure)


def check_one_clock(law: Law, data: Pairs) -> None:
    """Refuse units that enter together at different ages: their times do not order their events."""
    # Under risks, both times count from one start whatever the entries are.
    if not law.minds_ties or data.entry1 is None or data.risks:
        return
    first, second = np.asarray(data.entry1), np.asarray(data.entry2)
    differ = ~are_equal(first, second, law.tie_tolerance or TOLERANCE)
    counted = True if data.weights is None else np.asarray(data.weights) > 0
    cure = (
        f"{law.name} has one clock for both times, so it would compare the units' ages, and not "
        "the dates of their events. Count both times from the date of entry, leave out entry1 and "
        "entry2, and let the ages at entry act on the rates through parameter_formulas. Or keep "
        "the ages as times, and use a copula."
    )
    refuse(differ & (first != 0) & (second != 0) & counted, "entry1", "differs from entry2", cure)
