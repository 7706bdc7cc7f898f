"""Checks of times and flags, with errors that name the column, the rows and the cure."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeGuard

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbiv.errors import InputError, listing
from jaxbiv.parameters import Real

if TYPE_CHECKING:
    import pandas as pd

#: A row, or in a batch a replicate and a row.
Position = int | tuple[int, ...]


class RowError(InputError):
    """Bad values at `rows`. A reader can restate it with a file's own names and line numbers."""

    def __init__(self, column: str, fault: str, rows: list[Position], cure: str) -> None:
        self.column, self.fault, self.rows, self.cure = column, fault, rows, cure
        noun = "(replicate, row)" if isinstance(rows[0], tuple) else "row"
        super().__init__(f"{column} {fault} in {noun} {listing(rows)} (counting from 0). {cure}")

    def __reduce__(self) -> tuple[type["RowError"], tuple[str, str, list[Position], str]]:
        return type(self), (self.column, self.fault, self.rows, self.cure)


def refuse(bad: np.ndarray, column: str, fault: str, cure: str) -> None:
    """Raise if any element of `bad` holds."""
    if bad.any():
        places = np.argwhere(np.atleast_1d(bad)).tolist()
        raise RowError(column, fault, [at[0] if len(at) == 1 else tuple(at) for at in places], cure)


def numbers(name: str, values: ArrayLike, most: int = 100_000_000) -> Real:
    """`values` as float64, copied so that later changes to the source cannot reach it.

    A `range` takes no memory until it is copied, so one of more than `most` is refused first.
    """
    if isinstance(values, range) and values[most:]:
        raise InputError(f"{name} is {values}, and the limit is {most:,} values. Give fewer.")
    if isinstance(values, jax.core.Tracer):
        return values.astype(float)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    raw = np.asarray(values)
    if raw.dtype.kind in "mMc":
        raise InputError(
            f"{name} holds {raw.dtype} values. Give plain numbers, such as days since the start."
        )
    if raw.dtype.kind in "OUS":
        import pandas as pd

        flat = pd.Series(raw.ravel(), dtype=object)
        parsed = pd.to_numeric(flat, errors="coerce").to_numpy(float, na_value=np.nan)
        unread = np.isnan(parsed) & flat.notna().to_numpy()
        refuse(unread.reshape(raw.shape), name, "is not a number", "Correct those values.")
        raw = parsed.reshape(raw.shape)
    array = np.array(raw, dtype=float)
    array.flags.writeable = False
    return array


def same_shape(columns: Mapping[str, Real]) -> None:
    shapes = {name: np.shape(values) for name, values in columns.items()}
    if len(set(shapes.values())) > 1:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"The columns differ in length: {found}. Give one value per pair in each.")
    shape = next(iter(shapes.values()))
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(
            f"Times must have the shape (pairs,) or (replicates, pairs) and not be empty, "
            f"but their shape is {shape}."
        )


def check_broadcast(*inputs: object) -> None:
    shapes = dict.fromkeys(np.shape(leaf) for leaf in jax.tree.leaves(inputs))
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            "The times, the covariates' rows and the parameters have the shapes "
            f"{listing([shape for shape in shapes if shape])}. Give each one value, or a common "
            "length. For a grid, give one as a column, as in t[:, None]."
        ) from None


def check_aligned(inputs: Mapping[str, object]) -> None:
    """Refuse two pandas inputs whose indexes show that pairing by position would mix up rows.

    Dicts and tuples are searched, and what has no pandas index is ignored. Indexes with different
    labels pass, as do indexes of different lengths, for which the shapes give a better error.
    """
    distinct: list[tuple[str, pd.Index]] = []
    for argument, value in inputs.items():
        for name, index in _indexes(argument, value):
            if any(index.equals(earlier) for _, earlier in distinct):
                continue
            for earlier_name, earlier in distinct:
                if len(index) == len(earlier) and _misaligned(earlier, index):
                    raise InputError(
                        f"{earlier_name} and {name} have the same index labels in different "
                        "orders, so pairing them by position would mix up their rows. Reindex one "
                        "to the other, as in b.reindex(a.index), or pass .to_numpy() to pair by "
                        "position."
                    )
            distinct.append((name, index))


def row_ids(values: Any) -> Any:
    """A pandas object's index, and None for any other object."""
    return values.index.copy() if hasattr(getattr(values, "index", None), "nlevels") else None


