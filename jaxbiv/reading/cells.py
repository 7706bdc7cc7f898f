"""The cells of a table as numbers, flags and covariates. What is ambiguous is an error."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, SupportsFloat, TypeAlias

import numpy as np
import pandas as pd

from jaxbiv.errors import listing
from jaxbiv.reading.columns import Values
from jaxbiv.reading.labels import all_text, composed, is_error, normal_name, skeleton
from jaxbiv.reading.record import Places

#: The value, or values, that a user names for a flag.
FlagValues: TypeAlias = str | float | Sequence[str | float] | None

RECALCULATE = "A formula there has no stored result: recalculate the workbook, and save it."
_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", ".", "<na>"}
_TRUE = {"true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero"}
# "F" is false only beside a "T". A reliability engineer writes it for a unit that failed.
_FALSE = {"false", "no", "n", "falsch", "faux", "falso"}
_TRUTH = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
# "None" and "none" are common levels of a factor, so they are not missing there.
_MISSING_LEVELS = {"", "NA", "N/A", "#N/A", "NaN", "nan"}
# How many cells to look at, where the first few may settle a question about a column.
_GLANCE = 100
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.ASCII)
_CENSORED = re.compile(r"(?P<sign>[<>≤≥])=?\s*(?P<after>.+)|(?P<before>.+)\+")
_MARKED = re.compile(r"[<>≤≥= +-]*(\d*[.,][\d.,]*\d)(?:[eE][+-]?\d+)?\s*\+?")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "∞": "inf"})


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Integers if every value is one that a float holds exactly, and otherwise floats."""
    parts = (values[:_GLANCE], values)
    whole = values.dtype.kind == "i" or all(np.all(part == np.trunc(part)) for part in parts)
    exact = whole and values.min(initial=0) > -(2**53) and values.max(initial=0) < 2**53
    return values.astype(int if exact else float, copy=False)


def _grouped(text: str, mark: str) -> bool:
    """Whether `mark` could be separating thousands."""
    return bool(
        re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+(?:[.,]\d+)?", text)
    )


class _Mark(NamedTuple):
    """A cell's decimal mark. Unless it is certain, it could be separating thousands."""

    character: str
    certain: bool


def _decimal_mark(cell: object) -> _Mark | None:
    if not isinstance(cell, str) or cell.isdigit():
        return None
    match = _MARKED.fullmatch(cell.strip())
    if match is None:
        return None
    digits = match[1]
    last = max(".,", key=digits.rfind)
    if digits.count(last) == 1:
        return _Mark(last, certain="e" in cell.lower() or not _grouped(digits, last))
    if _grouped(digits, last):
        return _Mark(_OTHER_MARK[last], certain=True)
    return None


def _float(cell: object) -> float | None:
    """None for a date or a duration, which NumPy would give as a count of its units."""
    if isinstance(cell, np.datetime64 | np.timedelta64 | complex | np.complexfloating):
        return None
    try:
        return float(cell) if isinstance(cell, SupportsFloat) else None
    except (TypeError, ValueError, OverflowError):
        return None


def _truth_values(cells: np.ndarray) -> np.ndarray:
    """Which cells are True or False, which would pass for 1 and 0."""
    if cells.dtype != object or pd.api.types.infer_dtype(cells) == "string":
        return np.full(len(cells), cells.dtype == bool)
    return np.array([isinstance(cell, bool | np.bool_) for cell in cells], bool)


def _number(cell: object, other_mark: str, separators: list[str]) -> float | None:
    """A tidied cell's number, NaN if it is missing, or None if it is neither."""
    if not isinstance(cell, str):
        return _float(cell)
    text = cell
    for mark in separators:
        if mark in text and _grouped(text, mark):
            text = text.replace(mark, "")
    if text in _MISSING:
        return np.nan
    plain = text.replace(",", ".")
    if other_mark in text or not _NUMBER.fullmatch(plain):
        return None
    return float(plain)


