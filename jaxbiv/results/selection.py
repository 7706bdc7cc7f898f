"""Choosing among models: a ranked table of candidates, and forward selection of covariates."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.errors import FitWarning, InputError, check_level, check_names
from jaxbiv.estimation.batch import solve_all
from jaxbiv.estimation.solver import Extras
from jaxbiv.laws import LAWS
from jaxbiv.margins import MARGINS
from jaxbiv.models.build import model as build
from jaxbiv.models.build import split_rotation
from jaxbiv.models.model import Model
from jaxbiv.results import fitting
from jaxbiv.results.fits import BatchFit, Fit
from jaxbiv.runtime.plan import Plan, in_parallel

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_LAWS = ("independent", "fgm", "clayton", "hougaard", "frank", "downton")
DEFAULT_MARGINS = ("weibull", "lognormal", "loglogistic")
_COLUMNS = ("model", "parameters", "loglik", "aic", "delta_aic", "bic", "tau", "status", "note")


def _names(kind: str, given: Any, table: Any) -> list[Any]:
    listed = [given] if isinstance(given, str) else list(given)
    check_names(kind, [split_rotation(name)[0] for name in listed if isinstance(name, str)], table)
    return listed


def _row(candidate: Any, data: Pairs, options: dict[str, Any]) -> dict[str, Any]:
    name = (
        " / ".join(str(getattr(part, "name", part)) for part in candidate)
        if isinstance(candidate, tuple)
        else ""
    )
    try:
        if isinstance(candidate, tuple):
            candidate = build(*candidate, **options)
        model = candidate.model if isinstance(candidate, Fit) else candidate
        name = model.name + "".join(f" ~ {f}" for f in dict.fromkeys(filter(None, model.formulas)))
        found = candidate if isinstance(candidate, Fit) else fitting.fit_quietly(model, data)
    except InputError as error:
        return {"model": name, "status": "unsuitable", "note": str(error), "fit": None}
    row = {"model": name, "parameters": len(found.model.free), "status": found.status.name.lower()}
    row |= {"loglik": found.loglik, "aic": found.aic, "bic": found.bic, "fit": found}
    if not found.converged:
        return row | {"note": found.message}
    tau = np.nan if model.formulas[2] else float(found.model.kendall_tau(found.params))
    return row | {
        "tau": tau,
        "note": f"on a bound: {', '.join(found.on_bound)}" * bool(found.on_bound),
    }


def _warn_of_ties(fits: list[Fit]) -> None:
    """A density along a line and one over the plane have different units."""

    def ties(found: Fit) -> int:
        law, data = found.model.law, found.data
        exact = (data.lower1 == data.upper1) & (data.lower2 == data.upper2)
        on_line = np.isclose(law.line_slope * data.lower1, data.lower2, rtol=1e-13, atol=0)
        return int(np.sum(exact & on_line)) if law.singular else 0

    if len(counts := set(map(ties, fits))) > 1:
        warnings.warn(
            f"{max(counts)} pairs are ties, which a singular law scores by a density along a line "
            "and the other laws by one over the plane. The ranking between those two kinds then "
            "depends on the unit of time, and means nothing. To compare them, give each time as "
            "the interval that it was rounded from.",
            FitWarning,
            stacklevel=3,
        )


def compare(
    data: Pairs | Sequence[Fit],
    laws: Iterable[Any] = DEFAULT_LAWS,
    margins: Iterable[Any] = DEFAULT_MARGINS,
    *,
    models: Iterable[Model] | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Fit every law with every margin, or else `models`, and rank them by AIC.

    Given a list of fits in place of data, it ranks those. A candidate that fails or does not suit
    the data comes last, with the reason in `note`. The column `fit` holds the fits. `options` go
    to `model`.
    """
    import pandas as pd

    candidates: list[Any]
    if isinstance(data, list | tuple) and data and all(isinstance(found, Fit) for found in data):
        candidates, pairs = list(data), data[0].data
        if not all(pairs.same_times(found.data) for found in candidates):
            raise InputError(
                "These fits are of different data, so their likelihoods do not compare."
            )
    else:
        check_pairs(data, batch=False)
        pairs = data
        kinds = _names("margin", margins, MARGINS)
        crossed = [(law, margin) for law in _names("law", laws, LAWS) for margin in kinds]
        candidates = crossed if models is None else list(models)
    # Most of the time goes to compiling, which threads share.
    rows = list(
        in_parallel(lambda c, _: _row(c, pairs, options), candidates, Plan.choose().workers())
    )
    _warn_of_ties([row["fit"] for row in rows if row["status"] == "converged"])
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "fit"]).astype({"parameters": "Int64"})
    table["delta_aic"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic", kind="stable", ignore_index=True)


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen terms in order of entry, the final fit, and every trial on the way."""

    selected: tuple[str, ...]
    fit: Fit
    path: "pd.DataFrame"


def _coefficients(model: Model, data: Pairs, candidates: list[str]) -> dict[str, list[str]]:
    """Each candidate term's coefficients, on both sides."""
    names, before = {}, set[str]()
    for k, term in enumerate(candidates, 1):
        formula = " + ".join(candidates[:k])
        own = replace(model, formulas=(formula, formula, None), designs=None).with_data(data)[0]
        now = {name for group in own.coefficients for name in group}
        if not now > before:
            raise InputError(
                f"{term!r} adds no new columns. List each term once, main effects first."
            )
        names[term], before = sorted(now - before), now
    return names


def forward_selection(
    model: Model, data: Pairs, candidates: Sequence[str], alpha: float = 0.05
) -> Selection:
    """Hanagal's forward selection: add the term with the smallest Wald p-value, for as long as it
    and every term already chosen stay significant at `alpha`.

    `model` has no formula; its `effect` and `shared` say how covariates act.
    """
    import pandas as pd

    check_level(alpha)
    if any(model.formulas[:2]) or isinstance(candidates, str):
        raise InputError("Give a model with no formula, and the candidate terms as a list.")

    def with_terms(terms: Sequence[str]) -> Model:
        formula = " + ".join(terms) or None
        return replace(model, formulas=(formula, formula, model.formulas[2]), designs=None)

    # Every trial is the full model with the other coefficients held at zero: one compilation.
    full, design = fitting.posed(with_terms(candidates), data, False)
    fitting.check_design(full, design)
    groups = _coefficients(model, data, list(candidates))
    chosen: list[str] = []
    path: list[dict[str, Any]] = []
    while remaining := [term for term in groups if term not in chosen]:
        absent = [
            {n for other in remaining if other != term for n in groups[other]} for term in remaining
        ]
        held = np.array([[0.0 if name in out else np.nan for name in full.free] for out in absent])
        arrays = solve_all(full, data, design, Extras(held * np.nan, held), copies=len(remaining))
        trials = BatchFit(full, data.take(np.zeros((len(held), 1), int)), design, arrays)
        tests = {term: trials.wald_test(names) for term, names in groups.items()}
        step = [
            {
                "step": len(chosen) + 1,
                "term": term,
                "statistic": tests[term].statistic[i],
                "df": tests[term].df,
                "pvalue": tests[term].pvalue[i],
                "largest_pvalue": np.max([tests[t].pvalue[i] for t in (*chosen, term)]),
                "loglik": trials.loglik[i],
                "converged": trials.converged[i],
                "added": False,
            }
            for i, term in enumerate(remaining)
        ]
        path += step
        if not (eligible := [row for row in step if row["largest_pvalue"] < alpha]):
            break
        best = min(eligible, key=lambda row: (row["pvalue"], -row["statistic"]))
        best["added"] = True
        chosen.append(best["term"])
    return Selection(tuple(chosen), fitting.fit(with_terms(chosen), data), pd.DataFrame(path))
