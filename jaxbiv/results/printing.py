"""A fit as text."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from jaxbiv.estimation.status import Status

if TYPE_CHECKING:
    import pandas as pd

    from jaxbiv.results.fits import Fit


def table_text(table: "pd.DataFrame", index: bool = True) -> str:
    text = table.rename_axis(index=None).to_string(float_format="{:.4g}".format, index=index)
    return "\n".join(line.rstrip() for line in text.splitlines())


def explanation(fit: "Fit") -> str:
    status = fit.status
    if status in (Status.CONVERGED, Status.INVALID_INPUT):
        return status.message
    if status == Status.NO_EVENTS:
        bounds = [fit.data.side(side) for side in (1, 2)]
        empty = [
            str(k + 1) for k, (low, up) in enumerate(bounds) if min(up) == np.inf or max(low) <= 0
        ]
        return status.message + (f" That is side {' and side '.join(empty)}." if empty else "")
    stops = zip(fit.model.free, fit._arrays.last[0], strict=True)
    return f"{status.message} It stopped at {', '.join(f'{n} = {v:.4g}' for n, v in stops)}."


def report(fit: "Fit", method: str = "auto", level: float = 0.95, **options: int) -> str:
    model = fit.model
    patterns = ", ".join(f"{a}/{b} {count:,}" for (a, b), count in fit.data.patterns().items())
    lines = [*model.describe(), f"{fit.data.n:,} pairs (side 1/side 2): {patterns}", ""]
    if not fit.converged:
        return "\n".join([*lines, textwrap.fill(f"Failed, {fit.status.name}. {fit.message}", 90)])
    table = fit.summary(level, method, **options)
    shown = table.rename(columns={end: f"{end} {100 * level:g}%" for end in ("lower", "upper")})
    lines += [table_text(shown.rename(columns={"note": ""})), ""]
    lines.append(f"log-likelihood {fit.loglik:.3f}   AIC {fit.aic:.3f}   BIC {fit.bic:.3f}")
    if model.formulas[2]:
        lines.append("Kendall's tau varies with the covariates: see predict('kendall_tau', ...).")
    else:
        lines.append(f"Kendall's tau {float(model.kendall_tau(fit.params)):.3f}")
    lines.append(f"Converged in {fit.iterations} iterations.")
    if held := list(table.index[table["stderr"].isna()]):
        lines.append(
            f"The full information is not positive definite, so {', '.join(held)} are held on "
            "their bounds and have no standard error."
        )
    if fit.on_bound and method != "profile":
        lines.append("On a bound, prefer profile intervals: confint(method='profile').")
    return "\n".join(lines)
