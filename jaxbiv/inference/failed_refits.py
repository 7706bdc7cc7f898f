"""Where a bootstrap refit that has no maximum counts, parameter by parameter.

It is the extreme samples that have none, so leaving them out would cut off a tail. A parameter that
runs off counts at that end of its range, and one that settles meanwhile counts at its value.
"""

from dataclasses import replace

import numpy as np

from jaxbiv.estimation.batch import Batch, as_batch, solve_all
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Arrays, Extras
from jaxbiv.estimation.status import Status
from jaxbiv.parameters import Parameter, Real

# The two weights at which the original pairs are added to a resample.
_FAINT = (1e-6, 1e-3)
# The likelihood is flat in a parameter whose error has grown this many times. Faint pairs alone
# leave it 1,000 times as large.
_FLAT = 30.0
# A flat parameter has run off if it has moved the first number of the fit's errors, or the second
# between the two faint weights. Any other has if its link has moved this far.
_ERRORS, _STILL_MOVING, _FAR = 3.0, 0.2, 6.0
_FIELDS = ("lower1", "upper1", "lower2", "upper2", "entry1", "entry2", "weights")


def _with_faint_pairs(sample: Batch, original: Batch, weight: float) -> Batch:
    def joined(drawn: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return np.concatenate([drawn, np.repeat(kept, len(drawn), axis=0)], axis=1)

    faint = original.data.with_weights(weight * original.data.weights)
    fields: dict[str, Real] = {
        name: joined(getattr(sample.data, name), getattr(faint, name))
        for name in _FIELDS
        if getattr(sample.data, name) is not None
    }
    matrices = {
        target: joined(a, original.matrices[target]) for target, a in sample.matrices.items()
    }
    return Batch(replace(sample.data, kinds=sample.data.kinds | faint.kinds, **fields), matrices)


def _steadied(record: Record, i: int, sample: Batch, which: np.ndarray, weight: float) -> Arrays:
    """These resamples, fitted with the original pairs added at a faint weight.

    Where a side has no events, or a level has no pairs, the solver alone tells nothing. The faint
    pairs let it find what the resample determines, and keep still what the resample leaves free.
    """
    times, (data, matrices) = record.data.times_only, as_batch(*sample)
    original = as_batch(times if record.single else times.replicate(i), record.matrices_of(i))
    part = Batch(data.replicate(which), {target: a[which] for target, a in matrices.items()})
    start = Extras(np.tile(record.values[i], (len(which), 1)))
    both = _with_faint_pairs(part, original, weight)
    return solve_all(record.model, *both, start, once=True, with_cov=False)


@np.errstate(all="ignore")
def counted_values(record: Record, i: int, sample: Batch, found: Arrays) -> np.ndarray:
    """What the refits of replicate i count as, laid out as `found.last`. NaN is unknown."""
    failed, values = np.flatnonzero(found.status), np.array(found.last)
    if not len(failed):
        return values
    again, sooner = (_steadied(record, i, sample, failed, weight) for weight in _FAINT)
    settled = np.isin(again.status, (Status.CONVERGED, Status.UNBOUNDED, Status.SINGULAR))
    unbounded = found.status[failed] == Status.UNBOUNDED
    for j, name in enumerate(record.model.free):
        parameter, estimate = record.model.parameters[name], record.values[i, j]
        # A link would be infinite at a closed end, so there the scale reaches a little beyond it.
        unit, ends = record.arrays.unit[i, j], (parameter.lower, parameter.upper)
        below, above = (unit if end in parameter.closed_ends else 0.0 for end in ends)
        scale = Parameter(name, parameter.lower - below, parameter.upper + above)
        error = np.nan_to_num(record.arrays.stderr[i, j], nan=unit) * scale.link_slope(estimate)
        last = again.last[:, j]
        links = scale.link(np.array([last, values[failed, j], sooner.last[:, j]]), np)
        moved, alone, early = links - scale.link(estimate, np)
        # In a thin tail, such as the lognormal's, a parameter runs off only slowly.
        creeps = unbounded & (np.abs(moved - early) > _STILL_MOVING * error)
        flat = again.stderr[:, j] * scale.link_slope(last) > _FLAT * error
        # Where the likelihood rises without bound, as in a shape, even faint pairs hold it back.
        soared = unbounded & (alone * np.sign(moved) > _FAR) & (not scale.is_real)
        leapt = np.abs(moved) > _ERRORS * error
        gone = np.where(flat, leapt | creeps, soared)
        way = np.where(flat & ~leapt, moved - early, moved)
        stayed = np.where(settled & ~flat, last, np.nan)
        values[failed, j] = np.where(gone, np.where(way < 0, *ends), stayed)
    return values
