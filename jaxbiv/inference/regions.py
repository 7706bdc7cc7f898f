"""A prediction's limits: its least and greatest values over a confidence region of the parameters.

The region is Wald's ellipsoid with the cutoff of one degree of freedom, cut at the parameters'
bounds, so in large samples the limits are the delta method's. It depends on the covariates but not
on the times, and each of its points is a distribution. So limits lie in the quantity's range, and
rise or fall with time as the quantity does.

The ellipsoid is formed where the likelihood is nearest to quadratic. A margin's coordinates are
bent so that its log cumulative hazard is as linear in them as it can be, which takes out what Bates
and Watts (1980) call parameter-effects curvature. A Weibull's survival then has the usual log-log
limits. The dependence and a cure fraction are stretched to reach just their own default limits.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.errors import warn
from jaxbiv.estimation import scores
from jaxbiv.estimation.problem import on_coefficients
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import is_infinite
from jaxbiv.estimation.starts import earliest
from jaxbiv.inference import charts, ellipsoids, groups, intervals, wald
from jaxbiv.inference.charts import Chart, Row
from jaxbiv.inference.ellipsoids import Ellipsoids, Reading, length, times
from jaxbiv.inference.prediction import Prediction
from jaxbiv.inference.quantities import SCALES
from jaxbiv.inference.small_samples import likelihood_cutoff
from jaxbiv.models.likelihood import counted_only
from jaxbiv.models.structure import Structure
from jaxbiv.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

# The error that a search may leave, in standard errors. A curve's is so small that its limits are
# monotone on any grid of times. The coarse one spares evaluations of a single integral.
_FINE, _COARSE = 1e-9, 1e-3
# A positive quantity that has changed this many times at an open end of the region has no limit.
_BOUNDLESS = 1e6
_BLOCK_ROWS = 8192
_CHUNKS, _CHUNKS_OF_INTEGRALS = (256, 4096), (2, 32)


class Found(NamedTuple):
    estimate: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Spread(NamedTuple):
    """The errors of each replicate's free parameters, none of which is taken as known."""

    stderr: np.ndarray
    correlation: np.ndarray


@np.errstate(all="ignore")
def spread_of(record: Record, tail: float) -> Spread:
    """The record's errors, with some for the parameters that it holds on their bounds.

    The information is not positive definite there, so the scores' outer product stands in for it.
    The likelihood also falls by its slope as such a parameter leaves its bound.
    """
    arrays = record.arrays
    if (infinite := is_infinite(record.model, arrays) & np.isnan(arrays.stderr)).any():
        # A group on its bound stays there, and `groups` finds how far it could leave it.
        arrays = arrays._replace(
            stderr=np.where(infinite, 0.0, arrays.stderr),
            correlation=np.where(infinite[:, None] | infinite[..., None], 0.0, arrays.correlation),
        )
    held = np.isnan(arrays.stderr) & record.solution.converged[:, None]
    if not held.any():
        return Spread(arrays.stderr, arrays.correlation)
    which, identity = np.flatnonzero(held.any(axis=1)), np.eye(held.shape[1])
    sizes = np.where(held | (arrays.stderr == 0), 1.0, arrays.stderr)
    cov = np.where(held[:, None] | held[..., None], 0.0, arrays.scaled_cov(1 / sizes))
    added = identity * held[which, None]
    if record.is_maximum:
        data = record.data if record.single else record.data.replicate(which)
        found = scores.derivatives(
            record.model, record.values[which], data, record.matrices_of(which)
        )
        terms, weights = found.scores * sizes[which, None], found.weights[..., None]
        steep = added * (2 * (terms * weights).sum(axis=1) / wald.normal_cutoff(tail))[:, None] ** 2
        outer = terms.swapaxes(1, 2) @ (terms * weights) + steep
        bread = scores.inverse(outer, np.ones(held[which].shape, bool))
        whole = bread @ (scores.variance(terms, data) + steep) @ bread
        explained = whole @ scores.inverse(whole, held[which]) @ whole
        added = np.where(np.isfinite(explained), explained, added)
    cov[which] += added
    completed = arrays.with_cov(cov, sizes)
    stderr, correlation = arrays.stderr.copy(), arrays.correlation.copy()
    stderr[which], correlation[which] = completed.stderr[which], completed.correlation[which]
    return Spread(stderr, correlation)


def default_limits(record: Record, tail: float, names: Sequence[str]) -> np.ndarray:
    """Those of `confint`, as (2, replicates, names). A missing one is the end of the range."""
    if not names:
        return np.empty((2, len(record.values), 0))
    parameters = [record.model.parameters[name] for name in names]
    ranges = np.array([(p.lower, p.upper) for p in parameters]).T[:, None]
    limits = intervals.limits(record, "auto", tail, names)
    return np.where(np.isnan(limits), ranges, limits)


