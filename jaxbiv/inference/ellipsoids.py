"""The least and the greatest value of a function over an ellipsoid that is cut by a box.

The ellipsoid may lie in other coordinates than the function and the box. Each turn takes both the
function and those coordinates as linear, and moves to the best point of that simpler problem. Many
problems are solved side by side along the first axis, and none affects another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxbiv.parameters import Real

_TURNS = 60
# A step that has been cut to this share has met a point beyond which the function has no value.
_LEAST_SHARE = 1e-3
# The longest first step in a bent coordinate.
_TRUST = 1.5
# A step is at most this many times the one that the linear problem asks for.
_MOST_GAIN = 10.0
# A step may leave the ellipsoid by the first share of its radius. The second counts as inside.
_STRAY, _INSIDE = 0.25, 0.003


class Ellipsoids(NamedTuple):
    """The points whose `Reading.offset` is axes @ u, for a u no longer than `radius`."""

    #: The point whose offset is zero.
    centre: np.ndarray
    #: Lower triangles, from `factor`.
    axes: np.ndarray
    radius: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def at(self, rows: np.ndarray) -> "Ellipsoids":
        return Ellipsoids(*(field[rows] for field in self))


class Reading(NamedTuple):
    """The function, and the ellipsoid's coordinates, at some points."""

    value: np.ndarray
    #: The direction in which the value rises. Its length does not matter.
    slope: np.ndarray
    offset: np.ndarray
    #: The offset's Jacobian.
    stretch: np.ndarray
    #: Terms whose squares count towards the squared distance too, and their Jacobian.
    misfit: np.ndarray | None = None
    misfit_slopes: Real = None

    def at(self, rows: np.ndarray) -> "Reading":
        return jax.tree.map(lambda field: field[rows], self)


#: Takes the numbers of some problems, and a point for each.
Reader = Callable[[np.ndarray, np.ndarray], Reading]


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", first, second)


def length(vectors: np.ndarray) -> np.ndarray:
    """Euclid's, where the squares may underflow or overflow."""
    size = np.maximum(np.abs(vectors).max(axis=-1, initial=0), 1e-300)
    return size * np.sqrt(np.square(vectors / size[..., None]).sum(axis=-1))


def _unit(vectors: np.ndarray) -> np.ndarray:
    """NaN where there is no direction."""
    return vectors / length(vectors)[:, None]


def factor(cov: np.ndarray) -> np.ndarray:
    """Cholesky's factors of covariances that may be singular."""
    axes = np.zeros_like(cov)
    for j in range(cov.shape[1]):
        column = cov[:, j:, j] - times(axes[:, j:], axes[:, j])
        pivot = np.where(column[:, 0] <= 1e-14 * cov[:, j, j], np.inf, column[:, 0])
        axes[:, j:, j] = column / np.sqrt(pivot)[:, None]
    return axes


def _inverted(axes: np.ndarray) -> np.ndarray:
    """The inverses of triangles that `factor` gave, with zeros for an axis that has no length."""
    found = np.zeros_like(axes)
    for j, unit in enumerate(np.eye(axes.shape[1])):
        left = unit - np.einsum("ni,nik->nk", axes[:, j], found)
        found[:, j] = left / np.where(axes[:, j, j] == 0, np.inf, axes[:, j, j])[:, None]
    return found


def _on_faces(region: Ellipsoids, aim: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, ...]:
    """The best point on these faces of the box (-1 lower, 1 upper), and their multipliers."""
    held, sizes = faces != 0, np.maximum(length(region.axes), 1e-300)
    bound = np.where(faces > 0, region.upper, region.lower)
    normals = np.where(held[..., None], region.axes / sizes[..., None], 0.0)
    gram = normals @ normals.swapaxes(1, 2) + np.eye(faces.shape[1]) * (~held + 1e-14)[:, None]
    gaps = np.where(held, (bound - region.centre) / sizes, 0.0)
    pull, push = np.linalg.solve(gram, np.stack([gaps, times(normals, aim)], 2)).transpose(2, 0, 1)
    nearest = times(normals.swapaxes(1, 2), pull)
    along = aim - times(normals.swapaxes(1, 2), push)
    room = np.sqrt(np.maximum(region.radius**2 - _dot(nearest, nearest), 0.0))
    reach = (room / np.maximum(size := length(along), 1e-9))[:, None]
    u = nearest + np.where(size[:, None] > 1e-9, reach * along, 0.0)
    point = np.where(held, bound, region.centre + times(region.axes, u))
    return point, faces * (reach * push - pull)


