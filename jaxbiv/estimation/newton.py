"""Bounded, safeguarded Newton-Raphson over many replicates.

There is one loop, with one evaluation per turn: a rejected step is just another turn. A few lanes
run side by side, and a lane that finishes takes the next replicate, so a slow one delays no other.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.estimation.linalg import bounded_step, diagonal, invert, product
from jaxbiv.estimation.objective import Point
from jaxbiv.estimation.status import Status
from jaxbiv.parameters import Real
from jaxbiv.runtime.kernels import as_one_kernel, stored, traced_once

#: The score test: gradient' inverse(information) gradient, over the parameters not on a bound.
TOLERANCE = 1e-8
# The longest first step in any coordinate, and the shortest that is worth trying.
_REACH, _STALLED = 1.5, 1e-11
# A coordinate with a variance above this, a standard error of 100, is not identified.
_FLAT = 1e4
# At an open end other coordinates lose their meaning, and there is no way back. So a step goes at
# most this share of the way there, until it is this near.
_TOWARDS, _NEAR = 0.6, 1e-3
# Tightly clustered times put a maximum past a coordinate's usual limit. So a fit whose next step
# still gains this much, or which is nearing a peak, may go on until rounding takes over.
_STEEP, _FARTHEST = 1e-2, 30.0
RUNNING = -1


class Box(NamedTuple):
    """The coordinates' bounds, and the sizes past which the likelihood counts as unbounded."""

    lower: np.ndarray
    upper: np.ndarray
    limit: np.ndarray
    #: Which lower bounds only stand in for an open end, such as a shape's 0.
    open_below: np.ndarray

    @classmethod
    def unbounded(cls, size: int, limit: float) -> "Box":
        ends = np.full(size, np.inf)
        return cls(-ends, ends, np.full(size, limit), np.zeros(size, bool))


class Outcome(NamedTuple):
    """Where each replicate stopped. The last axis runs over replicates."""

    z: Real
    point: Point
    status: Real
    turns: Real


class _Lanes(NamedTuple):
    index: Real
    z: Real
    point: Point
    trial: Real
    reach: Real
    turns: Real


def _sizes(vector: Real, metric: Real) -> Real:
    """Each coordinate's size. Those that the metric covers get the size of them all."""
    if metric is None:
        return jnp.abs(vector)
    together = jnp.sqrt(jnp.abs(jnp.sum(vector * product(metric, vector), axis=0)))
    return jnp.where(diagonal(metric) > 0, together[None], jnp.abs(vector))


def _variances(cov: Real, metric: Real) -> Real:
    if metric is None:
        return diagonal(cov)
    together = jnp.sum(jnp.sum(cov * metric, axis=1), axis=0)
    return jnp.where(diagonal(metric) > 0, together[None], diagonal(cov))


def is_flat(cov: Real, metric: Real, z: Real, open_below: Real) -> Real:
    # A shape is on its natural scale, so its error is judged against its size.
    unit = jnp.where(open_below, jnp.maximum(z, 1.0), 1.0)
    return jnp.max(_variances(cov, metric) / (unit * unit), axis=0) > _FLAT


def _accept(lanes: _Lanes, found: Point, metric: Real) -> tuple[Real, Point, Real]:
    """Keep the trial if it is no worse, and let the next step be longer; else shorten it."""
    sizes = jnp.sum(jnp.abs(found.gradient) + jnp.abs(diagonal(found.hessian)), axis=0)
    slack = 1e-12 * (1 + jnp.abs(found.value))
    better = jnp.isfinite(found.value + sizes) & (found.value >= lanes.point.value - slack)
    moved = jnp.max(_sizes(lanes.trial - lanes.z, metric), axis=0)
    reach = jnp.where(better, jnp.maximum(lanes.reach, 1.5 * moved), moved / 3)
    z, point = jax.tree.map(
        lambda new, old: jnp.where(better[(None,) * (new.ndim - 1)], new, old),
        (lanes.trial, found),
        (lanes.z, lanes.point),
    )
    return z, point, reach


@traced_once("bounds")
def _turn(
    lanes: _Lanes, found: Point, frozen: Real, metric: Real, max_turns: Real, box: Box, bounds: int
) -> tuple[_Lanes, Outcome]:
    lower, upper, limit, open_below = (a[:, None] for a in box)
    z, point, reach = _accept(lanes, found, metric)
    gradient, turns = point.gradient, lanes.turns + 1
    free = ~(frozen | ((z <= lower) & (gradient <= 0)) | ((z >= upper) & (gradient >= 0)))
    inverse, definite = invert(-point.hessian, free)
    step = bounded_step(inverse, gradient, lower - z, upper - z, bounds)
    decrement, length = jnp.sum(step * gradient, axis=0), jnp.max(_sizes(step, metric), axis=0)

    # A monotone likelihood also has a vanishing score, but its steps stay long.
    flat = is_flat(inverse, metric, z, open_below)
    drifting = definite & flat & (length > 1e-2) & (decrement < 1e-6)
    sizes = jnp.where(frozen, 0.0, _sizes(z, metric))
    far = jnp.max(sizes / limit, axis=0)
    beyond_reach = jnp.max(sizes / jnp.maximum(limit, _FARTHEST), axis=0) > 1
    promising = (decrement > _STEEP) | (definite & ~flat)
    gone = beyond_reach | ((far > 1) & ~promising)
    spent = (turns >= max_turns) | (reach < _STALLED)
    level = jnp.abs(decrement) < TOLERANCE
    status: Real = RUNNING
    for condition, code in (
        (spent, Status.ITERATION_LIMIT),
        (level, Status.SINGULAR),
        (drifting | gone | ((spent | level) & (far > 0.6)), Status.UNBOUNDED),
        (level & definite & ~flat, Status.CONVERGED),
        (point.value == -jnp.inf, Status.INVALID_INPUT),
    ):
        status = jnp.where(condition, code.value, status)

    status = stored(status)
    room = jnp.where(open_below & (z - lower > _NEAR) & (step < 0), (lower - z) / step, jnp.inf)
    share = jnp.minimum(jnp.minimum(1.0, reach / length), _TOWARDS * jnp.min(room, axis=0))[None]
    trial = z + jnp.where(status == Status.CONVERGED.value, 1.0, share[0])[None] * step
    trial = jnp.where(trial < lower + 1e-13, lower, jnp.where(trial > upper - 1e-13, upper, trial))
    # The last step is too short to need checking, and doubles the number of correct digits.
    done = status == Status.CONVERGED.value
    reached = point._replace(value=point.value + jnp.where(done, 0.5 * decrement, 0.0))
    outcome = Outcome(jnp.where(done[None], trial, z), reached, status, turns)
    return _Lanes(lanes.index, z, point, trial, reach, turns), outcome


