"""Each pair's score, and the observed information, in the user's own parameters."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.data import clusters
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.batch import Batch, as_batch, pad
from jaxbiv.models.likelihood import log_rows, prepare
from jaxbiv.models.predictors import Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real
from jaxbiv.progress import waiting
from jaxbiv.runtime import forward, jets
from jaxbiv.runtime.chunks import in_chunks, padded
from jaxbiv.runtime.plan import Plan, padded_size, pass_work
from jaxbiv.runtime.programs import program
from jaxbiv.runtime.sums import row_sums


class Derivatives(NamedTuple):
    #: (replicates, pairs, parameters)
    scores: np.ndarray
    weights: np.ndarray
    information: np.ndarray


class ByEffects(NamedTuple):
    """Each pair's derivatives in the two sides' linear predictors, on a last axis."""

    first: np.ndarray
    #: The second derivatives in each parameter and then in each predictor, by each predictor.
    second: np.ndarray


@program("the scores", 2)
def _derivatives(
    plan: Plan, crossed: int, model: Structure, values: Real, data: Pairs, matrices: Matrices
) -> tuple[Real, ...]:
    """`crossed` counts the parameters, and then the sides' predictors, whose scores are wanted as
    slopes in those predictors.
    """
    size, effects = len(model.free), 2 * bool(crossed)
    leaves, structure = jax.tree.flatten((prepare(model, data), matrices))

    def rows(*flat: Real) -> Real:
        p = model.fill(dict(zip(model.free, flat, strict=False)))
        prepared, own = jax.tree.unflatten(structure, flat[size + effects :])
        local = model.at_rows(p, own)
        if effects:
            first, second = (
                flat[size + k] + (0.0 if eta is None else eta)
                for k, eta in enumerate(local.effects)
            )
            local = local._replace(effects=(first, second))
        return log_rows(model.form, local, prepared)

    def stacked(terms: dict[Any, Real], keys: Iterable[Any]) -> Real:
        return jnp.stack([jets.filled(terms.get(key, 0.0), data.weights) for key in keys], -1)

    seeds = [jets.variable(values[:, i : i + 1], i) for i in range(size)]
    seeds += [jets.variable(0 * values[:, :1], size + k) for k in range(effects)]
    (jet,) = forward.propagate(rows, seeds + [jets.constant(leaf) for leaf in leaves])
    first, second = np.triu_indices(size)
    pairs = zip(first.tolist(), second.tolist(), strict=True)
    sums = jnp.concatenate(row_sums(*(data.weights * jet.second.get(k, 0.0) for k in pairs)), 1)
    places = np.zeros((size, size), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    found = stacked(jet.first, range(max(size, crossed))), -sums[:, places]
    if not effects:
        return found
    mixed = [(min(i, j), max(i, j)) for i in range(crossed) for j in (size, size + 1)]
    return *found, stacked(jet.second, mixed).reshape(*data.shape, crossed, 2)


@waiting("Working out the scores")
def _all_derivatives(
    crossed: int, model: Structure, values: np.ndarray, data: Pairs, matrices: Matrices
) -> tuple[Derivatives, list[np.ndarray]]:
    single = len(data.shape) == 1
    data, matrices = as_batch(data, matrices)
    n = padded_size(data.n, not single)
    key = (_derivatives, crossed, jax.tree.structure((model.bare, data)), n, single)
    plan = Plan.choose().for_work(pass_work(n, len(values), single), key)

    def work(rows: slice, chunk: int, device: jax.Device) -> tuple[Real, ...]:
        part = pad(Batch(data, matrices), rows, chunk, n)
        own = padded(values[rows], chunk, values.shape[1])
        return _derivatives(plan, crossed, *plan.placed((model.bare, own, *part), device))

    # Unlike the solver with its few lanes, this differentiates a whole chunk at once.
    chunk = 1 if single else plan.chunk(n, len(values), parts=4)
    scores, information, *more = in_chunks(work, len(values), chunk, plan.workers())
    found = Derivatives(scores[:, : data.n], data.weights, information)
    return found, [own[:, : data.n] for own in more]


def derivatives(
    model: Structure, values: np.ndarray, data: Pairs, matrices: Matrices
) -> Derivatives:
    """Each replicate's derivatives at its row of `values`."""
    return _all_derivatives(0, model, values, data, matrices)[0]


def with_slopes(
    model: Structure, values: np.ndarray, data: Pairs, matrices: Matrices
) -> tuple[Derivatives, np.ndarray]:
    """Also each score's slopes in the two sides' linear predictors, on a last axis."""
    found, (slopes,) = _all_derivatives(len(model.free), model, values, data, matrices)
    return found, slopes


def with_effects(
    model: Structure, values: np.ndarray, data: Pairs, matrices: Matrices
) -> tuple[Derivatives, ByEffects]:
    found, (second,) = _all_derivatives(len(model.free) + 2, model, values, data, matrices)
    own, first = np.split(found.scores, [-2], axis=2)
    return found._replace(scores=own), ByEffects(first, second)


def inverse(matrices: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse of each matrix's `free` block, zero elsewhere; NaN unless positive definite."""
    both = free[:, :, None] & free[:, None]
    identity = np.eye(free.shape[1])
    with np.errstate(all="ignore"):
        scale = np.where(free, np.einsum("rii->ri", matrices) ** -0.5, 1.0)
        scales = scale[:, :, None] * scale[:, None]
        unit = np.where(both, matrices * scales, identity)
    usable: Real = np.isfinite(unit).all(axis=(1, 2))
    unit[~usable] = identity
    usable &= np.linalg.eigvalsh(unit)[:, 0] > 1e-12
    unit[~usable] = identity
    with np.errstate(invalid="ignore"):
        return np.where(
            usable[:, None, None], np.where(both, np.linalg.inv(unit) * scales, 0), np.nan
        )


def independent_parts(terms: np.ndarray, data: Pairs) -> np.ndarray:
    """From each pair's terms to rows whose outer products add up to the variance of their sum.

    A pair of weight w stands for w pairs. With clusters, all of those lie in its cluster.
    """
    weights = np.asarray(1.0 if data.weights is None else data.weights)[..., None]
    if data.cluster is None:
        return terms * np.sqrt(weights)
    return clusters.totals(data.cluster, terms * weights)


def variance(terms: np.ndarray, data: Pairs) -> np.ndarray:
    parts = independent_parts(terms, data)
    return parts.swapaxes(1, 2) @ parts


def sandwich(bread: np.ndarray, scores: np.ndarray, data: Pairs) -> np.ndarray:
    """bread (the scores' variance) bread'. A held parameter has a row of zeros, and gets NaN."""
    cov = variance(scores @ bread.swapaxes(1, 2), data)
    held: Real = ~bread.any(axis=2)
    return np.where(held[:, :, None] | held[:, None], np.nan, cov)
