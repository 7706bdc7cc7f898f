"""Tables with slips and damage: text, workbooks and frames, wide and long."""

import datetime
import decimal
import re
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import jaxbiv as jb
from tests.reading import capped
from tests.reading.books import SHEET, edited, workbook
from tests.reading.test_delimited import (
    LAYOUTS,
    ODD_CELLS,
    OPTIONS,
    cell_by_cell,
    messy_file,
    outcome,
)

BYTES = [
    *(bytes([byte]) for byte in b'\0\n\r",;\t| #.-\x1a\x81\xa0\xc3\xff'),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xed\xa0\x80", b'sep="\n', b"sep=1\n", b'""', b'"\n'),
    *("²".encode(), "\u2028".encode(), b"9" * 5000, b"1," * 3000, b" " * 50_000, b"1." * 20_000),
    *(b"1" * 50_000 + b"x", b"(" * 5000, b"#" + b"a" * 50_000),
]
SETTINGS = [
    *OPTIONS,
    *({"delimiter": mark} for mark in ("tab", " ", '"', "\n", "1", "é", "", "\0")),
    *({"encoding": name} for name in ("utf-8", "utf-16", "utf-7", "cp1251", "hex", "idna", "x")),
    *({"event_value": value} for value in ("dead", [], [1, "a"], True, 10**400, np.nan)),
    *({"censored_value": 0}, {"weights": "x"}, {"member": "x"}, {"sheet": "x"}, {"covariates": []}),
]
CELLS = [
    *ODD_CELLS,
    *(None, True, False, 0, -1, 1e308, 10**30, "=1+1", "#REF!"),
    *(datetime.datetime(2020, 1, 2), datetime.time(1, 2), datetime.timedelta(3)),
]
OBJECTS = [
    *CELLS,
    *(np.nan, np.inf, pd.NA, pd.NaT, 10**400, 1j, b"1", [1], (1, [2]), {"a": 1}, np.arange(2)),
    *(decimal.Decimal("1.5"), np.datetime64(1, "D"), np.timedelta64(1, "ns"), pd.Interval(1, 2)),
    *(np.float32(0.1), np.True_, "\ud800", pd.Timestamp(0, tz="UTC")),
]
TYPES = [
    *("category", "string", "str", "Int64", "Float32", "boolean", "uint8", "float16", "bool"),
    *("complex", "datetime64[s]", "timedelta64[s]", "Sparse[float]", "bytes", object),
]
XML = [
    "",
    "0",
    "-1",
    "x",
    "1e999",
    "99999999999",
    "XFD1048576",
    "A1:XFD1048576",
    "B2:A1",
    "A:A",
    "s",
    "e",
    "d",
    "b",
    "str",
]
FOLDER = tempfile.TemporaryDirectory()
PATH = Path(FOLDER.name) / "pairs"


def settings(random):
    return random.choice(SETTINGS) if random.random() < 0.3 else {}


def damaged(random, content):
    for _ in range(random.choice([0, 0, 1, 1, 3])):
        at = random.randint(0, len(content))
        piece = random.choice(
            [b"", random.choice(BYTES), random.randbytes(2), content[at // 2 : at]]
        )
        content = content[:at] + piece + content[at + random.choice([0, 0, 1, 9]) :]
    return content


def table(random, odd):
    names = random.choice(LAYOUTS) + random.sample(
        ["x", "x1", "x2", "x", "entry"], random.randint(0, 3)
    )

    def clean(name, row):
        if name in ("id", "member"):
            return row // 2 if name == "id" else "LR"[row % 2]
        if name.startswith(("event", "status", "x", "entry")):
            return random.choice([0, 1])
        return random.uniform(2, 9) + 10 * name.startswith("upper")

    rows = [
        names,
        *([clean(name, i) for name in names] for i in range(random.choice([0, 2, 2, 4, 4, 4, 6]))),
    ]
    for _ in range(random.choice([0, 1, 1, 3])):
        random.choice(rows[1:] or rows)[random.randrange(len(names))] = random.choice(odd)
    return rows


def text(random):
    content, options = messy_file(random)
    encoding = random.choice(["utf-8"] * 5 + ["utf-16", "utf-16-be", "cp1252"])
    return damaged(random, content.encode(encoding, "replace")), options | settings(random)


def read_both_ways(content, options):
    PATH.write_bytes(content)
    assert outcome(PATH, options) == cell_by_cell(PATH, options)
    jb.read_pairs(PATH, **options)


def book(random):
    def merge():
        column, row = random.randrange(5), random.randint(1, 5)
        last = "ABCDEFG"[column + random.randint(0, 2)]
        return f"{'ABCDE'[column]}{row}:{last}{row + random.randint(0, 2)}"

    def spoil(xml):
        place = random.choice(list(re.finditer(r'(?<==")[^"]*|(?<=<v>)[^<]*', xml)))
        return xml[: place.start()] + random.choice(XML) + xml[place.end() :]

    content = workbook(table(random, CELLS), *(merge() for _ in range(random.choice([0, 0, 1, 2]))))
    if random.random() < 0.5:
        content = edited(content, spoil, random.choice([SHEET, SHEET, "xl/workbook.xml"]))
    return damaged(random, content) if random.random() < 0.1 else content, settings(random)


def read_book(content, options):
    PATH.write_bytes(content)
    assert jb.read_pairs(PATH, **options).n > 0


def frame(random):
    names, *rows = table(random, OBJECTS)
    columns = []
    for i, name in enumerate(names):
        column = pd.Series(np.fromiter((row[i] for row in rows), object), name=str(name))
        with suppress(Exception):
            column = (
                column.astype(random.choice(TYPES))
                if random.random() < 0.2
                else column.infer_objects()
            )
        columns.append(column)
    source, form = pd.concat(columns, axis=1), random.random()
    if form < 0.4:
        source = {column.name: column.tolist() for column in columns}
    if form < 0.2:
        with suppress(Exception):
            source = pl.DataFrame(source)
    return source, settings(random)


def read_frame(source, options):
    assert jb.read_pairs(source, **options).n > 0


if __name__ == "__main__":
    capped.main(
        {"text": (text, read_both_ways), "book": (book, read_book), "frame": (frame, read_frame)}
    )
