"""What a column's header says about it."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxbiv.reading.labels import normal_name

# As CNSR, os_cens, censor1, isCensored, suspended and alive. "census" and "uncensored" are not.
_CENSORING = re.compile(
    r"cnsr|(?<!un)censor|censur|zensiert|cens(?![a-z])|suspen[ds]|runout|event.?free"
    r"|(?<![a-z])(?:susp|alive|survived|survivor)(?![a-z])"
)
# As living, cen and no_event. Only a column that holds flags is known to mean them so.
_NO_EVENT = re.compile(
    r"(?<![a-z])(?:(?:is|still)?(?:living|surviv(?:ing|es)|working|running|functioning|intact)|cen"
    r"|withdr[ae]wn?|drop(?:ped)?.?out|ltfu|(?:no[nt]?|un).?(?:events?|fail(?:ed|ure)?|dead|died)"
    r"|not?(?=[ _.][a-z]))(?![a-z])|^lost|lost.?to"
)
_FLAGS = re.compile(
    r"(?:event|status|delta|observed|failed|failure|dead|died"
    r"|living|surviving|cen|withdrawn|noevent|notfailed|still(?:working|running))\d*"
)
_ENTRY = re.compile(
    r"(?:(?:delayed|late|(?:age|time)(?:at|of)?)?entry(?:time|age)?|enter|t(?:ime)?0"
    r"|t?start(?:time)?|(?:l|left)?trunc(?:ation)?(?:time)?)\d?"
)
_WEIGHTS = re.compile(
    r"weights\d?|(?:case|sample|sampling|survey|freq|frequency|[fp])weights?|ipt?w"
)
# More often a body's weight or a rate than a count of pairs, so the values decide.
_WEIGHT_OR_RATE = ("weight", "wt", "wgt", "freq", "frequency")
# These may count cells, or number the rows. Among grouped pairs, at least this share stand alone.
_COUNTS, _ALONE = ("count", "counts", "quantity", "qty", "n"), 0.05
CLUSTERS = ("cluster", "clusterid")
#: Starts the header of a column that is a plain covariate, whatever follows.
COVARIATE = "covariate "


def key(header: str) -> str:
    """A header without its case and separators, so that `Time_1` and `time.1` are `time1`."""
    return re.sub(r"[_. ]", "", normal_name(header))


def _has(pattern: re.Pattern[str], header: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header)
    return any(pattern.search(normal_name(text)) for text in (header, words))


def names_censoring(header: str) -> bool:
    """Whether a flag of 1 under this header may mean a censored time."""
    return _has(_CENSORING, header) or _has(_NO_EVENT, header)


def names_flags(header: str) -> bool:
    return _has(_CENSORING, header) or bool(_FLAGS.fullmatch(key(header)))


def suggests_entry(
    header: str, numbers: Callable[[], np.ndarray], ends: Sequence[np.ndarray]
) -> bool:
    """`numbers` gives the column's values, and `ends` has each side's last finite bound."""
    if not _ENTRY.fullmatch(key(header)):
        return False
    values = numbers()
    return bool(values.min() >= 0 < values.max() and any(np.all(values <= end) for end in ends))


def suggests_weights(header: str, numbers: Callable[[], np.ndarray]) -> bool:
    """By its name alone, or with values that count up from 1 or are scaled to a mean of 1."""
    if key(header) not in (*_WEIGHT_OR_RATE, *_COUNTS):
        return bool(_WEIGHTS.fullmatch(key(header)))
    values = numbers()
    whole = np.all(values == np.round(values)) and values.min() == 1
    if key(header) in _COUNTS:
        sizes = np.unique(values, return_counts=True)[1]
        is_numbering = np.ptp(sizes) == 0 and len(sizes) == values.max()
        return bool(whole and sizes[0] >= _ALONE * len(values) and not is_numbering)
    return bool(np.ptp(values) > 0 <= values.min() and (whole or abs(values.mean() - 1) < 1e-3))


def side_numbers(first: str, second: str, header: Iterable[str]) -> tuple[str, str]:
    """The numbers that mark each side's columns, given the headers of the two sides' times.

    They are ("2", "1") where side 1 is read from `t2` and side 2 from `t1`, and ("1", "3") where a
    table of three units gives `t1` and `t3`.
    """
    one, two = (re.split(r"(\d+)", key(name)) for name in (first, second))
    if one[::2] == two[::2]:
        differing = [i for i in range(1, len(one), 2) if one[i] != two[i]]
        if len(differing) == 1:
            (i,) = differing
            # Times called `cd4` and `cd8` do not number the table's units.
            usual = {"".join([*one[:i], number, *one[i + 1 :]]) for number in "12"}
            if usual & set(map(key, header)):
                return one[i], two[i]
    crossed = (one[-2:-1], two[-2:-1]) == (["2"], ["1"])
    if crossed or key(first) in ("t2", "time2") or key(second) in ("t1", "time1"):
        return "2", "1"
    return "1", "2"
