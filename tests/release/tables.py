"""One small sample in each layout that can be read, with what it must be read as."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxbiv as jb

N = 24
_I = np.arange(N)
T1, T2 = (1 + _I * 7 % N) / 8, (1 + _I * 11 % N) / 16 + 1 / 32
D1, D2 = (_I % 4 > 0) * 1, (_I % 5 > 0) * 1
U1, U2 = np.where(D1, T1, np.inf), np.where(D2, T2, np.inf)
X, W = _I % 3 - 1.0, 1.0 + _I % 2
EXTRAS = {"entry1": T1 / 4, "entry2": T2 / 2, "weights": W}

DATA = jb.Pairs.right_censored(T1, D1, T2, D2, {"x": X})
#: The maximum under `independent` and `exponential`: events over exposure.
RATES = {"rate1": D1.sum() / T1.sum(), "rate2": D2.sum() / T2.sum()}
WIDE = pd.DataFrame({"t1": T1, "event1": D1, "t2": T2, "event2": D2, "x": X})


def long(**columns):
    """Side 2 comes first, so that only `member` puts the sides right."""
    sides = {name: np.r_[second, first] for name, (first, second) in columns.items()}
    return pd.DataFrame({"who": np.r_[_I, _I], "arm": np.repeat(["b", "a"], N)} | sides)


class Layout(NamedTuple):
    table: pd.DataFrame
    options: dict
    pairs: jb.Pairs = DATA


_LATE = jb.Pairs.right_censored(T1, D1, T2, D2, **EXTRAS)
_WORDS = np.where(D1, "dead", np.where(_I % 8, "alive", "lost")), np.where(D2, "dead", "alive")
LAYOUTS = {
    "wide": Layout(
        pd.DataFrame({"a": T1, "b": D1, "c": T2, "d": D2}),
        {"t1": "a", "event1": "b", "t2": "c", "event2": "d"},
    ),
    "wide-intervals": Layout(
        pd.DataFrame({"a": T1, "b": U1, "c": T2, "d": U2, "e": T1 / 4, "f": T2 / 2, "g": W}),
        {"lower1": "a", "upper1": "b", "lower2": "c", "upper2": "d"}
        | {"entry1": "e", "entry2": "f", "weights": "g"},
        _LATE,
    ),
    "long": Layout(
        long(a=(T1, T2), b=(D1, D2)), {"id": "who", "member": "arm", "time": "a", "event": "b"}
    ),
    "long-intervals": Layout(
        long(a=(T1, T2), b=(U1, U2), c=(T1 / 4, T2 / 2), d=(W, W)),
        {"id": "who", "member": "arm", "lower": "a", "upper": "b", "entry": "c", "weights": "d"},
        _LATE,
    ),
    "words": Layout(
        WIDE.assign(event1=_WORDS[0], event2=_WORDS[1]),
        {"event_value": "dead", "censored_value": ["alive", "lost"]},
    ),
    "left": Layout(WIDE, {"censored": "left"}, jb.Pairs.left_censored(T1, D1, T2, D2)),
    "complete": Layout(WIDE[["t1", "t2", "x"]], {"complete": True}, jb.Pairs.complete(T1, T2)),
}


def odd_text(folder):
    """A file whose delimiter and code page are not detected, and the options that read it."""
    table = WIDE.rename(columns={"t1": "čas"})
    table.to_csv(path := folder / "odd.csv", sep="~", decimal=",", encoding="cp1250", index=False)
    return path, {"delimiter": "~", "decimal": ",", "encoding": "cp1250", "t1": "čas"}


def workbook(folder):
    with pd.ExcelWriter(path := folder / "book.xlsx") as book:
        WIDE.head(5).to_excel(book, sheet_name="pilot", index=False)
        WIDE.to_excel(book, sheet_name="trial", index=False)
    return path, {"sheet": "trial"}
