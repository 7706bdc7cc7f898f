"""Whether a table's columns of event flags are all known, and which way round they are."""

from collections.abc import Sequence

import numpy as np

from jaxbiv.errors import InputError, listing
from jaxbiv.reading.cells import Table
from jaxbiv.reading.headers import key, names_censoring, names_flags
from jaxbiv.reading.roles import CAUSE_HINT, Options, Roles, as_covariate

_OUTCOMES = ("alive", "censored", "suspended", "dead", "death", "died", "failed", "failure")
_MOST_OUTCOMES = 10


def check_flag_columns(table: Table, roles: Roles, others: list[str], options: Options) -> None:
    """Times without flags are taken as observed only where nothing suggests otherwise."""
    if "cause" in roles:
        if options.states_values or options.complete or options.censored != "right":
            raise InputError("A cause is 0, 1 or 2, and takes none of the options for flags.")
        return
    wanted = ["event"] if "id" in roles else ["event1", "event2"]
    flags = [roles[role] for role in wanted if role in roles]
    missing = [role for role in wanted if role not in roles]
    if options.complete and not missing:
        raise InputError(
            f"complete=True says that no time is censored, but {listing(flags)} holds event "
            f"flags. Remove complete=True. {as_covariate(*flags)}"
        )
    if missing and ("time" in roles or "t1" in roles):
        _check_unflagged(table, missing, flags, others, options)
    table.settle_letters(flags)
    stated = {"event_value": options.event_value, "censored_value": options.censored_value}
    for option, value in stated.items():
        if value is not None and not any(table.holds(name, value) for name in flags):
            raise InputError(f"{option} is {value!r}, which is not in the flags {flags}. Check it.")
    _check_direction(table, flags, options)


def _check_unflagged(
    table: Table, missing: list[str], flags: list[str], others: list[str], options: Options
) -> None:
    naming = f"{missing[0]}= (or --{missing[0]})"
    if options.complete:
        for name in options.unlisted(others):
            if names_flags(name) and table.looks_like_flags(name) and table.varies(name):
                raise InputError(
                    f"complete=True takes times as observed, but the column {name!r} looks like "
                    f"their flags. Name it with {naming}{_with_value([name])}, and remove "
                    f"complete=True if each side then has flags. {as_covariate(name)}"
                )
        return
    suspects = [name for name in others if _may_be_flags(table, name)]
    if suspects or flags:
        hint = f"; it may be among {listing(suspects)}" if suspects else ""
        whose = "of that side " if flags else ""
        raise InputError(
            f"There is no column {listing(missing)}{hint}. Name it with {naming}"
            f"{_with_value(suspects)}, or if no time {whose}is censored pass complete=True "
            "(--complete)." + CAUSE_HINT * any(key(name) == "cause" for name in others)
        )


def _may_be_flags(table: Table, name: str) -> bool:
    """Any column of two or three values, and one of more whose name or values tell of outcomes."""
    return table.looks_like_flags(name, _MOST_OUTCOMES) and (
        table.looks_like_flags(name)
        or names_flags(name)
        or key(name).rstrip("12") in ("outcome", "cause")
        or table.holds(name, _OUTCOMES)
    )


def _with_value(names: list[str]) -> str:
    censoring = list(filter(names_censoring, names))
    return f", with event_value=0 if 1 in {listing(censoring)} means censored" * bool(censoring)


def _check_direction(table: Table, flags: list[str], options: Options) -> None:
    """CDISC's CNSR is 1 for a censored time, and the `cens` of several R packages for an event."""
    censoring = list(filter(names_censoring, flags))
    if censoring and not options.states_values:
        raise InputError(
            f"The column {censoring[0]!r} is named for censoring, so its flags can be read either "
            "way. Name the flag that means an event with event_value= (--event-value): 0 if 1 "
            "means censored, and 1 if 1 means an event."
        )
    usual = [name for name in flags if name not in censoring]
    if censoring and usual and table.is_reversed(options.event_value, options.censored_value):
        raise InputError(
            f"{censoring[0]!r} is named for censoring and {usual[0]!r} is not, but event_value "
            f"applies to both. Recode {censoring[0]!r} so that 1 means an event, and pass "
            f"event_value=1. If 1 means censored in {usual[0]!r} too, rename that as 'censored'."
        )


def check_beside_intervals(
    table: Table, roles: Roles, others: list[str], options: Options, uppers: Sequence[np.ndarray]
) -> None:
    """Refuse an unused column of flags, unless it only repeats which intervals are open."""
    missing = [r for r in (["event"] if "id" in roles else ["event1", "event2"]) if r not in roles]
    first, second = (upper == np.inf for upper in uppers)
    for name in options.unlisted(others) if missing else ():
        if not (names_flags(name) and table.looks_like_flags(name, most=4)):
            continue
        codes = table.flag_codes(name)
        repeats = any(
            is_open.any() and not np.isin(codes[is_open], codes[~is_open]).any()
            for is_open in (first, second, first | second, first & second)
        )
        no_censoring = not table.varies(name) and table.holds(name, int(not names_censoring(name)))
        if not (repeats or no_censoring):
            role = next((own for own in missing if own[-1] == name[-1]), missing[0])
            raise InputError(
                f"The column {name!r} looks like event flags, which the intervals do not follow. "
                f"If a censored unit was still working at its upper bound, pass {role}={name!r} "
                f"(--{role}){_with_value([name])}. If it was last seen at its lower bound, leave "
                f"the upper one empty. {as_covariate(name)}"
            )
