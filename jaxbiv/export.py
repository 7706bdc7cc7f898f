"""Numbers and tables as text, CSV and LaTeX. Names and labels stay text in each."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv import digits
from jaxbiv.errors import InputError, check_count

if TYPE_CHECKING:
    import pandas as pd

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Pi Sigma Phi Psi Omega"
)
_SYMBOLS = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΠΣΦΨΩ", _GREEK.split(), strict=True)) | {
    "≥": "geq",
    "≤": "leq",
    "≠": "neq",
    "≈": "approx",
}
_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"\n": " ", "*": "{*}", "−": "$-$"}
    # pdflatex reads accented Latin letters, but not these.
    | {char: f"$\\{name}$" for char, name in _SYMBOLS.items()}
)
_WITH_ERROR = re.compile(r"-?\d\S* \(\d\S*\)")
# These are compared by their differences, so large ones keep their decimals.
_COMPARED = ("loglik", "aic", "bic", "deviance", "elpd")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _plain(value: float) -> str:
    """Every digit of a number that has been rounded."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    return f"{value:.{max(digits.exponent(value) + digits.exact_decimals(value) + 1, 4)}g}"


def _round(value: float, decimals: int) -> float:
    # Python's `round` overflows on the largest floats.
    return float(f"{value:.{decimals + digits.exponent(value)}e}")


def _with_decimals(value: float, decimals: int) -> str:
    """A finite number, with an exponent if it is very small or large."""
    power = digits.exponent(value)
    if -5 < power < digits.LARGE:
        return f"{value + 0.0:.{decimals}f}"
    return f"{value:.{decimals + power}e}"


def cell_text(value: object) -> str:
    if isinstance(value, float):
        return _plain(_round(value, digits.decimals_of(value, digits.four_digits)))
    return "-" if value is None or type(value).__name__ == "NAType" else str(value)


def fixed_text(value: float, decimals: int = 3) -> str:
    """With so many decimals, or more for a number that would pass for 0 or 1."""
    # Log-likelihoods are compared by their differences, so a large one keeps its decimals too.
    if not math.isfinite(value) or abs(value) >= 1:
        return f"{value:.{decimals}f}"
    return _with_decimals(value, digits.decimals_of(value, digits.fixed(decimals)))


def with_error(value: float, error: float) -> str:
    """A value and its standard error, rounded to the error's second digit."""
    if not math.isfinite(value):
        return _plain(value)
    if 1e-7 < error < 1e5:
        decimals = max(1 - digits.exponent(error), 0)
        return f"{value:.{decimals}f} ({error:.{decimals}f})"
    least = digits.to_part([value, value + error], digits.four_digits)
    text = _plain(_round(value, digits.decimals_of(value, digits.four_digits, least)))
    return f"{text} ({error:.2g})" if error >= 0 else text


def pvalue_text(pvalue: float) -> str:
    return "-" if math.isnan(pvalue) else "<1e-16" if pvalue < 1e-16 else f"{pvalue:.3g}"


def has_labels(table: pd.DataFrame) -> bool:
    """Whether the index says more than where each row stands."""
    return any(name is not None for name in table.index.names) or table.index.dtype.kind not in "iu"


def _escaped(value: object) -> str:
    return cell_text(value).translate(_LATEX)


def _tabular(align: str, head: Iterable[object], rows: Iterable[Iterable[str]]) -> str:
    top, *body = (" & ".join(cells) + r" \\" for cells in (map(_escaped, head), *rows))
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\toprule", top, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _number(value: float, decimals: int) -> str:
    if not math.isfinite(value):
        return "--" if math.isnan(value) else r"$\infty$" if value > 0 else r"$-\infty$"
    mantissa, _, power = _with_decimals(value, decimals).partition("e")
    return rf"${mantissa} \times 10^{{{int(power)}}}$" if power else f"${mantissa}$"


def _latex_column(name: object, column: pd.Series, decimals: int, by_row: list[int]) -> list[str]:
    if column.dtype.kind not in "iuf":
        own = zip(column, by_row, strict=True)
        return [_number(v, places) if isinstance(v, float) else _escaped(v) for v, places in own]
    values = column.to_numpy(float, na_value=math.nan).tolist()
    if name == "pvalue":
        decimals = max(decimals, 2)
        least, usual = 10.0**-decimals, digits.fixed(decimals)
        return [
            f"$<{least:.{decimals}f}$" if p < least else _number(p, digits.decimals_of(p, usual))
            for p in values
        ]
    if name in _COMPARED:
        by_row = [max(places, decimals) for places in by_row]
    if all(v.is_integer() and abs(v) < 1e15 or math.isnan(v) for v in values):
        return ["--" if math.isnan(v) else f"${int(v)}$" for v in values]
    return list(map(_number, values, by_row))


def _alignment(column: pd.Series) -> str:
    """Text such as "0.071 (0.020)" stands to the right, as numbers do."""
    with_errors = column.dtype.kind == "O" and any(_WITH_ERROR.fullmatch(str(v)) for v in column)
    return "r" if column.dtype.kind in "iuf" or with_errors else "l"


def _labels(table: pd.DataFrame) -> pd.DataFrame:
    """The index as columns, if it labels the rows. A level with no name has a number for one."""
    import pandas as pd

    index = table.index
    names = list(index.names) if has_labels(table) else []
    levels = {
        name if name and names.count(name) == 1 else k - len(names): index.get_level_values(k)
        for k, name in enumerate(names)
    }
    return pd.DataFrame(levels, range(len(table)))


