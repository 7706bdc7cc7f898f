"""The table of `compare`, which shows its ranking and keeps its fits out of sight."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import pandas as pd

from jaxbiv import export
from jaxbiv.display import Displayed, Part, Prose, as_html, as_text

COLUMNS = ("model", "parameters", "loglik", "aic", "delta_aic", "bic", "tau", "status", "note")
_NUMBERS = ("loglik", "aic", "delta_aic", "bic", "tau")


def _without_fits(table: pd.DataFrame) -> pd.DataFrame:
    """Their column is known by what it holds too, since it may have been renamed."""
    fits = [
        name == "fit" or any(isinstance(cell, Displayed) for cell in column)
        for name, column in table.items()
    ]
    return pd.DataFrame(table).iloc[:, [not own for own in fits]].copy()


def _writer(name: str, for_spreadsheets: bool = False) -> Callable[..., Any]:
    """pandas' own method, less the fits."""

    @wraps(getattr(pd.DataFrame, name))
    def write(self: pd.DataFrame, *arguments: Any, **options: Any) -> Any:
        table = export.inert(_without_fits(self)) if for_spreadsheets else _without_fits(self)
        return getattr(table, name)(*arguments, **options)

    return write


class Ranking(pd.DataFrame):
    """A data frame whose column `fit` is neither printed nor written to a table."""

    to_csv = _writer("to_csv", for_spreadsheets=True)
    to_excel = _writer("to_excel", for_spreadsheets=True)
    to_clipboard = _writer("to_clipboard", for_spreadsheets=True)
    to_string = _writer("to_string")
    to_html = _writer("to_html")
    to_markdown = _writer("to_markdown")
    to_json = _writer("to_json")
    to_xml = _writer("to_xml")
    to_parquet = _writer("to_parquet")
    to_feather = _writer("to_feather")
    to_orc = _writer("to_orc")
    to_hdf = _writer("to_hdf")
    to_stata = _writer("to_stata")
    to_sql = _writer("to_sql")

    @property
    def style(self) -> Any:
        """pandas' `Styler`, less the fits."""
        return _without_fits(self).style

    @property
    def _constructor(self) -> type["Ranking"]:
        return Ranking

    def to_frame(self) -> pd.DataFrame:
        """The ranking for a paper or a file.

        Returns:
            A plain data frame, without the fits. A candidate that failed has its `status` alone,
            and no `note`.
        """
        table = _without_fits(self)
        if self._is_whole():
            table["note"] = table["note"].where(table["status"] == "converged", "")
        return table

    def to_latex(self, *arguments: Any, decimals: int = 3, **options: Any) -> str | None:
        """The table of `to_frame`, for a paper.

        Args:
            decimals: How many to show, as in `jaxbiv.to_latex`.
            *arguments, **options: With any of these, it is pandas' own method, less the fits, and
                text is escaped unless `escape=False`.

        Returns:
            A `tabular` that needs the booktabs package, or None if pandas wrote it to a file.
        """
        if arguments or options:
            return _without_fits(self).to_latex(*arguments, **{"escape": True} | options)
        return export.to_latex(self, decimals)

    def _parts(self) -> list[Part]:
        """The fits in a table, and below it the candidates that gave none."""
        table = _without_fits(self)
        good = table["status"] == "converged"
        shown = table[good].drop(columns="status")
        if list(shown.index) != list(range(len(shown))):
            # Rows that were sorted or picked show the labels by which their fits are reached.
            shown = shown.rename(index=str)
        numbers = shown[list(_NUMBERS)]
        # After round(), zeros must not pass for digits.
        decimals = next((k for k in range(3) if numbers.equals(numbers.round(k))), 3)
        shown[list(_NUMBERS)] = numbers.map(export.fixed_text, decimals=decimals).replace(
            "nan", "-"
        )
        failed = [Prose(f"{r.model}: {r.status}. {r.note}") for r in table[~good].itertuples()]
        shown = shown if shown["note"].any() else shown.drop(columns="note")
        return [shown, *failed] if good.any() else [*failed]

    def _is_whole(self) -> bool:
        return set(COLUMNS) <= set(self.columns) and not self.empty

    def __repr__(self) -> str:
        return as_text(self._parts()) if self._is_whole() else repr(_without_fits(self))

    def _repr_html_(self) -> str | None:
        return as_html(self._parts()) if self._is_whole() else _without_fits(self)._repr_html_()