def _farthest(region: Ellipsoids, slope: np.ndarray) -> np.ndarray:
    """The point at which a linear function is greatest, by the method of active sets."""
    aim = np.nan_to_num(_unit(times(region.axes.swapaxes(1, 2), slope)))
    point = region.centre + region.radius[:, None] * times(region.axes, aim)
    faces, multipliers = np.zeros((2, *point.shape))
    rows = np.flatnonzero(((point < region.lower) | (point > region.upper)).any(axis=1))
    for _ in range(4 * point.shape[1]):
        part = region.at(rows)
        beyond = (point[rows] - np.clip(point[rows], part.lower, part.upper)) / length(part.axes)
        beyond = np.nan_to_num(beyond)
        leaves, enters = multipliers[rows].min(axis=1) < -1e-12, np.abs(beyond).max(axis=1) > 1e-12
        j = np.where(leaves, multipliers[rows].argmin(axis=1), np.abs(beyond).argmax(axis=1))
        changed = leaves | enters
        face = np.where(leaves, 0.0, np.sign(beyond[np.arange(len(rows)), j]))
        if not len(rows := rows[changed]):
            break
        faces[rows, j[changed]] = face[changed]
        point[rows], multipliers[rows] = _on_faces(region.at(rows), aim[rows], faces[rows])
    return np.clip(point, region.lower, region.upper)


def reach(region: Ellipsoids, wanted: np.ndarray) -> np.ndarray:
    """How far each wanted coordinate can fall, and rise, while the others keep to their bounds."""
    found = np.full((2, *region.centre.shape), np.nan)
    for j in np.flatnonzero(wanted):
        here = np.broadcast_to(np.arange(len(wanted)) == j, region.centre.shape)
        lower, upper = np.where(here, -np.inf, region.lower), np.where(here, np.inf, region.upper)
        for end, sign in enumerate((-1.0, 1.0)):
            point = _farthest(region._replace(lower=lower, upper=upper), sign * here)
            found[end, :, j] = sign * (point - region.centre)[:, j]
    return found


def _seen_from(region: Ellipsoids, point: np.ndarray, reading: Reading) -> Ellipsoids:
    """The ellipsoids in the function's own coordinates, as they look from these points."""
    regular = (np.abs(np.linalg.det(reading.stretch)) > 0)[:, None, None]
    stretch = np.where(regular, reading.stretch, np.eye(point.shape[1]))
    solved = np.linalg.solve(stretch, np.dstack([reading.offset, region.axes]))
    solved = np.where(regular, solved, np.nan)
    centre, axes = point - solved[..., 0], solved[..., 1:]
    if reading.misfit is None:
        return region._replace(centre=centre, axes=axes)
    # A sum of two quadratic forms is another, about the point at which it is least.
    misfit = reading.misfit + times(reading.misfit_slopes, centre - point)
    slopes = reading.misfit_slopes @ axes
    inverse = _inverted(factor(np.eye(point.shape[1]) + slopes.swapaxes(1, 2) @ slopes))
    pull = times(inverse, times(slopes.swapaxes(1, 2), misfit))
    axes, least = axes @ inverse.swapaxes(1, 2), _dot(misfit, misfit) - _dot(pull, pull)
    radius = np.sqrt(np.maximum(region.radius**2 - least, 0.0))
    return region._replace(centre=centre - times(axes, pull), axes=axes, radius=radius)


class _Searches(NamedTuple):
    """Each seeks one end of one problem."""

    problem: np.ndarray
    #: 1 for the greatest value and -1 for the least; 0 until it sees which way the value goes.
    sign: np.ndarray
    #: The direction that it follows for as long as the function shows none.
    slope: np.ndarray


def _searches(slope: np.ndarray, probed: np.ndarray) -> _Searches:
    """Two along each problem's slope, and two along each of its `probed` coordinates."""
    (sloping,), (rows, columns) = np.nonzero(np.isfinite(slope).all(axis=1)), np.nonzero(probed)
    problem, sign = np.r_[sloping, rows], np.r_[np.ones(len(sloping)), np.zeros(len(rows))]
    slope = np.r_[slope[sloping], np.eye(slope.shape[1])[columns]]
    return _Searches(np.tile(problem, 2), np.r_[sign, -sign], np.r_[slope, -slope])


class Extremes(NamedTuple):
    #: The least values, and the greatest.
    limits: np.ndarray
    #: The points at which they lie.
    points: np.ndarray