def _stacked(frames: list[pd.DataFrame], keys: list[object] | None) -> pd.DataFrame:
    """Each row keeps its labels, whichever the other frames have."""
    import pandas as pd

    labels = pd.concat(map(_labels, frames), ignore_index=True)
    lengths = list(map(len, frames))
    levels = [own.rename(name if isinstance(name, str) else None) for name, own in labels.items()]
    if keys is not None:
        outer = pd.Index(keys).repeat(lengths)
        levels[:0] = [outer.get_level_values(k).rename("") for k in range(outer.nlevels)]
    elif levels and labels.duplicated().any():
        levels.insert(0, pd.RangeIndex(1, len(frames) + 1, name="table").repeat(lengths))
    body = pd.concat(frames, ignore_index=True)
    return body.set_axis(pd.MultiIndex.from_arrays(levels)) if levels else body


def _as_frame(given: Any) -> pd.DataFrame:
    import pandas as pd

    if isinstance(given, list | tuple) and given:
        return _stacked(list(map(_as_frame, given)), None)
    if isinstance(given, Mapping) and given:
        if all(isinstance(own, Real) for own in given.values()):
            return pd.DataFrame({"value": given}).rename_axis([""] * pd.Index(given).nlevels)
        return _stacked(list(map(_as_frame, given.values())), list(given))
    if hasattr(given, "to_pandas"):
        return _as_frame(given.to_pandas())
    if callable(getattr(type(given), "to_frame", None)):
        return given.to_frame()
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"to_latex takes a data frame, a fit, a test, or a list or dict of those, and not "
            f"{type(given).__name__}. For a study, use its to_latex(), or give its summary()."
        )
    return given


def to_latex(table: Any, decimals: int = 3) -> str:
    r"""A table for a paper, with its text escaped and its numbers set as mathematics.

    Args:
        table: A data frame, such as `fit.ratios()`, `fit.predict(...)` or `compare(...)`; or any
            result that has `to_frame`, such as a fit or a test; or a list of those, which are
            stacked; or a dict of those or of numbers, whose keys label the rows.
        decimals: How many to show. A number gets more where it would pass for 0 or 1, or where
            an estimate and its limits would look alike. A column of whole numbers gets none.
            A smaller `pvalue` shows as "<0.001".

    Returns:
        A `tabular` that needs the booktabs package. Columns of empty text are left out. Labels
        in scripts other than Latin and Greek need XeLaTeX or LuaLaTeX.

    Example:
        >>> fit = jb.fit(jb.model("clayton", "weibull"), jb.datasets.diabetic())
        >>> print(jb.to_latex(fit.confint(parameters="theta"), decimals=2))
        \begin{tabular}{lrr}
        \toprule
        parameter & lower & upper \\
        \midrule
        theta & $0.37$ & $1.61$ \\
        \bottomrule
        \end{tabular}
    """
    import pandas as pd

    check_count("decimals", decimals, 0, 15)
    frame = _as_frame(table)
    labels = _labels(frame).rename(columns=lambda key: key if isinstance(key, str) else "")
    filled = [set(map(str, own.dropna())) != {""} for _, own in frame.items()]
    body = frame.iloc[:, filled].reset_index(drop=True)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in body]
    whole = pd.concat([labels, body.set_axis(names, axis=1)], axis=1)
    by_column = digits.decimals_in(whole, digits.fixed(decimals), labels.shape[1]).T.tolist()
    columns = list(zip(whole.items(), by_column, strict=True))
    cells = [_latex_column(name, own, decimals, by_row) for (name, own), by_row in columns]
    align = "".join(_alignment(own) for _, own in whole.items())
    return _tabular(align, whole.columns, zip(*cells, strict=True))


def inert(table: pd.DataFrame) -> pd.DataFrame:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def quoted(value: object) -> object:
        risky = not isinstance(value, Real) and str(value).startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value

    safe = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        safe[name] = table[name].map(quoted)
    return (
        safe.rename(index=quoted, columns=quoted)
        if has_labels(table)
        else safe.rename(columns=quoted)
    )


def csv(table: pd.DataFrame) -> bytes:
    """In UTF-8, without the index."""
    return inert(table).to_csv(index=False, lineterminator="\n").encode()


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """With each float cut to the digits that are shown."""
    rounded = table.copy()
    for i, places in enumerate(digits.decimals_in(table, digits.four_digits).T.tolist()):
        column = table.iloc[:, i]
        if any(isinstance(v, float) for v in column):
            own = zip(column, places, strict=True)
            cells = [_round(v, decimals) if isinstance(v, float) else v for v, decimals in own]
            rounded.isetitem(i, np.array(cells, float if column.dtype == float else object))
    return rounded


def cell_texts(table: pd.DataFrame) -> pd.DataFrame:
    """Each cell as it is shown."""
    cells = _rounded(table).astype(object)
    return cells.map(lambda v: _plain(v) if isinstance(v, float) else cell_text(v))


def table_text(table: pd.DataFrame, index: bool = True) -> str:
    bare = _rounded(table).rename_axis(index=[None] * table.index.nlevels)
    text = bare.to_string(float_format=_plain, index=index)
    return "\n".join(line.rstrip() for line in text.splitlines())
