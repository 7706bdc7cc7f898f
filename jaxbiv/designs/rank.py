"""Finding the column of a design matrix that no fit could estimate."""

import re

import numpy as np

from jaxbiv.errors import InputError, listing

# The share of a column's variance that the columns before it must leave unexplained.
_COLLINEAR = 1e-10
_CUBIC = re.compile(r"\bc[rsc]\(")
_CENTRE = (
    "This spline's columns add up to 1, and the scale already plays the part of an intercept. "
    "Give it constraints='center', as in cr(x, df=3, constraints='center')."
)


def check_rank(matrix: np.ndarray, columns: list[str]) -> None:
    """Name a column that is constant, or that the columns before it determine."""
    flat = matrix.reshape(-1, matrix.shape[-1])
    for name, low, high in zip(columns, flat.min(axis=0), flat.max(axis=0), strict=True):
        if high - low <= 1e-13 * abs(high):
            raise InputError(
                f"The column {name!r} is constant, and the scale already plays the part of an "
                "intercept. Remove it from the formula."
            )
    centred = flat - flat.mean(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    # Centring costs one rank, so with more columns than rows the last diagonal entry is zero.
    for j in np.flatnonzero(np.diag(triangle) ** 2 < _COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [name for name, w in zip(columns, weights, strict=False) if abs(w) > 1e-6]
        raise InputError(
            f"The column {columns[j]!r} is collinear with {listing(others)}. "
            + _cure([*others, columns[j]])
        )


def _cure(collinear: list[str]) -> str:
    """The columns of one term cannot be removed singly, so such a term needs another form."""
    if sum(bool(_CUBIC.search(name)) and "constraints" not in name for name in collinear) > 1:
        return _CENTRE
    if len({re.sub(r"\[[^][]*\](?=:|$)", "", name) for name in collinear}) > 1:
        return "Remove one of them from the formula."
    return (
        "The scale already plays the part of an intercept, so remove any - 1, + 0, "
        "include_intercept or spans_intercept. Or else give the term fewer columns."
    )
