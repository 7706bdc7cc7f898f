"""Choosing among models: a ranked table of candidates, and forward selection of covariates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, islice, product
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxbiv.data.pairs import Pairs, check_pairs
from jaxbiv.diagnostics import cautions
from jaxbiv.display import Part, Tabulated
from jaxbiv.errors import InputError, check_names
from jaxbiv.estimation.maximum import maximum_likelihood
from jaxbiv.inference import selection
from jaxbiv.laws import LAWS, Law
from jaxbiv.margins import MARGINS, Margin
from jaxbiv.models.build import model as build
from jaxbiv.models.build import split_rotation
from jaxbiv.models.model import Model
from jaxbiv.models.ties import on_line
from jaxbiv.progress import waiting
from jaxbiv.results.estimates import Estimates
from jaxbiv.results.fits import Fit
from jaxbiv.results.fitting import fit
from jaxbiv.runtime.choice import TURNS
from jaxbiv.runtime.plan import Plan, in_parallel, pass_work
from jaxbiv.runtime.settings import under_standard_settings

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_LAWS = ("independent", "fgm", "clayton", "hougaard", "frank", "downton")
DEFAULT_MARGINS = ("weibull", "lognormal", "loglogistic")
#: The most models that are compared, and the most terms that are selected from.
MAX_MODELS, MAX_TERMS = 10_000, 500
#: A fit, a model, or the law and the margin to build one from.
Candidate = Fit | Model | tuple[Any, Any]


def _listed(what: str, given: Iterable[Any], most: int) -> list[Any]:
    if not isinstance(given, Iterable):
        raise InputError(f"Give the {what} as a list, not {given!r}.")
    listed = list(islice(given, most + 1))
    if len(listed) > most:
        raise InputError(f"There are too many {what}: the limit is {most:,}.")
    return listed


def _names(kind: str, given: Iterable[object], table: Iterable[str]) -> list[Any]:
    listed = [given] if isinstance(given, str) else _listed(f"{kind}s", given, MAX_MODELS)
    check_names(kind, [split_rotation(name)[0] for name in listed if isinstance(name, str)], table)
    return listed


def _row(candidate: Candidate, data: Pairs, options: dict[str, Any]) -> dict[str, Any]:
    name = ""
    try:
        if isinstance(candidate, tuple):
            name = " / ".join(str(getattr(part, "name", part)) for part in candidate)
            candidate = build(*candidate, **options)
        name = _label(candidate.model if isinstance(candidate, Fit) else candidate)
        found = (
            candidate if isinstance(candidate, Fit) else Fit(maximum_likelihood(candidate, data))
        )
    except InputError as error:
        return {"model": name, "status": "unsuitable", "note": str(error), "fit": None}
    model = found.model
    row = {"model": name, "parameters": len(model.free), "status": found.status.name.lower()}
    row |= {"loglik": found.loglik, "aic": found.aic, "bic": found.bic, "fit": found}
    if not found.converged:
        return row | {"note": found.message}
    tau = np.nan if model.dependence_varies else float(model.kendall_tau(found.params))
    notes = [f"on a bound: {', '.join(found.on_bound)}"] if found.on_bound else []
    notes += [caution.partition(":")[0] for caution in cautions.of_fit(found.record)]
    return row | {"tau": tau, "note": "; ".join(notes)}


def _label(model: Model) -> str:
    """A model's name with its formulas. One on a parameter says which."""
    parts = (
        f" ~ {p.formula}" if p.on_a_side else f"; {p.target} ~ {p.formula}"
        for p in model.predictors
    )
    df = f"; df = {model.law.settings['df']}" if "df" in model.law.settings else ""
    return model.name + df + "".join(dict.fromkeys(parts))


def _settings(model: Model) -> list[str]:
    """What a label leaves out, until two models would share one."""
    return [
        f"effect = {model.effect}",
        "shared" if model.shared else "",
        ", ".join(f"{name} = {value:g}" for name, value in model.fixed),
        ", ".join(" = ".join(group) for group in model.equal),
    ]


def _tell_apart(rows: list[dict[str, Any]]) -> None:
    alike = defaultdict(list)
    for row in rows:
        if row["fit"] is not None:
            alike[row["model"]].append(row)
    for group in alike.values():
        settings = [_settings(row["fit"].model) for row in group]
        differs = [len(set(values)) > 1 for values in zip(*settings, strict=True)]
        for row, own in zip(group, settings, strict=True):
            row["model"] = "; ".join([row["model"], *filter(None, compress(own, differs))])


def _check_ties(fits: list[Fit]) -> None:
    """Refuse to rank a density along a line against one over the plane: their units differ."""
    laws = {}
    for found in fits:
        weights = 1 if found.data.weights is None else found.data.weights
        laws[np.sum(weights * on_line(found.model.law, found.data))] = found.model.law.name
    if len(laws) > 1:
        raise InputError(
            f"{laws[max(laws)]} scores {max(laws):.6g} tied pairs by a density along a line, which "
            f"{laws[min(laws)]} does not, so their ranking would depend on the unit of time. Give "
            "each event as the interval that it was rounded from, with jb.Pairs.intervals. If the "
            "ties are exact, only a singular law can explain them: leave out the other laws."
        )


