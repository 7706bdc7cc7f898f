"""Score tests of many markers from one null fit: reading the markers, and the table of results."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbiv.checks import RowError, numbers
from jaxbiv.data.observation import COMPOSITE, assumes
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation.record import Record
from jaxbiv.inference.marker_scores import MarkerScores
from jaxbiv.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_VALUES = 2**19
REASONS = ("", "missing or infinite values", "constant", "determined by the model's covariates")


def _table(markers: Any, data: Pairs) -> tuple[Any, Any, np.ndarray | None]:
    """What to slice into columns without copying the whole, the columns' names if any, and each
    pair's row unless they are in order.
    """
    from jaxbiv.inference.marker_ids import rows_by_id

    if hasattr(markers, "column_names"):
        # An Arrow table cannot be sliced by columns.
        markers = markers.to_pandas(ignore_metadata=True)
    if hasattr(markers, "to_frame") and len(markers.shape) == 1:
        markers = markers.to_frame()
    if hasattr(markers, "tocsc"):
        markers = markers.tocsc()
    if isinstance(markers, list | tuple):
        markers = numbers("markers", markers)
    if not hasattr(markers, "shape") or getattr(getattr(markers, "dtype", None), "names", None):
        raise InputError(
            "markers is a plain array, a memory map, a sparse matrix or a data frame, and not "
            f"{type(markers).__name__}."
        )
    markers = markers[:, None] if len(markers.shape) == 1 else markers
    rows = rows_by_id(markers.index, data) if hasattr(markers, "iloc") else None
    if len(markers.shape) != 2 or (rows is None and markers.shape[0] != data.n):
        raise InputError(
            f"markers has the shape {markers.shape}. Give a row for each of the {data.n:,} pairs, "
            "in their order or indexed by their ids, as by markers.set_index('id'), and a column "
            "for each marker."
        )
    return markers, getattr(markers, "columns", None), rows


def _block(markers: Any, names: Any, columns: slice) -> np.ndarray:
    part = getattr(markers, "iloc", markers)[:, columns]
    try:
        return numbers("markers", part.toarray() if hasattr(part, "toarray") else part)
    except RowError as error:
        places = np.array(error.rows)
        rows, column = places[places[:, 1] == places[0, 1], 0], columns.start + places[0, 1]
        name = f"The marker {column if names is None else repr(names[column])}"
        cure = "Code it as numbers, such as 0, 1, 2."
        cure += "" if names is None else f" If it holds ids, {_as_index(names[column])}"
        raise RowError(name, error.fault, rows.tolist(), cure) from None


def _as_index(name: object) -> str:
    return f"make it the index of a pandas data frame, with markers.set_index({name!r})."


def _refuse_ids(block: np.ndarray, names: Any, ids: np.ndarray) -> None:
    for j in np.flatnonzero(block.max(axis=0) == ids[-1]).tolist():
        if np.array_equal(np.sort(block[:, j]), ids):
            raise InputError(
                f"The column {names[j]!r} of markers holds the pairs' ids: {_as_index(names[j])} "
                "If it is a marker, pass markers.to_numpy(), with the rows in the pairs' order."
            )


@assumes("The score scan", COMPOSITE)
@waiting("Scanning the markers")
def scan(record: Record, markers: Any) -> "pd.DataFrame":
    import pandas as pd

    from jaxbiv.inference.marker_ids import numeric_ids

    record.require_estimates()
    record.model.check_effect()
    data, (markers, names, rows) = record.data, _table(markers, record.data)
    null = MarkerScores(record)
    count, size = markers.shape[1], max(_BLOCK_VALUES // max(markers.shape[0], data.n), 1)
    results, reason = np.empty((3, count)), np.empty(count, np.int8)
    known_ids = [] if names is None else numeric_ids(data)
    for columns in (slice(i, min(i + size, count)) for i in range(0, count, size)):
        g = _block(markers, names, columns)
        g = g if rows is None else g[rows]
        for ids in known_ids:
            _refuse_ids(g, list(names[columns]), ids)
        g = g if len(null.counted) == data.n else g[null.counted]
        with np.errstate(all="ignore"):
            # Taking off one pair's value keeps the digits of a marker that is far from 0.
            g = np.subtract(g, g[0], order="C")
            size_of_marker = np.einsum("ij,ij->j", g, g)
            found = null.tests(g)
        faults = [~np.isfinite(size_of_marker), size_of_marker == 0, np.isnan(found[0])]
        results[:, columns] = np.where(np.any(faults, axis=0), np.nan, found)
        reason[columns] = np.select(faults, range(1, len(REASONS)))
    table = pd.DataFrame(
        dict(zip(("statistic", "pvalue", "estimate"), results, strict=True)), names
    )
    table["reason"] = pd.Categorical.from_codes(reason, list(REASONS))
    return table.rename_axis("marker") if table.index.nlevels == 1 else table
