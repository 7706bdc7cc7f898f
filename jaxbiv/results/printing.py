"""A fit as text."""

import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.observation import Feature, has
from jaxbiv.diagnostics import cautions
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.export import table_text
from jaxbiv.inference import criteria
from jaxbiv.models import integrals
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES
from jaxbiv.results import tables

if TYPE_CHECKING:
    import pandas as pd


_RATIOS = {"aft": "time ratio", "ph": "hazard ratio", "po": "odds ratio"}
_NO_RATIO = "no ratio on its scale"


def _ratio_of(model: Model, target: str) -> str:
    """What a coefficient on this target is the log of, if of anything."""
    if target in SIDES:
        return (
            "reversed " * (model.effect == "ph" and model.margins[0].falling)
            + _RATIOS[model.effect]
        )
    own = model.declared[target]
    if own.lower != 0 or own.upper not in (1, np.inf):
        return _NO_RATIO
    return f"of the odds of {target}" if own.upper == 1 else f"of {target}"


def _effects(model: Model, table: "pd.DataFrame", level: float) -> list[str]:
    """Each coefficient as a ratio, with Wald's p-value."""
    own = table.loc[[name for name in model.free if model.roles[name].kind == "coefficient"]]
    if own.empty:
        return []
    kind = _ratio_of(model, SIDES[0])
    kinds = np.array([_ratio_of(model, model.roles[name].target or "") for name in own.index])
    with np.errstate(over="ignore"):
        shown = np.exp(own[["estimate", "lower", "upper"]])
    shown[kinds == _NO_RATIO] = np.nan
    alike = np.all(kinds == kind)
    shown.columns = [
        kind if alike else "ratio",
        f"lower {100 * level:g}%",
        f"upper {100 * level:g}%",
    ]
    pvalues = (math.erfc(abs(z) / math.sqrt(2)) for z in own["estimate"] / own["stderr"])
    shown["p (Wald)"] = ["<1e-16" if p < 1e-16 else f"{p:.3g}" for p in pvalues]
    text = table_text(shown if alike else shown.assign(**{"": kinds}))
    return [text.replace(" NaN", "   -"), *_provisos(model, kind), ""]


def _provisos(model: Model, kind: str) -> Iterator[str]:
    """Why a side's ratios are not those of the population, or not constant."""
    if not model.has_effects:
        return
    if model.law.given:
        yield f"The {kind}s are given {model.law.given}."
    if any(model.cure):
        yield f"On a side with a cure the {kind}s are of S0, and not of the whole population."
    curves = {name for k in (0, 1) for own, name in model.side_names(k).items() if own != "cure"}
    if model.varies(curves):
        yield f"A covariate that also acts on a margin's parameter has no constant {kind}."


def report(
    record: Record, method: str = "auto", level: float = 0.95, about: str = "", **options: int
) -> str:
    """`about` describes an estimator that is no maximum of the likelihood."""
    model, data, solution = record.model, record.data, record.solution
    patterns = ", ".join(f"{a}/{b} {count:,}" for (a, b), count in data.patterns().items())
    lines = [*model.describe(), f"{data.count_text} (side 1/side 2): {patterns}", ""]
    notes = [textwrap.fill(caution, 90) for caution in cautions.of_fit(record)]
    if status := Status(solution.status[0]):
        lines.append(textwrap.fill(f"Failed, {status.name}. {record.message}", 90))
        return "\n".join(lines + notes)
    table = tables.summary(record, level, method, **options)
    shown = table.rename(columns={end: f"{end} {100 * level:g}%" for end in ("lower", "upper")})
    lines += [table_text(shown.rename(columns={"note": ""})), "", *_effects(model, table, level)]
    if record.is_maximum:
        loglik, aic, bic = solution.loglik[0], criteria.aic(record)[0], criteria.bic(record)[0]
        kind = "composite " if has(data, Feature.CLUSTERS) else ""
        lines.append(f"{kind}log-likelihood {loglik:.3f}   AIC {aic:.3f}   BIC {bic:.3f}")
    if model.dependence_varies:
        lines.append("Kendall's tau varies with the covariates: see predict('kendall_tau', ...).")
    else:
        own = {name: np.float64(record.params[name]) for name in model.declared}
        lines.append(f"Kendall's tau {float(integrals.kendall_tau(model.form, own)):.3f}")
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
    return "\n".join(lines + notes)
