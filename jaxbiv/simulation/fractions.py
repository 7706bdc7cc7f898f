"""The censoring scales at which a target fraction of the times is censored.

Each side's times are stood for by evenly spaced quantiles. With covariates, those are the quantiles
of the mixture over rows: of a fixed design, or of many samples of a sampler. Under risks, one time
depends on both sides, and is stood for by an evenly spread set of pairs.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.errors import InputError
from jaxbiv.models.binding import bind
from jaxbiv.models.clocks import draw_times, marginal_quantile
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.programs import program, remembered
from jaxbiv.runtime.streams import as_key
from jaxbiv.runtime.tracing import arrays_for, fetched, is_traced
from jaxbiv.simulation.risks import under
from jaxbiv.simulation.samplers import RandomCovariates, Sampled
from jaxbiv.simulation.schemes import Scheme
from jaxbiv.special.quadrature import bisect

QUANTILES, _MIXTURE_QUANTILES = 8192, 32_768
# A scale is good if its fraction is this close, which leaves room for the quantiles' own error.
_TOLERANCE = 9e-5
# The multiples of the golden ratio spread evenly over (0, 1), in any stretch of them.
_GOLDEN = 0.6180339887498949
# A sampler's rows are taken in this many parts, of this many rows.
_PARTS, _PART_ROWS = 16, 2**18
_MOST_POINTS = 2**24
# A fraction closer to the cure fraction than this would need all but endless follow-up.
_ABOVE_THE_CURE = 1e-3
# So do those of these numbers' roots, each apart from the others.
_PRIMES = (2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53)


class _Solved(NamedTuple):
    scales: Real
    #: The fractions that they give.
    fractions: Real


#: A scheme with risks, which says what its fraction is of; None for each side's own time.
_Watch = Scheme | None


def _watch(scheme: Scheme | None) -> _Watch:
    return under(scheme.risks, None) if scheme else None


@program("the censoring fraction", 1, large="latency", steady=True)
def _times(watch: _Watch, model: Structure, p: Params, matrices: Matrices, q: Real) -> Real:
    local = model.at_rows(p, matrices)
    if watch is None:
        return jnp.stack([marginal_quantile(model, k, local, q).ravel() for k in (0, 1)])
    count = np.arange(1, q.size + 1).reshape(q.shape)
    u = [q, *((count * math.sqrt(prime)) % 1 for prime in _PRIMES[: model.law.uniforms - 1])]
    return jnp.stack([t.ravel() for t in watch.watched(*draw_times(model, local, jnp.stack(u)))])


@program("the censoring fraction", 1, large="latency", steady=True)
def _solved(scheme: Scheme, times: Real, targets: Real, first: Real) -> _Solved:
    """A side keeps its scale in `first` if that is good."""

    def fractions(scales: Real) -> Real:
        share = jnp.mean(scheme.censored(times, scales[:, None]), axis=1)
        return jnp.full(2, share.mean()) if scheme.common else share

    def miss(scales: Real) -> Real:
        return (fractions(scales) - targets) * (1 if scheme.is_left else -1)

    # On the whole line, a fixed time may have to be negative.
    sign = jnp.where(scheme.is_fixed & (miss(jnp.zeros(2)) > 0), -1.0, 1.0)
    ends = jnp.full(2, 400.0)
    found = sign * jnp.exp(sign * bisect(lambda z: miss(sign * jnp.exp(sign * z)), -ends, ends, 44))
    found = jnp.where(jnp.abs(miss(first)) <= _TOLERANCE, first, found)
    scales = jnp.where(targets == 0, -jnp.inf if scheme.is_left else jnp.inf, found)
    return _Solved(scales, jnp.where(targets == 0, 0.0, fractions(scales)))


def _solve(scheme: Scheme, times: Real, first: Real = (np.nan, np.nan)) -> _Solved:
    targets = np.broadcast_to(scheme.fraction or 0.0, 2)
    first = arrays_for(first).asarray(first)
    return fetched(_solved(scheme.plain.without_numbers, times, targets, first))


def _quantiles(
    model: Structure, watch: _Watch, p: Params, matrices: Matrices, q: np.ndarray
) -> Real:
    return fetched(_times(watch, model.bare, model.for_bare(p), matrices, q))


def _rough(model: Structure, scheme: Scheme, p: Params, matrices: Matrices) -> _Solved:
    """With one row for each quantile. It is exact where the covariates have no effect."""
    spots = (np.arange(QUANTILES) * _GOLDEN) % 1
    rows = jax.tree.map(lambda a: a[(spots * len(a)).astype(int)], matrices)
    q = (np.arange(QUANTILES) + 0.5) / QUANTILES
    return _solve(scheme, _quantiles(model, _watch(scheme), p, rows, q))


def _named(model: Structure, values: tuple[float, ...]) -> Params:
    return dict(zip(model.parameters, map(np.float64, values), strict=True))


@remembered
def _remembered(model: Structure, scheme: Scheme, values: tuple[float, ...]) -> _Solved:
    return _rough(model, scheme, _named(model, values), {})


def _mixture(
    model: Structure, watch: _Watch, p: Params, parts: Iterable[Matrices], each: int
) -> Real:
    """Quantiles of each side's times over all rows, from `each` evenly spaced ones of every row."""
    times, done = [], 0
    for matrices in parts:
        rows = max(map(len, matrices.values()))
        offsets = ((done + np.arange(rows)[:, None] + 0.5) * _GOLDEN) % 1
        columns = {target: a[:, None] for target, a in matrices.items()}
        times.append(_quantiles(model, watch, p, columns, (np.arange(each) + offsets) / each))
        done += rows
    xp = arrays_for(times)
    places = (np.arange(_MIXTURE_QUANTILES) + 0.5) / _MIXTURE_QUANTILES * done * each
    return xp.sort(xp.concatenate(times, axis=1), axis=1)[:, places.astype(int)]


