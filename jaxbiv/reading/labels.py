"""Text that names a column or a level: its one Unicode form, and the slips that it can hold."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxbiv.errors import listing

# Soft hyphens, zero-width and direction marks, byte order marks, and controls other than spaces.
_INVISIBLE = re.compile("[\x00-\x08\x0e-\x1b\x7f\xad\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
_ACCENTS = re.compile("[\u0300-\u036f]")
_TYPOGRAPHY = str.maketrans("\u2010\u2012\u2013\u2014\u2212\u2018\u2019", "-----''")
# Beside a digit or at the end, such a mark may be a sign, a range or a decimal point. Between
# Roman numerals it joins two stages, so that I/II is not III.
_BETWEEN_LETTERS = re.compile(r"(?<=[^\W\d_])[-'`._,/:;]+(?=[^\W\d_])(?!(?i:[iv]+[abc]?)\b)")
# As #N/A, #DIV/0! and #NAME? are written in Excel's languages, and LibreOffice's Err:502.
_ERROR = re.compile(
    r"#(?:N/[ABD]|NV|Н/Д|GETTING_DATA|##+|[¡¿]?[^\W\d][\w/]*[!?])|Err:\d{3}", re.IGNORECASE
)
_DIGITS = r"(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[eE][+-]?\d+)?"
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
# A number with an accountant's or a typesetter's minus, a comma, a currency or a per cent sign.
_DRESSED = re.compile(rf"[-+(\u2212\u2013$€£ ]{{0,3}}{_DIGITS}[-)%\u2212$€£ ]{{0,3}}")
# So many different numbers are not the codes of a factor, however many rows hold a word.
_MANY_NUMBERS = 8


def composed(text: str) -> str:
    """With each accent as one character. macOS writes a letter and its accent as two."""
    return unicodedata.normalize("NFC", text)


def visible(text: str) -> str:
    """Composed, without invisible characters, and with single spaces."""
    return composed(" ".join(_INVISIBLE.sub("", text).split()))


def normal_name(name: object) -> str:
    """A header without regard to case or padding."""
    return visible(str(name)).casefold()


def legible(values: Iterable[object]) -> str:
    """A listing in which a label that holds what does not show is quoted, with escapes."""
    texts = map(str, values)
    return listing([t if t.isprintable() and t == visible(t) else repr(t) for t in texts])


def all_text(cells: np.ndarray) -> str:
    """The text of an array of objects as one string, to search at once."""
    items = cells.ravel().tolist()
    try:
        return "\n".join(items)
    except TypeError:
        return "\n".join([item for item in items if isinstance(item, str)])


def is_error(cell: object) -> bool:
    """Whether this is what a spreadsheet shows for a formula that failed."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell.strip()))


def skeleton(label: str) -> str:
    """What is left of a label without its case, accents, spaces and idle punctuation."""
    letters = _ACCENTS.sub("", unicodedata.normalize("NFKD", visible(label)))
    letters = letters.translate(_TYPOGRAPHY).casefold().replace(" ", "")
    return _BETWEEN_LETTERS.sub("", letters).rstrip(".,;:!?") or label


def look_alikes(levels: Iterable[object]) -> list[list[str]]:
    """The groups of levels that may be spellings of one."""
    groups = defaultdict(list)
    for level in sorted({level for level in levels if isinstance(level, str)}):
        groups[skeleton(level)].append(level)
    return [group for group in groups.values() if len(group) > 1]


def describe_look_alikes(groups: list[list[str]]) -> str:
    named = listing([" and ".join(map(repr, group)) for group in groups])
    return f"has levels that differ only in case, accents, spaces or punctuation ({named})"


def misspelt(codes: np.ndarray, names: Sequence[object]) -> tuple[np.ndarray, str, str]:
    """The rows whose label may be a rarer spelling of another, with the fault and the cure."""
    groups = look_alikes(names)
    count = dict(zip(names, np.bincount(codes.ravel(), minlength=len(names)), strict=True))
    rare = {name for group in groups for name in sorted(group, key=count.__getitem__)[:-1]}
    cure = (
        "If they are one, spell them alike. If not, give them labels that differ more, or pass "
        "the column as a pd.Categorical."
    )
    return np.array([name in rare for name in names])[codes], describe_look_alikes(groups), cure


class Strays(NamedTuple):
    #: Which of the distinct texts are to blame.
    found: np.ndarray
    #: The first few of those, quoted.
    shown: str


def strays(texts: Sequence[str], counts: np.ndarray) -> Strays:
    """Among a column's distinct texts, those that keep what is meant as numbers from being so."""
    plain = np.array([bool(_PLAIN.fullmatch(text.strip())) for text in texts], bool)
    dressed = np.array([bool(_DRESSED.fullmatch(text.strip())) for text in texts], bool) & ~plain
    # Alone, "(1)" and "(2)" or "5%" and "10%" are the levels of a factor.
    fractions = any("." in text or "," in text for text in compress(texts, dressed))
    numbers = plain | dressed if plain.any() or fractions else plain
    most_rows = counts[numbers].sum() > counts[~numbers].sum()
    most_values = numbers.sum() >= max(_MANY_NUMBERS, (~numbers).sum())
    if not (most_rows or most_values):
        return Strays(np.zeros(len(texts), bool), "")
    # A decimal comma is no slip where a word is what kept the column from being read.
    commas = np.array([text.replace(",", "").lstrip("-").isdigit() for text in texts], bool)
    found = ~plain & ~commas if np.any(~plain & ~commas) else ~plain
    shown = listing([repr(text) for text in compress(texts, found)][:3])
    return Strays(found, shown)