def _indexes(name: str, value: object) -> Iterator[tuple[str, "pd.Index"]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _indexes(f"{name}[{key!r}]", item)
    elif isinstance(value, tuple) or _is_list_by_side(value):
        for position, item in enumerate(value):
            yield from _indexes(f"{name}[{position}]", item)
    elif hasattr(value, "index") and hasattr(value.index, "nlevels"):
        yield name, value.index


def _is_list_by_side(value: object) -> TypeGuard[list[object]]:
    """Whether this is a table for each side. Other lists hold numbers, or unrelated replicates."""
    if not isinstance(value, list) or len(value) != 2:
        return False
    return all(isinstance(item, Mapping) or hasattr(item, "columns") for item in value)


def _misaligned(first: "pd.Index", second: "pd.Index") -> bool:
    shallow, deep = sorted((first, second), key=lambda index: index.nlevels)
    labels = _labels(shallow, list(range(shallow.nlevels)))
    readings = [_labels(deep, levels) for levels in _matching_levels(deep, shallow)]
    if any(reading.equals(labels) for reading in readings):
        return False
    # Rows drawn with replacement have only some of the labels. So has an index of sites beside
    # one of row numbers, but that has another name.
    alike = first.nlevels == second.nlevels and set(first.names) == set(second.names)
    for reading in readings:
        within, covers = reading.isin(labels).all(), labels.isin(reading).all()
        if (within and covers) or (alike and (within or covers)):
            return True
    return False


def _matching_levels(deep: "pd.Index", shallow: "pd.Index") -> list[list[int]]:
    """Each choice of levels of `deep` that could hold the labels of `shallow`."""
    names = list(deep.names)
    if all(name is not None and names.count(name) == 1 for name in shallow.names):
        return [[names.index(name) for name in shallow.names]]
    if shallow.nlevels == deep.nlevels:
        return [list(range(deep.nlevels))]
    if shallow.nlevels == 1:
        return [[level] for level in range(deep.nlevels)]
    return []


def _labels(index: "pd.Index", levels: list[int]) -> "pd.Index":
    """These levels as Python objects, which are equal whether held as int64, Int64 or a factor."""
    # pandas would take a level's number for its name, if the names were numbers.
    index = index.set_names([None] * index.nlevels)
    if len(levels) == 1:
        return index.get_level_values(levels[0]).astype(object)
    return index.from_arrays([index.get_level_values(k) for k in levels]).to_flat_index()


def check_times(name: str, times: np.ndarray, signed: bool) -> None:
    refuse(np.isnan(times), name, "is missing (NaN)", "Fill in the time or remove the pair.")
    cure = "Give the last time at which the unit was seen, and flag it as censored."
    refuse(np.isinf(times), name, "is infinite", cure)
    if not signed:
        _check_sign(name, times < 0)


def _check_sign(name: str, negative: np.ndarray) -> None:
    cure = "Times count from 0. For a margin on the whole line, pass signed=True."
    refuse(negative, name, "is negative", cure)


def check_flags(name: str, flags: np.ndarray) -> None:
    cure = "Use 1 or True for an event, and 0 or False for a censored time."
    if np.isin(flags, (1, 2)).all():
        cure += " This looks like R's coding, 1 censored and 2 event: subtract 1."
    refuse(~np.isin(flags, (0, 1)), name, "is not 0 or 1", cure)


def check_causes(name: str, causes: np.ndarray) -> None:
    cure = (
        "Use 1 or 2 for the cause of failure, and 0 for a censored time. "
        "With more causes, join all but one of them as cause 2."
    )
    refuse(~np.isin(causes, (0, 1, 2)), name, "is not 0, 1 or 2", cure)


def check_bounds(
    lower_name: str, upper_name: str, lower: np.ndarray, upper: np.ndarray, signed: bool
) -> None:
    refuse(np.isnan(lower), lower_name, "is missing (NaN)", "Use 0 for an open end.")
    refuse(np.isnan(upper), upper_name, "is missing (NaN)", "Use inf for an open end.")
    cure = "Give the last time the unit was seen working."
    refuse(lower == np.inf, lower_name, "is infinite", cure)
    cure = "Check the order of the two columns."
    refuse(lower > upper, lower_name, f"is above {upper_name}", cure)
    refuse(upper == -np.inf, upper_name, "is -inf", "Give the time by which the unit had failed.")
    if not signed:
        _check_sign(lower_name, (lower < 0) & (lower > -np.inf))
        _check_sign(upper_name, upper < 0)
        cure = "A lifetime must be positive: give a small time, or an interval (0, t)."
        refuse(upper == 0, upper_name, "has an event at or before time 0", cure)


def check_entry(name: str, entry: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    cure = "A unit is only observed after it enters. An interval starts at entry or later."
    from_zero = (lower == 0) & (entry > 0) & (entry < upper) & (upper < np.inf)
    refuse(
        from_zero | ((entry != 0) & (lower == -np.inf)),
        name,
        "is given for a left-censored time",
        "That unit failed between its entry and its time: give those two as an interval.",
    )
    late = (entry != 0) & ((lower < entry) | (upper <= entry))
    refuse(late, name, "is not before the event or the end of follow-up", cure)


def check_weights(weights: np.ndarray) -> None:
    bad = ~(np.isfinite(weights) & (weights >= 0))
    refuse(bad, "weights", "is not a finite number >= 0", "Give each pair a weight such as 1.")