@under_standard_settings
@waiting("Fitting the models to compare")
def compare(
    data: Pairs | Sequence[Fit],
    laws: Iterable[str | Law] = DEFAULT_LAWS,
    margins: Iterable[str | Margin] = DEFAULT_MARGINS,
    *,
    models: Iterable[Model] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit every law with every margin, or else `models`, and rank them by AIC.

    Args:
        data: One sample of `Pairs`; or a list of fits to the same data, which are ranked as given.
        laws: Names of laws, or laws of your own.
        margins: Names of margins, or margins of your own. Both sides get the same one.
        models: Models to fit in place of those combinations. There may be up to 10,000.
        **options: Passed to `jaxbiv.model` for each combination, such as `formula`.

    Returns:
        A data frame, best first: `model`, the number of `parameters`, `loglik`, `aic`, `delta_aic`,
        `bic`, Kendall's `tau`, `status` and `note`. A candidate that fails or does not suit the
        data comes last, with the reason in `note`. The column `fit` holds the fits, and is not
        printed. `to_frame()` gives a plain table without them.

    Raises:
        InputError: If exact times tie and only some of the laws are singular, since their
            likelihoods then have different units.

    Example:
        >>> ranking = jb.compare(jb.datasets.diabetic(), ["independent", "clayton"], ["weibull"])
        >>> ranking["fit"][0].model.name
        'clayton / weibull'
    """
    # This imports pandas, which a fit does without.
    from jaxbiv.results.ranking import COLUMNS, Ranking

    candidates: list[Candidate]
    if isinstance(data, list | tuple) and data and all(isinstance(found, Fit) for found in data):
        candidates, pairs = list(data), data[0].data
        if not all(pairs.same_times(found.data) for found in data):
            raise InputError(
                "These fits are of different data, so their likelihoods do not compare."
            )
    elif isinstance(data, list | tuple) and any(isinstance(own, Estimates) for own in data):
        raise InputError("Only fits by jb.fit have an AIC to rank: two-stage estimates have none.")
    else:
        check_pairs(data, batch=False)
        pairs = cast(Pairs, data)
        kinds = _names("margin", margins, MARGINS)
        crossed = product(_names("law", laws, LAWS), kinds)
        candidates = _listed("models", crossed if models is None else models, MAX_MODELS)
    # Threads share the time of compiling, but not of interpreting.
    workers = Plan.choose().for_work(TURNS * pass_work(pairs.n, 1, True)).workers()
    rows = list(in_parallel(lambda c, _: _row(c, pairs, options), candidates, workers))
    if all(row["fit"] is None for row in rows) and len({row["note"] for row in rows}) == 1:
        # What rules out every candidate alike, such as a slip in a formula, leaves no ranking.
        raise InputError(rows[0]["note"])
    _tell_apart(rows)
    _check_ties([row["fit"] for row in rows if row["status"] == "converged"])
    table = Ranking(rows, columns=[*COLUMNS, "fit"]).astype({"parameters": "Int64"})
    table["delta_aic"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic", kind="stable", ignore_index=True)


@under_standard_settings
@dataclass(frozen=True, eq=False, repr=False)
class Selection(Tabulated):
    """What `forward_selection` found.

    Attributes:
        selected: The chosen terms, in order of entry.
        fit: The fit with those terms.
    """

    _public = ("selected", "fit", "path")

    selected: tuple[str, ...]
    fit: Fit
    _path: pd.DataFrame

    @property
    def path(self) -> pd.DataFrame:
        """A row for every trial.

        It has the `step` and `term`, Wald's `statistic`, `df` and `pvalue`, the `largest_pvalue`
        among that term and the chosen ones that no other contains, the `loglik`, and whether it
        `converged` and was `added`.
        """
        return self._path.copy()

    def to_frame(self) -> pd.DataFrame:
        """The trials as a table.

        Returns:
            `path`.
        """
        return self.path

    def _parts(self) -> list[Part]:
        chosen = ", ".join(self.selected) or "no term"
        trials = self.path.assign(loglik=self.path["loglik"].map("{:.3f}".format))
        return [f"Forward selection chose {chosen}. Its fit is in .fit.", trials]


@under_standard_settings
@waiting("Selecting covariates")
def forward_selection(
    model: Model, data: Pairs, candidates: Sequence[str], alpha: float = 0.05
) -> Selection:
    """Hanagal's forward selection of covariates.

    It adds the term with the smallest Wald p-value, for as long as that and every term already
    chosen stay significant. A term is tried only after the candidates that it contains: "age:sex"
    after "age" and "sex", and "I(age**2)" after "age". Those then need not stay significant.

    Args:
        model: One with no formula. Its `effect` and `shared` say how covariates act.
        data: One sample of `Pairs`.
        candidates: Up to 500 terms, such as ["age", "sex", "age:sex"], in any order.
        alpha: The level of each test.

    Returns:
        The `selected` terms, their `fit`, and the `path` of trials.
    """
    import pandas as pd

    if not isinstance(candidates, str):
        candidates = _listed("candidate terms", candidates, MAX_TERMS)
    chosen, path = selection.forward(model, data, candidates, alpha)
    return Selection(chosen, fit(selection.with_terms(model, chosen), data), pd.DataFrame(path))
