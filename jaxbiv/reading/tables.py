"""From a wide or a long table to columns with one value per pair."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbiv.checks import RowError, check_aligned, check_causes, check_times, row_ids
from jaxbiv.errors import InputError, check_names, warn
from jaxbiv.reading.cells import Table
from jaxbiv.reading.columns import (
    Frame,
    Values,
    as_values,
    columns_of,
    distinct_names,
    is_declared_text,
    same_values,
)
from jaxbiv.reading.doubts import doubts_about
from jaxbiv.reading.flags import check_beside_intervals, check_flag_columns
from jaxbiv.reading.pairing import (
    Rows,
    is_meant_as_sides,
    labels,
    pair_up,
    with_events_on_both_sides,
)
from jaxbiv.reading.record import Origin, PairColumns, Places, SideColumns
from jaxbiv.reading.roles import Options, Roles, as_covariate, find_roles
from jaxbiv.reading.summaries import refuse_summaries
from jaxbiv.reading.unused import refuse_unused_roles

_Covariates = dict[str, "Values | tuple[Values, Values]"]


class _Headers(NamedTuple):
    """The columns of one side. Where a time is given, its column gives both bounds."""

    lower: str
    upper: str
    event: str | None
    entry: str | None

    @classmethod
    def of(cls, roles: Roles, side: int) -> "_Headers":
        if "cause" in roles:
            return cls(roles["time"], roles["time"], roles["cause"], roles.get("entry"))
        suffix = "" if "id" in roles else str(side)
        event, entry = roles.get(f"event{suffix}"), roles.get(f"entry{suffix}")
        if f"lower{suffix}" in roles:
            return cls(roles[f"lower{suffix}"], roles[f"upper{suffix}"], event, entry)
        time = roles["time"] if "id" in roles else roles[f"t{side}"]
        return cls(time, time, event, entry)

    @property
    def numeric(self) -> list[str]:
        return [name for name in (self.lower, self.upper, self.entry) if name is not None]


class _Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    @property
    def end(self) -> np.ndarray:
        """The last finite bound."""
        return np.where(self.upper < np.inf, self.upper, self.lower)


def read_frame(frame: Frame, options: Options, *, decimal: str | None = None) -> PairColumns:
    """Read a data frame or a dict of columns."""
    source = columns_of(frame)
    check_aligned({f"column {name!r}": values for name, values in source})
    given = dict(zip(distinct_names(n for n, _ in source), (v for _, v in source), strict=True))
    columns = {name: _cells(name, as_values(values)) for name, values in given.items()}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns differ in length: {lengths}.")
    roles = find_roles([name for name, _ in source], options)
    places = Places("row (counting from 0)", np.arange(max(lengths.values())))
    texts = frozenset(name for name, values in given.items() if is_declared_text(values))
    index = np.asarray(frame.index) if isinstance(frame, pd.DataFrame) else None
    table = Table(columns, places, decimal=decimal, texts=texts, index=index)
    found = read_table(table, roles, options)
    for doubt in found.doubts:
        warn(doubt)
    return found if "id" in roles else replace(found, ids=row_ids(frame))


def _cells(name: str, values: Values) -> Values:
    """A frame's column with one value in each row. A list or a dict in a cell becomes its text."""
    if values.ndim != 1:
        raise InputError(f"Column {name!r} has the shape {values.shape}. Give one value a row.")
    if values.dtype != object or not pd.api.types.infer_dtype(values).startswith("mixed"):
        return values
    cells = (cell if pd.api.types.is_hashable(cell) else str(cell) for cell in values)
    return np.fromiter(cells, object)


def time_columns(roles: Roles) -> list[str]:
    return _Headers.of(roles, 1).numeric + _Headers.of(roles, 2).numeric


