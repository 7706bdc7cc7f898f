"""Formulas as a file might hold them. Whatever passes the guard is then evaluated."""

import formulaic  # noqa: F401
import numpy as np
import pandas as pd

from jaxbiv.data.covariates import Covariates
from jaxbiv.designs.design import Design
from jaxbiv.designs.guard import SAFE_TRANSFORMS, check_safe
from tests.reading import capped

# Enough rows that an array of rows by rows would pass the cap on memory.
ROWS = np.arange(12_000)
FRAME = pd.DataFrame(
    {
        "x": 1 + ROWS * 0.618 % 5,
        "k": ROWS % 4,
        "flag": ROWS % 3 == 0,
        "arm": np.array(list("abc"))[ROWS % 3],
        "band": pd.cut(ROWS % 7, 3),
        "day": pd.to_datetime(ROWS % 5, unit="D"),
        "a b": ROWS % 11 - 5.0,
    }
)
COLUMNS = ["x", "x", "x", "k", "k", "flag", "arm", "band", "day", "`a b`"]
CONSTANTS = [
    *("0", "1", "2", "3", "4", "-1", "0.5", "100", "2000", "10**9", "-10**9", "1e308", "1e999"),
    *("9" * 400, "1j", "True", "None", "...", "'a'", "b'a'", "'center'", "'clip'", "'%9999999d'"),
    *("[]", "[2, 3]", "[0.5]", "['a', 'b', 'c']", "[[1], [2], [3]]", "{'a': [1, 0, 0]}", "()"),
    *("np.pi", "Sum", "Poly", "contr.sum", "Treatment('b')", "[1, 1]", "[None]"),
]
KEYWORDS = [
    *("df", "df", "degree", "knots", "levels", "raw", "center", "scale", "ddof", "axis", "out"),
    *("keepdims", "dtype", "constraints", "extrapolation", "lower_bound", "_state", "q", "a"),
    *("include_intercept", "spans_intercept", "method", "decimals", "contrasts", "x", "data"),
]
OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "&", "|", "^", "<", "==", " in ", " is "]
NOISE = [
    *"()[]{}`'\"\\~|.:,=#\n\0",
    "_quoted9_",
    "lambda:",
    "x[",
    "(" * 300,
    "-" * 3000,
    "+x" * 3000,
]


def expression(random, depth):
    pick, kind = random.choice, random.random()
    if not depth or kind < 0.2:
        return pick(COLUMNS if random.random() < 0.8 else CONSTANTS)
    first = expression(random, depth - 1)
    if kind < 0.4:
        return f"({first}{pick(OPERATORS)}{expression(random, depth - 1)})"
    if kind < 0.45:
        return f"({pick('-~+')}{first})"
    name = pick([*SAFE_TRANSFORMS, *["C", "bs", "poly", "cr", "scale", "np.quantile"] * 3])

    def setting():
        return pick(CONSTANTS) if random.random() < 0.7 else expression(random, depth - 1)

    arguments = [first, *(setting() for _ in range(pick([0, 0, 1, 1, 2])))]
    arguments += [f"{key}={setting()}" for key in random.sample(KEYWORDS, pick([0, 0, 0, 1, 2]))]
    return f"{name}({', '.join(arguments)})"


def formula(random):
    def term():
        text = expression(random, random.randint(0, 3))
        return f"I{text}" if text.startswith("(") else text

    text = term()
    for _ in range(random.choice([0, 0, 0, 1, 2])):
        text += random.choice(["+", "+", ":", "*", "-", "/", "**", " %in% "]) + term()
    if random.random() < 0.15:
        at = random.randint(0, len(text))
        text = text[:at] + random.choice(NOISE) + text[at:]
    return text, random.choice([20] * 5 + [len(ROWS)]), random.choice([None, None, 1, 0.3, 1e12])


def evaluate(text, rows, weight):
    check_safe(text)
    weights = None if weight is None else weight * (ROWS[:rows] % 5)
    design, found = Design.learn(text, Covariates.of(FRAME[:rows]), weights=weights)
    if design.columns:
        assert np.isfinite(found.first).all() and found.first.shape == (rows, len(design.columns))
        alone = Design.from_plain(design.to_plain()).matrices(Covariates.of(FRAME[7:8])).first
        assert np.allclose(alone[0], found.first[7], rtol=1e-6)


if __name__ == "__main__":
    capped.main({"formula": (formula, evaluate)})
