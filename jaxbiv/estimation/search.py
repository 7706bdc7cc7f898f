"""The search for the highest maximum: one loop over starts, around one copy of Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax import numpy as jnp

from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation import newton
from jaxbiv.estimation.coordinates import Coordinates
from jaxbiv.estimation.further_starts import Start, free_coefficients, further_starts
from jaxbiv.estimation.newton import Outcome
from jaxbiv.estimation.problem import (
    Problem,
    base_parameters,
    by_target,
    is_monotone,
    linear_predictors,
)
from jaxbiv.estimation.status import Status
from jaxbiv.laws import Law
from jaxbiv.models.predictors import SIDES
from jaxbiv.parameters import Real

#: `ascend(start, frozen, max_turns)`, where a replicate whose start is NaN is passed over.
Ascend = Callable[[Real, Real, Real], Outcome]
# A maximum must be higher by this much to replace an earlier one.
_GAIN = 1e-6
# The turns in which a start settles, and the share of the first start's turns that it then gets.
_SETTLING, _SHARE = 6, 0.4
# An event is on its threshold if it is this near, as a share of the margin's scale.
_TOUCHING = 1e-3


class First(NamedTuple):
    """The first start. Replicates are on the last axis."""

    z: Real
    frozen: Real
    #: Whether the caller chose the start, and so wants the maximum that it leads to.
    is_given: Real
    max_turns: Real


class Legs(NamedTuple):
    """The runs of Newton's method, along the first axis. The first is from the first start."""

    #: Coordinates to set, and what to add to those of the best fit. The rest are NaN.
    values: Real
    from_best: Real
    #: For each replicate, whether a fit that has converged takes it too.
    is_needed: Real
    #: Whether it only prepares the next leg's start, and whether it continues the last leg.
    settles: Real
    resumes: Real


def _values(coordinates: Coordinates, starts: list[Start]) -> Real:
    """The coordinates that each start sets, and NaN for the others."""
    model, law = coordinates.model, coordinates.model.law
    table = np.full((len(model.free), len(starts)), np.nan)
    for i, start in enumerate(starts):
        for name, value in start.values.items():
            if name not in model.constants:
                table[model.free.index(model.leaders[name]), i] = value
    taus = np.array([np.nan if start.tau is None else start.tau for start in starts])
    near = {} if np.isnan(taus).all() else dict(law.near_tau(jnp.asarray(taus)))
    if near and type(law).near_tau is Law.near_tau:
        # The default ignores tau, so the starts are spread over the parameter's range.
        near[law.parameters[0].name] = law.parameters[0].unlink(4 * taus)
    rows = []
    for working, row in zip(coordinates.working, table[: len(coordinates.base)], strict=False):
        if working.name in near:
            row = jnp.where(np.isnan(taus), row, near[working.name])
        elif np.isnan(row).all():
            rows.append(row)
            continue
        rows.append(coordinates.coordinate(working, row))
    return jnp.concatenate([*(row[None] for row in rows), table[len(rows) :]]).T


def _from_best(coordinates: Coordinates, problem: Problem, starts: list[Start]) -> Real:
    model = coordinates.model
    table = np.full((len(starts), len(model.free)), np.nan)
    for row, start in zip(table, starts, strict=True):
        if start.side is not None:
            other = [*model.side_names(1 - start.side).values(), SIDES[1 - start.side]]
            targets = [*other, SIDES[start.side]] if start.moves else other
            kept = [name for target in targets for name in free_coefficients(model, target)]
            row[np.isin(model.free, other + kept)] = 0.0
            row[[model.free.index(name) for name in start.moves]] = list(start.moves.values())
    spreads = jnp.exp(-jnp.stack(problem.frame.log_shape)[..., 0])
    return table[..., None] * spreads[np.array([start.side or 0 for start in starts])][:, None]


def _events(coordinates: Coordinates, problem: Problem, data: Pairs) -> Real:
    """Each side's events, and then the fewer. Rows are counted, since a weight may be no count."""
    counted, counts = problem.table.weight > 0, []
    for k, upper in enumerate((data.upper1, data.upper2)):
        events = jnp.sum(counted & (upper < jnp.inf), axis=1)
        # A cure fraction rests on the censored times as well.
        censored = counted.sum(axis=1) - events
        counts.append(jnp.minimum(events, censored) if coordinates.model.cure[k] else events)
    return jnp.stack([*counts, jnp.minimum(*counts)])


def legs_of(coordinates: Coordinates, problem: Problem, data: Pairs, starts: list[Start]) -> Legs:
    runs = [(s, again) for s in (Start(), *starts) for again in (False, True)[: 1 + s.settles]]
    starts, resumes = [start for start, _ in runs], np.array([again for _, again in runs])
    sides = np.array([2 if start.side is None else start.side for start in starts])
    enough = np.array([start.enough_events for start in starts], float)
    return Legs(
        _values(coordinates, starts)[..., None],
        _from_best(coordinates, problem, starts),
        _events(coordinates, problem, data)[sides] < enough[:, None],
        np.array([start.settles for start in starts]) & ~resumes,
        resumes,
    )


