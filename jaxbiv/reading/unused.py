"""Columns that look as if they had a role, and that would pass for covariates."""

import re
from functools import partial

import numpy as np

from jaxbiv.errors import InputError
from jaxbiv.reading.cells import Table
from jaxbiv.reading.headers import CLUSTERS, key, names_flags, suggests_entry, suggests_weights
from jaxbiv.reading.roles import Options, Roles, as_covariate


def refuse_unused_roles(
    table: Table, roles: Roles, others: list[str], options: Options, ends: list[np.ndarray]
) -> None:
    """`ends` has each side's last finite bound, for every row of the table."""
    named = {role.rstrip("12") for role in options.named}
    has_entry = any(role.startswith("entry") for role in roles)
    for name in options.unlisted(others):
        own, numbers = key(name), partial(table.numbers_or_nan, name)
        if "entry" not in named and (
            re.fullmatch(r"entry[12]?", own)
            or (not has_entry and suggests_entry(name, numbers, ends))
        ):
            sides = ", or each side's with entry1= and entry2=" * (
                "t1" in roles or "lower1" in roles
            )
            what, cure = "entry times", f"Name the column of entry times with entry={sides}."
        elif "weights" not in roles and suggests_weights(name, numbers):
            what, cure = "case weights", f"To weight each pair by it, pass weights={name!r}."
        elif own in CLUSTERS and "cluster" not in roles and not _follows(table, name, roles):
            role = "id" if options.from_clusters and "member" not in roles else "cluster"
            what, cure = "clusters", f"To take it as the cluster, pass {role}={name!r}."
        elif "cause" in roles and names_flags(name) and _hides_censoring(table, name, roles):
            what, cure = "event flags", "Beside a cause, give each censored row the cause 0."
        else:
            continue
        raise InputError(
            f"The column {name!r} looks like {what}, and would not be used as such. {cure} "
            + as_covariate(name)
        )


def _follows(table: Table, name: str, roles: Roles) -> bool:
    """Whether this column groups the rows just as the ids do, or in a wide table not at all."""
    own = table.columns[name].tolist()
    ids = table.columns[roles["id"]].tolist() if "id" in roles else range(len(own))
    return len(set(zip(own, ids, strict=True))) == len(set(own)) == len(set(ids))


def _hides_censoring(table: Table, name: str, roles: Roles) -> bool:
    """Whether flags vary among the rows that have one cause."""
    if not table.looks_like_flags(name):
        return False
    codes, cause = table.flag_codes(name), table.numbers_or_nan(roles["cause"])
    return any(len(np.unique(codes[cause == k])) > 1 for k in (1, 2))