def read_table(table: Table, roles: Roles, options: Options) -> PairColumns:
    count = len(table.places.numbers)
    if not count:
        raise InputError("The table has a header but no rows.")
    check_names("direction of censoring", [options.censored], ["right", "left"])
    headers1, headers2 = _Headers.of(roles, 1), _Headers.of(roles, 2)
    roles = _suited(table, roles, options)
    for role, name in roles.items():
        stem = role.rstrip("12")
        optional = ("entry", "weights", "cluster", *["member"] * options.from_clusters)
        if stem in optional and not {role, stem} & options.named.keys():
            table.hints[name] = f" Its header gives the column this role. {as_covariate(name)}"
        table.refuse_failed_formulas(name)
    for name in time_columns(roles):
        table.refuse_truth_values(name)
    table.settle_decimal(time_columns(roles))
    censored = np.any([_seems_censored(table, own, options) for own in {headers1, headers2}], 0)
    refuse_summaries(table, [*headers1[:2], *headers2[:2]], roles, censored)
    others = [name for name in table.columns if name not in roles.values()]
    check_flag_columns(table, roles, others, options)
    if "cause" in roles:
        bounds1, bounds2 = _bounds_by_cause(table, roles, options)
    else:
        bounds1 = _bounds(table, headers1, options)
        bounds2 = bounds1 if "id" in roles else _bounds(table, headers2, options)
    if headers1.lower != headers1.upper:
        check_beside_intervals(table, roles, others, options, [bounds1.upper, bounds2.upper])
    refuse_unused_roles(table, roles, others, options, [bounds1.end, bounds2.end])
    # Clusters and members are covariates too.
    columns = {
        name: table.covariate(name) if name in others else _label_covariate(table, name)
        for name in table.columns
        if name in others or name == roles.get("cluster")
    }
    if "id" in roles:
        rows = pair_up(table, roles, options)
        if rows.share is not None:
            rows = with_events_on_both_sides(rows, bounds1.upper < np.inf)
        covariates = _long_covariates(table, roles, columns, rows)
    else:
        rows = Rows(np.arange(count), np.arange(count))
        covariates = _wide_covariates(columns, options.side_numbers(table.columns))
    covariates = _chosen(covariates, options)
    kept = [name for name in others if name in covariates or _stem(name) in covariates]
    return PairColumns(
        first=_side(table, headers1, bounds1, rows.first, rows.unseen[0], options),
        second=_side(table, headers2, bounds2, rows.second, rows.unseen[1], options),
        weights=_weights(table, roles, rows),
        cluster=_clusters(table, roles, rows, options),
        exchangeable=rows.share is not None or _says_exchangeable(table, roles),
        members=rows.members,
        ids=np.asarray(table.columns[roles["id"]])[rows.first] if "id" in roles else None,
        covariates=covariates,
        flagged=options.censored if headers1.event or headers2.event else None,
        signed=options.signed,
        risks=options.risks,
        origins=_origins(table, roles, rows),
        doubts=tuple(doubt for name in kept for doubt in doubts_about(table, name)),
    )


def _seems_censored(table: Table, headers: _Headers, options: Options) -> np.ndarray:
    """Which rows say that they are censored, before any cell is checked."""
    if headers.event is None:
        return ~np.isfinite(table.numbers_or_nan(headers.upper))
    if options.event_value is not None:
        return ~table.among(headers.event, [*np.ravel(options.event_value), ""])
    return table.among(headers.event, options.censored_value if options.states_values else [0, "f"])


def _suited(table: Table, roles: Roles, options: Options) -> Roles:
    """Without the roles that a header suggests, and that clusters of any size cannot have."""
    suited = dict(roles)
    if options.from_clusters and "member" not in options.named:
        if "member" in roles and not is_meant_as_sides(table, roles["id"], roles["member"]):
            del suited["member"]
        if "member" not in suited:
            suited.pop("cluster", None)
    return suited


def _says_exchangeable(table: Table, roles: Roles) -> bool:
    name = roles.get("exchangeable")
    if name is None:
        return False
    flags = table.flags(name, None, None)
    cure = f"The members of all pairs come in no order, or of none. {as_covariate(name)}"
    table.refuse(name, flags != flags[0], "varies", cure)
    if flags[0] and "cluster" not in roles:
        raise InputError(
            f"The column {name!r} says that members come in no order, and that needs their "
            f"clusters: name those with cluster= (--cluster). {as_covariate(name)}"
        )
    return bool(flags[0])


