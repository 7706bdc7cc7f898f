"""Columns that look as if they had a role, and that would pass for covariates."""

import re

import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.reading.cells import Table
from jaxbiv.reading.headers import key, names_flags
from jaxbiv.reading.roles import Options, Roles, as_covariate

_ENTRY = re.compile(r"(?:entry(?:time|age)|t?start(?:time)?|(?:left)?trunc(?:ation)?(?:time)?)\d?")
_WEIGHTS = re.compile(r"weights\d?|(?:case|sample|sampling|survey|freq|frequency)weights?|ipt?w")
# More often a body's weight or a rate than a count of pairs, so the values decide.
_COUNTS = ("weight", "wt", "freq")


def refuse_unused_roles(
    table: Table, roles: Roles, others: list[str], options: Options, ends: list[np.ndarray]
) -> None:
    """`ends` has each side's last finite bound, for every row of the table."""
    named = {role.rstrip("12") for role in options.named}
    has_entry = any(role.startswith("entry") for role in roles)
    for name in options.unlisted(others):
        own = key(name)
        if "entry" not in named and (
            re.fullmatch(r"entry[12]?", own)
            or (not has_entry and _ENTRY.fullmatch(own) and _precedes(table, name, ends))
        ):
            sides = ", or each side's with entry1= and entry2=" * (
                "t1" in roles or "lower1" in roles
            )
            what, cure = "entry times", f"Name the column of entry times with entry={sides}."
        elif "weights" not in roles and (
            _WEIGHTS.fullmatch(own) or (own in _COUNTS and _are_counts(table, name))
        ):
            what, cure = "case weights", f"To weight each pair by it, pass weights={name!r}."
        elif own == "cluster" and "cluster" not in roles and not _follows(table, name, roles):
            what, cure = "clusters", f"To take it as the cluster, pass id={name!r}."
        elif "cause" in roles and names_flags(name) and _hides_censoring(table, name, roles):
            what, cure = "event flags", "Beside a cause, give each censored row the cause 0."
        else:
            continue
        raise InputError(
            f"The column {name!r} looks like {what}, and would not be used as such. {cure} "
            + as_covariate(name)
        )


def _precedes(table: Table, name: str, ends: list[np.ndarray]) -> bool:
    values = table.numbers_or_nan(name)
    return bool(values.min() >= 0 < values.max() and any(np.all(values <= end) for end in ends))


def _are_counts(table: Table, name: str) -> bool:
    """Whether the values count up from 1, or are scaled to a mean of 1."""
    values = table.numbers_or_nan(name)
    whole = np.all(values == np.round(values)) and values.min() == 1
    return bool(np.ptp(values) > 0 <= values.min() and (whole or abs(values.mean() - 1) < 1e-3))


def _follows(table: Table, name: str, roles: Roles) -> bool:
    """Whether this column groups the rows just as the ids do."""
    cells = [table.columns[own].tolist() for own in (name, roles["id"])]
    return len(set(zip(*cells, strict=True))) == len(set(cells[0])) == len(set(cells[1]))


def _hides_censoring(table: Table, name: str, roles: Roles) -> bool:
    """Whether flags vary among the rows that have one cause."""
    if not table.looks_like_flags(name):
        return False
    codes, cause = table.flag_codes(name), table.numbers_or_nan(roles["cause"])
    return any(len(np.unique(codes[cause == k])) > 1 for k in (1, 2))
