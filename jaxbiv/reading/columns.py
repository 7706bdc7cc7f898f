"""The columns of pandas, Polars and Arrow tables as arrays, with factors and missing values kept.

pandas is imported only for a column that needs it, since `Pairs` is built on this file.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.errors import InputError
from jaxbiv.reading.labels import all_text, composed

if TYPE_CHECKING:
    import pandas as pd


class DataFrame(Protocol):
    """What the tables of pandas, Polars and Arrow have in common."""

    @property
    def columns(self) -> "list[str] | pd.Index": ...

    def __getitem__(self, name: str, /) -> ArrayLike: ...


Frame: TypeAlias = DataFrame | Mapping[str, ArrayLike]
#: One column. NumPy has no type that keeps the order of a factor's levels.
Values: TypeAlias = "np.ndarray | pd.Categorical"


def columns_of(table: object) -> list[tuple[str, "ArrayLike | pd.Series"]]:
    """The named columns of a data frame, an Arrow table or a dict."""
    if hasattr(table, "column_names") and hasattr(table, "to_pandas"):
        table = table.to_pandas(ignore_metadata=True)
    if hasattr(table, "items") and (isinstance(table, Mapping) or hasattr(table, "iloc")):
        return [(composed(str(name)), values) for name, values in table.items()]
    if hasattr(table, "columns") and hasattr(table, "__getitem__"):
        return [(composed(str(name)), table[name]) for name in table.columns]
    raise InputError(f"Expected a data frame or a dict of columns, not {type(table).__name__}.")


def distinct_names(names: Iterable[str]) -> list[str]:
    """A name that several columns have is followed by each one's number."""
    listed = list(names)
    counts = Counter(listed)
    return [
        name if counts[name] == 1 else f"{name} (column {i})" for i, name in enumerate(listed, 1)
    ]


def as_values(column: ArrayLike) -> Values:
    """A copy that later changes to the source cannot reach.

    What is missing is NaN or None, and text is in composed Unicode.
    """
    if hasattr(column, "null_count") and hasattr(column, "type") and hasattr(column, "to_pandas"):
        # An Arrow array, which NumPy would take without its levels.
        column = column.to_pandas()
    factor = _as_factor(column)
    if factor is not None:
        return _composed_factor(factor)
    try:
        array = np.array(column.to_numpy() if hasattr(column, "to_numpy") else column)
    except ValueError:
        raise InputError(
            "A column holds lists of different lengths. Give one value a row."
        ) from None
    if array.dtype.kind in "UST":
        # NumPy would turn a NaN among strings into the level "nan".
        array = np.array(column, dtype=object)
    if np.ma.is_masked(column):
        array = np.where(np.ma.getmask(column), np.nan, array.astype(_with_gaps(array.dtype)))
    if array.dtype == object:
        import pandas as pd

        # pd.NA has no truth value, so comparing a column that holds it would raise.
        array[pd.isna(array)] = None
        if composed(text := all_text(array)) != text:
            array = np.vectorize(_composed_cell, [object])(array)
    array.flags.writeable = False
    return array


def _with_gaps(dtype: np.dtype) -> type:
    return float if dtype.kind in "biuf" else object


def _composed_cell(cell: object) -> object:
    return composed(cell) if isinstance(cell, str) else cell


def _composed_factor(factor: "pd.Categorical") -> "pd.Categorical":
    """Levels that are one in composed Unicode take the place of the first of them."""
    import pandas as pd

    if not any(isinstance(level, str) and level != composed(level) for level in factor.categories):
        return factor
    places, levels = pd.factorize(pd.Index(map(_composed_cell, factor.categories)))
    # A missing value has the code -1, which picks the last item.
    return pd.Categorical.from_codes(np.append(places, -1)[factor.codes], levels, factor.ordered)


def _as_factor(column: Any) -> "pd.Categorical | None":
    """A categorical column of pandas, Arrow or Polars; None for any other column."""
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "name", None) == "category":
        return getattr(column, "array", column).copy()
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        return getattr(column, "array", column).__arrow_array__().to_pandas().array
    if type(dtype).__name__ not in ("Categorical", "Enum"):
        return None
    import pandas as pd

    if type(dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    # Polars shares one list of categories among unrelated columns, and sorts them as text.
    return pd.Categorical(column.to_list())


def is_declared_text(column: ArrayLike) -> bool:
    """Whether a column has pandas' `string` type, which unlike `object` and `str` is asked for."""
    name = getattr(getattr(column, "dtype", None), "name", None)
    return name in ("string", "string[pyarrow]", "large_string[pyarrow]")


def same_values(first: Values, second: Values) -> bool:
    """Whether two columns are equal, with missing values in the same places."""
    import pandas as pd

    return pd.Series(first.ravel()).equals(pd.Series(second.ravel()))
