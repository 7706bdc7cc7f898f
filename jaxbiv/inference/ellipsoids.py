"""The least and the greatest value of a function over an ellipsoid that is cut by a box.

The ellipsoid may lie in other coordinates than the function and the box. Each turn takes both the
function and those coordinates as linear, and moves to the best point of that simpler problem. Many
problems are solved side by side along the first axis, and none affects another.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_TURNS = 60
# A step that has been cut to this share has met a point beyond which the function has no value.
_LEAST_SHARE = 1e-3


class Ellipsoids(NamedTuple):
    """The points whose `Reading.offset` is axes @ u, for a u no longer than `radius`."""

    #: The point whose offset is zero.
    centre: np.ndarray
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
    return np.where(held, bound, region.centre + times(region.axes, u)), faces * (
        reach * push - pull
    )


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
    return region._replace(centre=point - solved[..., 0], axes=solved[..., 1:])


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
    sizes = length(region.axes)
    usable = (~np.isnan(start.value) & np.isfinite(sizes).all(axis=1))[:, None]
    problem, sign, slope = _searches(np.where(usable, slope, np.nan), (probed | flat) & usable)
    searched, count = region.at(problem), len(problem)
    point, value = searched.centre.copy(), start.value[problem]
    at_centre = Reading(*(field[problem] for field in start))
    step = _farthest(_seen_from(searched, point, at_centre), slope) - point
    # Progress is judged in the bent coordinates, or in all if none is.
    weight = np.nan_to_num((bent | ~bent.any()) / sizes[problem], posinf=0.0)
    share, was_level, active = np.ones(count), np.zeros(count, bool), np.arange(count)
    for turn in range(_TURNS):
        if not len(active):
            break
        part, before = searched.at(active), step[active]
        allowed = np.where(bent, np.maximum(np.abs(point[active] - part.centre), 1.5), np.inf)
        taken = share[active] * np.minimum((allowed / np.abs(before)).min(axis=1), 1.0)
        trial = np.clip(point[active] + taken[:, None] * before, part.lower, part.upper)
        reading = read(problem[active], trial)
        moved = np.nan_to_num(np.sign(reading.value - start.value[problem[active]]))
        sign[active] = np.where(sign[active] == 0, moved, sign[active])
        seen = _unit(sign[active, None] * reading.slope)
        seen = np.where(np.isfinite(seen).all(axis=1, keepdims=True), seen, slope[active])
        local = _seen_from(part, trial, reading)
        after = _farthest(local, seen) - trial
        good = ~np.isnan(reading.value) & np.isfinite(after).all(axis=1)
        spread = length(times(part.axes.swapaxes(1, 2), seen))
        spread = np.minimum(spread, length(times(local.axes.swapaxes(1, 2), seen)))
        level = np.abs(_dot(seen, after)) <= tolerance * spread
        near = length(weight[active] * after) ** 2 <= 100 * tolerance
        done = np.where(good, level & (near | was_level[active]), share[active] < _LEAST_SHARE)
        # The secant rule of Barzilai and Borwein (1988) damps steps that go to and fro.
        change = weight[active] * (before - after)
        secant = taken * _dot(weight[active] * before, change) / _dot(change, change)
        secant = np.where((secant > 0) & (turn > 0), np.clip(secant, 0.05, 2.0), 1.0)
        share[active] = np.where(good, secant, share[active] / 4)
        kept = active[good]
        point[kept], value[kept], was_level[kept] = trial[good], reading.value[good], level[good]
        step[kept], slope[kept] = after[good], seen[good]
        active = active[~done]
    limits = np.tile(np.where(usable[:, 0], start.value, np.nan), (2, 1))
    points = np.tile(region.centre, (2, 1, 1))
    for end, keep in enumerate((np.minimum, np.maximum)):
        keep.at(limits[end], problem, value)
        best = value == limits[end, problem]
        points[end, problem[best]] = point[best]
    return Extremes(limits, points)
