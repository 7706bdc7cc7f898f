"""Matching the rows of a data frame of markers to the pairs."""

import numpy as np
import pandas as pd

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError, listing

BY_POSITION = (
    "To pair by position, put the rows in the order of fit.data.to_frame(), and pass "
    "markers.to_numpy()."
)


def _counts_rows(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _text(index: pd.Index) -> pd.Index:
    """Labels that are equal whether they are held as 7, 7.0 or "7"."""
    return pd.Index([str(int(v) if isinstance(v, float) and v % 1 == 0 else v) for v in index])


def _labels(data: Pairs) -> list[pd.Index]:
    """The pairs' own ids and their clusters' labels."""
    found = [] if data.ids is None else [pd.Index(data.ids)]
    if data.cluster is not None:
        found.append(pd.Index(np.fromiter(data.cluster_names, object)[data.cluster]))
    return found


def _covariates(data: Pairs) -> list[pd.Index]:
    columns = data.covariates.columns if data.covariates else {}
    return [pd.Index(np.asarray(c[0]), name=name) for name, c in columns.items() if len(c) == 1]


def _candidates(index: pd.Index, data: Pairs) -> list[pd.Index]:
    """What may hold this index's labels. Numbers can lie among others by chance, so unless they
    are known to be ids, they must be just as many.
    """
    own = data.ids if isinstance(data.ids, pd.Index) else None
    if _counts_rows(index):
        return [] if own is None or _counts_rows(own) or not own.is_unique else [own]
    labels, covariates = _labels(data), _covariates(data)
    if own is not None and own.name is None and own.dtype.kind in "iu" and index.name is not None:
        covariates.append(labels.pop(0))
    labels += [ids for ids in covariates if ids.dtype.kind == "O" or str(ids.name).lower() == "id"]
    named = [ids for ids in labels + covariates if index.name and ids.name == index.name]
    whole = [ids for ids in labels + covariates if ids.nunique() == len(index)]
    return named or whole + [ids for ids in labels if ids.is_unique and len(ids) < len(index)]


def rows_by_id(index: pd.Index, data: Pairs) -> np.ndarray | None:
    """Each pair's row of a data frame, or None where the rows are the pairs in their order."""
    if isinstance(data.ids, pd.Index) and index.names == data.ids.names and index.equals(data.ids):
        return None
    labels, found = _text(index), []
    if not labels.is_unique:
        if any(_text(ids).equals(labels) for ids in _labels(data) + _covariates(data)):
            return None
    else:
        matches = (labels.get_indexer(_text(ids)) for ids in _candidates(index, data))
        found = [rows for rows in matches if rows.min() >= 0]
    if any((rows != found[0]).any() for rows in found):
        raise InputError(
            "The index of markers matches the pairs in two ways. Name it after the covariate that "
            f"holds the ids, as in markers.rename_axis('id'). {BY_POSITION}"
        )
    if found and _counts_rows(index) and len(index) == data.n:
        raise InputError(
            "The times were indexed by 0, 1, 2 and so on in another order, as after sorting, so "
            "the markers' rows may follow either order. To match them by those labels, pass "
            "markers.loc[table.index], with the table that gave the times, or make their ids the "
            f"index, as with markers.set_index('id'). {BY_POSITION}"
        )
    if not found and not _counts_rows(index) and len(index) >= data.n:
        raise InputError(
            f"The rows of markers are labelled {listing(index[:3].tolist())} and so on, and the "
            "pairs do not each have one of those labels. Give each id one row of markers, and keep "
            f"the ids in the data, as a covariate that has the index's name. {BY_POSITION}"
        )
    return found[0] if found else None


def numeric_ids(data: Pairs) -> list[np.ndarray]:
    """Each set of whole numbers that names the pairs, sorted. Genotypes are never among them."""
    named = _labels(data) + [ids for ids in _covariates(data) if ids.is_unique]
    found = (
        pd.to_numeric(ids.to_numpy(), errors="coerce").astype(float)
        for ids in named
        if ids.nunique() > 3 and pd.api.types.is_scalar(ids[0])
    )
    return [np.sort(ids) for ids in found if np.array_equal(ids, ids.round())]
