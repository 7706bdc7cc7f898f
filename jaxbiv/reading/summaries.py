"""Refusing a table that has a row of totals or means among its observations."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxbiv.reading import totals
from jaxbiv.reading.cells import Table
from jaxbiv.reading.columns import Values
from jaxbiv.reading.labels import all_text, normal_name

# With fewer other rows, a factor's levels may all differ, as identifiers do.
_FEWEST_IDENTIFIERS = 4
_NO_DIGITS = str.maketrans("", "", "0123456789")


def refuse_summaries(table: Table, time_names: list[str], id_name: str | None) -> None:
    times = [table.numbers_or_nan(name) for name in dict.fromkeys(time_names)]
    columns: Mapping[str, Values] = table.columns
    if table.index is not None:
        columns = {"index": table.index, **columns}
    groups = [column for name, column in table.columns.items() if name not in time_names]
    for name, column in columns.items():
        if column.dtype.kind != "O" or not _may_hold_a_label(np.asarray(column, object)):
            continue
        codes, distinct = pd.factorize(np.asarray(column, object))
        texts = [str(cell).lower() for cell in distinct]
        # A missing cell has the code -1, which picks the last item.
        marked = np.array([*(bool(totals.LABEL.search(text)) for text in texts), False])[codes]
        if not marked.any():
            continue
        labels = {int(row): normal_name(column[row]) for row in np.flatnonzero(marked)}
        found = totals.labelled(times, labels, groups)
        others = [texts[code] for code in codes[~marked] if code >= 0 and texts[code].strip()]
        if name in (id_name, "index", *time_names) or _are_identifiers(others, marked):
            for row, label in labels.items():
                found[row] |= bool(totals.PLAIN_LABEL.fullmatch(label.rstrip(":. ")))
        if found.any():
            fault = f"says {column[found.argmax()]!r}, which marks a summary of other rows,"
            table.refuse(name, found, fault, f"{totals.CURE} If it is an observation, relabel it.")
    cure = f"{totals.CURE} If it is an observation, use a constructor of Pairs with check=False."
    table.refuse(time_names[0], totals.unlabelled(times), totals.FAULT, cure)


def _may_hold_a_label(cells: np.ndarray) -> bool:
    # Without their digits, a million ids or numbers are a few words.
    words = set(all_text(cells).translate(_NO_DIGITS).split())
    return bool(totals.LABEL.search(" ".join(words).lower()))


def _are_identifiers(others: list[str], marked: np.ndarray) -> bool:
    """Whether a column's other cells are no levels of a factor, such as "partial" or "good"."""
    # A column that is otherwise empty may note the patients whose operation was total.
    if marked.sum() > (len(marked) / 2 if others else 1):
        return False
    return all(map(str.isdigit, others)) or len(set(others)) == len(others) >= _FEWEST_IDENTIFIERS
