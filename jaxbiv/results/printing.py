"""What a printed fit says."""

from collections import Counter
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.data.observation import Feature, has
from jaxbiv.data.pairs import Pairs
from jaxbiv.diagnostics import cautions
from jaxbiv.display import Part, Prose
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import is_infinite
from jaxbiv.estimation.status import Status
from jaxbiv.export import cell_texts, fixed_text, pvalue_text
from jaxbiv.inference import criteria, intervals
from jaxbiv.inference.wald import share_of_bias
from jaxbiv.models import integrals, origins
from jaxbiv.models.model import Model
from jaxbiv.results import ratios, tables

if TYPE_CHECKING:
    import pandas as pd


def _with_level(table: "pd.DataFrame", level: float) -> "pd.DataFrame":
    return table.rename(columns={end: f"{end} {100 * level:.10g}%" for end in ("lower", "upper")})


def _estimates(summary: "pd.DataFrame", level: float) -> "pd.DataFrame":
    return _with_level(summary.drop(columns="pvalue"), level).rename(columns={"note": ""})


def _effects(record: Record, summary: "pd.DataFrame", level: float) -> list[Part]:
    model = record.model
    if not ratios.coefficients(model):
        return []
    table, kind = tables.ratio_table(record, summary), ratios.kind_of(model)
    table["pvalue"] = [pvalue_text(p) for p in table["pvalue"]]
    numbers = ["ratio", "lower", "upper"]
    table[numbers] = cell_texts(table[numbers])
    if (table["kind"] == kind).all():
        table = table.drop(columns="kind").rename(columns={"ratio": kind})
    heading = "p (Wald)" if summary["pvalue"].isna().all() else "p-value"
    shown = _with_level(table, level).rename(columns={"pvalue": heading, "kind": ""})
    return [shown, *ratios.provisos(model), ""]


def _wald_in_words(record: Record, has_t: bool, is_sandwich: bool) -> str:
    clustered = record.data.cluster is not None
    over = f"over {'clusters' if clustered else 'pairs'}"
    if not clustered and has(record.data, Feature.FRACTIONS):
        over += ", as the weights are not counts"
    if has_t:
        return f"Student's t, with errors from the jackknife {over}"
    return f"Wald's, with errors from the sandwich {over}" if is_sandwich else "Wald's"


def _method_in_words(record: Record, method: str) -> list[Part]:
    """How one sample's intervals were found."""
    free, df = record.model.free, record.df[0]
    if not free:
        return []
    profiled = list(compress(free, intervals.is_profiled(record, method, free)[0]))
    has_t, is_sandwich = np.isfinite(df).any(), record.is_sandwich[0] or method == "sandwich"
    if method in intervals.BOOTSTRAP_METHODS:
        drawn = "resampled data" if method == "bootstrap" else "samples of the fitted model"
        words = f"percentiles over {drawn}"
    elif method == "auto" and intervals.needs_profile(record)[0]:
        words = "profile likelihood with a small-sample correction, as pairs or events are few"
    elif len(profiled) == len(free):
        words = "profile likelihood"
    else:
        words = _wald_in_words(record, has_t, is_sandwich)
        if has_t:
            ends = dict.fromkeys(f"{end:.3g}" for end in (df.min(), df[np.isfinite(df)].max()))
            words += f" (degrees of freedom: {' to '.join(ends)})"
        if method == "auto" and (biased := list(compress(free, share_of_bias(record)[0]))):
            words += f", extended for the bias that coarse ties give {', '.join(biased)}"
        if profiled:
            words += f", and profile likelihood for {', '.join(profiled)}"
    return [Prose(f"Intervals: {words}.")]


def _methods_over_replicates(record: Record) -> Part:
    """How many of the replicates that converged take each kind of default interval."""
    free, good = record.model.free, record.solution.converged
    small, has_t = intervals.needs_profile(record), np.isfinite(record.df).any(axis=1)
    counts = {"profile likelihood with a small-sample correction": small.sum()}
    kinds = Counter(zip(has_t[good & ~small], record.is_sandwich[good & ~small], strict=True))
    for kind, count in sorted(kinds.items()):
        counts[_wald_in_words(record, *kind)] = count
    words = "; ".join(
        f"{words} ({count:,} of the fits)" for words, count in counts.items() if count
    )
    always = intervals.is_profiled(record, "auto", free)[good & ~small]
    if len(always) and (profiled := list(compress(free, always.all(axis=0)))):
        words += f"; always profile likelihood for {', '.join(profiled)}"
    return Prose(f"Default intervals: {words}.")


def heading(model: Model, data: Pairs) -> list[Part]:
    return [*model.describe(), *data.describe(), ""]


def _over_replicates(record: Record) -> list[Part]:
    import pandas as pd

    counts = enumerate(np.bincount(record.arrays.status))
    ended = ", ".join(f"{k:,} {Status(s).name.lower()}" for s, k in counts if k)
    good = pd.DataFrame(record.params, range(len(record.values)))[record.solution.converged]
    spread = {"mean estimate": good.mean(), "median": good.median(), "sd": good.std()}
    if not (len(good) and record.params):
        return [ended]
    table = [pd.DataFrame(spread)] if len(good) > 1 else []
    return [ended, *table, _methods_over_replicates(record)]


def brief(record: Record, title: str) -> list[Part]:
    """Any estimator's table, or for a batch how its replicates ended and how they spread."""
    title, means = f"{title}: {record.model.name}", origins.in_words(record.model)
    if not record.single:
        return [title, *means, *_over_replicates(record)]
    table = tables.summary(record, 0.95, "auto", with_pvalues=True)
    lines = [title, *means, *record.data.describe(), "", _estimates(table, 0.95), ""]
    if not record.solution.converged[0]:
        return [*lines, Prose(record.message)]
    has_errors = (table["stderr"] > 0).any()
    method = _method_in_words(record, "auto") if has_errors else []
    return [*lines, *_effects(record, table, 0.95), *method]


def report(
    record: Record, method: str = "auto", level: float = 0.95, about: str = "", **options: int
) -> list[Part]:
    """`about` describes an estimator that is no maximum of the likelihood."""
    model, data, solution = record.model, record.data, record.solution
    lines, notes = heading(model, data), list(map(Prose, cautions.of_fit(record)))
    if status := Status(solution.status[0]):
        return [*lines, Prose(f"Failed, {status.name}. {record.message}"), *notes]
    table = tables.summary(record, level, method, with_pvalues=True, **options)
    shown = _estimates(table, level)
    lines += [shown if len(shown) else "There are no parameters: see baseline() and predict()."]
    lines += ["", *_effects(record, table, level)]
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
    lines += _method_in_words(record, method)
    if infinite := list(compress(model.free, is_infinite(model, record.arrays)[0])):
        words = (
            "A group of pairs lies on a bound, which is at infinity on the scale of its formula. "
            f"The estimates of {', '.join(infinite)} only stand for that. Read their limits, or "
            "use predict."
        )
        lines.append(Prose(words))
    if held := [n for n in table.index[table["stderr"].isna()] if model.leaders[n] not in infinite]:
        words = (
            f"The other errors take {', '.join(held)} as held on a bound, with no standard error."
        )
        lines.append(Prose(words))
    if np.any(record.arrays.on_bound) and method not in ("auto", "profile"):
        lines.append(
            "Near a bound these intervals miss their level: use the default, or 'profile'."
        )
    return [*lines, *notes]
