"""From a wide or a long table to `Pairs`, and back."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxbiv.checks import RowError, check_times
from jaxbiv.data.covariates import Covariates, columns_of
from jaxbiv.data.pairs import Pairs, kinds_of
from jaxbiv.errors import InputError, check_names, listing, unknown
from jaxbiv.reading.cells import Table, normal_name

_PER_SIDE = ("t", "event", "lower", "upper", "entry")
_LONG = dict(zip(("time", "event", "lower", "upper", "entry"), _PER_SIDE, strict=True))
#: What a column can be. Each is also the name of the option that says which column it is.
ROLES = (
    *(f"{role}{side}" for side in "12" for role in _PER_SIDE),
    *_LONG,
    "id",
    "member",
    "weights",
)
# Other headers that are taken for a role. A flag called "censored" is not, being ambiguous.
_ALSO = {
    **{f"t{k}": (f"time{k}",) for k in "12"},
    **{f"event{k}": (f"status{k}",) for k in "12"},
    "event": ("status",),
    "member": ("side",),
}
_LAYOUTS = (
    ("t1", "t2"),
    ("lower1", "upper1", "lower2", "upper2"),
    ("id", "time"),
    ("id", "lower", "upper"),
)


def _companions(layout: tuple[str, ...]) -> list[str]:
    timed = len(layout) == 2
    if "id" in layout:
        return ["member", "entry", "weights", *["event"] * timed]
    return ["entry1", "entry2", "weights", *["event1", "event2"] * timed]


def find_roles(
    header: Iterable[Any], named: Mapping[str, Any], guess: bool = True
) -> dict[str, Any]:
    """Which column plays each role. The error names what the nearest layout lacks."""
    header = list(header)
    keys = [normal_name(name) for name in header]

    def matches(role: str) -> list[Any]:
        if role in named:
            exact = [name for name in header if name == named[role]]
            return exact or [
                h for h, key in zip(header, keys, strict=True) if key == normal_name(named[role])
            ]
        names = (role, *_ALSO.get(role, ())) if guess else ()
        taken = set(map(normal_name, named.values()))
        return [
            h
            for h, key in zip(header, keys, strict=True)
            if key.replace("_", "").replace(" ", "") in names and key not in taken
        ]

    possible = [layout for layout in _LAYOUTS if set(named) <= {*layout, *_companions(layout)}]
    if not possible:
        raise InputError(
            f"The options {listing(list(named))} mix layouts: wide and "
            "long, or times and intervals."
        )
    layout = max(possible, key=lambda roles: np.mean([bool(matches(role)) for role in roles]))
    roles = {}
    for role in (*layout, *_companions(layout)):
        if len(found := matches(role)) > 1:
            raise InputError(
                f"The columns {found} could each be {role}. Rename one, or pass {role}=."
            )
        if found:
            roles[role] = found[0]
        elif role in layout or role in named:
            error = unknown("column", named.get(role, role), filter(None, header))
            raise InputError(f"{error} Say which column holds {role} with {role}= (or --{role}).")
    if len(set(roles.values())) < len(roles) - (
        "entry1" in roles and roles["entry1"] == roles.get("entry2")
    ):
        raise InputError(f"One column is given two roles: {roles}.")
    return roles


def _pair_up(table: Table, roles: Mapping[str, str]) -> np.ndarray:
    """The rows of side 1 and of side 2, with the pairs in the order of their ids."""

    def codes(role: str) -> tuple[np.ndarray, np.ndarray]:
        values = pd.Series(table.covariate(roles[role]))
        if (
            role == "id"
            and values.nunique() != (raw := pd.Series(table.columns[roles[role]])).nunique()
        ):
            # Ids such as 1.1 and 1.10 differ as text and not as numbers.
            values = raw.astype(str).str.strip().where(values.notna())
        found, levels = pd.factorize(values, sort=True)
        table.refuse(roles[role], found < 0, "is missing", "Fill it in on every row.")
        return found, np.asarray(levels)

    pair, ids = codes("id")
    counts = np.bincount(pair)
    for wrong, fault in ((counts < 2, "only one member"), (counts > 2, "more than two members")):
        cure = "Each id needs exactly two rows. A member never seen can be censored at time 0."
        table.refuse(
            roles["id"], wrong[pair], f"has {fault} for id {listing(ids[wrong].tolist())},", cure
        )
    if "member" not in roles:
        return np.argsort(pair, kind="stable").reshape(-1, 2).T
    member, levels = codes("member")
    if len(levels) != 2:
        rare = member != np.argmax(np.bincount(member)) if len(levels) > 1 else member == 0
        rare &= np.bincount(member)[member] == np.bincount(member).min()
        fault = f"has the values {listing(levels.tolist())}, and must have two. See"
        table.refuse(roles["member"], rare, fault, "Leave out member to take sides in row order.")
    twice = np.bincount(pair, member) != 1
    fault = f"is the same for both members of id {listing(ids[twice].tolist())},"
    table.refuse(roles["member"], twice[pair], fault, "Each pair needs one of each.")
    return np.lexsort((member, pair)).reshape(-1, 2).T


def _bounds(
    table: Table, own: Mapping[str, str], options: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Every row's bounds, from the columns `own` of one side or of a long table."""
    if "lower" in own:
        lower, upper = (table.numbers(own[end]) for end in ("lower", "upper"))
        both = np.isnan(lower) & np.isnan(upper)
        table.refuse(
            own["lower"], both, f"and {own['upper']!r} are both empty", "Give at least one bound."
        )
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    t, signs = table.times(own["t"])
    try:
        check_times(own["t"], t, options["signed"])
    except RowError as error:
        table.refuse(own["t"], error.rows, error.fault, error.cure)
    if "event" in own:
        event = table.flags(own["event"], options["event_value"], options["censored_value"])
        way = 1 if options["censored"] == "right" else -1
        cure = "A censored value cannot be an event: correct one of the two."
        table.refuse(own["t"], (signs == way) & (event == 1), f"contradicts {own['event']!r}", cure)
        signs = np.where((signs == 0) & (event == 0), way, signs)
    return np.where(signs < 0, -np.inf, t), np.where(signs > 0, np.inf, t)


