"""A block's samples as one estimator's model meets them.

What a formula learns must not depend on which samples share a block. So levels are learned once
for a cell, and centres, scales and knots from each sample alone, as its analyst would.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.models.binding import Coded, bind
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.simulation.samplers import Sampled
from jaxbiv.simulation.simulate import Source


class Samples(NamedTuple):
    model: Model
    data: Pairs
    #: Where each sample has its own designs: its model, or None if it cannot give the columns.
    own: tuple[Model | None, ...] = ()

    @property
    def unusable(self) -> np.ndarray | bool:
        return np.array([each is None for each in self.own]) if self.own else False


def bound(model: Model, source: Source, named: object = ()) -> Model:
    """The model with the columns that it has in every block of a cell."""
    own = source.covariates
    return bind(model, own.pooled if isinstance(own, Sampled) else own, named)[0]


def samples_for(model: Model, pooled: Model, source: Source, data: Pairs) -> Samples:
    """`pooled` is what `bound` gives."""
    if not (pooled.acting and isinstance(source.covariates, Sampled)):
        return Samples(pooled, data)
    pairs = zip(model.predictors, pooled.predictors, strict=True)
    if not any(not given.design and p.design and p.design.has_centres for given, p in pairs):
        with suppress(InputError):
            return Samples(pooled, _coded(data, bind(pooled, data.covariates)[1]))
        # Some sample has a level that is too rare to be a column.
        model = pooled
    count, n = data.shape
    matrices = {p.target: np.zeros((count, n, len(p.columns))) for p in pooled.acting}
    own: list[Model | None] = [None] * count
    for i in range(count):
        with suppress(InputError):
            learned, found = bind(model, data.replicate(i).covariates)
            if learned.free == pooled.free:
                own[i] = learned
                for target, matrix in found.items():
                    matrices[target][i] = matrix
                    # A law with one clock needs to see that both sides have the same one.
                    matrices[target] = next(matrices[t] for t in found if found[t] is matrix)
    return Samples(pooled, _coded(data, matrices), tuple(own))


def _coded(data: Pairs, matrices: Matrices) -> Pairs:
    coded: Any = Coded(matrices)
    return replace(data, covariates=coded)
