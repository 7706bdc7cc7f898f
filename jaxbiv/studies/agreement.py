"""Whether two computations of the same replicates gave the same results.

Another processor, or another way of running, moves a fit by the solver's tolerance and a chain by
its Monte Carlo error. It can also tip a sample that barely has a maximum. None of that counts.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.studies.manifest import place_of
from jaxbiv.studies.store import Fields, cut, of_estimator

# Relative to the value, and in standard errors.
_ROUNDING, _OF_OWN, _OF_SOLVER, _OF_CHAIN = 1e-7, 1e-6, 1e-3, 1.0
# Tipped samples may be at most this share of all replicates, and half of any cell's.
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
    what: str, values: Iterable[np.ndarray], slack: Any, tipped: Any = False
) -> Iterator[_Difference]:
    """`tipped` marks the replicates in which rounding could make any difference at all."""
    old, new = values
    differs = ~np.isclose(new, old, _ROUNDING, np.nan_to_num(slack), equal_nan=True)
    for where, certain in ((differs & np.logical_not(tipped), True), (differs & tipped, False)):
        if where.any():
            i = np.argmax(where)
            yield _Difference(where, f"{what} was {old[i]:.9g}, and is now {new[i]:.9g}", certain)


def _of_chains(
    subject: str, intervals: list[str], old: Fields, new: Fields
) -> Iterator[_Difference]:
    mixed = (old["status"] == 0) & (new["status"] == 0)
    estimates = (np.where(mixed, own["estimate"], 0.0) for own in (old, new))
    slack = _OF_CHAIN * np.fmax(old["stderr"], new["stderr"])
    yield from _compared(f"the estimate of {subject}", estimates, slack, tipped=True)
    for k, interval in enumerate(intervals):
        # Only whether there is one.
        ends = (np.where(mixed, own["limits"][k, 0], 0.0) for own in (old, new))
        yield from _compared(f"the {interval} limit of {subject}", ends, 1e300)


def _of_fits(
    subject: str, intervals: list[str], old: Fields, new: Fields, tolerance: float, tipped: Any
) -> Iterator[_Difference]:
    # A parameter that is held on its bound has no standard error.
    error = np.fmax(old["stderr"], new["stderr"])
    slack = tolerance * np.where(np.isnan(error), np.abs(new["estimate"]), error)
    estimates, errors = ((old[field], new[field]) for field in ("estimate", "stderr"))
    yield from _compared(f"the estimate of {subject}", estimates, slack, tipped)
    # A curvature, and the limits that follow from it, move a few times as far.
    yield from _compared(f"the error of {subject}", errors, 5 * slack, tipped)
    for (k, interval), (end, word) in product(enumerate(intervals), enumerate(("lower", "upper"))):
        limits = old["limits"][k, end], new["limits"][k, end]
        far = tolerance * np.nan_to_num(np.abs(limits[1] - new["estimate"]), posinf=0.0)
        # The refits behind a limit can tip too.
        refitted = (interval == "bootstrap") | (np.isnan(limits[0]) != np.isnan(limits[1]))
        what = f"the {word} {interval} limit of {subject}"
        yield from _compared(what, limits, 5 * np.fmax(slack, far), tipped | refitted)


def _tipped(old: Fields, new: Fields) -> np.ndarray:
    return (old["status"] != new["status"]) | (old["on_bound"] != new["on_bound"]).any(axis=1)


def _of_estimator(
    label: str, method: object, intervals: list[str], old: Fields, new: Fields
) -> Iterator[_Difference]:
    everywhere = np.ones(len(old["status"]), bool)
    if list(old["names"]) != list(new["names"]):
        names = [", ".join(own["names"]) for own in (old, new)]
        yield _Difference(everywhere, f"{label} gave {names[0]}, and now gives {names[1]}", True)
        return
    for j, name in enumerate(old["names"]):
        fields = ("estimate", "stderr", "limits", "truth")
        before, now = (own | {field: own[field][..., j] for field in fields} for own in (old, new))
        truths = (own["truth"] * everywhere for own in (before, now))
        yield from _compared(f"the true {name} for {label}", truths, 1e-12)
        subject = f"{name} by {label}"
        if method == "bayes":
            yield from _of_chains(subject, intervals, before, now)
        elif isinstance(method, str):
            yield from _of_fits(subject, intervals, before, now, _OF_SOLVER, _tipped(old, new))
        else:
            yield from _of_fits(subject, intervals, before, now, _OF_OWN, False)


def _differences(design: Mapping[str, Any], old: Fields, new: Fields) -> Iterator[_Difference]:
    fields = [{name for name in own if "failed_refits" not in name} for own in (old, new)]
    if fields[0] != fields[1] or len(old["estimator0.limits"]) != len(new["estimator0.limits"]):
        yield _Difference(np.ones(len(new["marks"]), bool), "the methods were others", True)
        return
    if not (same := np.isclose(old["marks"], new["marks"], _ROUNDING, 0)).all():
        yield _Difference(~same, "the sample itself is another", True)
    for i, (label, estimator) in enumerate(design["estimators"].items()):
        own = of_estimator(old, i), of_estimator(new, i)
        yield from _of_estimator(repr(label), estimator["method"], design["intervals"], *own)
    for j, name in enumerate(design["tests"]):
        # At a bound, a p-value jumps from 1/2 to 1. The fit of a null can tip.
        values = [np.minimum(own[f"test{j}"], 0.45) for own in (old, new)]
        tipped = np.isnan(values[0]) != np.isnan(values[1])
        yield from _compared(f"the p-value of the test {name!r}", values, 1e-3, tipped)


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