def _bounds(table: Table, headers: _Headers, options: Options) -> _Bounds:
    """The bounds on every row of the table."""
    if headers.lower == headers.upper:
        return _bounds_of_times(table, headers.lower, headers.event, options)
    lower, upper = table.numbers(headers.lower), table.numbers(headers.upper)
    no_lower, no_upper = np.isnan(lower), np.isnan(upper)
    fault = f"and {headers.upper!r} are both empty"
    table.refuse(headers.lower, no_lower & no_upper, fault, "Give at least one bound.")
    bounds = _Bounds(np.where(no_lower, -np.inf, lower), np.where(no_upper, np.inf, upper))
    if headers.event is None:
        return bounds
    event = table.flags(headers.event, options.event_value, options.censored_value) == 1
    return _flagged_intervals(table, headers, bounds, event, options)


def _flagged_intervals(
    table: Table, headers: _Headers, bounds: _Bounds, event: np.ndarray, options: Options
) -> _Bounds:
    """A flag says whether the event fell in the interval. If not, the unit outlived all of it."""
    lower, upper = bounds
    cure = "Check the order of the two columns."
    table.refuse(headers.lower, lower > upper, f"is above {headers.upper!r}", cure)
    if options.censored == "left":
        by = np.where((lower == -np.inf) | (lower == 0), upper, lower)
        return _Bounds(np.where(event, lower, -np.inf), np.where(event, upper, by))
    cure = "Give the time by which the event had happened, or flag the row as censored."
    fault = f"is open, although {headers.event!r} marks an event,"
    table.refuse(headers.upper, event & (upper == np.inf), fault, cure)
    closed = ~event & (lower < upper) & (upper < np.inf)
    if closed.any() and np.ptp(upper[closed]) == 0 and len(np.unique(lower[closed])) > 1:
        # A code such as 999 stands for an open end.
        cure = (
            "If that stands for an open end, leave it empty. If those units were seen working "
            "then, give it as their lower bound too."
        )
        beyond = closed & (upper > upper[event].max(initial=-np.inf))
        table.refuse(headers.upper, beyond, "has one value for all censored units", cure)
    return _Bounds(np.where(event, lower, bounds.end), np.where(event, upper, np.inf))


def _bounds_of_times(table: Table, time: str, flag: str | None, options: Options) -> _Bounds:
    t, signs = table.times(time)
    try:
        check_times(time, t, options.signed)
    except RowError as error:
        table.refuse(time, np.array(error.rows), error.fault, error.cure)
    if flag is not None:
        event = table.flags(flag, options.event_value, options.censored_value)
        way = 1 if options.censored == "right" else -1
        cure = "A censored value cannot be an event: correct one of the two."
        table.refuse(time, (signs == way) & (event == 1), f"contradicts {flag!r}", cure)
        signs = signs + np.int8(way) * ((signs == 0) & (event == 0))
    return _Bounds(np.where(signs < 0, -np.inf, t), np.where(signs > 0, np.inf, t))


def _bounds_by_cause(table: Table, roles: Roles, options: Options) -> list[_Bounds]:
    t, upper = _bounds_of_times(table, roles["time"], None, options)
    table.refuse(roles["time"], t != upper, "is marked as censored", "Give that by a cause of 0.")
    cause = pd.to_numeric(pd.Series(table.inferred(roles["cause"])), errors="coerce").to_numpy(
        float
    )
    try:
        check_causes(roles["cause"], cause)
    except RowError as error:
        table.refuse(roles["cause"], np.array(error.rows), error.fault, error.cure)
    return [_Bounds(t, np.where(cause == k, t, np.inf)) for k in (1, 2)]


