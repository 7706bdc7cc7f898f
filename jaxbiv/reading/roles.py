"""Which column plays which role, and the other options of reading."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

from jaxbiv.errors import InputError, check_names, listing, unknown
from jaxbiv.reading.cells import FlagValues, normal_name
from jaxbiv.reading.labels import composed

#: What a column can be. Each is also the name of the option that says which column it is.
ROLES = (
    *("t1", "event1", "lower1", "upper1", "entry1"),
    *("t2", "event2", "lower2", "upper2", "entry2"),
    *("time", "event", "lower", "upper", "entry", "id", "member", "weights", "cause", "cluster"),
)
#: The ways in which an event may censor its partner.
RISKS = ("semi_competing", "competing")
CAUSE_HINT = " For one time and its cause in each row, name those alone, with time= and cause=."
#: From a role to the header of its column.
Roles = Mapping[str, str]
# Other headers that are taken for a role. A flag called "censored" is not, being ambiguous.
_ALSO = {
    "t1": "time1",
    "t2": "time2",
    "event1": "status1",
    "event2": "status2",
    "event": "status",
    "member": "side",
    "cause": "status",
}


class _Layout(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]

    @property
    def roles(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, "cluster")


_LAYOUTS = (
    _Layout(("t1", "t2"), ("entry1", "entry2", "weights", "event1", "event2")),
    _Layout(("lower1", "upper1", "lower2", "upper2"), ("entry1", "entry2", "weights")),
    _Layout(("id", "time"), ("member", "entry", "weights", "event")),
    _Layout(("id", "lower", "upper"), ("member", "entry", "weights")),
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
    covariates: str | Iterable[str] | None = None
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
        if isinstance(values.get("covariates"), Iterator):
            # A file may be read twice.
            values["covariates"] = list(values["covariates"])
        if "cause" in named:
            values["risks"] = values.get("risks") or "competing"
        if values.get("risks") is not None:
            check_names("kind of risks", [values["risks"]], RISKS)
        if "cause" in named and values["risks"] != "competing":
            raise InputError("A column of causes is for risks='competing': remove one of the two.")
        if values.get("from_clusters") and values.get("risks"):
            raise InputError("In clusters of any size no member censors another: remove risks.")
        if values.get("from_clusters") and "cluster" in named and "member" not in named:
            raise InputError(
                "Here id names the cluster. Only pairs with member= can be grouped further."
            )
        return cls(named, **values)


def find_roles(header: list[str], options: Options, guess: bool = True) -> Roles:
    """Which column plays each role. The error names what the nearest layout lacks."""
    named, competing = options.named, options.risks == "competing"
    keys = {name: normal_name(name) for name in header}
    taken = {normal_name(name) for name in named.values()}

    def matches(role: str) -> list[str]:
        if role in named:
            exact = [name for name in header if name == named[role]]
            return exact or [name for name in header if keys[name] == normal_name(named[role])]
        if not guess or role == "cluster":
            return []
        usual = (role, _ALSO.get(role))
        free = [name for name in header if keys[name] not in taken]
        return [name for name in free if keys[name].replace("_", "").replace(" ", "") in usual]

    def share_found(layout: _Layout) -> float:
        return sum(1 for role in layout.required if matches(role)) / len(layout.required)

    if "entry" in named and "id" not in named and not matches("id"):
        # In a wide table, it is the pair's.
        both = dict.fromkeys(("entry1", "entry2"), named["entry"])
        if not both.keys() & named.keys() and max(map(share_found, _LAYOUTS[:2])) == 1:
            named = {role: name for role, name in named.items() if role != "entry"} | both
    layouts = [own for own in _LAYOUTS if "id" in own.required or not options.from_clusters]
    if competing:
        # The first of equals is taken, and a column "status" beside an id may be a long table's.
        layouts.insert(2 if "cause" in keys.values() else len(layouts), _BY_CAUSE)
    hint = CAUSE_HINT * (competing or "cause" in keys.values())
    possible = [layout for layout in layouts if set(named) <= set(layout.roles)]
    if not possible:
        raise InputError(
            f"The options {listing(list(named))} mix layouts: wide and "
            "long, or times and intervals."
        )
    layout = max(possible, key=share_found)
    roles = {}
    for role in layout.roles:
        found = matches(role)
        if len(found) > 1:
            raise InputError(
                f"The columns {found} could each be {role}. Rename one, or pass {role}=."
                + " A censored row must have the cause 0." * (role == "cause")
            )
        if found:
            roles[role] = found[0]
        elif role in layout.required or role in named:
            error = unknown("column", named.get(role, role), filter(None, header))
            raise InputError(
                f"{error} Say which column holds {role} with {role}= (or --{role}).{hint}"
            )
    _check_distinct(roles, competing)
    return roles


def _check_distinct(roles: Roles, competing: bool) -> None:
    """Each column has one role, except for an entry, or a competing time, that the sides share."""
    names = list(roles.values())
    for stem in ("entry", "t") if competing else ("entry",):
        if f"{stem}1" in roles and roles[f"{stem}1"] == roles.get(f"{stem}2"):
            names.remove(roles[f"{stem}1"])
    if len(set(names)) < len(names):
        raise InputError(f"One column is given two roles: {roles}.")
