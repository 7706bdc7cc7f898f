"""The cells of a table as numbers, flags and covariates. What is ambiguous is an error."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxbiv.errors import InputError, listing

_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", ".", "<na>"}
_TRUE = {"true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero"}
_FALSE = {"false", "f", "no", "n", "falsch", "faux", "falso"}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.ASCII)
_CENSORED = re.compile(r"([<>≤≥])=?\s*(.+)|(.+?)\s*(\+)")
_MARKED = re.compile(r"[<>≤≥= +-]*(\d*[.,][\d.,]*\d)(?:[eE][+-]?\d+)?\s*\+?")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "∞": "inf"})


def normal_name(name: Any) -> str:
    """A header without regard to case or padding."""
    return " ".join(str(name).replace("\ufeff", "").split()).casefold()


def _grouped(text: str, mark: str) -> bool:
    """Whether `mark` could be separating thousands."""
    return bool(
        re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+(?:[.,]\d+)?", text)
    )


def _evidence(text: str) -> str | None:
    """The decimal mark that a cell proves, or "?" and the mark where it could be either."""
    if not (match := _MARKED.fullmatch(text.strip())):
        return None
    digits = match[1]
    last = max(".,", key=digits.rfind)
    if digits.count(last) > 1:
        return {".": ",", ",": "."}[last] if _grouped(digits, last) else None
    return f"?{last}" if _grouped(digits, last) and "e" not in text.lower() else last


@dataclass
class Table:
    """Named columns, with a way to say where a row came from."""

    columns: Mapping[str, Any]
    #: The line or row number to quote for each row.
    places: np.ndarray
    noun: str = "line"
    delimiter: str = ","
    decimal: str | None = None
    #: Whether the user named the decimal mark, which makes the other one a thousands separator.
    stated: bool = field(init=False)

    def __post_init__(self) -> None:
        self.stated = self.decimal is not None

    def refuse(self, name: str, rows: Any, fault: str, cure: str) -> None:
        """Raise for the rows at these positions, or where this mask holds, if there are any."""
        if len(places := self.places[rows]):
            raise InputError(
                f"Column {name!r} {fault} in {self.noun} {listing(places.tolist())}. {cure}"
            )

    def settle_decimal(self, times: Iterable[str]) -> None:
        """Find the decimal mark: from the time columns, or failing that from any other."""
        if self.decimal is not None:
            return
        doubt = None
        for name in dict.fromkeys([*times, *self.columns]):
            column = self.columns[name]
            for row, cell in enumerate(column if column.dtype == object else ()):
                mark = _evidence(cell) if isinstance(cell, str) and not cell.isdigit() else None
                if mark in (".", ","):
                    self.decimal = mark
                    return
                doubt = doubt or (mark and (name, row, mark[1]))
        self.decimal = "," if self.delimiter == ";" else "."
        if doubt and doubt[2] != self.decimal:
            name, row, mark = doubt
            fault = (
                f"has {self.columns[name][row]!r}, whose {mark!r} may mark decimals or thousands,"
            )
            self.refuse(name, [row], fault, "Say which is the decimal mark: decimal='.' or ','.")

    def _parse(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Numbers, NaN where missing, and which cells are neither."""
        decimal = self.decimal or "."
        other = "," if decimal == "." else "."
        if cells.dtype.kind in "biuf":
            return cells.astype(float), np.zeros(len(cells), bool)
        if cells.dtype != object:
            return np.full(len(cells), np.nan), np.ones(len(cells), bool)
        try:
            if decimal == "." and "_" not in "".join(cells):
                return cells.astype(float), np.zeros(len(cells), bool)
        except (TypeError, ValueError):
            pass
        codes, distinct = pd.factorize(cells)
        texts = [c.translate(_TIDY).strip().lower() if isinstance(c, str) else c for c in distinct]
        grouping = self.stated or any(
            isinstance(t, str) and other in t and _evidence(t) == decimal for t in texts
        )

        def number(text: Any) -> float | None:
            if not isinstance(text, str):
                return float(text) if hasattr(text, "__float__") else None
            for mark in (" ", "'", *other * grouping):
                text = text.replace(mark, "") if mark in text and _grouped(text, mark) else text
            if text in _MISSING:
                return np.nan
            plain = text.replace(",", ".")
            return float(plain) if other not in text and _NUMBER.fullmatch(plain) else None

        found = [*map(number, texts), np.nan]
        return np.array(found, float)[codes], np.array([v is None for v in found])[codes]

    def numbers(self, name: str, cells: np.ndarray | None = None) -> np.ndarray:
        column = self.columns[name]
        values, bad = self._parse(np.asarray(column) if cells is None else cells)
        fault = f"is not a number ({listing([repr(str(c)) for c in column[bad][:3]])})"
        cure = f"Give plain numbers, not dates or text. The decimal mark here is {self.decimal!r}."
        self.refuse(name, bad, fault, cure)
        return values

    def times(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Times, and a sign that is 1 for ">60" or "60+", -1 for "<0.01" and otherwise 0."""
        cells = np.array(self.columns[name])
        values, bad = self._parse(cells)
        signs = np.zeros(len(cells))
        for row in np.flatnonzero(bad) if cells.dtype == object else ():
            if match := _CENSORED.fullmatch(str(cells[row]).strip()):
                signs[row], cells[row] = -1 if match[1] in ("<", "≤") else 1, match[2] or match[3]
        return self.numbers(name, cells) if bad.any() else values, signs

    def _keys(self, cells: Any) -> np.ndarray:
        """Each cell as a number where it is one, else as lower-case text; "" where missing."""
        codes, distinct = pd.factorize(np.asarray(cells, object))
        values, text = self._parse(np.asarray(distinct, object))
        keys = [
            normal_name(c) if t else "" if np.isnan(v) else v
            for c, v, t in zip(distinct, values, text, strict=True)
        ]
        words = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
        return np.array([*(words.get(key, key) for key in keys), ""], object)[codes]

    def looks_like_flags(self, name: str) -> bool:
        return len(pd.unique(self._keys(self.columns[name]))) <= 3

    def _values(self, given: Any) -> list[Any]:
        return [] if given is None else list(self._keys(np.ravel(np.asarray(given, object))))

    def holds(self, name: str, values: Any) -> bool:
        return bool(pd.Series(self._keys(self.columns[name])).isin(self._values(values)).any())

    def flags(self, name: str, event_value: Any, censored_value: Any) -> np.ndarray:
        keys = pd.Series(self._keys(self.columns[name]))
        self.refuse(
            name, (keys == "").to_numpy(), "is missing", "Say whether the time is an event."
        )
        events, censored = self._values(event_value), self._values(censored_value)
        cure = (
            "Name the values that mean an event, and those that do not: "
            "event_value, censored_value."
        )
        if not events and not censored:
            events, censored = [1.0], [0.0]
            hint = " For R's coding, 1 censored and 2 event, use event_value=2."
            hint *= bool(keys.isin([1, 2]).all())
            cure = (
                f"Use 0/1, TRUE/FALSE or yes/no, or name the event's value with event_value.{hint}"
            )
        # One other value is the opposite outcome. A third could be a slip, so it must be named.
        others = list(keys[~keys.isin(events + censored)].value_counts().index[:1])
        events, censored = events or others, censored or others
        bad = ~keys.isin(events + censored).to_numpy()
        self.refuse(
            name,
            bad,
            f"has the unexpected value {listing(pd.unique(self.columns[name][bad]).tolist())}",
            cure,
        )
        return keys.isin(events).to_numpy(float)

    def covariate(self, name: str) -> Any:
        """Numbers or truth values where every cell is one, else text; missing cells are kept."""
        column = self.columns[name]
        if column.dtype != object:
            return column
        values, bad = self._parse(column)
        if not bad.any():
            whole = np.all(np.abs(values) < 2**53) and np.all(values % 1 == 0)
            return values.astype(int) if whole else values
        codes, distinct = pd.factorize(column)
        texts = [str(cell).strip() for cell in distinct]
        # "None" and "none" are common levels of a factor, so they are not missing here.
        levels = [None if t in ("", "NA", "N/A", "#N/A", "NaN", "nan") else t for t in texts]
        if {t.lower() for t in levels if t} <= {"true", "false"}:
            return np.array([t and t.lower() == "true" for t in (*levels, None)], float)[codes]
        return np.array([*levels, None], object)[codes]
