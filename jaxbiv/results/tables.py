"""A record's estimates and limits as data frames."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv.errors import check_names
from jaxbiv.estimation.record import Record
from jaxbiv.estimation.solver import named
from jaxbiv.inference import intervals
from jaxbiv.inference.wald import tail_probability
from jaxbiv.results import ratios

if TYPE_CHECKING:
    import pandas as pd


def square(names: Sequence[str], matrix: np.ndarray) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(matrix, list(names), list(names))


def _index(record: Record, names: list[str]) -> "pd.Index":
    import pandas as pd

    if record.single:
        return pd.Index(names, name="parameter")
    replicates = range(len(record.values))
    return pd.MultiIndex.from_product([replicates, names], names=["replicate", "parameter"])


def _by_replicate(columns: list[np.ndarray]) -> np.ndarray:
    """One column from each parameter's. Cox margins alone have no parameters."""
    return np.ravel(columns, order="F")


def with_errors(
    record: Record,
    level: float,
    method: str,
    side: str = "both",
    simultaneous: bool = False,
    parameters: str | Iterable[str] | None = None,
    *,
    with_pvalues: bool = False,
    **options: Any,
) -> "pd.DataFrame":
    """The columns `stderr`, `lower` and `upper`, all by one method.

    `with_pvalues` adds the `pvalue` of each coefficient whose interval is not Wald's.
    """
    import pandas as pd

    model = record.model
    wanted = [parameters] if isinstance(parameters, str) else list(parameters or model.parameters)
    check_names("parameter", wanted, model.parameters)
    leaders = [model.leaders[name] for name in wanted]
    free = [name for name in model.free if name in leaders]
    tail = tail_probability(level, side, max(len(free), 1) if simultaneous else 1)
    found, stderr, drawn = intervals.by_method(record, method, tail, free, **options)
    errors = named(model, record.arrays._replace(stderr=stderr), np).stderr
    columns = {"stderr": _by_replicate([errors[name] for name in wanted])}
    for end, values in zip(("lower", "upper"), found, strict=True):
        own = dict(zip(free, values.T, strict=True))
        if side not in ("both", end):
            own = {n: np.full(len(values), getattr(model.parameters[n], end)) for n in free}
        own |= {name: np.full(len(values), value) for name, value in model.constants.items()}
        columns[end] = _by_replicate([own[leader] for leader in leaders])
    if with_pvalues:
        tested = [name for name in ratios.coefficients(model) if name in wanted]
        pvalues = np.full((len(record.values), len(wanted)), np.nan)
        if tested:
            places = [wanted.index(name) for name in tested]
            pvalues[:, places] = intervals.pvalues_of_zero(record, method, tested, drawn)
        columns["pvalue"] = pvalues.ravel()
    return pd.DataFrame(columns, _index(record, wanted))


def summary(record: Record, level: float, method: str, **options: Any) -> "pd.DataFrame":
    table = with_errors(record, level, method, **options)
    model, solution = record.model, record.solution
    names = list(table.index.unique("parameter"))

    def column(values: dict[str, np.ndarray]) -> np.ndarray:
        return _by_replicate([values[name] for name in names])

    def note(name: str) -> str:
        if name in model.constants:
            return "fixed"
        return "" if name in model.free else f"= {model.leaders[name]}"

    table.insert(0, "estimate", column(solution.params))
    table["note"] = column(
        {n: np.where(solution.on_bound[n], "on a bound", note(n)) for n in names}
    )
    return table


def ratio_table(record: Record, table: "pd.DataFrame") -> "pd.DataFrame":
    """From a summary with p-values: the ratios, each with the p-value that suits its interval."""
    found = ratios.table(record, table)
    return found.assign(pvalue=table["pvalue"].reindex(found.index).fillna(found["pvalue"]))