class Stretch(NamedTuple):
    """The map d / (scale + skew d) of each coordinate's distance from the centre.

    It takes the distances to a parameter's own limits to the ends of the ellipsoid.
    """

    scale: np.ndarray
    skew: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @classmethod
    def of(cls, region: Ellipsoids, ends: np.ndarray) -> "Stretch":
        """`ends` has each coordinate's two limits, or NaN for one that is to stay as it is."""
        reach = ellipsoids.reach(region, ~np.isnan(ends).all(axis=(0, 1)))
        gaps = np.abs(np.clip(ends, region.lower, region.upper) - region.centre)
        # Where the box cuts an interval short, the ellipsoid goes on beyond it.
        cut = (ends[0] <= region.lower, ends[1] >= region.upper)
        below, above = gaps = np.where(cut, np.maximum(gaps, reach), gaps)
        at_below, at_above = gaps / reach
        skew = (at_above - at_below) / (below + above)
        stays, fields = ~np.all(gaps * reach > 0, axis=0), (at_below + skew * below, skew, *gaps)
        return cls(*map(np.where, [stays] * 4, (1.0, 0.0, np.inf, np.inf), fields))

    def at(self, rows: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the slopes. Beyond the limits the map goes on in a straight line."""
        scale, skew, below, above = (field[rows] for field in self)
        inside = np.clip(distance, -below, above)
        slope = scale / (scale + skew * inside) ** 2
        return inside / (scale + skew * inside) + slope * (distance - inside), slope


def _in_chunks(
    run: Callable[..., Any], function: Prediction, rows: np.ndarray, size: int, *more: Any
) -> Any:
    """`run` on these rows, `size` at a time. `more` and the results have them on the last axis."""
    parts = []
    for first in range(0, len(rows), size):
        chunk = np.minimum(np.arange(first, first + size), len(rows) - 1)
        # The linear predictors are among the coordinates, so no program sees their columns.
        times = {key: t[rows[chunk]] for key, t in function.times.items()}
        part = replace(function, times=times, matrices=dict.fromkeys(function.matrices))
        parts.append(jax.device_get(run(part, *jax.tree.map(lambda a: a[..., chunk], more))))  # noqa: B023
    return jax.tree.map(lambda *a: np.concatenate(a, axis=-1)[..., : len(rows)], *parts)


class Region:
    """One quantity's confidence region in each replicate of a record."""

    def __init__(self, record: Record, function: Prediction, tail: float) -> None:
        self.record, self.tail, self.scale = record, tail, SCALES[function.scale]
        self.chart = Chart(self._at_typical_rows(function, np.zeros(1, int)))
        # The plain parameters are stretched to their own limits, whatever this cutoff is.
        model, chart = record.model, self.chart
        moving = [p for p in model.acting if p.target in chart.moving_targets]
        names = {*chart.names, *(model.leaders[n] for p in moving for n in p.coefficients)}
        names = names.intersection(model.free).difference(chart.plain)
        self.spread, self.cutoff = (
            spread_of(record, tail),
            likelihood_cutoff(record, tail, [*names]),
        )
        self.ends = default_limits(record, tail, self.chart.plain)
        self.shares = self.earliest = np.ones((2, len(record.values)))
        if self.chart.sides:
            data = record.data
            weights = np.broadcast_to(1.0 if data.weights is None else data.weights, data.shape)
            shares = [np.average(data.side(k)[1] < np.inf, -1, weights) for k in (1, 2)]
            self.shares = np.reshape(shares, (2, -1))
        if self.chart.coordinates.thresholds:
            data = counted_only(record.data.times_only, {})[0]
            self.earliest = np.reshape(earliest(record.model, data, np), (2, -1))
        #: How many rows a program takes at once. It is set once, so that one program serves.
        count = 2 * max(function.rows, len(record.values))
        sizes = _CHUNKS_OF_INTEGRALS if function.is_integral else _CHUNKS
        self.size = next((size for size in sizes if 4 * size > count), sizes[-1])

    def _at_typical_rows(self, function: Prediction, which: np.ndarray) -> Prediction:
        """With the data's mean row for each formula that moves the rates, but not the quantity."""
        if not function.is_ratio_of_rates:
            return function
        matrices, data = dict(function.matrices), self.record.data
        weights = np.broadcast_to(1.0 if data.weights is None else data.weights, data.shape)
        for target, x in self.record.matrices.items():
            if target not in function.needs:
                means = np.sum(x * weights[..., None], axis=-2) / weights.sum(-1, keepdims=True)
                matrices[target] = np.atleast_2d(means)[which]
        return replace(function, matrices=matrices)

    def _radius(self, function: Prediction, which: np.ndarray) -> np.ndarray:
        """By the fewest degrees of freedom among what moves. Beside a linear predictor, a margin's
        parameters are passed over, since theirs would depend on the covariates' origin.
        """
        chart = self.chart
        names = chart.plain if chart.moving_targets else chart.names
        matrices = {target: function.matrices[target] for target in chart.moving_targets}
        df = wald.df_at_rows(self.record, names, matrices, which)
        return np.maximum(wald.cutoff(self.tail, df), self.cutoff[which])

    def _row(self, function: Prediction, which: np.ndarray) -> tuple[Row, np.ndarray]:
        """What each prediction takes from its replicate, and the Jacobian of its moving values."""
        model, chart, values = function.model, self.chart, self.record.values[which]
        count = len(chart.coordinates.base)
        rows, carriers = list(values.T[:count]), list(np.eye(count, values.shape[1])[:, None])
        for predictor in model.acting if function.matrices else ():
            free, fixed = on_coefficients(model, predictor, function.matrices[predictor.target])
            rows.append(np.einsum("ni,ni->n", free, values[:, count:]) + fixed)
            carriers.append(np.pad(free, ((0, 0), (count, 0))))
        carrier = np.empty((len(which), len(chart.places), values.shape[1]))
        for i, place in enumerate(chart.places):
            carrier[:, i] = carriers[place]
        ends = self.ends[:, which].swapaxes(1, 2)
        return Row(np.array(rows), ends, self.shares[:, which], self.earliest[:, which]), carrier

    def _ellipsoids(
        self, which: np.ndarray, centre: np.ndarray, slopes: np.ndarray, radius: np.ndarray
    ) -> Ellipsoids:
        stderr, correlation = self.spread.stderr[which, None], self.spread.correlation
        scaled = slopes * np.where(np.isinf(stderr), 1.0, stderr)
        scaled[:, self.chart.idle] = 0.0
        carried = scaled @ (correlation[0] if self.record.single else correlation[which])
        lower, upper = self.chart.box()
        # An estimate may lie a rounding error outside the box, or beyond where it ends a range.
        lower, upper = np.minimum(lower, centre), np.maximum(upper, centre)
        axes = ellipsoids.factor(carried @ scaled.swapaxes(1, 2))
        return Ellipsoids(centre, axes, radius, lower, upper)

    @np.errstate(all="ignore")
    def predict(self, function: Prediction, which: np.ndarray, with_limits: bool = True) -> Found:
        """Each of the function's rows, in its replicate `which`."""
        chart, everyone = self.chart, np.arange(len(which))
        function = self._at_typical_rows(function, which)
        (row, carrier), radius = self._row(function, which), self._radius(function, which)
        origin, jacobian, of_plain = _in_chunks(charts.locate, function, everyone, self.size, row)
        centre = origin.point[chart.places].T
        region = self._ellipsoids(which, centre, np.moveaxis(jacobian, -1, 0) @ carrier, radius)
        ends = np.full((2, *centre.shape), np.nan)
        for name, both in zip(chart.plain, of_plain, strict=True):
            ends[..., chart.names.index(name)] = np.sort(both, axis=0)
        for name in chart.shifted_dependence:
            j = chart.names.index(name)
            ends[..., j] = _through_the_bound(chart.model, name, region, j)
        stretch, bent = Stretch.of(region, ends), chart.mask(chart.bent)

        def evaluated(rows: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
            part = jax.tree.map(lambda a: a[..., rows], origin)
            readings = charts.single_readings if self.record.single else charts.batch_readings
            found = _in_chunks(readings, function, rows, self.size, part, points.T)
            return [np.moveaxis(a, -1, 0) for a in found]

        slopes, values = evaluated(everyone, centre)
        estimate = values[:, 0]
        stderr = length(times(region.axes.swapaxes(1, 2), slopes[:, 0]))
        stderr = np.where(np.isfinite(estimate), stderr, np.nan)
        if not with_limits:
            return Found(estimate, stderr, *np.full((2, len(which)), np.nan))
        projection = _projection(slopes[:, 2:] * bent, length(region.axes))
        leftover = np.eye(values.shape[1] - 2) - slopes[:, 2:] @ projection
        leftover = leftover / length(slopes[:, 2:] @ region.axes)[..., None]

        def reading(rows: np.ndarray, points: np.ndarray, *found: np.ndarray) -> Reading:
            new_slopes, new_values = found or evaluated(rows, points)
            offset, scale = stretch.at(rows, points - centre[rows])
            curvature = new_values[:, 2:] - values[rows, 2:] - times(slopes[rows, 2:], offset)
            change = new_slopes[:, 2:] - slopes[rows, 2:] * scale[:, None]
            jacobian = np.eye(len(bent)) * scale[:, None] + projection[rows] @ change
            offset = offset + times(projection[rows], curvature)
            if not chart.is_flexible:
                return Reading(new_values[:, 0], new_slopes[:, 1], offset, jacobian)
            # Far away, a curve of quite another form can have the same projection. What that leaves
            # over counts by its cube, which is nothing until it is an error or so.
            left = times(leftover[rows], curvature)
            misfit = left**3 / 4, 0.75 * left[..., None] ** 2 * (leftover[rows] @ change)
            return Reading(new_values[:, 0], new_slopes[:, 1], offset, jacobian, *misfit)

        start = reading(everyone, centre, slopes, values)
        tolerance = _FINE if function.times or len(bent) == 1 else _COARSE
        probed = chart.mask(chart.probed)
        (lower, upper), points = ellipsoids.extremes(
            region, reading, start, probed, bent, tolerance
        )
        if function.scale == "log":
            is_open = chart.at_an_open_end(points)
            lower = np.where(is_open[0] & (lower < estimate / _BOUNDLESS), 0.0, lower)
            upper = np.where(is_open[1] & (upper > estimate * _BOUNDLESS), np.inf, upper)
        # A slope of zero says nothing where the quantity is flat only near the estimates.
        certain = np.isfinite(estimate) & (lower == upper)
        stderr = np.where(certain, 0.0, np.where(stderr > 0, stderr, np.nan))
        least, most = groups.off_the_bound(self.record, function, which, self.tail)
        lower, upper = np.where(
            np.isnan(least), [lower, upper], [np.fmin(lower, least), np.fmax(upper, most)]
        )
        certain &= np.isnan(least)
        stderr = np.where(np.isnan(least), stderr, np.nan)
        # Nothing is known of a parameter that one cluster alone identifies.
        unknown = ((carrier != 0) & np.isinf(self.spread.stderr[which, None])).any(axis=2)
        stderr = np.where(unknown.any(axis=1) & ~certain, np.inf, stderr)
        lost = (unknown & ~chart.mask(chart.plain)).any(axis=1) & ~certain
        lower, upper = np.where(lost, [[self.scale.lower], [self.scale.upper]], [lower, upper])
        return Found(estimate, stderr, lower, upper)


def _through_the_bound(model: Structure, name: str, region: Ellipsoids, j: int) -> np.ndarray:
    """The limits of the coordinate j, which is the link of this parameter at each row.

    A link is infinite at a closed bound, so Wald's limits are taken on the scale of `confint`.
    """
    parameter = model.parameters[name]
    value = parameter.unlink(region.centre[:, j], np)
    stderr = length(region.axes[:, j]) / parameter.link_slope(value)
    return parameter.link(wald.cut_at_the_bound(model, name, value, stderr, region.radius), np)


def _projection(slopes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Least squares, from a change in the curves to the change in the coordinates that gives it."""
    scaled = slopes * sizes[:, None]
    gram = scaled.swapaxes(1, 2) @ scaled
    # The ridge leaves alone the coordinates that the curves do not show.
    ridge = 1e-13 * np.einsum("nii->n", gram) + 1e-300
    gram = gram + ridge[:, None, None] * np.eye(sizes.shape[1])
    return sizes[..., None] * np.linalg.solve(gram, scaled.swapaxes(1, 2))


@assumes("The delta method", COMPOSITE)
@waiting("Working out the limits of predictions")
def table(record: Record, function: Prediction, level: float) -> "pd.DataFrame":
    """One sample's predictions, with their errors and limits."""
    import pandas as pd

    region = Region(record, function, wald.tail_probability(level, "both", 1))
    parts = [np.empty((len(Found._fields), 0))]
    for block in function.blocks(_BLOCK_ROWS) if function.rows else ():
        block.check(record.values[0])
        parts.append(np.array(region.predict(block, np.zeros(block.rows, int))))
    found = pd.DataFrame(np.hstack(parts).T, columns=Found._fields)
    if (missing := found["estimate"].isna()).any():
        warn(
            f"{function.name} is NaN in row {missing.argmax()}. A partner's time must be one that "
            "the model allows, no time so late that its chance underflows, and a correlation needs "
            "finite variances."
        )
    return found
