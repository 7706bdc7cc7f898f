"""Each pair's score, and the observed information, in the user's own parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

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


@program("the scores", 1)
def _derivatives(
    plan: Plan, model: Structure, values: Real, data: Pairs, matrices: Matrices
) -> tuple[Real, Real]:
    size = len(model.free)
    leaves, structure = jax.tree.flatten((prepare(model, data), matrices))

    def rows(*flat: Real) -> Real:
        p = model.fill(dict(zip(model.free, flat, strict=False)))
        prepared, own = jax.tree.unflatten(structure, flat[size:])
        return log_rows(model.form, model.at_rows(p, own), prepared)

    seeds = [jets.variable(values[:, i : i + 1], i) for i in range(size)]
    (jet,) = forward.propagate(rows, seeds + [jets.constant(leaf) for leaf in leaves])
    scores = jnp.stack([jets.filled(jet.first.get(i, 0.0), data.weights) for i in range(size)], -1)
    first, second = np.triu_indices(size)
    pairs = zip(first.tolist(), second.tolist(), strict=True)
    sums = jnp.concatenate(row_sums(*(data.weights * jet.second.get(k, 0.0) for k in pairs)), 1)
    places = np.zeros((size, size), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return scores, -sums[:, places]


@waiting("Working out the scores")
def derivatives(
    model: Structure, values: np.ndarray, data: Pairs, matrices: Matrices
) -> Derivatives:
    """Each replicate's derivatives at its row of `values`."""
    single = len(data.shape) == 1
    data, matrices = as_batch(data, matrices)
    n = padded_size(data.n, not single)
    key = (_derivatives, jax.tree.structure((model.bare, data)), n, single)
    plan = Plan.choose().for_work(pass_work(n, len(values), single), key)

    def work(rows: slice, chunk: int, device: jax.Device) -> tuple[Real, Real]:
        part = pad(Batch(data, matrices), rows, chunk, n)
        own = padded(values[rows], chunk, values.shape[1])
        return _derivatives(plan, *plan.placed((model.bare, own, *part), device))

    # Unlike the solver with its few lanes, this differentiates a whole chunk at once.
    chunk = 1 if single else plan.chunk(n, len(values), parts=4)
    scores, information = in_chunks(work, len(values), chunk, plan.workers())
    return Derivatives(scores[:, : data.n], data.weights, information)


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


def sandwich(bread: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """bread (sum of w s s') bread'. A held parameter has a row of zeros, and gets NaN."""
    influence = scores @ bread.swapaxes(1, 2)
    cov = (influence * weights[..., None]).swapaxes(1, 2) @ influence
    held: Real = ~bread.any(axis=2)
    return np.where(held[:, :, None] | held[:, None], np.nan, cov)
