"""Tables as CSV and LaTeX. Names and labels stay text in each, whatever they hold."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"\n": " ", "*": "{*}"}
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def with_error(value: float, error: float) -> str:
    """A value and its standard error, rounded to the error's second digit."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if not 1e-7 < error < 1e5:
        return f"{value:.3g} ({error:.1g})" if error >= 0 else f"{value:.3g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} ({error:.{digits}f})"


def cell_text(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.4g}"
    return str(value)


def latex(table: "pd.DataFrame") -> str:
    """A `tabular` that needs the booktabs package."""

    def line(cells: Iterable[object]) -> str:
        return " & ".join(cell_text(cell).translate(_LATEX) for cell in cells) + r" \\"

    align = "".join("l" if name in ("parameter", "estimator", "model") else "r" for name in table)
    body = [line(row) for row in table.itertuples(index=False)]
    head = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", line(table.columns), r"\midrule"]
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""])


def csv(table: "pd.DataFrame") -> bytes:
    """UTF-8 CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: object) -> object:
        risky = not isinstance(value, Real) and str(value).startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value

    texts = table.select_dtypes(exclude=["number", "bool"])
    safe = table.assign(**{name: table[name].map(inert) for name in texts}).rename(columns=inert)
    return safe.to_csv(index=False, lineterminator="\n").encode()


def table_text(table: "pd.DataFrame", index: bool = True) -> str:
    text = table.rename_axis(index=None).to_string(float_format="{:.4g}".format, index=index)
    return "\n".join(line.rstrip() for line in text.splitlines())
