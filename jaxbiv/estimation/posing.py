"""The host's checks of a model against its data, before and after an estimator runs."""

import numpy as np

from jaxbiv.checks import refuse
from jaxbiv.data import clusters
from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.data.risks import CENSORED_SIDES
from jaxbiv.designs.rank import check_rank
from jaxbiv.errors import InputError, warn
from jaxbiv.estimation.pieces import check_carried_back, check_exposed
from jaxbiv.estimation.solver import check_fittable
from jaxbiv.margins.base import level_names
from jaxbiv.models import likelihood
from jaxbiv.models.binding import bind_data
from jaxbiv.models.grids import check_grid
from jaxbiv.models.model import Model, check_model
from jaxbiv.models.own import refresh
from jaxbiv.models.predictors import SIDES, Matrices
from jaxbiv.models.ties import check_near_ties, check_one_clock
from jaxbiv.runtime.choice import require_host
from jaxbiv.runtime.settings import require_float64


def _warn_of_knots(model: Model) -> None:
    if model.margins[0] != model.margins[1] and any(map(model.spans_two_splines, model.equal)):
        warn(
            "The two margins have different knots or cuts, so equal parameters do not make their "
            "curves alike. Give both sides the same margin."
        )


def _alike(model: Model) -> Model:
    """The model with each of side 2's parameters tied to side 1's, as far as they have names."""
    names = [list(model.side_names(k).values()) for k in (0, 1)]
    formulas = [[model.formulas.get(target) for target in (SIDES[k], *names[k])] for k in (0, 1)]
    same = model.margins[0] == model.margins[1] and model.cure[0] == model.cure[1]
    if not (same and formulas[0] == formulas[1] and model.law.exchangeable and model.sign > 0):
        raise InputError(
            "The members of a cluster come in no order, so the model must treat both sides alike: "
            "give them one margin, cure and formula, and a copula that is symmetric, or a frailty. "
            "For incomplete pairs whose sides differ, name those with member=."
        )
    groups = list(zip(*names, strict=True))
    own = {predictor.target: predictor.coefficients for predictor in model.acting}
    for first, second in (SIDES, *list(groups)):
        groups += zip(own.get(first, ()), own.get(second, ()), strict=True)
    return model.with_equal([group for group in groups if group[1] not in model.tied_to(group[0])])


def _check_clusters(data: Pairs) -> None:
    if data.cluster is not None and clusters.count(data.cluster, data.weights).min() < 2:
        raise InputError("The data have one cluster, and the sandwich needs many. Remove cluster=.")


def posed(
    model: Model, data: Pairs, batch: bool | None = None, named: object = (), by_ranks: bool = False
) -> tuple[Model, Matrices]:
    """The model bound to the data and its design matrices, both checked.

    An estimator that works `by_ranks`, and allows for ties among them, takes times on any grid.
    """
    check_model(model)
    check_pairs(data, batch)
    require_float64()
    require_host(data)
    model = _alike(model) if data.exchangeable else model
    model, matrices = bind_data(model, data, named)
    model = _alike(model) if data.exchangeable else model
    _check_clusters(data)
    _warn_of_knots(model)
    check_carried_back(model, data, named)
    refresh(model)
    check_fittable(model, matrices)
    check_one_clock(model.law, data)
    check_near_ties(model.law, data)
    if not by_ranks:
        check_grid(model, data)
    return model, matrices


def _shared_matrix(model: Model, matrices: Matrices) -> np.ndarray:
    """Coefficients that the sides share may contrast them, if their scales are shared too."""
    own, names = level_names(model.margins[0]), model.side_names(0)
    scales = [names[name] for name in own or names if name in names]
    pooled = any(len(model.tied_to(name)) > 1 or name in model.constants for name in scales)
    return np.concatenate([a if pooled else a - a[:1] for a in map(matrices.__getitem__, SIDES)])


def _are_tied(model: Model) -> bool:
    sides = [predictor.coefficients for predictor in model.acting if predictor.on_a_side]
    if len(sides) < 2 or model.shared or len(sides[0]) != len(sides[1]):
        return False
    return all(set(model.tied_to(a)) == {a, b} for a, b in zip(*sides, strict=True))


def check_columns(model: Model, matrices: Matrices) -> None:
    """Refuse columns that the other parameters already account for, if all replicates have them."""
    for predictor in model.acting:
        matrix = matrices[predictor.target]
        # Coefficients that are tied one by one across the sides act as shared ones do.
        tied = predictor.on_a_side and _are_tied(model)
        own = [
            i
            for i, name in enumerate(predictor.coefficients)
            if name in model.free and len(model.tied_to(name)) == 1 + tied
        ]
        if not own or matrix.ndim > 2:
            continue
        if (tied or (predictor.on_a_side and model.shared)) and matrices[SIDES[0]] is not matrices[
            SIDES[1]
        ]:
            matrix = _shared_matrix(model, matrices)
        check_rank(matrix[..., own], [predictor.columns[i] for i in own])


def check_seen(model: Model, data: Pairs) -> None:
    """Refuse to estimate what happens only after an event that ends the follow-up."""
    check_exposed(model, data)
    unseen = set(model.law.acting_after_partner(CENSORED_SIDES[data.risks]))
    if names := [name for name in model.free if unseen >= set(model.tied_to(name))]:
        raise InputError(
            f"With risks={data.risks!r} the data say nothing of {' or '.join(names)}, which acts "
            "only once follow-up has ended. Assume a value with fixed=, or with equal= that the "
            "rate does not change. Kendall's tau and the margins then rest on that assumption."
        )


def name_impossible_rows(model: Model, data: Pairs, matrices: Matrices, values: np.ndarray) -> None:
    """Raise an error that names the pairs to blame for an invalid fit, if there are any."""
    times = data.times_only
    cure = f"The margins of {model.name} take positive times only, and no NaN."
    refuse(
        np.asarray(likelihood.invalid_rows(model, times)), "A time or weight", "is invalid", cure
    )
    p = model.fill(dict(zip(model.free, values, strict=True)))
    impossible = np.asarray(likelihood.loglik(model, p, times, matrices)) == -np.inf
    refuse(impossible, "The pair", f"has probability zero under {model.name}", model.law.impossible)