@np.errstate(all="ignore")
def extremes(
    region: Ellipsoids,
    read: Reader,
    start: Reading,
    probed: np.ndarray,
    bent: np.ndarray,
    tolerance: float,
) -> Extremes:
    """Search from each centre, where the reading is `start`.

    Args:
        probed: The coordinates whose own ends may lead to another local extreme. Where the function
            is flat at the centre, all are tried.
        bent: The coordinates in which the offset is far from linear, and steps must be short.
        tolerance: The error allowed, as a share of the function's standard error.
    """
    slope = _unit(start.slope)
    flat = ~np.isfinite(slope).all(axis=1, keepdims=True)
    sizes, whitening = length(region.axes), _inverted(region.axes)
    usable = (~np.isnan(start.value) & np.isfinite(sizes).all(axis=1))[:, None]
    if not len(bent):
        return Extremes(np.tile(start.value, (2, 1)), np.tile(region.centre, (2, 1, 1)))
    problem, sign, slope = _searches(np.where(usable, slope, np.nan), (probed | flat) & usable)
    searched, count = region.at(problem), len(problem)
    point, value = searched.centre.copy(), start.value[problem]
    trust, share, excess = np.full(count, _TRUST), np.ones(count), np.zeros(count)

    def step_from(rows: np.ndarray, here: np.ndarray, local: Ellipsoids, aim: np.ndarray) -> Real:
        allowed = np.where(bent, trust[rows, None], np.inf)
        lower = np.maximum(local.lower, here - allowed)
        upper = np.minimum(local.upper, here + allowed)
        return _farthest(local._replace(lower=lower, upper=upper), aim) - here

    active, at_centre = np.arange(count), start.at(problem)
    step = step_from(active, point, _seen_from(searched, point, at_centre), slope)
    # Progress is judged in the bent coordinates, or in all if none is.
    weight = np.nan_to_num((bent | ~bent.any()) / sizes[problem], posinf=0.0)
    best, was_level = point.copy(), np.zeros(count, bool)
    identity = np.eye(len(bent))
    gain = np.tile(identity, (count, 1, 1))
    for turn in range(_TURNS):
        if not len(active):
            break
        part, before = searched.at(active), step[active]
        trial = point[active] + share[active, None] * times(gain[active], before)
        trial = np.clip(trial, part.lower, part.upper)
        reading = read(problem[active], trial)
        moved = np.nan_to_num(np.sign(reading.value - start.value[problem[active]]))
        sign[active] = np.where(sign[active] == 0, moved, sign[active])
        seen = _unit(sign[active, None] * reading.slope)
        seen = np.where(np.isfinite(seen).all(axis=1, keepdims=True), seen, slope[active])
        distance = length(times(whitening[problem[active]], reading.offset))
        if reading.misfit is not None:
            distance = np.hypot(distance, length(reading.misfit))
        outside = distance / part.radius - 1
        good = ~np.isnan(reading.value) & (outside < np.maximum(excess[active], _STRAY))
        stride = np.abs(np.where(bent, trial - point[active], 0.0)).max(axis=1)
        trust[active] = np.where(good, np.maximum(trust[active], 1.5 * stride), stride / 2)
        local = _seen_from(part, trial, reading)
        after = step_from(active, trial, local, seen)
        good &= np.isfinite(after).all(axis=1)
        spread = np.minimum(*(length(times(a.axes.swapaxes(1, 2), seen)) for a in (part, local)))
        level = good & (np.abs(_dot(seen, after)) <= tolerance * spread) & (outside < _INSIDE)
        near = length(weight[active] * after) ** 2 <= 100 * tolerance
        arrived = level & (near | was_level[active])
        # A search that never arrives keeps the best of its points that lay inside.
        better = good & (outside < _INSIDE) & (sign[active] * (reading.value - value[active]) > 0)
        kept = arrived | better
        best[active[kept]], value[active[kept]] = trial[kept], reading.value[kept]
        # Broyden's (1965) update learns which steps go to and fro, and which creep.
        change, taken = before - after, trial - point[active]
        along = weight[active] ** 2 * change
        miss = (taken - times(gain[active], change)) / _dot(along, change)[:, None]
        learned = gain[active] + miss[..., None] * along[:, None]
        planned, plain = weight[active] * times(learned, after), weight[active] * after
        free = (turn > 0) & (np.abs(after * bent).max(axis=1) < 0.99 * trust[active])
        free &= (_dot(planned, plain) > 0) & (length(planned) < _MOST_GAIN * length(plain))
        gain[active[good]] = np.where(free[:, None, None], learned, identity)[good]
        share[active] = np.where(good, 1.0, share[active] / 3)
        kept = active[good]
        point[kept], excess[kept], was_level[kept] = trial[good], outside[good], level[good]
        step[kept], slope[kept] = after[good], seen[good]
        active = active[~arrived & (share[active] > _LEAST_SHARE)]
    limits = np.tile(np.where(usable[:, 0], start.value, np.nan), (2, 1))
    points = np.tile(region.centre, (2, 1, 1))
    for end, keep in enumerate((np.minimum, np.maximum)):
        keep.at(limits[end], problem, value)
        there = value == limits[end, problem]
        points[end, problem[there]] = best[there]
    return Extremes(limits, points)
