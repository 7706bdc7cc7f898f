"""Each pair's score, and the observed information, in the user's own parameters.

Each pair is differentiated in its linear predictors, and the design matrices carry those
derivatives to the coefficients. So the program does not grow with the number of covariates.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import numpy as jnp

from jaxbiv.data import clusters
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.batch import Batch, as_batch, pad
from jaxbiv.estimation.footprint import breadth
from jaxbiv.estimation.problem import on_coefficients
from jaxbiv.models.likelihood import log_rows, prepare
from jaxbiv.models.predictors import SIDES, Matrices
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
    base = [name for name in model.free if name in model.declared]
    count, size = len(base), len(model.free)
    columns = {
        own.target: on_coefficients(model, own, matrices[own.target]) for own in model.acting
    }
    predictors = dict.fromkeys(SIDES if crossed else (), 0 * values[:, :1]) | {
        target: jnp.einsum("rnk,rk->rn", own.free, values[:, count:]) + own.fixed
        for target, own in columns.items()
    }
    # The variables are the parameters other than coefficients, and then the linear predictors.
    variables = [*(values[:, i : i + 1] for i in range(count)), *predictors.values()]
    place = {target: i for i, target in enumerate(predictors, count)}
    leaves, structure = jax.tree.flatten(prepare(model, data))

    def rows(*flat: Real) -> Real:
        p = model.fill(dict.fromkeys(model.free) | dict(zip(base, flat, strict=False)))
        local = model.shifted(p, {target: flat[i] for target, i in place.items()})
        return log_rows(model.form, local, jax.tree.unflatten(structure, flat[len(variables) :]))

    seeds = [*map(jets.variable, variables, range(len(variables))), *map(jets.constant, leaves)]
    (jet,) = forward.propagate(rows, seeds)

    def chained(slopes: dict[int, Real], width: int) -> Real:
        """From slopes in the variables to those in the parameters, and then in the sides."""

        def column(i: int) -> Real:
            return jets.filled(slopes.get(i, 0.0), data.weights)[..., None]

        parts = [column(i) for i in range(count)]
        if columns:
            parts.append(sum(column(place[target]) * own.free for target, own in columns.items()))
        return jnp.concatenate(parts + [column(place[side]) for side in SIDES[: width - size]], -1)

    def by_predictor(target: str, width: int) -> Real:
        j = place[target]
        pairs = {i: (min(i, j), max(i, j)) for i in range(len(variables))}
        return chained({i: jet.second.get(pair, 0.0) for i, pair in pairs.items()}, width)

    hessian = _summed(jet, count, data.weights)
    if columns:
        lower: Real = sum(
            jnp.einsum("rnk,rnp->rkp", data.weights[..., None] * own.free, by_predictor(t, size))
            for t, own in columns.items()
        )
        upper = jnp.concatenate([hessian, lower[:, :, :count].swapaxes(1, 2)], axis=2)
        hessian = jnp.concatenate([upper, lower], axis=1)
        hessian = (hessian + hessian.swapaxes(1, 2)) / 2
    found = chained(jet.first, max(size, crossed)), -hessian
    if not crossed:
        return found
    return *found, jnp.stack([by_predictor(side, crossed) for side in SIDES], -1)


def _summed(jet: jets.Jet, count: int, weights: Real) -> Real:
    """The Hessian of the weighted sum over pairs, in the first `count` variables."""
    if not count:
        return jnp.zeros((len(weights), 0, 0))
    first, second = np.triu_indices(count)
    pairs = zip(first.tolist(), second.tolist(), strict=True)
    sums = jnp.concatenate(row_sums(*(weights * jet.second.get(k, 0.0) for k in pairs)), 1)
    places = np.zeros((count, count), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return sums[:, places]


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
    chunk = 1 if single else plan.chunk(n, len(values), parts=4 * breadth(model, n))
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


def units_of(data: Pairs) -> clusters.Units:
    weights = 1.0 if data.weights is None else data.weights
    weights = np.atleast_2d(np.broadcast_to(weights, data.shape))
    return clusters.Units.of(data.cluster, weights)


def independent_parts(terms: np.ndarray, data: Pairs) -> np.ndarray:
    """From each pair's terms to rows whose outer products add up to the variance of their sum.

    A whole weight w stands for w pairs, which with clusters all lie in one. Any other is a survey
    weight, which multiplies its pair's term.
    """
    units = units_of(data)
    return units.totals(terms) * np.sqrt(units.copies)[..., None]


def variance(terms: np.ndarray, data: Pairs) -> np.ndarray:
    parts = independent_parts(terms, data)
    return parts.swapaxes(1, 2) @ parts


def influence(bread: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each pair's effect on the estimates. A held parameter has a row of zeros, and gets NaN."""
    is_free: Real = bread.any(axis=2)
    return np.where(is_free[:, None], scores @ bread.swapaxes(1, 2), np.nan)
