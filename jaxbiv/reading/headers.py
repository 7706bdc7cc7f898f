"""What a column's header says about it."""

import re
from collections.abc import Iterable

from jaxbiv.reading.labels import normal_name

# As CNSR, os_cens, censor1, isCensored, suspended and alive. "census" and "uncensored" are not.
_CENSORING = re.compile(
    r"cnsr|(?<!un)censor|censur|zensiert|cens(?![a-z])|suspen[ds]|runout|event.?free"
    r"|(?<![a-z])(?:susp|alive|survived|survivor)(?![a-z])"
)
_EVENTS = re.compile(r"(?:event|status|delta|observed|failed|failure|dead|died)\d*")


def key(header: str) -> str:
    """A header without its case and separators, so that `Time_1` and `time.1` are `time1`."""
    return re.sub(r"[_. ]", "", normal_name(header))


def names_censoring(header: str) -> bool:
    """Whether a flag of 1 under this header may mean a censored time."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header)
    return any(_CENSORING.search(normal_name(text)) for text in (header, words))


def names_flags(header: str) -> bool:
    return names_censoring(header) or bool(_EVENTS.fullmatch(key(header)))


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