def _check_flag_columns(
    table: Table, roles: Mapping[str, str], others: list[str], options: Any
) -> None:
    """Times without flags are taken as observed only where nothing suggests otherwise."""
    wanted = ["event"] if "time" in roles else ["event1", "event2"] if "t1" in roles else []
    missing = [role for role in wanted if role not in roles]
    if options["complete"] and len(missing) < len(wanted):
        raise InputError("complete=True says that no time is censored, but there are event flags.")
    suspects = [name for name in others if table.looks_like_flags(name)] if missing else []
    hint = f"; it may be among {listing(suspects)}" if suspects else ""
    if missing and not options["complete"] and (suspects or len(missing) < len(wanted)):
        raise InputError(
            f"There is no column {listing(missing)}{hint}. "
            f"Name it with {missing[0]}= (or --{missing[0]}), or if no time is "
            "censored pass complete=True."
        )
    for option in ("event_value", "censored_value"):
        value, names = options[option], [roles[role] for role in wanted if role in roles]
        if value is not None and not any(table.holds(name, value) for name in names):
            raise InputError(f"{option} is {value!r}, which is not in the flags {names}. Check it.")


def _covariates(table: Table, others: list[str], rows: np.ndarray | None, wanted: Any) -> Any:
    columns = {name: table.covariate(name) for name in others}
    if rows is not None:
        columns = dict(
            Covariates.of(tuple({n: v[side] for n, v in columns.items()} for side in rows))
        )
    else:
        stems = [n[:-1] for n in columns if n.endswith("1") and f"{n[:-1]}2" in columns]
        paired = {stem.rstrip("_. "): (columns[f"{stem}1"], columns[f"{stem}2"]) for stem in stems}
        columns = {name: values for name, values in paired.items() if name} | columns
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) else list(wanted)
        check_names("covariate column", wanted, columns)
        columns = {name: columns[name] for name in wanted}
    return columns or None


