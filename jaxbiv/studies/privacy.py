"""What a study's folder keeps of a table of covariates, which may be of real people."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxbiv.data.covariates import Covariates
from jaxbiv.data.identifiers import identifier_in
from jaxbiv.designs.formulas import parse
from jaxbiv.errors import InputError


def is_table(covariates: object) -> bool:
    """Whether this record of a study's covariates is of a table."""
    return isinstance(covariates, Mapping) and "fixed" in covariates


def holds_rows(design: Mapping[str, Any]) -> bool:
    """The arguments of a `partial` and the fields of a dataclass are recorded, and may be rows."""
    own = design["covariates"]
    if is_table(own):
        return bool(own["fixed"])
    is_drawn = isinstance(own, Mapping) and ("function" in own or list(own) == ["random"])
    return not (own is None or is_drawn)


def without_rows(design: Mapping[str, Any]) -> dict[str, Any]:
    """The design as a result shows it: of a table, only the headers."""
    own = design["covariates"]
    if is_table(own):
        return {**design, "covariates": {"fixed": list(own["fixed"])}}
    return {**design, "covariates": {"function": "your own"} if holds_rows(design) else own}


def check_anonymous(covariates: object, design: Mapping[str, Any]) -> None:
    """Refuse to store a table's identifiers, which a formula may read."""
    if isinstance(covariates, Covariates) and is_table(design["covariates"]):
        stored = Covariates.from_columns(covariates.select(design["covariates"]["fixed"]))
        if name := identifier_in(stored):
            raise InputError(
                f"A formula reads {name!r}, whose values identify the pairs, so the study's folder "
                "would hold them. Work that term out first, as a column of the table. If they are "
                "measurements, give the column a name that does not suggest an id."
            )


def columns_read(
    headers: Iterable[str], design: Mapping[str, Any], cells: Iterable[Mapping[str, Any]]
) -> list[str]:
    """Those that a formula of a true or a fitted model reads. The rest is as in a manifest."""
    models = [cell["values"]["model"] for cell in cells]
    models += [own["model"] for own in design["estimators"].values() if own["model"]]
    formulas = {
        formula
        for own in models
        for formula in (
            *own["formula"],
            own["dependence_formula"],
            *own.get("parameter_formulas", {}).values(),
        )
        if formula
    }
    # A formula may spell a header in another case. `select` finds each, here as its own name.
    table = Covariates.from_columns({name: (np.array([name]),) for name in headers})
    found = table.select(name for formula in formulas for name in parse(formula).variables)
    read = {str(column[0][0]) for column in found.values()}
    return [name for name in table if name in read]