def _of_design(model: Model, watch: _Watch, p: Params, matrices: Matrices) -> Real:
    """The fraction's error is at most about 0.3/(each sqrt(rows))."""
    rows = max(map(len, matrices.values()))
    each = max(min(math.ceil(15_000 / math.sqrt(rows)), _MOST_POINTS // rows), 1)
    return _mixture(model, watch, p, [matrices], each)


def _parts(model: Model, sampled: Sampled) -> Iterator[Matrices]:
    count = max(_PART_ROWS // sampled.n, 1)
    for first in range(0, -(-_PARTS * _PART_ROWS // sampled.n), count):
        matrices = bind(model, sampled(as_key(0), first + np.arange(count)))[1]
        yield {target: a.reshape(-1, a.shape[-1]) for target, a in matrices.items()}


def _of_sampler(model: Model, watch: _Watch, p: Params, sampled: Sampled) -> Real:
    if isinstance(sampled.sampler, RandomCovariates):
        return _of_design(model, watch, p, bind(model, sampled.sampler.evenly(16))[1])
    return _mixture(model, watch, p, _parts(model, sampled), 1)


@dataclass(frozen=True)
class _Population:
    """A sampler, known by what it does."""

    identity: Hashable
    sampled: Sampled = field(compare=False)


@remembered
def _of_population(
    model: Model, watch: _Watch, values: tuple[float, ...], population: _Population
) -> Real:
    return _of_sampler(model, watch, _named(model, values), population.sampled)


def _of_sampler_once(model: Model, watch: _Watch, p: Params, sampled: Sampled) -> Real:
    stated = isinstance(sampled.sampler, RandomCovariates)
    identity = sampled.sampler if stated else sampled.trace
    if is_traced(p, sampled.trace.jaxpr.consts):
        return _of_sampler(model, watch, p, sampled)
    with jax.ensure_compile_time_eval():
        return _of_population(
            model, watch, tuple(map(float, p.values())), _Population(identity, sampled)
        )


def released_scales(model: Model, scheme: Scheme, p: Params, matrices: Matrices) -> Real:
    """The scales of release 0.1, right or wrong, which rebuild the samples of its studies."""
    found = _rough(model, scheme, p, matrices).scales
    return np.where(np.isfinite(found), np.maximum(found, np.exp(-400)), found)


def _below_the_cure(scheme: Scheme | None, k: int, share: float) -> InputError:
    whose = "the pairs" if scheme and scheme.risks else f"side {k + 1}'s units"
    whose = "the units" if scheme and scheme.common and not scheme.risks else whose
    return InputError(
        f"A share of {share:.3g} of {whose} would be followed for ever, since some never fail. "
        "Censor a greater fraction than that on the right, or end the follow-up at a fixed time."
    )


def check_cure(
    model: Model, scheme: Scheme | None, p: Params, matrices: Matrices, scales: Real, n: int
) -> None:
    """Refuse a scheme that would leave units that never fail uncensored, or censor only those."""
    if not model.any_cure or is_traced(p, matrices, scales):
        return
    room = scheme.room_for_cure(np.asarray(scales), n) if scheme else np.zeros(2)
    if scheme and scheme.is_solved_for:
        room = np.minimum(room, np.maximum(np.asarray(scheme.fraction) - _ABOVE_THE_CURE, 0))
    if room.min() == 1:
        return
    rows = jax.tree.map(lambda a: a[np.linspace(0, len(a) - 1, QUANTILES).astype(int)], matrices)
    q = (np.arange(QUANTILES) + 0.5) / QUANTILES
    # A share too small for the grid shows at one of its ends.
    q[[0, -1]] = 1e-15, 1 - 1e-15
    q = q[np.argsort(np.arange(QUANTILES) * _GOLDEN % 1)] if matrices else q
    endless = np.isinf(_quantiles(model, _watch(scheme), p, rows, q)).mean(axis=1)
    if scheme and scheme.common and scheme.is_solved_for:
        endless[:] = endless.mean()
    if np.any(endless > room):
        k = int(np.argmax(endless - room))
        raise _below_the_cure(scheme, k, endless[k])


def scales(
    model: Model, scheme: Scheme, p: Params, matrices: Matrices, sampled: Sampled | None
) -> Real:
    """Each side's scale. `matrices` are those of a fixed design, or of `sampled`'s typical rows.

    The rough scales stand wherever they are good, so that a seed keeps its samples.
    """
    if not matrices and not is_traced(p):
        with jax.ensure_compile_time_eval():
            found = _remembered(model.bare, scheme, tuple(map(float, p.values())))
    else:
        found = _rough(model, scheme, p, matrices)
    if matrices and np.any(scheme.fraction or 0):
        if sampled:
            times = _of_sampler_once(model, _watch(scheme), p, sampled)
        else:
            times = _of_design(model, _watch(scheme), p, matrices)
        found = _solve(scheme, times, found.scales)
    xp, targets = arrays_for(found), np.broadcast_to(scheme.fraction or 0.0, 2)
    met = xp.abs(found.fractions - targets) <= 2 * _TOLERANCE
    if xp is np and not met.all():
        k = int(np.argmin(met))
        if found.fractions[k] > targets[k] and model.any_cure:
            raise _below_the_cure(scheme, k, found.fractions[k])
        raise InputError(
            f"{type(scheme).__name__} cannot censor {targets[k]:g} of side {k + 1}'s times: the "
            f"nearest fraction is {found.fractions[k]:.4g}. Its censoring times are positive, so "
            "where lifetimes can be negative, use Fixed or DetectionLimit."
        )
    return xp.where(met, found.scales, np.nan)
