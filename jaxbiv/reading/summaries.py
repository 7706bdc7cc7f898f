"""Refusing a table that has a row of totals or means among its observations."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from jaxbiv.reading import totals
from jaxbiv.reading.cells import Table
from jaxbiv.reading.columns import Values
from jaxbiv.reading.labels import all_text, visible
from jaxbiv.reading.roles import Roles

# With fewer other rows, a factor's levels may all differ, as identifiers do.
_FEWEST_IDENTIFIERS = 4
# A column groups the rows only if its first ones have at most half as many values.
_GLANCE = 1000
_NO_DIGITS = str.maketrans("", "", "0123456789")


def refuse_summaries(
    table: Table, time_names: list[str], roles: Roles, censored: np.ndarray
) -> None:
    times = [table.numbers_or_nan(name) for name in dict.fromkeys(time_names)]
    columns: Mapping[str, Values] = table.columns
    if table.index is not None:
        columns = {"index": table.index, **columns}
    groups = [table.inferred(name) for name in table.columns if name not in time_names]
    for name, column in columns.items():
        if column.dtype.kind != "O" or not _may_hold_a_label(np.asarray(column, object)):
            continue
        codes, distinct = pd.factorize(np.asarray(column, object))
        texts = [visible(str(cell)) for cell in distinct]
        marked = [i for i, text in enumerate(texts) if totals.LABEL.search(text.lower())]
        if not marked:
            continue
        labels, own = [texts[i] for i in marked], pd.Index(marked).get_indexer(codes)
        others = codes[(own < 0) & np.isin(codes, np.flatnonzero(list(map(bool, texts))))]
        are_ids = name in (roles.get("id"), "index", *time_names)
        are_ids = are_ids or _are_identifiers(others, len(codes))
        found = totals.labelled(times, own, labels, groups, censored, of_factor=not are_ids)
        if are_ids:
            plain = [totals.PLAIN_LABEL.fullmatch(label.lower().rstrip(":. ")) for label in labels]
            found |= np.isin(own, [i for i, match in enumerate(plain) if match])
        if found.any():
            fault = f"says {column[found.argmax()]!r}, which marks a summary of other rows,"
            table.refuse(name, found, fault, f"{totals.CURE} If it is an observation, relabel it.")
    found = totals.unlabelled(times, _groupings(groups))
    if "id" in roles and "member" not in roles and not found.any():
        # Whichever members were summed up apart, their totals add up to that of all the other ids.
        ids = pd.factorize(table.columns[roles["id"]], use_na_sentinel=False)[0]
        found = totals.unlabelled(np.bincount(ids, column) for column in times)[ids]
    cure = f"{totals.CURE} If it is an observation, use a constructor of Pairs with check=False."
    table.refuse(time_names[0], found, totals.FAULT, cure)


def _groupings(columns: Iterable[Values]) -> Iterator[np.ndarray]:
    for column in columns:
        if 2 * len(pd.unique(column[:_GLANCE])) <= _GLANCE:
            yield pd.factorize(column)[0]


def _may_hold_a_label(cells: np.ndarray) -> bool:
    # Without their digits, a million ids or numbers are a few words.
    words = set(all_text(cells).translate(_NO_DIGITS).split())
    return bool(totals.LABEL.search("\n".join(words).lower()))


def _are_identifiers(others: np.ndarray, count: int) -> bool:
    """Whether a column's other cells fill it and all differ, as the levels of a factor do not."""
    return len(np.unique(others)) == len(others) >= max(_FEWEST_IDENTIFIERS, count / 2)
