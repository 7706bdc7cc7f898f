"""Hanagal's forward selection of covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, check_level
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.posing import check_columns, posed
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Extras
from jaxbiv.inference import hypotheses
from jaxbiv.models.binding import bind
from jaxbiv.models.build import side_predictors
from jaxbiv.models.model import Model, check_model


@dataclass
class Trial:
    """One term, added to those already chosen."""

    step: int
    term: str
    statistic: float
    df: int | None
    pvalue: float
    #: Among this term and the chosen ones.
    largest_pvalue: float
    loglik: float
    converged: bool
    added: bool = False


def with_terms(model: Model, terms: Sequence[str]) -> Model:
    formula = " + ".join(terms)
    on_sides = side_predictors(formula, formula, model.shared)
    return replace(model, predictors=(*on_sides, *model.predictors))


def _coefficients(model: Model, data: Pairs, candidates: Sequence[str]) -> dict[str, list[str]]:
    """Each candidate term's coefficients, on both sides."""
    names, before = {}, set[str]()
    for k, term in enumerate(candidates, 1):
        own = bind(with_terms(model, candidates[:k]), data.covariates, alike=data.exchangeable)[0]
        now = {name for p in own.predictors if p.on_a_side for name in p.coefficients}
        if not now > before:
            raise InputError(
                f"{term!r} adds no new columns. List each term once, main effects first."
            )
        names[term], before = sorted(now - before), now
    return names


@assumes("Forward selection", COMPOSITE)
def forward(
    model: Model, data: Pairs, candidates: Sequence[str], alpha: float
) -> tuple[tuple[str, ...], list[Trial]]:
    """The chosen terms in order of entry, and every trial on the way."""
    check_model(model)
    check_level(alpha)
    if model.has_effects or isinstance(candidates, str):
        raise InputError("Give a model with no formula, and the candidate terms as a list.")
    # Every trial is the full model with the other coefficients held at zero: one compilation.
    full, matrices = posed(with_terms(model, candidates), data, False)
    check_columns(full, matrices)
    groups = _coefficients(model, data, list(candidates))
    chosen: list[str] = []
    path: list[Trial] = []
    while remaining := [term for term in groups if term not in chosen]:
        absent = [
            {n for other in remaining if other != t for n in groups[other]} for t in remaining
        ]
        held = np.array([[0.0 if name in out else np.nan for name in full.free] for out in absent])
        arrays = solve_all(full, data, matrices, Extras(held * np.nan, held), copies=len(remaining))
        copies = data.times_only.take(np.tile(np.arange(data.n), (len(held), 1)))
        fits = Record(full, copies, matrices, arrays)
        if data.cluster is not None:
            fits = replace(
                fits, arrays=arrays._replace(stderr=np.where(np.isnan(held), arrays.stderr, np.nan))
            ).over_clusters()
        tests = {
            term: hypotheses.by_name(fits, "wald", [name for name in names if name in full.free])
            for term, names in groups.items()
        }
        step = [
            Trial(
                len(chosen) + 1,
                term,
                tests[term].statistic[i],
                tests[term].df,
                tests[term].pvalue[i],
                np.max([tests[t].pvalue[i] for t in (*chosen, term)]),
                fits.solution.loglik[i],
                fits.solution.converged[i],
            )
            for i, term in enumerate(remaining)
        ]
        path += step
        if not (eligible := [trial for trial in step if trial.largest_pvalue < alpha]):
            break
        best = min(eligible, key=lambda trial: (trial.pvalue, -trial.statistic))
        best.added = True
        chosen.append(best.term)
    return tuple(chosen), path
