"""A delimited file's columns as arrays: numbers where that loses nothing, and otherwise text.

A million cells of text take too long to work on one by one, so a column comes as one string.
"""

import io
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxbiv.errors import InputError
from jaxbiv.reading.cells import Table, whole_if_possible
from jaxbiv.reading.record import Places
from jaxbiv.reading.roles import Roles
from jaxbiv.reading.tables import time_columns

# Ends each cell of a column's text. No cell holds it, since line ends are read as newlines.
_END = "\r"
# How much of each column's text suggests the decimal mark.
_GLANCE = 4000
_MISSING = ["", "NA", "NaN", "nan"]
_DIGITS = b"\r0123456789"
# As in the labels 007 and 7.10. With more decimals than these, a last 0 is a measurement's.
_LEADING_ZERO = re.compile(rb"\r0\d")
_LAST_ZERO = {mark: re.compile(rb"[%b]\d{1,3}0\r" % mark.encode()) for mark in ".,"}
# From 3.1 on, pandas always rounds correctly and deprecates the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_ROUNDING = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def joined(cells: Sequence[str]) -> bytes:
    """These cells as a part of their column's text."""
    return (_END.join(cells) + _END).encode(errors="replace")


def table_of(
    texts: Mapping[str, bytes], places: Places, delimiter: str, decimal: str | None, roles: Roles
) -> Table:
    times = time_columns(roles)
    measures = {*times, roles.get("weights")}
    labels = set(roles.values()) - measures

    def mark_of(columns: Mapping[str, np.ndarray]) -> str | None:
        trial = Table(columns, places, delimiter, decimal)
        try:
            trial.settle_decimal(times)
        except InputError:
            return None
        return trial.decimal

    def column(name: str, mark: str) -> np.ndarray:
        numbers = _numbers(texts[name], mark, name in labels, name in measures)
        return _cells(texts[name]) if numbers is None else numbers

    tops = {
        name: _cells(text[: text.find(b"\r", _GLANCE) + 1 or None]) for name, text in texts.items()
    }
    if len(places.numbers) and (mark := mark_of(tops)):
        columns = {name: column(name, mark) for name in texts}
        # Further down, only a column that stayed text can show another mark.
        marked = (name for name, text in texts.items() if b"." in text or b"," in text)
        rest = {name: columns[name] for name in marked if columns[name].dtype == object}
        if mark_of(tops | rest) == mark:
            table = Table(columns, places, delimiter, decimal)
            table.decimal = mark
            return table
    return Table({name: _cells(text) for name, text in texts.items()}, places, delimiter, decimal)


def _cells(text: bytes) -> np.ndarray:
    return np.array(text.decode().split(_END), object)[:-1]


def _numbers(text: bytes, mark: str, is_label: bool, is_measure: bool) -> np.ndarray | None:
    """None unless every cell is a plain number or missing. A label must be a whole number."""
    if text.translate(None, _DIGITS if is_label else _DIGITS + f"{mark}+-eENAaInf".encode()):
        return None
    if not is_measure and (_LEADING_ZERO.search(b"\r" + text) or _LAST_ZERO[mark].search(text)):
        return None
    try:
        found = pd.read_csv(
            io.BytesIO(text),
            names=["x"],
            sep=";",
            lineterminator=_END,
            decimal=mark,
            dtype=float,
            na_values=_MISSING,
            keep_default_na=False,
            skip_blank_lines=False,
            **_ROUNDING,
        )
    except ValueError:
        return None
    values = whole_if_possible(found["x"].to_numpy(copy=True))
    # A float cannot hold a long serial number.
    exact = values.dtype.kind == "i" or not (is_label or np.any(abs(values) >= 2**53))
    return values if exact or is_measure else None
