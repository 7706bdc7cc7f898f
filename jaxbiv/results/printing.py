"""A maximum likelihood fit as text."""

import textwrap

import numpy as np

from jaxbiv.diagnostics import cautions
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.status import Status
from jaxbiv.export import table_text
from jaxbiv.inference import criteria
from jaxbiv.models import integrals
from jaxbiv.results import tables


def report(record: Record, method: str = "auto", level: float = 0.95, **options: int) -> str:
    model, data, solution = record.model, record.data, record.solution
    patterns = ", ".join(f"{a}/{b} {count:,}" for (a, b), count in data.patterns().items())
    lines = [*model.describe(), f"{data.count_text} (side 1/side 2): {patterns}", ""]
    notes = [textwrap.fill(caution, 90) for caution in cautions.of_fit(record)]
    if status := Status(solution.status[0]):
        lines.append(textwrap.fill(f"Failed, {status.name}. {record.message}", 90))
        return "\n".join(lines + notes)
    table = tables.summary(record, level, method, **options)
    shown = table.rename(columns={end: f"{end} {100 * level:g}%" for end in ("lower", "upper")})
    lines += [table_text(shown.rename(columns={"note": ""})), ""]
    loglik, aic, bic = solution.loglik[0], criteria.aic(record)[0], criteria.bic(record)[0]
    lines.append(f"log-likelihood {loglik:.3f}   AIC {aic:.3f}   BIC {bic:.3f}")
    if model.dependence_varies:
        lines.append("Kendall's tau varies with the covariates: see predict('kendall_tau', ...).")
    else:
        own = {name: np.float64(record.params[name]) for name in model.declared}
        lines.append(f"Kendall's tau {float(integrals.kendall_tau(model.form, own)):.3f}")
    lines.append(f"Converged in {solution.iterations[0]} iterations.")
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