def pairs_from_table(table: Table, roles: Mapping[str, str], options: Mapping[str, Any]) -> Pairs:
    if not len(table.places):
        raise InputError("The table has a header but no rows.")
    check_names("direction of censoring", [options["censored"]], ["right", "left"])
    long = "id" in roles
    if long:
        sides = [{short: roles[role] for role, short in _LONG.items() if role in roles}] * 2
    else:
        sides = [{role: roles[role + k] for role in _PER_SIDE if role + k in roles} for k in "12"]
    table.settle_decimal(name for own in sides for role, name in own.items() if role != "event")
    others = [name for name in table.columns if name not in roles.values()]
    _check_flag_columns(table, roles, others, options)
    rows = _pair_up(table, roles) if long else np.stack([np.arange(len(table.places))] * 2)
    found = [_bounds(table, own, options) for own in sides[: 1 if long else 2]]
    bounds = [values[rows[k]] for k in (0, 1) for values in found[-k]]
    extras: dict[str, Any] = {
        f"entry{k + 1}": table.numbers(own["entry"])[rows[k]]
        for k, own in enumerate(sides)
        if "entry" in own
    }
    if "weights" in roles:
        first, second = table.numbers(roles["weights"])[rows]
        differs = rows[1][(first != second) & ~np.isnan(first)]
        table.refuse(
            roles["weights"],
            differs,
            "differs within a pair",
            "Give both members the pair's weight.",
        )
        extras["weights"] = first
    extras["covariates"] = _covariates(
        table,
        others + [roles["member"]] if "member" in roles else others,
        rows if long else None,
        options["covariates"],
    )
    try:
        pairs = Pairs.intervals(*bounds, **extras, signed=options["signed"])
    except RowError as error:
        k = int(error.column.endswith("2"))
        name = sides[k].get(error.column[:-1]) or roles.get(error.column) or sides[k]["t"]
        table.refuse(name, rows[k][error.rows], error.fault, error.cure)
        raise
    # Flagged data have one form whether or not any time happens to be censored.
    flagged = {options["censored"]} if "event" in sides[0] else set()
    return replace(pairs, kinds=pairs.kinds | flagged)


def pairs_from_frame(
    frame: Any, guess: bool = True, decimal: str | None = None, **given: Any
) -> Pairs:
    named, options = split_options(given)
    source = columns_of(frame)
    if len({len(values) for _, values in source}) > 1:
        raise InputError(f"The columns differ in length: { {k: len(v) for k, v in source} }.")
    roles = find_roles([str(name) for name, _ in source], named, guess)
    columns = {str(name): _cells(values) for name, values in source}
    table = Table(columns, np.arange(len(source[0][1])), "row (counting from 0)", decimal=decimal)
    return pairs_from_table(table, roles, options)


def _cells(values: Any) -> Any:
    if getattr(getattr(values, "dtype", None), "name", "") == "category":
        return getattr(values, "array", values)
    array = np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    return np.array(values, object) if array.dtype.kind in "US" else array


def split_options(given: Mapping[str, Any]) -> tuple[dict[str, str], dict[str, Any]]:
    """The columns that the user named, and the other options with their defaults."""
    defaults = {"censored": "right", "signed": False, "complete": False}
    defaults |= dict.fromkeys(("event_value", "censored_value", "covariates"))
    check_names("option", given, [*ROLES, *defaults])
    named = {role: str(given[role]) for role in ROLES if given.get(role) is not None}
    return named, defaults | {key: given[key] for key in defaults if key in given}


def frame_from_pairs(data: Pairs) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    if len(data.shape) == 2:
        columns["replicate"] = np.arange(data.shape[0])[:, None]
    timed = kinds_of(*data.bounds) <= {"right"} and np.isfinite([data.lower1, data.lower2]).all()
    for k in (1, 2):
        lower, upper = data.side(k)
        own = (
            {"t": lower, "event": (lower == upper) * 1}
            if timed
            else {"lower": lower, "upper": upper}
        )
        columns |= {f"{name}{k}": values for name, values in own.items()}
    columns |= {
        n: v for n in ("entry1", "entry2", "weights") if (v := getattr(data, n)) is not None
    }
    for name, column in (data.covariates.columns if data.covariates else {}).items():
        columns |= {f"{name}{k}" if len(column) == 2 else name: v for k, v in enumerate(column, 1)}
    return pd.DataFrame(
        {n: np.broadcast_to(np.asarray(v), data.shape).ravel() for n, v in columns.items()}
    )
