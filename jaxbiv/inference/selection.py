"""Hanagal's forward selection of covariates."""

import ast
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.designs.formulas import function_name, parse
from jaxbiv.errors import InputError, check_level, listing, warn
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.posing import check_columns, posed
from jaxbiv.estimation.recentring import from_means_if_remote
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import Extras
from jaxbiv.inference import hypotheses
from jaxbiv.models.binding import bind_data
from jaxbiv.models.build import side_predictors
from jaxbiv.models.model import Model, check_model

_RECODINGS = ("I", "C", "center", "scale", "standardize")
_SUMMARIES = ("np.mean", "np.median", "np.std", "np.min", "np.max", "np.quantile")


@dataclass
class Trial:
    """One term, added to those already chosen."""

    step: int
    term: str
    statistic: float
    df: int | None
    pvalue: float
    #: Among this term and the chosen ones, but for those that another of them contains.
    largest_pvalue: float
    loglik: float
    converged: bool
    added: bool = False


def with_terms(model: Model, terms: Sequence[str]) -> Model:
    formula = " + ".join(terms)
    on_sides = side_predictors(formula, formula, model.shared)
    return replace(model, predictors=(*on_sides, *model.predictors))


def _is_constant(tree: ast.AST) -> bool:
    if isinstance(tree, ast.Call) and function_name(tree) in _SUMMARIES:
        return True
    return not isinstance(tree, ast.Name) and all(map(_is_constant, ast.iter_child_nodes(tree)))


def _powers(tree: ast.expr) -> Counter[str]:
    """An expression as a product of powers, so that I(age**2) contains age, and C(sex) is sex.

    A change of origin or unit leaves a variable the same one.
    """
    if _is_constant(tree):
        return Counter()
    name = function_name(tree) if isinstance(tree, ast.Call) and tree.args else None
    if isinstance(tree, ast.Call) and name in _RECODINGS:
        return _powers(tree.args[0])
    if isinstance(tree, ast.Call) and name in ("np.square", "np.power"):
        base, exponent, *_ = *tree.args, ast.Constant(2)
        return _powers(ast.BinOp(base, ast.Pow(), exponent))
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Pow):
        power = getattr(tree.right, "value", None)
        if isinstance(power, int | float) and power > 0 and power % 1 == 0:
            return Counter({name: int(power) * k for name, k in _powers(tree.left).items()})
    elif isinstance(tree, ast.BinOp):
        shifts = isinstance(tree.op, ast.Add | ast.Sub) and _is_constant(tree.left)
        if isinstance(tree.op, ast.Mult) or _is_constant(tree.right) or shifts:
            return _powers(tree.left) + _powers(tree.right)
    return Counter([ast.dump(tree)])


def _contained(candidates: Sequence[str]) -> dict[str, list[str]]:
    """For each candidate, the others that it contains, as age:sex contains age."""
    products = {
        text: [
            sum((_powers(factor.tree) for factor in term.factors), Counter())
            for term in parse(text).terms
            if term.factors
        ]
        for text in candidates
    }
    return {
        text: [
            other
            for other in products
            if other != text and any(a < b for a in products[other] for b in terms)
        ]
        for text, terms in products.items()
    }


def _coefficients(
    model: Model, full: Model, data: Pairs, contained: dict[str, list[str]]
) -> dict[str, list[str]]:
    """Each candidate's coefficients on both sides, beside those of the terms that it contains."""

    def names(bound: Model) -> set[str]:
        return {name for p in bound.predictors if p.on_a_side for name in p.coefficients}

    def of(terms: list[str]) -> set[str]:
        return names(bind_data(with_terms(model, terms), data)[0]) if terms else set()

    groups, unused = {}, names(full)
    for term, parts in contained.items():
        added = of([*parts, term]) - of(parts)
        # Otherwise its columns change with the other terms, and no one test is the test of it.
        if not added or not added <= unused:
            raise InputError(
                f"{term!r} overlaps the other candidates. List each term once, and with an "
                "interaction list every term that it contains."
            )
        groups[term], unused = sorted(added), unused - added
    return groups


def _outermost(terms: list[str], contained: dict[str, list[str]]) -> set[str]:
    """Beside an interaction, a main effect's test depends on reference levels and origins."""
    return set(terms).difference(*(contained[term] for term in terms))


@assumes("Forward selection", COMPOSITE)
def forward(
    model: Model, data: Pairs, candidates: Sequence[str], alpha: float
) -> tuple[tuple[str, ...], list[Trial]]:
    """The chosen terms in order of entry, and every trial on the way."""
    check_model(model)
    check_level(alpha)
    if model.has_effects or isinstance(candidates, str):
        raise InputError("Give a model with no formula, and the candidate terms as a list.")
    if len(set(candidates)) < len(candidates):
        raise InputError("List each candidate term once.")
    # Every trial is the full model with the other coefficients held at zero: one compilation.
    full, matrices = posed(with_terms(model, candidates), data, False)
    check_columns(full, matrices)
    full, matrices = from_means_if_remote(full, matrices, data)
    contained = _contained(candidates)
    groups = _coefficients(model, full, data, contained)
    chosen: list[str] = []
    path: list[Trial] = []
    while remaining := [t for t in groups if t not in chosen and set(contained[t]) <= set(chosen)]:
        absent = [
            {n for other in groups if other not in (*chosen, t) for n in groups[other]}
            for t in remaining
        ]
        held = np.array([[0.0 if name in out else np.nan for name in full.free] for out in absent])
        arrays = solve_all(full, data, matrices, Extras(held * np.nan, held), copies=len(remaining))
        copies = data.times_only.take(np.tile(np.arange(data.n), (len(held), 1)))
        fits = Record(full, copies, matrices, arrays).over_clusters()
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
                np.max([tests[t].pvalue[i] for t in _outermost([*chosen, term], contained)]),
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
    if failed := list(dict.fromkeys(t.term for t in path if not (t.converged or t.term in chosen))):
        warn(f"A fit with {listing(failed)} found no maximum, so that was not tested: see path.")
    return tuple(chosen), path
