"""The rows of covariates at which a quantity is predicted, and their labels."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxbiv.data.covariates import Column, Covariates
from jaxbiv.designs.formulas import parse
from jaxbiv.errors import InputError
from jaxbiv.models.binding import AtCovariates, Coded, bind
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import Matrices
from jaxbiv.parameters import Real
from jaxbiv.reading.headers import key


class CovariateRows(NamedTuple):
    size: int
    #: Empty if no covariates were given or needed.
    matrices: Matrices
    #: The values of the covariates that the model reads. `age` by side is `age1` and `age2`.
    labels: dict[str, Real]


def _with_sides(model: Model, covariates: AtCovariates) -> AtCovariates:
    """As in a wide table, the columns `age1` and `age2` give `age` by side."""
    if covariates is None or isinstance(covariates, Coded):
        return covariates
    columns, given = Covariates.of(covariates).columns, _given(model, covariates)
    spare = {key(name): c for name, c in columns.items() if len(c) == 1 and name not in given}
    for name in {n for own in model.acting for n in parse(own.formula).variables} - set(given):
        if (first := key(f"{name}1")) in spare and (second := key(f"{name}2")) in spare:
            columns[name] = spare[first] + spare[second]
    return Covariates.from_columns(columns)


def _given(model: Model, covariates: AtCovariates) -> dict[str, Column]:
    """Those of the formulas' variables that have values."""
    if covariates is None or isinstance(covariates, Coded):
        return {}
    table, found = Covariates.of(covariates), dict[str, Column]()
    for name in dict.fromkeys(n for own in model.acting for n in parse(own.formula).variables):
        with suppress(InputError):
            found |= table.select([name])
    return found


def _labels(given: dict[str, Column]) -> dict[str, Real]:
    labels = {}
    for name, column in given.items():
        if len(column) == 1:
            labels[name] = column[0]
            continue
        for side, values in enumerate(column, 1):
            label = f"{name}{side}"
            labels[f"{name} (side {side})" if label in given else label] = values
    return labels


def covariate_rows(
    model: Model, covariates: AtCovariates, targets: Collection[str]
) -> CovariateRows:
    """Only the formulas on `targets` need their covariates. Any other that lacks some gets columns
    of zeros.
    """
    if not any(own.target in targets or covariates is not None for own in model.acting):
        return CovariateRows(1, {}, {})
    covariates = _with_sides(model, covariates)
    given = _given(model, covariates)
    known = tuple(
        own
        for own in model.acting
        if own.target in targets or given.keys() >= set(parse(own.formula).variables)
    )
    matrices, labels = bind(replace(model, predictors=known), covariates)[1], _labels(given)
    shapes = {a.shape[:-1] for a in matrices.values()} | {np.shape(v) for v in labels.values()}
    shapes -= {(), (1,)}
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        raise InputError("Give each covariate one value, or one column of a common length.")
    (size,) = shapes.pop() if shapes else (1,)
    matrices = {
        own.target: np.broadcast_to(matrices.get(own.target, 0.0), (size, len(own.columns)))
        for own in model.acting
    }
    labels = {name: np.broadcast_to(np.asarray(values), size) for name, values in labels.items()}
    return CovariateRows(size, matrices, labels)
