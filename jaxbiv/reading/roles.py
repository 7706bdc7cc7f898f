"""Which column plays which role, and the other options of reading."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

from jaxbiv.errors import InputError, check_flag, check_names, listing, unknown
from jaxbiv.reading.cells import FlagValues
from jaxbiv.reading.headers import COVARIATE, key, side_numbers
from jaxbiv.reading.labels import composed, normal_name

#: What a column can be. Each is also the name of the option that says which column it is.
ROLES = (
    *("t1", "event1", "lower1", "upper1", "entry1"),
    *("t2", "event2", "lower2", "upper2", "entry2"),
    *("time", "event", "lower", "upper", "entry", "id", "member", "weights", "cause", "cluster"),
)
#: The ways in which an event may censor its partner. By default they are detected.
RISKS = ("semi_competing", "competing", "none")
CAUSE_HINT = " For one time and its cause in each row, name those alone, with time= and cause=."
#: From a role to the header of its column.
Roles = Mapping[str, str]
# Other headers that are taken for a role. A flag called "censored" is not, being ambiguous.
_ALSO = {"t": "time", "event": "status", "member": "side", "cause": "status"}


class _Layout(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]

    @property
    def roles(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, "cluster")


# `Pairs.to_frame` writes the column "exchangeable" for members that come in no order.
_WIDE = ("entry1", "entry2", "weights", "event1", "event2", "exchangeable")
_LONG = ("member", "entry", "weights", "event")
_LAYOUTS = (
    _Layout(("t1", "t2"), _WIDE),
    _Layout(("lower1", "upper1", "lower2", "upper2"), _WIDE),
    _Layout(("id", "time"), _LONG),
    _Layout(("id", "lower", "upper"), _LONG),
)
_BY_CAUSE = _Layout(("time", "cause"), ("entry", "weights"))


@dataclass(frozen=True)
class Options:
    """How to read a table. `read_pairs` describes each option."""

    #: The columns that the user named.
    named: Roles
    censored: Literal["right", "left"] = "right"
    signed: bool = False
    complete: bool = False
    event_value: FlagValues = None
    censored_value: FlagValues = None
    covariates: tuple[str, ...] | None = None
    risks: str | None = None
    from_clusters: bool = False
    row_order: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """From keyword arguments, each of which is a role or another option."""
        others = [field.name for field in fields(cls) if field.name != "named"]
        check_names("option", given, [*ROLES, *others])
        named = {role: composed(str(given[role])) for role in ROLES if given.get(role) is not None}
        values = {name: given[name] for name in others if name in given}
        for name in ("signed", "complete", "from_clusters", "row_order"):
            check_flag(name, values.get(name, False))
        if (listed := values.get("covariates")) is not None:
            if not isinstance(listed, Iterable):
                raise InputError(f"covariates must list the names of columns, not be {listed!r}.")
            listed = [listed] if isinstance(listed, str) else listed
            values["covariates"] = tuple(composed(str(name)) for name in listed)
        if "cause" in named:
            values["risks"] = values.get("risks") or "competing"
        if values.get("risks") is not None:
            check_names("kind of risks", [values["risks"]], RISKS)
        if "cause" in named and values["risks"] != "competing":
            raise InputError("A column of causes is for risks='competing': remove one of the two.")
        if values.get("from_clusters") and values.get("risks") not in (None, "none"):
            raise InputError("In clusters of any size no member censors another: remove risks.")
        if values.get("from_clusters") and "cluster" in named and "member" not in named:
            raise InputError(
                "Here id names the cluster. Only pairs with member= can be grouped further."
            )
        if values.get("row_order") and ("member" in named or values.get("from_clusters")):
            raise InputError(
                "row_order=True takes the sides from the order of the rows, and so goes with "
                "neither member= nor from_clusters. Remove one of the two."
            )
        return cls(named, **values)

    @property
    def states_values(self) -> bool:
        return self.event_value is not None or self.censored_value is not None

    def unlisted(self, names: Iterable[str]) -> list[str]:
        """Those that the user has not listed as covariates, and that may so have a role."""
        listed = self.covariates or ()
        names = (name for name in names if not name.startswith(COVARIATE))
        # Listing `status` lists `status1` and `status2`, which give it.
        return [n for n in names if n not in listed and n.rstrip("12").rstrip("_. ") not in listed]

    def side_numbers(self, header: Iterable[str]) -> tuple[str, str]:
        """The numbers that end the headers of side 1's columns, and of side 2's."""
        header = list(header)
        stem = "lower" if self.named.keys() & {"lower1", "lower2"} else "t"
        found = {key(name).replace("time", "t"): name for name in header}
        times = [self.named.get(role, found.get(role, role)) for role in (f"{stem}1", f"{stem}2")]
        if not any(map(str.isdigit, "".join(times))):
            # Beside times such as `death` and `relapse`, the flags show which side is which.
            times = [self.named.get(role, role) for role in ("event1", "event2")]
        return side_numbers(times[0], times[1], header)


def as_covariate(*names: str) -> str:
    """The cure for a column that only seems to have a role."""
    return (
        f"To have it as a plain covariate, pass covariates={list(names)} (--covariates), with "
        "any others that you need, or rename it."
    )


class _Search:
    """The columns of a header that could play each role."""

    def __init__(self, header: list[str], options: Options) -> None:
        self.header, self.options, self.named = header, options, dict(options.named)
        self._numbers = dict(zip("12", options.side_numbers(header), strict=True))
        taken = {normal_name(name) for name in self.named.values()}
        self._free = {name: key(name) for name in header if normal_name(name) not in taken}

    def matches(self, role: str) -> list[str]:
        if role in self.named:
            wanted = self.named[role]
            exact = [name for name in self.header if name == wanted]
            return exact or [n for n in self.header if normal_name(n) == normal_name(wanted)]
        stem, number = (role[:-1], self._numbers[role[-1]]) if role[-1] in "12" else (role, "")
        usual = (stem + number, _ALSO.get(stem, stem) + number)
        found = [name for name in self.header if self._free.get(name) in usual]
        # The members of pairs are a covariate as well, so listing them changes nothing.
        if role == "member" and not self.options.from_clusters:
            return [] if self.options.row_order else found
        return self.options.unlisted(found)

    def share_found(self, layout: _Layout) -> float:
        return sum(1 for role in layout.required if self.matches(role)) / len(layout.required)

    def share_entry(self) -> None:
        """In a wide table, one column of entry times serves both sides."""
        wide = max(map(self.share_found, _LAYOUTS[:2])) == 1 and "id" not in self.named
        own = any(role in self.named for role in ("entry1", "entry2"))
        if "entry" not in self.named:
            own = own or bool(self.matches("entry1") or self.matches("entry2"))
        if wide and not own and len(found := self.matches("entry")) == 1:
            self.named.pop("entry", None)
            self.named |= dict.fromkeys(("entry1", "entry2"), found[0])


def find_roles(header: list[str], options: Options) -> Roles:
    """Which column plays each role. The error names what the nearest layout lacks."""
    search, competing = _Search(header, options), options.risks == "competing"
    has_cause = "cause" in map(normal_name, header)
    if not options.named.keys() & {"time", "lower"} and not options.from_clusters:
        search.share_entry()
    layout = _layout(search, has_cause)
    roles = {}
    for role in layout.roles:
        found = search.matches(role)
        if len(found) > 1:
            raise InputError(
                f"The columns {found} could each be {role}. Rename one, or pass {role}=."
                + " A censored row must have the cause 0." * (role == "cause")
            )
        if found:
            roles[role] = found[0]
        elif role in layout.required or role in search.named:
            error = unknown("column", search.named.get(role, role), filter(None, header))
            hint = CAUSE_HINT * (competing or has_cause)
            raise InputError(
                f"{error} Say which column holds {role} with {role}= (or --{role}).{hint}"
            )
    if options.row_order and "id" not in roles:
        raise InputError("row_order=True is for a long table, and this is a wide one: remove it.")
    if ("lower" in roles or "lower1" in roles) and not options.states_values:
        # Beside intervals, a status often only repeats the bounds, in codes of its own.
        for role in {"event", "event1", "event2"} - options.named.keys():
            roles.pop(role, None)
    _check_distinct(roles, competing)
    return roles


def _layout(search: _Search, has_cause: bool) -> _Layout:
    options = search.options
    layouts = [own for own in _LAYOUTS if "id" in own.required or not options.from_clusters]
    if options.risks == "competing":
        # The first of equals is taken, and a column "status" beside an id may be a long table's.
        layouts.insert(2 if has_cause else len(layouts), _BY_CAUSE)
    possible = [layout for layout in layouts if set(search.named) <= set(layout.roles)]
    if not possible:
        raise InputError(
            f"The options {listing(list(search.named))} mix layouts: wide and "
            "long, or times and intervals."
        )
    whole = [own for own in possible if own is not _BY_CAUSE and search.share_found(own) == 1]
    if len(whole) > 1:
        one, other = ([role for role in own.required if role != "id"] for own in whole[:2])
        raise InputError(
            f"The table has both {listing(one)} and {listing(other)}. Name the columns to read, "
            f"with {one[0]}= or {other[0]}= (--{one[0]}, --{other[0]}). The others are then "
            "covariates."
        )
    return max(possible, key=search.share_found)


def _check_distinct(roles: Roles, competing: bool) -> None:
    """Each column has one role, except for an entry, or a competing time, that the sides share."""
    names = list(roles.values())
    for stem in ("entry", "t") if competing else ("entry",):
        if f"{stem}1" in roles and roles[f"{stem}1"] == roles.get(f"{stem}2"):
            names.remove(roles[f"{stem}1"])
    if len(set(names)) < len(names):
        raise InputError(f"One column is given two roles: {roles}.")
