"""Times that are equal but for rounding, under laws whose likelihood jumps at a tie."""

from dataclasses import replace

import numpy as np

from jaxbiv.data.deferred import deferred
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import listing, warn
from jaxbiv.laws import Law
from jaxbiv.parameters import Real
from jaxbiv.runtime.tracing import arrays_for

# The relative gaps that float64 and float32 leave in a difference of two ages or dates.
_ROUNDINGS = (1e-9, 1e-4)
# The pairs within this gap show how many would be closer still by chance.
_NEARBY = 0.1


def with_ties(law: Law, data: Pairs) -> Pairs:
    """The data with side 2's bounds moved onto side 1's, where the law's tolerance allows."""
    if not law.minds_ties or not law.tie_tolerance:
        return data
    xp = arrays_for(data.bounds, law.line_slope)

    def moved(bound: Real) -> Real:
        for other in (data.lower1, data.upper1):
            line = law.line_slope * xp.where(xp.isfinite(other), other, np.nan)
            bound = xp.where(xp.abs(bound - line) <= law.tie_tolerance * xp.abs(line), line, bound)
        return bound

    lower, upper = moved(data.lower2), moved(data.upper2)
    # An interval that is narrower than the tolerance stays an interval.
    kept = (lower >= upper) & (data.lower2 < data.upper2)
    return replace(
        data, lower2=xp.where(kept, data.lower2, lower), upper2=xp.where(kept, data.upper2, upper)
    )


def warn_of_near_ties(law: Law, data: Pairs) -> None:
    """Warn if more pairs lie within rounding of a tie than chance would put there."""
    if not law.minds_ties or law.tie_tolerance is not None or deferred(data):
        return
    from scipy.special import pdtrc

    (low1, up1), (low2, up2) = data.side(1), data.side(2)
    first, second = np.where(up1 < np.inf, up1, low1), np.where(up2 < np.inf, up2, low2)
    with np.errstate(all="ignore"):
        ratio = np.log(second / (law.line_slope * first))
    gap = np.where((low1 == up1) | (low2 == up2), np.abs(ratio), np.inf)
    gap = np.where(gap > 1e-13, gap, np.inf)
    density = (np.count_nonzero(gap < _NEARBY) + 1) / _NEARBY
    # A study looks at a great many batches, and should get no false alarm.
    chance = 1e-4 if gap.ndim == 1 else 1e-10
    for rounding in reversed(_ROUNDINGS):
        near = gap < rounding
        if near.any() and pdtrc(np.count_nonzero(near) - 1, rounding * density) < chance:
            rows = [at[0] if len(at) == 1 else tuple(at) for at in np.argwhere(near).tolist()]
            enough = _ROUNDINGS[0] if gap[near].max() < _ROUNDINGS[0] else rounding
            warn(
                f"The two times nearly tie in row {listing(rows)} (counting from 0), within "
                f"{gap[near].max():.1g} of their size. {law.name} treats a tie very differently. "
                f"If rounding parted them, pass tie_tolerance={enough:g} to jb.model; if they "
                "truly differ, tie_tolerance=0."
            )
            return
