"""A regression's coefficients as ratios of times, hazards or odds."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.estimation.record import Record
from jaxbiv.inference.wald import pvalues
from jaxbiv.models.model import Model
from jaxbiv.models.predictors import SIDES

if TYPE_CHECKING:
    import pandas as pd

_RATIOS = {"aft": "time ratio", "ph": "hazard ratio", "po": "odds ratio"}
_NO_RATIO = "no ratio on its scale"


def kind_of(model: Model, target: str = SIDES[0]) -> str:
    """What a coefficient on this target is the log of, if of anything."""
    if target in SIDES:
        falling = model.effect == "ph" and model.margins[0].falling
        return f"reversed {_RATIOS[model.effect]}" if falling else _RATIOS[model.effect]
    own = model.declared[target]
    if own.lower != 0 or own.upper not in (1, np.inf):
        return _NO_RATIO
    return f"of the odds of {target}" if own.upper == 1 else f"of {target}"


def coefficients(model: Model) -> list[str]:
    return [name for name in model.free if model.roles[name].kind == "coefficient"]


def table(record: Record, summary: "pd.DataFrame") -> "pd.DataFrame":
    """Each free coefficient of the summary as a ratio with its limits, and Wald's p-value."""
    model = record.model
    own = summary[summary.index.isin(coefficients(model), level="parameter")]
    names = own.index.get_level_values("parameter")
    kinds = np.array([kind_of(model, model.roles[name].target or "") for name in names])
    with np.errstate(over="ignore"):
        found = np.exp(own[["estimate", "lower", "upper"]]).rename(columns={"estimate": "ratio"})
    found[kinds == _NO_RATIO] = np.nan
    replicates = 0 if record.single else own.index.get_level_values("replicate")
    df = record.df[replicates, [model.free.index(name) for name in names]]
    statistics = (own["estimate"] / own["stderr"]).to_numpy()
    return found.assign(pvalue=pvalues(statistics, df), kind=kinds)


def provisos(model: Model) -> Iterator[str]:
    """Why a side's ratios are not those of the population, or not constant."""
    if not model.has_effects:
        return
    kind = kind_of(model)
    if model.law.conditional_on:
        yield f"The {kind}s are given {model.law.conditional_on}."
    if any(model.cure):
        yield f"On a side with a cure the {kind}s are of S0, and not of the whole population."
    curves = {name for k in (0, 1) for own, name in model.side_names(k).items() if own != "cure"}
    if model.varies(curves):
        yield f"A covariate that also acts on a margin's parameter has no constant {kind}."
