"""Columns that become numbers at once read as their text does, and errors name the right line."""

import csv
import warnings
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbiv as jb
from jaxbiv.reading import delimited, numerals
from jaxbiv.reading.cells import Table


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("delimited") / "pairs.csv"


def exactly(values):
    return str(values.dtype), values.tolist() if values.dtype == object else values.tobytes()


def outcome(path, options):
    """Every bit of the pairs or the error's words, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data = jb.read_pairs(path, **options)
        except jb.InputError as error:
            result = str(error)
        else:
            leaves, structure = jax.tree.flatten(data.times_only)
            covariates = data.covariates.columns if data.covariates else {}
            result = (
                structure,
                [exactly(values) for values in leaves],
                [(name, *map(exactly, column)) for name, column in covariates.items()],
            )
    return result, [(w.category, str(w.message), w.filename) for w in caught]


def cell_by_cell(path, options):
    def as_text(texts, places, delimiter, decimal, roles):
        cells = {name: text.decode().split("\r")[:-1] for name, text in texts.items()}
        columns = {name: np.array(own, object) for name, own in cells.items()}
        return Table(columns, places, delimiter, decimal)

    with mock.patch.object(delimited, "table_of", as_text):
        return outcome(path, options)


def assert_same(path, content, **options):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    expected = cell_by_cell(path, options)
    assert outcome(path, options) == expected
    # These give a file of a few rows several blocks, and surprises below its first row.
    with mock.patch.object(numerals, "_GLANCE", 0), mock.patch.object(delimited, "_BLOCK", 2):
        assert outcome(path, options) == expected


def clean_frames(n=220):
    random = np.random.default_rng(0)
    t1, t2 = random.exponential(5, (2, n)) + 0.01
    event1, event2 = random.integers(0, 2, (2, n))
    wide = pd.DataFrame({"t1": t1, "event1": event1, "t2": t2, "event2": event2})
    rows = np.arange(n)
    long = pd.DataFrame({"id": rows // 2, "time": t1, "status": event1, "member": rows % 2})
    bounds = {
        "lower1": t1,
        "upper1": np.where(event1, t1 + 1, np.inf),
        "lower2": np.where(event2, t2, np.nan),
        "upper2": t2 + 1,
    }
    return {
        "wide": wide,
        "rounded": wide.round(3).assign(x=random.normal(size=n).round(1)),
        "days": np.ceil(wide).astype(int),
        "exponents": wide.assign(x=10 ** random.uniform(-320, 308, n)),
        "truth values": wide.assign(event1=np.where(event1, "TRUE", "FALSE"), x=event2 > 0),
        "factors": wide.assign(site=random.choice(["Zürich", "St. Gallen, Ost", '5"', None], n)),
        "intervals": pd.DataFrame(bounds),
        "long": long.sample(frac=1, random_state=0),
        "padded ids": long.assign(id=[f"{i:05}" for i in long.id]),
        "text ids": long.assign(id=[f"P{i}" for i in long.id], member=["L", "R"] * (n // 2)),
    }


CLEAN = clean_frames()
DIALECTS = {
    "plain": lambda f: f.to_csv(index=False),
    "R": lambda f: f.rename(index=str).to_csv(quoting=csv.QUOTE_NONNUMERIC, na_rep="NA"),
    "Excel": lambda f: (
        "\ufeffTrial 7\r\n\r\n" + f.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    ),
    "tabs": lambda f: f.to_csv(index=False, sep="\t", decimal=",") + "\n\n",
    "all quoted": lambda f: f.to_csv(index=False, decimal=",", quoting=csv.QUOTE_ALL).rstrip(),
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("kind", CLEAN)
def test_every_bit_of_a_clean_file_s_times_is_read(path, kind, dialect):
    path.write_bytes(DIALECTS[dialect](CLEAN[kind]).encode())
    assert outcome(path, {}) == cell_by_cell(path, {})
    assert np.array_equal(jb.read_pairs(path).bounds, jb.read_pairs(CLEAN[kind]).bounds)


@pytest.mark.parametrize("labels", [["7.10", "7.1"], ["007", "7"], [str(2**53 + 1), str(2**53)]])
def test_labels_reach_the_table_as_they_were_written(read, labels):
    rows = "".join(f"{label},{side},1.5,1,{label}\n" for label in labels for side in "12")
    with mock.patch.object(delimited, "read_table", wraps=delimited.read_table) as reader:
        assert read("id,member,time,event,family\n" + rows).n == 2
    columns = reader.call_args[0][0].columns
    assert list(columns["id"][::2]) == list(columns["family"][::2]) == labels


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("-1,1,2,1,a", "'t1' is negative in line 3006"),
        ("1,1,2", "Line 3006 has 3 cells"),
        ('1,1,2,1,"a\n1,1,2,1,5" disc', "Line 3006 cannot be split"),
        ('1,1,2,1,"a' + "\n1,1,2,1,a" * 14_000, "Line 3006 cannot be split"),
    ],
    ids=["negative", "short", "stray quote", "open quote"],
)
def test_an_error_far_down_names_its_line(read, end, row, message):
    head = ["Title", "t1,event1,t2,event2,x", '1,1,2,1,"a,\nb"', ""]
    lines = [*head, *["1.5,1,2,0,a"] * 3000, row, "1,1,2,1,a"]
    with pytest.raises(jb.InputError, match=message):
        read("\n".join(lines).replace("\n", end))


def test_rows_between_ditto_marks_are_refused_and_not_lost(read):
    content = 't1,event1,t2,event2,x\n1,1,2,1,a\n3,1,4,1,"\n5,1,6,1,"\n7,1,8,1,b\n'
    with pytest.raises(jb.InputError, match="'x' .* rows of data, in line 3.*remove the quotes"):
        read(content)
    assert list(read(content.replace('"', "")).lower1) == [1, 3, 5, 7]
    assert list(read(content.replace('"\n5', '" 5')).lower1) == [1, 3, 7]


def test_a_total_is_known_by_the_row_name_that_r_wrote(read):
    with pytest.raises(jb.InputError, match="Total"):
        read('"t1" "t2"\n"a" 1.5 2\n"Total" 4.5 9\n"b" 3 7\n')


def test_an_encoding_that_is_named_is_the_only_one_tried(read):
    content = "t1,event1,t2,event2,x\n1,1,2,1,Київ\n"
    with pytest.raises(jb.InputError, match="line 1 has a zero byte.*encoding="):
        read("t1,t2\n1,2\n".encode("utf-16-le"))
    for name in ("utf-16-le", "cp1251"):
        assert read(content.encode(name), encoding=name).covariates["x"][0] == "Київ"
    for name in ("utf-8", "cp-1215"):
        with pytest.raises(jb.InputError, match=f"not text in '{name}'"):
            read(content.encode("cp1251"), encoding=name)


WIDE = "t1,event1,t2,event2,x\n1.5,1,2,0,3\n"
TRAPS = {
    "short row": WIDE + "1,1,2,1\n",
    "short row and long row": WIDE + "1,1,2,1\n1,1,2,1,1,1\n",
    "extra cell on every row": "t1,t2\n1,2,3\n2,3,4\n",
    "row names": "t1;t2\n1;2;3\n2;3;4\n",
    "blank line": WIDE + "\n0,1,2,1,1\n",
    "blank cells": WIDE + ",,,,\n0,1,2,1,1\n",
    "comment": WIDE + "# note,,,,\n0,1,2,1,1\n",
    "title over two lines": '"a\nb"\n' + WIDE + "0,1,2,1,1\n",
    "mixed line ends": WIDE + "1,1,2,1,1\r1,1,2,1,1\r\n0,1,2,1,1",
    "quote over two lines": WIDE + '1,1,2,1,"a\nb"\n0,1,2,1,1\n',
    "quote that never closes": WIDE + '1,1,2,1,"a\n1,1,2,1,b\n',
    "quotes inside cells": 't1,event1,t2,event2,x,y,z\n1,1,2,1,a"b,"c,d,e,f",g"\n',
    "error as a bound": "lower1,upper1,lower2,upper2\n1,2,1,2\n1,#N/A,1,2\n",
    "errors in a covariate": WIDE + "1,1,2,1,#N/A\n1,1,2,1,#REF!\n",
    "brackets for a minus": WIDE + "1,1,2,1,2\n1,1,2,1,(0.4)\n",
    "NUL": WIDE + "1,1,2,1,a\0b\n",
    "huge cell": WIDE + "1,1,2,1," + "a" * 140_000 + "\n",
    "second byte order mark": "x,t1,event1,t2,event2\n\ufeffa,1,1,2,1\n",
    "the cell's own text": WIDE + "1,2.50,2,1,1\n",
    "thousands": "t1;t2\n1;2\n1.234;2\n",
    "point among commas": "t1;t2\n1,5;2\n1.5;2\n",
    "late comma": "t1\tt2\n1\t2\n1,5\t2\n",
    "mark of a covariate": "t1\tt2\tx\n1.234\t2\ta\n1\t2\t1,5\n" + "1\t2\tb\n1\t2\tc\n",
    "thousands in a covariate": "t1;event1;t2;event2;x\n1;1;2;1;a\n1,234;1;2;1;1,234,567\n",
    "another code page": (WIDE + "1,1,2,1,Київ\n\n1,1,2,1,b\n").encode("cp1251"),
    **{
        f"ids {ids}": "id,time,event\n" + "".join(f"{i},{k + 1},1\n" for k, i in enumerate(ids))
        for a, b in [
            ("7", "007"),
            ("1.1", "1.10"),
            ("7", "+7"),
            ("7", "7 "),
            ("07", "+7"),
            ("100", "1e2"),
            (2**53, 2**53 + 1),
        ]
        for ids in ([a, b], [a, a, b, b], [10, 10, 9, 9, a, b])
    },
    **{
        f"covariate {cells}": WIDE + "".join(f"1,1,2,1,{cell}\n" for cell in cells)
        for cells in [
            ["-0"],
            ["-0", "NA"],
            ["-0.0", "0.5"],
            ["2.0"],
            [2**53 + 1],
            [-(2**63), "NA"],
            [2**63, ""],
            [10**30],
            ["None"],
            ["NULL", "a"],
            ["True"],
            ["4", "True"],
            ["0.5", "-0"],
            ["1_0"],
            ["-nan"],
        ]
    },
}


@pytest.mark.parametrize("trap", TRAPS)
def test_what_pandas_lets_pass_is_read_as_its_text(path, trap):
    assert_same(path, TRAPS[trap])


ODD_CELLS = [
    *("", " ", "NA", " NA", "NA ", "na", "NULL", "None", "nan", "-nan", ".", "#N/A", "# note"),
    *("inf", "-Inf", "Infinity", "1e999", "1e-999", "1e", "1e 5", "1E2", "1_0", "0x1", "٣"),
    *("0", "-0", "-0.0", "+1", "01", " 1", "1 ", "1\t", "1.", ".5", "2.0", "-1", "\u22121"),
    *(
        "1.234",
        "1,234",
        "1,5",
        "1.5",
        "1.234,5",
        "1,234.5",
        "1 234",
        "1.234.567",
        ">3",
        "<0.5",
        "3+",
    ),
    *("TRUE", "false", "yes", "dead", "é", "a,b", "a;b", 'a"b', '"', '""', '"a"b', ' "a"', "a\nb"),
    *("#DIV/0!", "(0.4)", "0.4-", "e\u0301", "A", "a.", "Total"),
    *(str(2**53 + 1), str(-(2**63)), str(2**64), "9007199254740993.0", "0." + "3" * 30),
]
LAYOUTS = [
    ["t1", "event1", "t2", "event2"],
    ["t1", "t2", "weights"],
    ["lower1", "upper1", "lower2", "upper2"],
    ["id", "time", "status", "member"],
    ["id", "lower", "upper"],
]
OPTIONS = [
    *({"decimal": "."}, {"decimal": ","}, {"signed": True}, {"complete": True}),
    *({"event_value": "1"}, {"censored": "left"}, {"covariates": ["x"]}),
]


def messy_file(random):
    """A clean file with a few slips, and options to read it with."""
    pick = random.choice
    names = pick(LAYOUTS) + random.sample(["x", "y", "", "x"], random.randint(0, 2))
    random.shuffle(names)
    delimiter, mark, digits = pick(",;\t|"), pick("..,"), pick([0, 1, 3, 16])
    ids, flags = pick(["{}", "{:03}", "P{}", "1.{}"]), pick(["01", "01", ["FALSE", "TRUE"]])
    levels = {
        name: pick([["a", "b.c"], ["0", "7", "NA"], ["-1", "0"], ODD_CELLS]) for name in names
    }

    def clean(name, row):
        if name in ("id", "member"):
            return ids.format(row // 2 + 9) if name == "id" else str(row % 2)
        if name.startswith(("event", "status")):
            return pick(flags)
        if name in ("x", "y", ""):
            return pick(levels[name])
        time = random.uniform(1, 9) + 10 * name.startswith("upper")
        return f"{time:.{digits}f}".replace(".", mark)

    rows = [[clean(name, row) for name in names] for row in range(pick([2, 4, 6]))]
    for _ in range(pick([0, 1, 1, 2])):
        pick(rows)[random.randrange(len(names))] = pick(ODD_CELLS)
    if random.random() < 0.2:
        row, size = pick(rows), len(names)
        slip = pick([[], [""] * size, ["#"] + [""] * (size - 1), row[1:], [*row, ""], [*row, "1"]])
        rows.insert(random.randint(0, len(rows)), slip)
    quoting = pick(["needed", "needed", "all", "none"])

    def written(cell):
        needed = quoting == "needed" and any(c in cell for c in delimiter + '"\n')
        return '"' + cell.replace('"', '""') + '"' if needed or quoting == "all" else cell

    lines = [delimiter.join(map(written, row)) for row in [names, *rows]]
    end = pick(["\n", "\r\n", "\r"])
    content = pick(["", "\ufeff", "Title" + end]) + end.join(lines) + end * random.randint(0, 2)
    return content, pick(OPTIONS) if random.random() < 0.4 else {}


@settings(max_examples=60)
@given(st.randoms(use_true_random=True))
def test_messy_files_are_read_as_their_text(path, random):
    content, options = messy_file(random)
    assert_same(path, content, **options)