def _height(coordinates: Coordinates, problem: Problem, found: Outcome) -> Real:
    """The log-likelihood of a maximum inside the model's range, and otherwise -inf."""
    at_an_open_end = coordinates.open_below()[:, None] & (found.z == coordinates.lower[:, None])
    good = (found.status == Status.CONVERGED.value) & ~at_an_open_end.any(axis=0)
    if any(coordinates.model.curve_names(k) and k not in coordinates.rising for k in (0, 1)):
        p = base_parameters(coordinates, problem, found.z)
        good &= is_monotone(coordinates, problem, found.z, p)
    return jnp.where(good, found.point.value, -jnp.inf)


def _touches_threshold(coordinates: Coordinates, problem: Problem, data: Pairs, z: Real) -> Real:
    """Whether an event lies on its threshold. No coordinate shows that if covariates act."""
    model, touches = coordinates.model, False
    moving = {name: k for name, k in coordinates.thresholds.items() if coordinates.moves(name)}
    if moving:
        predictors = by_target(
            coordinates, linear_predictors(coordinates, problem.table.columns, z)
        )
        local = model.shifted(base_parameters(coordinates, problem, z), predictors)
    for name, k in moving.items():
        effect = local.effects[k] if model.effect == "aft" else None
        threshold = local.p[name] * (1.0 if effect is None else jnp.exp(effect))
        gap = data.bounds[2 * k + 1] * (1.0 if k else model.law.line_slope) - threshold
        near = gap < _TOUCHING * jnp.exp(problem.frame.log_time[k])
        touches |= (near & (problem.table.weight > 0)).any(axis=1)
    return touches


def highest(
    ascend: Ascend,
    coordinates: Coordinates,
    problem: Problem,
    data: Pairs,
    first: First,
    count: Real,
) -> Outcome:
    """The highest maximum that any start reaches. If none does, the first start's failure.

    A start that runs off to the edge of the range never displaces a maximum, however high it gets.
    As for mixtures and thresholds in general, it is a local maximum that is consistent.
    """
    starts = further_starts(coordinates, data.risks)
    if not starts:
        return ascend(first.z, first.frozen, first.max_turns)
    size, replicates = first.z.shape
    legs = legs_of(coordinates, problem, data, starts)
    # A start that moves only parameters which are held would be the first one again.
    moves = (~jnp.isnan(legs.values) | (jnp.abs(legs.from_best) > 0)) & ~first.frozen[None]
    is_given = jnp.broadcast_to(first.is_given, (replicates,))
    # A profile follows one ridge, and starts afresh by itself where it loses that.
    is_new = moves.any(axis=1) & ~(is_given & first.frozen.any(axis=0))[None]
    is_new |= (np.arange(len(moves)) == 0)[:, None]
    is_new &= (jnp.arange(replicates) < count)[None]
    is_needed = legs.is_needed & ~is_given[None]

    def pending(i: Real, height: Real) -> Real:
        """For each leg from this one on, the replicates that are to run it."""
        later = (jnp.arange(len(moves)) >= i)[:, None]
        return later & is_new & (is_needed | (height == -jnp.inf)[None])

    def run(state: tuple[Real, Outcome, Real, Real]) -> tuple[Real, Outcome, Real, Real]:
        i, best, height, last = state
        waiting = pending(i, height)
        i = jnp.argmax(waiting.any(axis=1))
        leg, running = jax.tree.map(
            lambda a: lax.dynamic_index_in_dim(a, i, keepdims=False), (legs, waiting)
        )
        near_best = jnp.where((height > -jnp.inf)[None], best.z, first.z) + leg.from_best
        z = jnp.where(jnp.isnan(near_best), first.z, near_best)
        z = jnp.where(jnp.isnan(leg.values), z, leg.values)
        z = jnp.clip(z, coordinates.lower[:, None], coordinates.upper[:, None])
        z = jnp.where(first.frozen, first.z, jnp.where(leg.resumes, last, z))
        turns = jnp.where(i == 0, first.max_turns, jnp.ceil(_SHARE * first.max_turns).astype(int))
        found = ascend(
            jnp.where(running[None], z, jnp.nan),
            first.frozen | (leg.settles & ~jnp.isnan(leg.values)),
            jnp.where(leg.settles, jnp.minimum(_SETTLING, turns), turns),
        )
        reached = jnp.where(leg.settles | ~running, -jnp.inf, _height(coordinates, problem, found))
        use = (i == 0) | (reached > height + _GAIN)
        best = jax.tree.map(
            lambda new, old: jnp.where(use[(None,) * (new.ndim - 1)], new, old), found, best
        )
        return i + 1, best, jnp.where(use, reached, height), found.z

    state = (
        jnp.zeros((), int),
        newton.blank(size, replicates),
        jnp.full(replicates, -jnp.inf),
        first.z,
    )
    best = lax.while_loop(lambda state: pending(state[0], state[2]).any(), run, state)[1]
    stalled = best.status == Status.ITERATION_LIMIT.value
    stalled &= _touches_threshold(coordinates, problem, data, best.z)
    return best._replace(status=jnp.where(stalled, Status.UNBOUNDED.value, best.status))
