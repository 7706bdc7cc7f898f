"""Refusals of a piecewise margin whose rates would be read where nobody was at risk."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxbiv.data.equal_times import are_equal
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.margins import Margin, Piecewise
from jaxbiv.models.predictors import SIDES
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real

# Entries never start at exactly 0. A stretch with nobody at risk counts if it is more than this
# share of its piece, and such stretches matter if they hold this much cumulative hazard.
_SHARE, _HAZARD = 1 / 3, 0.1


class _Piece(NamedTuple):
    rate: str
    start: float
    end: float
    exposure: float
    #: How long nobody was at risk in it, before the last entry.
    unseen: float
    #: Events over exposure, drawn by one event towards the rate of all pieces.
    crude_rate: float


def _pieces(model: Structure, k: int, margin: Piecewise, data: Pairs) -> Iterator[_Piece]:
    """A side's pieces whose rates rest on their own stretch of time alone."""
    names = [[model.side_names(j).get(p.name, "") for p in margin.parameters] for j in (0, 1)]
    pooled = any(names[1 - k][j] in model.tied_to(name) for j, name in enumerate(names[k]) if name)
    columns = [
        (*data.side(j + 1), (data.entry1, data.entry2)[j], data.weights)
        for j in ((0, 1) if pooled else (k,))
    ]
    lower, upper, entry, weight = np.hstack(
        [
            np.broadcast_arrays(low, up, 0.0 if e is None else e, 1.0 if w is None else w)
            for low, up, e, w in columns
        ]
    )
    last: Real = np.where(upper < np.inf, upper, lower)
    at_risk = np.flatnonzero((weight > 0) & (last > entry))
    rows = at_risk[np.argsort(entry[at_risk])]
    entry, last, weight, failed = entry[rows], last[rows], weight[rows], upper[rows] < np.inf
    if not failed.any():
        return
    weight = weight / weight.mean()
    followed_to = np.r_[0.0, np.maximum.accumulate(last)[:-1]]
    per_event = weight @ (last - entry) / (weight @ failed)
    ends = np.r_[0.0, margin.cuts or (), np.inf]
    place = np.searchsorted(ends[1:] * (1 + margin.tie_tolerance), last)
    for j, (name, start, end) in enumerate(zip(names[k], ends, ends[1:], strict=False)):
        if name and name not in model.constants and len(model.tied_to(name)) <= 1 + pooled:
            spans = np.diff(np.clip([followed_to, entry, last], start, end), axis=0)
            exposure, events = weight @ (spans[1] * (place >= j)), weight @ (failed & (place == j))
            unseen, crude = np.maximum(spans[0], 0).sum(), (events + 1) / (exposure + per_event)
            yield _Piece(name, start, end, exposure, unseen, crude)


def _sides(model: Structure) -> list[tuple[int, Piecewise]]:
    margins = ((k, model.margins[k]) for k in model.law.distinct_sides)
    return [(k, margin) for k, margin in margins if isinstance(margin, Piecewise)]


def check_exposed(model: Structure, data: Pairs) -> None:
    """Refuse to estimate the rate of a piece in which one sample has nobody at risk."""
    for k, margin in _sides(model) if len(data.shape) == 1 else ():
        for piece in (piece for piece in _pieces(model, k, margin, data) if not piece.exposure):
            raise InputError(
                f"Nobody is at risk in the piece from {piece.start:g} to {piece.end:g}, so "
                f"{piece.rate} has no estimate. Remove a cut, or give that rate in fixed=."
            )


def _reads_from_the_origin(model: Structure, k: int) -> bool:
    """Whether a side's hazard after its entry depends on its cumulative hazard before."""
    null = model.law.independence
    is_held = null is not None and null.items() <= model.constants.items()
    independent = is_held or not model.law.parameters
    has_odds = model.effect == "po" and SIDES[k] in model.formulas
    return bool(model.cure[k]) or has_odds or not (independent or model.law.clock_rates)


def check_carried_back(
    model: Structure, data: Pairs, with_priors: object = (), predicted: Collection[int] = ()
) -> None:
    """Refuse late entry that would carry a rate back over much time in which nobody was at risk.

    That is a fault of the design, so a batch is refused if all its samples have it. The `predicted`
    sides have their cumulative hazards read, even if the likelihood does not read them.
    """
    known = with_priors if isinstance(with_priors, Collection) else ()
    for k, margin in _sides(model) if data.entry1 is not None else ():
        if not (k in predicted or _reads_from_the_origin(model, k)):
            continue
        times = data.times_only
        for sample in map(times.replicate, range(data.shape[0])) if data.shape[:-1] else [times]:
            carried = [
                piece
                for piece in _pieces(model, k, margin, sample)
                if piece.unseen
                > _SHARE * (min(piece.end, np.max(sample.side(k + 1)[0])) - piece.start)
                and piece.rate not in known
            ]
            if sum(piece.unseen * piece.crude_rate for piece in carried) <= _HAZARD:
                break
        else:
            worst = max(carried, key=lambda piece: piece.unseen * piece.crude_rate)
            raise InputError(
                f"Because of late entry, nobody on side {k + 1} is at risk for {worst.unseen:.4g} "
                f"of the piece from {worst.start:g} to {worst.end:.4g}. This needs the "
                f"cumulative hazard from time 0, so its estimates would rest on {worst.rate} "
                "there. Use a margin whose form reaches back, such as 'gompertz' for ages; or cut "
                "at the first entry, and fix the rate before it from a life table; or subtract the "
                "first entry from the times and entries, to describe those who live that long."
            )


def with_exact_cuts(margin: Margin, data: Pairs) -> Margin:
    """For an old saved fit, where a time that passed a cut by rounding lay in the next piece."""
    if not isinstance(margin, Piecewise):
        return margin
    times = np.ravel(data.bounds)
    passed = any(np.any(are_equal(times, cut) & (times > cut)) for cut in margin.cuts or ())
    return replace(margin, tie_tolerance=0.0) if passed else margin
