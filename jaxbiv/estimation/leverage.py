"""How many independent units each parameter rests on, in effect.

A unit is a cluster, or without clusters a pair. Each estimate is taken as a linear regression's,
on the members that had an event, and the members of a unit as perfectly correlated. If unit g then
has the share s_g of its variance, the units count as 1 / sum(s_g^2) (Carter, Schnepel and
Steigerwald 2017). No estimate and no residual enters that count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbiv.data.clusters import Units, totals
from jaxbiv.data.pairs import Pairs
from jaxbiv.estimation.batch import Batch, as_batch
from jaxbiv.estimation.problem import placing
from jaxbiv.estimation.scores import units_of
from jaxbiv.margins.base import level_names
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.models.structure import Structure
from jaxbiv.parameters import Real

#: The usual rule for a plain sandwich is 50 clusters (Cameron and Miller 2015).
MANY_UNITS = 50
# Censoring and a covariate's spread lower a count even in a good sample: 200 pairs with a normal
# covariate and 30% censored count as about 47.
_MANY_FOR_ONE_PARAMETER = 25
# Where one large unit dominates, the jackknife errs on the safe side, and Student's t with 1 degree
# of freedom would only waste the others. So a count is at least this, if it would be for
# independent members.
_FLOOR = 4.0
# This keeps a singular design solvable. Its variances then grow by about the reciprocal.
_RIDGE, _UNIDENTIFIED = 1e-12, 1e4
# The loads of predictions are worked out in blocks of this many numbers.
_BLOCK = 2**22


class Leverage(NamedTuple):
    #: Whether a replicate's units are too few for the plain sandwich.
    few: np.ndarray
    #: Student's degrees of freedom, as (replicates, parameters).
    df: np.ndarray
    #: Each unit's largest share of any parameter, as (replicates, units).
    largest: np.ndarray


class _Regression(NamedTuple):
    """The linear regression that stands in for a model. Coefficients precede intercepts."""

    #: Each predictor's columns, and whether each pair has an event that informs it.
    rows: list[tuple[np.ndarray, np.ndarray]]
    #: For each free parameter, its column, or -1.
    columns: np.ndarray
    #: The column of each predictor's intercept, by its target.
    intercepts: dict[str, int]

    def inverse(self, weights: np.ndarray) -> np.ndarray:
        """Of the weighted cross products. The ridge is the same whatever the weights leave out."""
        gram = sum(x.swapaxes(1, 2) @ (x * (weights * d)[..., None]) for x, d in self.rows)
        size = sum(np.einsum("rnk,rnk->rk", x, x) for x, _ in self.rows)
        scale = np.where(size > 0, size * weights.mean(axis=1, keepdims=True), 1.0) ** -0.5
        scales = scale[:, :, None] * scale[:, None]
        return np.linalg.inv(gram * scales + _RIDGE * np.eye(scale.shape[1])) * scales


def _levels(model: Structure, target: str) -> tuple[str, ...]:
    """The parameters that serve a predictor as its intercept."""
    if target not in SIDES:
        return (model.leaders[target],)
    k = SIDES.index(target)
    levels, names = level_names(model.margins[k]), model.side_names(k)
    found = model.law.clock_rates or [names[name] for name in levels if name in names]
    return tuple(model.leaders[name] for name in found) or (target,)


def _events(model: Structure, data: Pairs, name: str) -> np.ndarray:
    """Each pair's events on the sides that a parameter, or a side's predictor, describes."""
    if name in SIDES:
        sides = {SIDES.index(name)}
    else:
        sides = {k for tied in model.tied_to(name) for k in model.roles[tied].sides or (0, 1)}
    return np.sum([data.bounds[2 * k + 1] < np.inf for k in sides], axis=0, dtype=float)


def _members(data: Pairs) -> np.ndarray:
    return (~data.unseen).sum(axis=0)


def _regression(model: Structure, batch: Batch, held: np.ndarray) -> _Regression:
    coefficients = [name for name in model.free if name not in model.declared]
    levels = {predictor.target: _levels(model, predictor.target) for predictor in model.acting}
    intercepts = list(dict.fromkeys(levels.values()))
    first, rows = len(model.free) - len(coefficients), []
    ones = {target: len(coefficients) + intercepts.index(own) for target, own in levels.items()}
    for predictor in model.acting:
        x = np.zeros((*batch.data.shape, len(coefficients) + len(intercepts)))
        placed = placing(model, predictor)
        merged = batch.matrices[predictor.target] @ placed.merge
        x[..., placed.positions - first] = np.where(held[:, None, placed.positions], 0.0, merged)
        x[..., ones[predictor.target]] = 1.0
        x[batch.data.weights == 0] = 0.0
        rows.append((x, _events(model, batch.data, predictor.target)))
    places = {name: i for i, name in enumerate(coefficients)}
    places |= {name: i for i, names in enumerate(intercepts, len(places)) for name in names}
    return _Regression(rows, np.array([places.get(name, -1) for name in model.free]), ones)


def _shares(units: Units, loads: Real) -> tuple[np.ndarray, np.ndarray]:
    """From how far each pair moves some estimates: each unit's share of them, and their counts."""

    def counted(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = np.einsum("rg,rgk->rk", units.copies, variances)
        shares = np.nan_to_num(variances / totals[:, None])
        return shares, 1 / np.einsum("rg,rgk->rk", units.copies, shares**2)

    with np.errstate(invalid="ignore", divide="ignore"):
        loads = loads / np.max(loads, axis=1, keepdims=True)
        shares, counts = counted(units.totals(loads) ** 2)
        return shares, _floored(counts, counted(units.totals(loads**2))[1])


def _floored(counts: np.ndarray, if_independent: np.ndarray) -> np.ndarray:
    return np.maximum(counts, np.minimum(if_independent, _FLOOR))


def leverage(model: Structure, batch: Batch, units: Units, held: np.ndarray) -> Leverage:
    """`held` flags the parameters that were not estimated."""
    data, base = batch.data, [name for name in model.free if name in model.declared]
    loads = [_members(data), *(_events(model, data, name) for name in base)]
    shares, counts = _shares(units, np.stack(loads, axis=-1))
    by_size, counts, largest = counts[:, 0], counts[:, 1:], shares.max(axis=2)
    found = counts = np.minimum(counts, by_size[:, None])
    if size := len(model.free) - len(base):
        regression = _regression(model, batch, held)
        inverse = regression.inverse(data.weights)
        shares, by_column = _shares(
            units, sum(np.abs(x @ inverse) * d[..., None] for x, d in regression.rows)
        )
        largest = np.maximum(largest, shares[..., :size].max(axis=2))
        counts = np.concatenate([counts, by_column[:, :size]], axis=1)
        # An intercept's count changes with the covariates' origin, which must decide nothing else.
        least = counts.min(axis=1, keepdims=True)
        in_column = np.maximum(by_column[:, regression.columns], least)
        found = np.where(regression.columns < 0, counts, in_column)
        found = np.minimum(found, by_size[:, None])
    # Rounding must not decide a count that is exactly at its limit.
    few = by_size < MANY_UNITS - 1e-6
    few |= (counts < _MANY_FOR_ONE_PARAMETER - 1e-6).any(axis=1)
    return Leverage(few, np.maximum(found - 1, 1.0), largest)


def typical_members(data: Pairs) -> np.ndarray:
    """For each replicate, the size of the average member's unit. Copies of a pair count once."""
    units = units_of(data)
    if data.cluster is None:
        return np.full(len(units.codes), 2.0)
    codes, counted = units.codes, units.weights > 0
    if not data.exchangeable:
        keys = [np.broadcast_to(key, codes.shape) for key in (*data.bounds, counted, codes)]
        order = np.lexsort(keys)
        ordered = np.array([np.take_along_axis(key, order, 1) for key in keys])
        counted, codes = ordered[-2] > 0, ordered[-1].astype(int)
        counted[:, 1:] &= (ordered[..., 1:] != ordered[..., :-1]).any(axis=0)
    pairs = totals(codes, 1.0 * counted[..., None])[..., 0]
    members = (pairs > 0) * (0.5 + np.sqrt(0.25 + 2 * pairs)) if data.exchangeable else 2 * pairs
    return (members**2).sum(axis=1) / np.maximum(members.sum(axis=1), 1)


def with_fewer_for_dispersions(
    model: Structure, data: Pairs, names: Sequence[str], df: np.ndarray
) -> np.ndarray:
    """A shape or a dependence is in part the variance of the clusters' own effects, so its error
    rests on their fourth moments. The half and its floor are from simulations of 8 clusters.

    `df` has a column for each of `names`, which are parameters or the targets of predictors.
    """
    locations = {*SIDES, *(name for side in SIDES for name in _levels(model, side))}
    targets = [name if name in SIDES else model.roles[name].target or name for name in names]
    halved = (typical_members(data) > 2)[:, None] & ~np.isin(targets, list(locations))
    return np.where(halved, np.maximum(df / 2, np.minimum(df, 3)), df)


class Contrasts:
    """Student's degrees of freedom for combinations of the coefficients.

    The least of the coefficients' own would depend on reference levels and origins. These do not.
    """

    def __init__(self, model: Structure, data: Pairs, matrices: Matrices, held: np.ndarray) -> None:
        batch, self.units = as_batch(data, matrices), units_of(data)
        self.model, self.data, self.regression = model, data, _regression(model, batch, held)
        inverse = self.regression.inverse(batch.data.weights)
        #: For each predictor: how far an event of each pair moves the estimates, and its events.
        self.moves = [(x @ inverse, events) for x, events in self.regression.rows]
        self.most = _shares(self.units, _members(batch.data)[..., None])[1]

    def _finished(self, counts: np.ndarray, names: Sequence[str]) -> np.ndarray:
        df = np.maximum(np.fmin(counts, self.most) - 1, 1.0)
        return with_fewer_for_dispersions(self.model, self.data, names, df)

    def of_predictor(self, target: str, rows: np.ndarray) -> np.ndarray:
        """For a linear predictor at `rows`, which are (replicates, rows, free coefficients)."""
        contrasts = np.zeros((*rows.shape[:2], self.moves[0][0].shape[2]))
        contrasts[..., : rows.shape[2]] = rows
        contrasts[..., self.regression.intercepts[target]] = 1.0
        blocks = 1 + contrasts[..., 0].size * self.data.n // _BLOCK
        counts = []
        for part in np.array_split(contrasts.swapaxes(1, 2), min(blocks, rows.shape[1]), axis=2):
            loads = sum(np.abs(x @ part) * events[..., None] for x, events in self.moves)
            counts.append(_shares(self.units, loads)[1])
        return self._finished(np.hstack(counts), [target] * rows.shape[1])

    def of_hypothesis(self, matrix: np.ndarray) -> np.ndarray:
        """For constraints on the coefficients alone, whose columns follow the free parameters.

        It is the df of a Wishart matrix that varies as much as their covariance (Pustejovsky and
        Tipton 2018). With one constraint on one coefficient, that is the coefficient's own.
        """
        used, size = np.flatnonzero(matrix.any(axis=0)), len(matrix)
        columns, units = self.regression.columns[used], self.units
        loads = np.stack([x[..., columns] @ matrix[:, used].T for x, _ in self.moves], axis=2)
        events = np.stack([events for _, events in self.moves], axis=2)[..., None]

        def in_units(terms: np.ndarray) -> np.ndarray:
            return units.totals(np.sum(terms * events, axis=2))

        def whitened(vectors: np.ndarray) -> np.ndarray:
            each = np.take_along_axis(units.copies, units.codes, 1) * units.weights
            weights = each[..., None] * events[..., 0]
            gram = np.einsum("rnpi,rnpj,rnp->rij", vectors, vectors, weights, optimize=True)
            return vectors @ _inverse_root(gram)[:, None]

        def counted(loads: np.ndarray) -> np.ndarray:
            spread = np.sum(in_units(loads**2), axis=2) ** 2
            for k in range(size):
                spread += np.sum(in_units(loads * loads[..., [k]]) ** 2, axis=2)
            with np.errstate(divide="ignore"):
                return size * (size + 1) / np.sum(units.copies * spread, axis=1, keepdims=True)

        # A unit's members are perfectly correlated, so its variance is the square of their sum.
        loads = whitened(loads)
        lengths = np.linalg.norm(loads, axis=3, keepdims=True)
        sums = np.take_along_axis(in_units(lengths), units.codes[..., None], 1)[..., None]
        together = whitened(loads * np.sqrt(sums / np.where(lengths > 0, lengths, np.inf)))
        counts = _floored(counted(together), counted(loads))
        return self._finished(counts, [self.model.free[i] for i in used]).min(axis=1)


def _inverse_root(grams: np.ndarray) -> np.ndarray:
    """Matrices that take vectors with these cross products to ones with the identity's."""
    sizes = np.sqrt(np.maximum(np.einsum("rii->ri", grams), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(grams / sizes / sizes.swapaxes(1, 2))
    return vectors / sizes / np.sqrt(np.maximum(values, _RIDGE))[:, None]


def unidentified(
    model: Structure, batch: Batch, weights: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """The parameters of which the events say nothing, once the batch has these weights instead."""
    data, lost = batch.data, np.zeros(held.shape, bool)
    for i, name in enumerate(model.free):
        if name in model.declared:
            lost[:, i] = ~(weights * _events(model, data, name)).any(axis=1)
    if any(name not in model.declared for name in model.free):
        regression = _regression(model, batch, held)
        before, after = (
            np.einsum("rii->ri", regression.inverse(w)) for w in (data.weights, weights)
        )
        grown = after > _UNIDENTIFIED * before
        lost |= grown[:, regression.columns] & (regression.columns >= 0)
    return lost & ~held
