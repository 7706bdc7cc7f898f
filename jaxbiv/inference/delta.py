"""A user's own function of the parameters, with its interval by the delta method."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.errors import InputError, look_up
from jaxbiv.estimation.record import Record
from jaxbiv.inference import ellipsoids, wald
from jaxbiv.inference.ellipsoids import Ellipsoids, Reading
from jaxbiv.inference.prediction import linearised
from jaxbiv.inference.quantities import SCALES
from jaxbiv.inference.regions import Found, Spread, Stretch, default_limits, spread_of
from jaxbiv.models.model import Model
from jaxbiv.parameters import Parameter, Params, Real
from jaxbiv.progress import waiting
from jaxbiv.runtime.programs import run_once

if TYPE_CHECKING:
    import pandas as pd

#: From (rows, parameters) to the Jacobians, (rows, outputs, parameters), and the outputs.
Linearised = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# A search reads all outputs at each of its points, and holds about this many slopes at a time.
_SLOPES = 2**22
# How far a parameter with an open limit is taken, and the error that a search may leave.
_FAR, _TOLERANCE = 1e9, 1e-6


def of_values(model: Model, function: Callable[[Params], Real]) -> Callable[[Real], Real]:
    """A user's function of named parameters, as a flat function of the free ones."""
    if not callable(function):
        raise InputError(
            f"Give a function of the parameters, such as lambda p: p['theta'], not {function!r}."
        )

    def flat(values: Real) -> Real:
        p = model.fill(dict(zip(model.free, values, strict=True)))
        return jnp.ravel(jnp.asarray(function(p)))

    return flat


def _stderr(jacobian: np.ndarray, spread: Spread) -> np.ndarray:
    """As (replicates, outputs)."""
    terms = np.where(jacobian == 0, 0.0, jacobian * spread.stderr[:, None])
    # The square of a tiny chance's slope would underflow.
    size = np.maximum(np.abs(terms).max(axis=2, initial=0), 1e-300)
    terms = terms / size[..., None]
    variance = np.einsum("rki,rki->rk", terms @ spread.correlation, terms)
    return np.where(np.isinf(size), np.inf, size * np.sqrt(np.maximum(variance, 0)))


def _off_the_bounds(
    record: Record, function: Linearised, spread: Spread, found: Found, tail: float
) -> np.ndarray:
    """The limits, with those of outputs that depend on an estimate on its bound found anew: as the
    extremes over Wald's ellipsoid, cut at the bounds and stretched to that parameter's own limits.
    """
    model, limits = record.model, np.array([found.lower, found.upper])
    on_bound = record.arrays.on_bound & record.solution.converged[:, None]
    if not on_bound.any():
        return limits
    parameters, anywhere = [model.parameters[name] for name in model.free], on_bound.any(axis=0)
    ends = np.full((2, *on_bound.shape), np.nan)
    ends[..., anywhere] = default_limits(record, tail, list(compress(model.free, anywhere)))
    # A parameter that can reach a bound keeps its natural scale, and any other takes its link.
    scales = [Parameter.real(p.name) if p.closed_ends else p for p in parameters]

    def each(change: Callable[[Parameter, np.ndarray], Real], table: np.ndarray) -> np.ndarray:
        return np.stack([change(scale, table[..., i]) for i, scale in enumerate(scales)], axis=-1)

    ends = np.where(on_bound, np.clip(ends, -_FAR, _FAR), np.nan)
    halfway = np.where(on_bound, ends.mean(axis=0), record.values)
    which, output = np.nonzero(
        on_bound.any(axis=1)[:, None] & (function(halfway)[1] != found.estimate)
    )
    if not len(which):
        return limits
    link = partial(Parameter.link, xp=np)
    centre, values = each(link, record.values[which]), record.values[which]
    sizes = np.nan_to_num(spread.stderr[which] * each(Parameter.link_slope, values))
    box = each(link, np.array([(p.lower, p.upper) for p in parameters]).T)
    region = Ellipsoids(
        centre,
        sizes[..., None] * ellipsoids.factor(spread.correlation[which]),
        wald.cutoff(tail, record.df[which].min(axis=1)),
        *(np.broadcast_to(bound, centre.shape) for bound in box),
    )
    stretch, most = Stretch.of(region, each(link, ends[:, which])), _SLOPES // limits[0, 0].size

    def read(rows: np.ndarray, points: np.ndarray) -> Reading:
        natural, parts = each(partial(Parameter.unlink, xp=np), points), []
        for part in np.array_split(np.arange(len(rows)), min(1 + points.size // most, len(rows))):
            chosen = np.arange(len(part)), output[rows[part]]
            parts.append([np.asarray(a)[chosen] for a in function(natural[part])])
        slope, value = map(np.concatenate, zip(*parts, strict=True))
        offset, scale = stretch.at(rows, points - centre[rows])
        slope = slope / each(Parameter.link_slope, natural)
        return Reading(value, slope, offset, np.eye(len(scales)) * scale[:, None])

    start, straight = read(np.arange(len(which)), centre), np.zeros(len(scales), bool)
    searched = ellipsoids.extremes(region, read, start, on_bound[which], straight, _TOLERANCE)
    limits[:, which, output] = searched.limits
    return limits


@np.errstate(all="ignore")
def estimated(record: Record, function: Linearised, tail: float, scale: Parameter) -> Found:
    """Each field has the shape (replicates, outputs)."""
    (jacobian, values), spread = function(record.values), spread_of(record, tail)
    # A probability of exactly 0 or 1, as at time 0, is certain.
    certain = (values <= scale.lower) | (values >= scale.upper)
    stderr = np.where(
        np.isfinite(values), np.where(certain, 0.0, _stderr(jacobian, spread)), np.nan
    )
    df = np.where(jacobian != 0, record.df[:, None], np.inf).min(axis=2, initial=np.inf)
    limits = wald.wald_limits(scale, values, stderr, wald.cutoff(tail, df), "transformed")
    found = Found(values, stderr, *limits)
    return Found(values, stderr, *_off_the_bounds(record, function, spread, found, tail))


def _in_jax(function: Callable[[Real], Real], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    one = partial(linearised, function)
    if len(rows) > 1:
        # A function that branches on a value can only be run one row at a time.
        with suppress(jax.errors.JAXTypeError):
            return jax.device_get(run_once(jax.vmap(one), rows))
    try:
        return jax.tree.map(lambda *a: np.array(a), *(run_once(one, row) for row in rows))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "JAX cannot differentiate this function. Write it with jax.numpy, as in jnp.log, in "
            "place of NumPy, math or float()."
        ) from error


@waiting("Working out intervals by the delta method")
def table(
    record: Record, function: Callable[[Params], Real], level: float, scale: str
) -> "pd.DataFrame":
    import pandas as pd

    link, tail = look_up("scale", scale, SCALES), wald.tail_probability(level, "both", 1)
    found = estimated(record, partial(_in_jax, of_values(record.model, function)), tail, link)
    if np.any((found.estimate < link.lower - 1e-12) | (found.estimate > link.upper + 1e-12)):
        raise InputError(f"The {scale} scale needs values in {link.range}: use scale='natural'.")
    return pd.DataFrame(np.vstack(found).T, columns=Found._fields)
