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
    pairs = zip(model.predictors, pooled.predictors, strict=True)
    learns = any(not given.design and p.design and p.design.has_centres for given, p in pairs)
    if not (learns and isinstance(source.covariates, Sampled)):
        return Samples(pooled, data)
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
    coded: Any = Coded(matrices)
    return Samples(pooled, replace(data, covariates=coded), tuple(own))