def _side(
    table: Table,
    headers: _Headers,
    bounds: _Bounds,
    rows: np.ndarray,
    unseen: np.ndarray | bool,
    options: Options,
) -> SideColumns:
    lower, upper = bounds.lower[rows], bounds.upper[rows]
    entry = (
        None if headers.entry is None else np.where(unseen, 0.0, table.numbers(headers.entry)[rows])
    )
    lower[unseen], upper[unseen] = -np.inf if options.signed else 0.0, np.inf
    return SideColumns(lower, upper, entry)


def _of_the_pair(table: Table, name: str, values: Values, rows: Rows, noun: str) -> Values:
    first, second = values[rows.first], values[rows.second]
    differs = np.unique(rows.second[~pd.isna(first) & np.asarray(first != second)])
    table.refuse(name, differs, "differs within a pair", f"Give both members the pair's {noun}.")
    return first


def _weights(table: Table, roles: Roles, rows: Rows) -> np.ndarray | None:
    share = None if rows.share is None or rows.share.min() == 1 else rows.share
    if "weights" not in roles:
        return share
    own = _of_the_pair(table, roles["weights"], table.numbers(roles["weights"]), rows, "weight")
    return np.asarray(own) * (1.0 if share is None else share)


def _clusters(table: Table, roles: Roles, rows: Rows, options: Options) -> "Values | None":
    name = roles.get("cluster", roles["id"] if options.from_clusters else None)
    if name is None:
        return None
    own = labels(table, name)
    table.refuse(name, np.asarray(pd.isna(own)), "is missing", "Fill it in on every row.")
    return _of_the_pair(table, name, own, rows, "cluster")


def _label_covariate(table: Table, name: str) -> Values:
    """Numbers where those keep the labels apart, and otherwise text."""
    own = labels(table, name)
    return own if own.dtype == object else table.covariate(name)


def _long_covariates(
    table: Table, roles: Roles, columns: dict[str, Values], rows: Rows
) -> _Covariates:
    if "member" in roles:
        columns = columns | {roles["member"]: _label_covariate(table, roles["member"])}
    covariates: _Covariates = {}
    for name, values in columns.items():
        first, second = values[rows.first], values[rows.second]
        if name == roles.get("member"):
            # A member that was not seen still has its side's label.
            sides = zip(rows[:2], rows.unseen, strict=True)
            first, second = (values[np.where(u, own[np.argmin(u)], own)] for own, u in sides)
        covariates[name] = first if same_values(first, second) else (first, second)
    return covariates


def _wide_covariates(columns: dict[str, Values], numbers: tuple[str, str]) -> _Covariates:
    """Every column, and for `age1` and `age2` also `age`, which differs by side."""
    by_side: _Covariates = {}
    for name in columns:
        start = name.removesuffix(numbers[0])
        other, stem = start + numbers[1], start.rstrip("_. ")
        if start != name and other in columns and stem:
            by_side[stem] = (columns[name], columns[other])
    return by_side | columns


def _stem(name: str) -> str:
    """`age`, for `age1` or `age_2`; otherwise nothing."""
    return name[:-1].rstrip("_. ") if name[-1:].isdigit() else ""


def _chosen(covariates: _Covariates, options: Options) -> _Covariates:
    if options.covariates is None:
        return covariates
    check_names("covariate column", options.covariates, covariates)
    return {name: covariates[name] for name in options.covariates}


def _origins(table: Table, roles: Roles, rows: Rows) -> dict[str, Origin]:
    origins = {}
    for side, own_rows in ((1, rows.first), (2, rows.second)):
        headers, places = _Headers.of(roles, side), table.places.at(own_rows)
        origins[f"lower{side}"] = Origin(headers.lower, places)
        origins[f"upper{side}"] = Origin(headers.upper, places)
        entry = headers.entry or headers.lower
        origins[f"entry{side}"] = Origin(entry, places, table.hints.get(entry, ""))
    for role in roles.keys() & {"weights", "cluster"}:
        name = roles[role]
        origins[role] = Origin(name, table.places.at(rows.first), table.hints.get(name, ""))
    return origins
