"""Whether two computations of the same replicates gave the same results.

Another processor, or another way of running, moves a fit by the solver's tolerance and a chain by
its Monte Carlo error. It can also tip a sample that barely has a maximum. None of that counts.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.studies.manifest import place_of
from jaxbiv.studies.store import Fields, cut, of_estimator

# Relative to the value, and in standard errors.
_ROUNDING, _OF_SOLVER, _OF_CHAIN = 1e-7, 1e-3, 1.0
# Fits may differ in at most this share of all replicates, and in half of any cell's.
_TIPPED = 0.01


class Both(NamedTuple):
    """Two blocks of a cell that start at the same replicate."""

    cell: Mapping[str, Any]
    first: int
    old: Fields
    new: Fields


class _Difference(NamedTuple):
    #: For each replicate.
    where: np.ndarray
    text: str
    #: Whether rounding cannot be the cause.
    certain: bool


def _compared(
    what: str, values: Iterable[np.ndarray], slack: Any, certain: bool = False
) -> Iterator[_Difference]:
    old, new = values
    close = np.isclose(new, old, _ROUNDING, np.nan_to_num(slack), equal_nan=True)
    if not close.all():
        i = np.argmin(close)
        yield _Difference(~close, f"{what} was {old[i]:.9g}, and is now {new[i]:.9g}", certain)


def _of_estimator(
    label: str, method: object, intervals: list[str], old: Fields, new: Fields
) -> Iterator[_Difference]:
    everywhere = np.ones(len(old["status"]), bool)
    if list(old["names"]) != list(new["names"]):
        names = [", ".join(own["names"]) for own in (old, new)]
        yield _Difference(everywhere, f"{label} gave {names[0]}, and now gives {names[1]}", True)
        return
    for j, name in enumerate(old["names"]):
        before, now = (
            {field: own[field][..., j] for field in ("estimate", "stderr", "limits", "truth")}
            for own in (old, new)
        )
        truths = (own["truth"] * everywhere for own in (before, now))
        yield from _compared(f"the true {name} for {label}", truths, 1e-12, certain=True)
        error, subject = np.fmax(before["stderr"], now["stderr"]), f"{name} by {label}"
        if method == "bayes":
            mixed = (old["status"] == 0) & (new["status"] == 0)
            estimates = (np.where(mixed, own["estimate"], 0.0) for own in (before, now))
            yield from _compared(f"the estimate of {subject}", estimates, _OF_CHAIN * error)
            for k, interval in enumerate(intervals):
                ends = (np.where(mixed, own["limits"][k, 0], 0.0) for own in (before, now))
                yield from _compared(f"the {interval} limit of {subject}", ends, 1e300, True)
            continue
        slack = _OF_SOLVER * error if isinstance(method, str) else 1e-12 * np.abs(now["estimate"])
        if isinstance(method, str):
            # A parameter that is held on its bound has no standard error.
            slack = np.where(np.isnan(error), _OF_SOLVER * np.abs(now["estimate"]), slack)
        yield from _compared(
            f"the estimate of {subject}", (before["estimate"], now["estimate"]), slack
        )
        # A curvature, and the limits that follow from it, move a few times as far.
        slack = 5 * slack
        yield from _compared(f"the error of {subject}", (before["stderr"], now["stderr"]), slack)
        for k, interval in enumerate(intervals):
            for end, word in enumerate(("lower", "upper")):
                limits = before["limits"][k, end], now["limits"][k, end]
                far = 5 * _OF_SOLVER * np.abs(limits[1] - now["estimate"])
                what = f"the {word} {interval} limit of {subject}"
                yield from _compared(what, limits, np.fmax(slack, np.where(far < np.inf, far, 0)))


def _differences(design: Mapping[str, Any], old: Fields, new: Fields) -> Iterator[_Difference]:
    if not (same := np.isclose(old["marks"], new["marks"], _ROUNDING, 0)).all():
        yield _Difference(~same, "the sample itself is another", True)
    for i, (label, estimator) in enumerate(design["estimators"].items()):
        own = of_estimator(old, i), of_estimator(new, i)
        yield from _of_estimator(repr(label), estimator["method"], design["intervals"], *own)
    for j, name in enumerate(design["tests"]):
        # At a bound, a p-value jumps from 1/2 to 1.
        values = (np.minimum(own[f"test{j}"], 0.45) for own in (old, new))
        yield from _compared(f"the p-value of the test {name!r}", values, 1e-3)


def disagreement(design: Mapping[str, Any], pairs: Iterable[Both]) -> str | None:
    """What differs, in words, if more does than rounding explains."""
    checked, differing, example = 0, 0, None
    for cell, first, *blocks in pairs:
        count = min(len(block["estimator0.status"]) for block in blocks)
        with np.errstate(all="ignore"):
            found = list(_differences(design, *(cut(block, slice(count)) for block in blocks)))
        checked += count
        if not found:
            continue
        share = np.any([each.where for each in found], axis=0).mean()
        worst = max(found, key=lambda each: each.certain)
        text = f"in replicate {first + np.argmax(worst.where)} at {place_of(cell)}, {worst.text}"
        if worst.certain or share > 0.5:
            return text
        differing, example = differing + share * count, example or text
    return example if differing > _TIPPED * checked else None