def spelled(cell: object) -> str:
    """A cell as text. Among words, 2.0 and 2 are one level."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _is_tidy(cells: np.ndarray) -> bool:
    """Whether this is plain text with nothing to strip, no missing cell and no truth values."""
    if not set(map(type, cells.tolist())) <= {str}:
        return False
    text = f"|{'|'.join(cells.tolist())}|"
    untidy = ("| ", " |", *(f"|{level}|" for level in _MISSING_LEVELS))
    plain = text.isascii() and text.isprintable() and cells[0].lower() not in ("true", "false")
    return plain and not any(part in text for part in untidy)


class _Parsed(NamedTuple):
    #: NaN where a cell is missing or unread.
    values: np.ndarray
    #: Which cells are neither numbers nor missing.
    unread: np.ndarray


class _Keys(NamedTuple):
    """Each cell as a number where it is one, else as lower-case text; "" where missing."""

    distinct: np.ndarray
    #: Each cell's position in `distinct`.
    codes: np.ndarray

    def among(self, keys: Sequence[str | float]) -> np.ndarray:
        found = pd.Series(self.distinct, dtype=object).isin(keys).to_numpy()
        if found.all() or not found.any():
            return np.full(len(self.codes), found.any())
        return found.take(self.codes)

    def commonest(self, rows: np.ndarray) -> list[str | float]:
        """The commonest key in these rows, if there are any."""
        codes = self.codes[rows]
        if np.all(codes == codes[:1]):
            return list(self.distinct[codes[:1]])
        return list(pd.Series(self.distinct[codes]).value_counts().index[:1])


def _is_respelling(keys: list[str | float], named: list[str | float]) -> bool:
    """Whether a value is a named one with a slip, as "dead." is, and so not its opposite."""
    spellings = {skeleton(str(key).removesuffix(".0")) for key in named}
    return any(isinstance(key, str) and skeleton(key) in spellings for key in keys)


class Times(NamedTuple):
    values: np.ndarray
    #: 1 for ">60" or "60+", -1 for "<0.01", and otherwise 0.
    signs: np.ndarray


@dataclass
class Table:
    """Named columns, with a way to say where a row came from."""

    columns: Mapping[str, Values]
    places: Places
    delimiter: str = ","
    decimal: str | None = None
    #: Columns that stay text as covariates, even if every cell looks like a number.
    texts: frozenset[str] = frozenset()
    #: By column, the rows of a workbook's formulas that have no result. Their cells are empty.
    uncalculated: Mapping[str, Mapping[int, str]] = field(default_factory=dict)
    #: The rows' labels: a data frame's index, or a file's first column if that has no name.
    index: np.ndarray | None = None
    #: By column, what to add to an error about it.
    hints: dict[str, str] = field(init=False, default_factory=dict)
    #: Whether the flags are written T and F.
    _letters: bool = field(init=False, default=False)
    #: Whether the user named the decimal mark, which makes the other one a thousands separator.
    stated: bool = field(init=False)
    _inferred: dict[str, Values] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.stated = self.decimal is not None

    def refuse(self, name: str, rows: np.ndarray, fault: str, cure: str) -> None:
        """Raise for the rows at these positions, or where this mask holds, if there are any."""
        places = self.places.at(rows)
        if len(places.numbers):
            raise places.error(name, fault, cure + self.hints.get(name, ""))

    def errors(self, name: str) -> np.ndarray:
        """Which cells hold a spreadsheet's error value, such as #N/A."""
        column = self.columns[name]
        if column.dtype.kind == "O":
            cells = np.asarray(column, object)
            if "#" in (text := all_text(cells)) or "Err:" in text:
                codes, distinct = pd.factorize(cells)
                return np.array([*map(is_error, distinct), False])[codes]
        return np.zeros(len(column), bool)

    def refuse_failed_formulas(self, name: str) -> None:
        if formulas := self.uncalculated.get(name):
            fault = f"is not a number ({listing([*map(repr, formulas.values())][:3])})"
            self.refuse(name, np.array(list(formulas)), fault, RECALCULATE)
        errors = self.errors(name)
        fault = f"has the error {listing(pd.unique(self.columns[name][errors]).tolist())}"
        self.refuse(name, errors, fault, "Correct the cell. For an open bound, leave it empty.")

    def refuse_truth_values(self, name: str) -> None:
        truths = _truth_values(np.asarray(self.columns[name]))
        self.refuse(name, truths, "is TRUE or FALSE", "Give a time, and flags in their own column.")

    def settle_decimal(self, times: list[str]) -> None:
        """Find the decimal mark: from the time columns, or failing that from any other."""
        if self.decimal is not None:
            return
        doubt = None
        for name in dict.fromkeys([*times, *self.columns]):
            # A factor's levels are only labels, unless they are to be read as times.
            cells = np.asarray(self.columns[name]) if name in times else self.columns[name]
            if cells.dtype != object:
                continue
            for row, cell in enumerate(cells):
                mark = _decimal_mark(cell)
                if mark is not None and mark.certain:
                    self.decimal = mark.character
                    return
                if mark is not None and doubt is None:
                    doubt = (name, row, mark.character)
        self.decimal = "," if self.delimiter == ";" else "."
        if doubt is None:
            return
        name, row, character = doubt
        if character != self.decimal:
            cell = self.columns[name][row]
            fault = f"has {cell!r}, whose {character!r} may mark decimals or thousands,"
            cure = "Say which is the decimal mark: decimal='.' or ','."
            raise self.places.at([row]).error(name, fault, cure)

    def _parse(self, cells: np.ndarray) -> _Parsed:
        decimal = self.decimal or "."
        other = "," if decimal == "." else "."
        if cells.dtype.kind in "biuf":
            return _Parsed(cells.astype(float), np.zeros(len(cells), bool))
        if cells.dtype != object:
            return _Parsed(np.full(len(cells), np.nan), np.ones(len(cells), bool))
        try:
            # Python would read "1_000" as a number.
            if decimal == "." and "_" not in "".join(cells):
                return _Parsed(cells.astype(float), np.zeros(len(cells), bool))
        except (TypeError, ValueError):
            pass
        codes, distinct = pd.factorize(cells)
        texts = [c.translate(_TIDY).strip().lower() if isinstance(c, str) else c for c in distinct]
        with_other = (text for text in texts if isinstance(text, str) and other in text)
        separators = [" ", "'"]
        if self.stated or _Mark(decimal, certain=True) in map(_decimal_mark, with_other):
            separators.append(other)
        found = [_number(text, other, separators) for text in texts]
        # A missing cell has the code -1, which picks the last item.
        found.append(np.nan)
        return _Parsed(np.array(found, float)[codes], np.array([v is None for v in found])[codes])

    def numbers(self, name: str, cells: np.ndarray | None = None) -> np.ndarray:
        column = self.columns[name]
        values, bad = self._parse(np.asarray(column) if cells is None else cells)
        fault = f"is not a number ({listing([repr(str(c)) for c in column[bad][:3]])})"
        cure = f"Give plain numbers, not dates or text. The decimal mark here is {self.decimal!r}."
        self.refuse(name, bad, fault, cure)
        return values

    def numbers_or_nan(self, name: str) -> np.ndarray:
        """NaN stands for each cell that is not a plain number."""
        values = self.inferred(name)
        return self._parse(np.asarray(values)).values

    def times(self, name: str) -> Times:
        cells = np.asarray(self.columns[name])
        values, unread = self._parse(cells)
        signs = np.zeros(len(cells), np.int8)
        if not unread.any():
            return Times(values, signs)
        if cells.dtype == object:
            cells = cells.copy()
            for row in np.flatnonzero(unread):
                if match := _CENSORED.fullmatch(str(cells[row]).strip()):
                    signs[row] = -1 if match["sign"] in ("<", "≤") else 1
                    cells[row] = match["after"] or match["before"]
        return Times(self.numbers(name, cells), signs)

    def _keys(self, cells: Values) -> _Keys:
        plain = isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf"
        codes, distinct = pd.factorize(cells if plain else np.asarray(cells, object))
        values, unread = self._parse(distinct if plain else np.asarray(distinct, object))
        keys = values.astype(object)
        keys[np.isnan(values)] = ""
        for position in np.flatnonzero(unread):
            word = normal_name(distinct[position])
            keys[position] = 0.0 if word == "f" and self._letters else _TRUTH.get(word, word)
        # A missing cell has the code -1, which picks the last item.
        return _Keys(np.append(keys, [""]) if np.any(codes < 0) else keys, codes)

    def settle_letters(self, flags: list[str]) -> None:
        """Find whether these columns of flags have a T, beside which an F is false."""
        texts = (self.columns[name] for name in flags if self.columns[name].dtype.kind == "O")
        self._letters = any(normal_name(cell) == "t" for own in texts for cell in pd.unique(own))

    def flag_codes(self, name: str) -> np.ndarray:
        """A number for each cell, which is the same where the cells are the same flag."""
        keys = self._keys(self.columns[name])
        return pd.factorize(keys.distinct)[0][keys.codes]

    def varies(self, name: str) -> bool:
        return bool(self.flag_codes(name).any())

    def looks_like_flags(self, name: str, most: int = 3) -> bool:
        column = self.columns[name]
        if column.dtype.kind in "iuf" and len(pd.unique(column[:_GLANCE].astype(float))) > most:
            return False
        return len(pd.unique(self._keys(column).distinct)) <= most

    def is_reversed(self, event_value: FlagValues, censored_value: FlagValues) -> bool:
        """Whether these say that 0 is an event, or that 1 is censored."""
        events, censored = self._named_keys(event_value), self._named_keys(censored_value)
        return 0 in events or (1 in censored and not events)

    def _named_keys(self, given: FlagValues) -> list[str | float]:
        if given is None:
            return []
        keys = self._keys(np.ravel(np.asarray(given, object)))
        return list(keys.distinct[keys.codes])

    def among(self, name: str, values: FlagValues) -> np.ndarray:
        return self._keys(self.columns[name]).among(self._named_keys(values))

    def holds(self, name: str, values: FlagValues) -> bool:
        return bool(self.among(name, values).any())

    def flags(self, name: str, event_value: FlagValues, censored_value: FlagValues) -> np.ndarray:
        keys = self._keys(self.columns[name])
        self.refuse(name, keys.among([""]), "is missing", "Say whether the time is an event.")
        events, censored = self._named_keys(event_value), self._named_keys(censored_value)
        if events or censored:
            cure = (
                "Name the values that mean an event, and those that do not: "
                "event_value, censored_value."
            )
        else:
            events, censored = [1.0], [0.0]
            cure = "Use 0/1, TRUE/FALSE or yes/no, or name the event's value with event_value."
            if keys.among([1, 2]).all():
                cure += " For R's coding, 1 censored and 2 event, use event_value=2."
            if keys.among(["f"]).any():
                cure = (
                    "With no T beside it, F may mean failed or false. Pass event_value='F' if it "
                    "means failed, and censored_value='F' if it means false."
                )
        if not (events and censored):
            # One other value is the opposite outcome. A third could be a slip, so it must be named.
            others = keys.commonest(~keys.among(events + censored))
            if not _is_respelling(others, events + censored):
                events, censored = events or others, censored or others
        bad = ~keys.among(events + censored)
        unexpected = listing(pd.unique(self.columns[name][bad]).tolist())
        self.refuse(name, bad, f"has the unexpected value {unexpected}", cure)
        return keys.among(events).astype(float)

    def covariate(self, name: str) -> Values:
        return self.columns[name] if name in self.texts else self.inferred(name)

    def _starts_with_words(self, cells: np.ndarray) -> bool:
        # Whether a cell with the other mark is a number depends on the rest of its column.
        other = _OTHER_MARK.get(self.decimal or ".", ".")
        first = [cell for cell in cells[:_GLANCE] if isinstance(cell, str) and other not in cell]
        return bool(self._parse(np.array(first, object)).unread.any())

    def inferred(self, name: str) -> Values:
        """Numbers or truth values where every cell is one, else text; missing cells are kept."""
        if name not in self._inferred:
            self._inferred[name] = self._infer(self.columns[name])
        return self._inferred[name]

    def _infer(self, column: Values) -> Values:
        if column.dtype != object:
            return column
        if not self._starts_with_words(column):
            values, unread = self._parse(column)
            stray_truths = _truth_values(column).any() and not np.all(
                np.isin(values, (0, 1)) | np.isnan(values)
            )
            if not unread.any() and not stray_truths:
                return whole_if_possible(values)
        if pd.api.types.infer_dtype(column) != "string":
            # pandas would take TRUE and 1 for one value.
            column = np.where(pd.isna(column), None, np.vectorize(spelled, [object])(column))
        elif _is_tidy(column):
            return column.copy()
        codes, distinct = pd.factorize(column)
        texts = [text.strip() for text in distinct.tolist()]
        if not all_text(distinct).isascii():
            texts = list(map(composed, texts))
        levels = [None if text in _MISSING_LEVELS else text for text in texts]
        # A missing cell has the code -1, which picks the last item.
        levels.append(None)
        if all(level is None or level.lower() in ("true", "false") for level in levels):
            truths = [np.nan if level is None else _TRUTH[level.lower()] for level in levels]
            return np.array(truths)[codes]
        return np.array(levels, object)[codes]
