"""What a printed fit says."""

from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.observation import Feature, has
from jaxbiv.data.pairs import Pairs
from jaxbiv.diagnostics import cautions
from jaxbiv.display import Part, Prose
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.export import cell_texts, fixed_text, pvalue_text
from jaxbiv.inference import criteria
from jaxbiv.models import integrals
from jaxbiv.models.model import Model
from jaxbiv.results import ratios, tables

if TYPE_CHECKING:
    import pandas as pd


def _with_level(table: "pd.DataFrame", level: float) -> "pd.DataFrame":
    return table.rename(columns={end: f"{end} {100 * level:.10g}%" for end in ("lower", "upper")})


def _effects(model: Model, summary: "pd.DataFrame", level: float) -> list[Part]:
    if not ratios.coefficients(model):
        return []
    table, kind = ratios.table(model, summary), ratios.kind_of(model)
    table["pvalue"] = [pvalue_text(p) for p in table["pvalue"]]
    numbers = ["ratio", "lower", "upper"]
    table[numbers] = cell_texts(table[numbers])
    if (table["kind"] == kind).all():
        table = table.drop(columns="kind").rename(columns={"ratio": kind})
    shown = _with_level(table, level).rename(columns={"pvalue": "p (Wald)", "kind": ""})
    return [shown, *ratios.provisos(model), ""]


def heading(model: Model, data: Pairs) -> list[Part]:
    return [*model.describe(), *data.describe(), ""]


def _over_replicates(record: Record) -> list[Part]:
    import pandas as pd

    counts = enumerate(np.bincount(record.arrays.status))
    ended = ", ".join(f"{k:,} {Status(s).name.lower()}" for s, k in counts if k)
    good = pd.DataFrame(record.params, range(len(record.values)))[record.solution.converged]
    spread = {"mean estimate": good.mean(), "median": good.median(), "sd": good.std()}
    return [ended, pd.DataFrame(spread)] if len(good) > 1 and record.params else [ended]


def brief(record: Record, title: str) -> list[Part]:
    """Any estimator's table, or for a batch how its replicates ended and how they spread."""
    model, title = record.model, f"{title}: {record.model.name}"
    if not record.single:
        return [title, *_over_replicates(record)]
    table = tables.summary(record, 0.95, "auto")
    shown = _with_level(table, 0.95).rename(columns={"note": ""})
    rest = _effects(model, table, 0.95) if record.solution.converged[0] else [Prose(record.message)]
    return [title, *record.data.describe(), "", shown, "", *rest]


def report(
    record: Record, method: str = "auto", level: float = 0.95, about: str = "", **options: int
) -> list[Part]:
    """`about` describes an estimator that is no maximum of the likelihood."""
    model, data, solution = record.model, record.data, record.solution
    lines, notes = heading(model, data), list(map(Prose, cautions.of_fit(record)))
    if status := Status(solution.status[0]):
        return [*lines, Prose(f"Failed, {status.name}. {record.message}"), *notes]
    table = tables.summary(record, level, method, **options)
    shown = _with_level(table, level).rename(columns={"note": ""})
    lines += [shown if len(shown) else "There are no parameters: see baseline() and predict()."]
    lines += ["", *_effects(model, table, level)]
    if record.is_maximum:
        scores = solution.loglik, criteria.aic(record), criteria.bic(record)
        loglik, aic, bic = (fixed_text(own[0]) for own in scores)
        kind = "composite " if has(data, Feature.CLUSTERS) else ""
        lines.append(f"{kind}log-likelihood {loglik}   AIC {aic}   BIC {bic}")
    if model.dependence_varies:
        lines.append("Kendall's tau varies with the covariates: see predict('kendall_tau', ...).")
    else:
        own = {name: np.float64(record.params[name]) for name in model.declared}
        lines.append(f"Kendall's tau {fixed_text(float(integrals.kendall_tau(model.form, own)))}")
    lines.append(about or f"Converged in {solution.iterations[0]} iterations.")
    if data.cluster is not None and "bootstrap" not in method:
        lines.append("The errors are the sandwich's, over clusters.")
    if held := list(table.index[table["stderr"].isna()]):
        lines.append(
            f"The full information is not positive definite, so {', '.join(held)} are held on "
            "their bounds and have no standard error."
        )
    if np.any(record.arrays.on_bound) and method not in ("auto", "profile"):
        lines.append(
            "Near a bound these intervals miss their level: use the default, or 'profile'."
        )
    return [*lines, *notes]