@traced_once()
def _pack(index: Real, outcome: Outcome) -> Real:
    """One row for each lane."""
    leaves = [index, *jax.tree.leaves(outcome)]
    return jnp.concatenate([a.reshape(-1, len(index)) * 1.0 for a in leaves]).T


@traced_once("size")
def _unpack(records: Real, size: int) -> Outcome:
    ends = np.cumsum([1, size, 1, size, size * size, 1])
    _, z, value, gradient, hessian, status, turns = jnp.split(records.T, ends)
    point = Point(value[0], gradient, hessian.reshape(size, size, -1))
    return Outcome(z, point, status[0].astype(int), turns[0].astype(int))


def _appended(
    records: Real, finished: Real, done: Real, index: Real, outcome: Outcome
) -> tuple[Real, Real]:
    """Each lane's place among those that are done, and the records with theirs added.

    On a CPU, XLA would run a scatter lane by lane.
    """
    width = len(done)
    place = stored(jnp.sum(done[None] & np.tri(width, k=-1, dtype=bool), axis=1))
    lane = np.arange(width)
    order = jnp.sum(jnp.where(done[None] & (place[None] == lane[:, None]), lane[None], 0), 1)
    packed = _pack(index, outcome)[order]
    return place, lax.dynamic_update_slice_in_dim(records, packed, finished, 0)


def ascend(
    evaluate: Callable[[Real, Real], Point],
    start: Real,
    frozen: Real,
    box: Box,
    *,
    width: int,
    count: Real,
    max_turns: Real,
    metric: Real = None,
    scatters: bool = False,
) -> Outcome:
    """Maximise the first `count` replicates, `width` at a time.

    `evaluate(index, z)` gives the points of the replicates `index`. `start` and `frozen` have the
    shape (coordinates, replicates), and a NaN start ends at once as invalid input. `metric` is
    that of `problem.metric`. `scatters` suits an accelerator's thousands of lanes.
    """
    size, replicates = start.shape

    def fresh(index: Real) -> _Lanes:
        z = start[:, jnp.minimum(index, replicates - 1)]
        point = Point(jnp.full(width, -jnp.inf), jnp.zeros_like(z), jnp.zeros((size, size, width)))
        return _Lanes(index, z, point, z, jnp.full(width, _REACH), jnp.zeros(width, int))

    def turn(state: tuple[_Lanes, Real, Real]) -> tuple[_Lanes, Real, Real]:
        lanes, finished, records = state
        index = jnp.minimum(lanes.index, replicates - 1)
        found = evaluate(index, lanes.trial)
        step = partial(_turn, box=box, bounds=int(np.isfinite(box.lower).sum()))
        own = None if metric is None else metric[:, :, index]
        moved, outcome = as_one_kernel(step, lanes, found, frozen[:, index], own, max_turns)
        done = (outcome.status != RUNNING) & (lanes.index < count)
        if width == replicates:
            # No replicate is waiting, so a finished lane just keeps its record.
            records = jnp.where(done[:, None], _pack(lanes.index, outcome), records)
            return (
                moved._replace(index=jnp.where(done, count, lanes.index)),
                finished + done.sum(),
                records,
            )
        if scatters:
            place = jnp.cumsum(done) - done
            rows = jnp.where(done, lanes.index, replicates + jnp.arange(width))
            packed = _pack(lanes.index, outcome)
            records = records.at[rows].set(packed, mode="drop", unique_indices=True)
        else:
            place, records = _appended(records, finished, done, lanes.index, outcome)
        moved = jax.tree.map(
            lambda new, old: jnp.where(done[(None,) * (new.ndim - 1)], new, old),
            fresh(width + finished + place),
            moved,
        )
        return moved, finished + done.sum(), records

    spare = 0 if scatters or width == replicates else width
    records = jnp.zeros((replicates + spare, size * size + 2 * size + 4))
    state = (fresh(jnp.arange(width)), jnp.zeros((), int), records)
    records = lax.while_loop(lambda state: state[1] < count, turn, state)[2][:replicates]
    if spare:
        records = records[
            jnp.argsort(jnp.where(jnp.arange(replicates) < count, records[:, 0], count))
        ]
    return _unpack(records, size)


def blank(size: int, replicates: int) -> Outcome:
    """The outcome of fits that have yet to converge."""
    return _unpack(jnp.ones((replicates, size * size + 2 * size + 4)), size)
