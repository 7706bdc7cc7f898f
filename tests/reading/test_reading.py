"""A wide and a long file, re-saved in the forms that people really use."""

import csv
import io

import numpy as np
import openpyxl
import pytest

import jaxbiv as jb

WIDE = [
    ["t1", "event1", "t2", "event2", "dose", "site"],
    [1.5, 1, 2.25, 0, 0.5, "Zürich"],
    [1200.0, 0, 0.125, 1, 2.0, "Bern"],
    [3.0, 1, 4.5, 1, 1.0, "Bern"],
]
LONG = [["id", "member", "time", "event", "dose", "site"]] + [
    [i, side, *row[2 * side : 2 * side + 2], *row[4:]]
    for i, row in enumerate(WIDE[1:])
    for side in (0, 1)
]
BOUNDS = [[1.5, 1200, 3], [1.5, np.inf, 3], [2.25, 0.125, 4.5], [np.inf, 0.125, 4.5]]


def text(rows, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return stream.getvalue()


def cells(rows, change):
    return [
        rows[0],
        *(
            [change(name, cell) for name, cell in zip(rows[0], row, strict=True)]
            for row in rows[1:]
        ),
    ]


def commas(rows):
    return cells(rows, lambda _, cell: str(cell).replace(".", ","))


def flags(rows, no, yes):
    return cells(rows, lambda name, cell: (no, yes)[cell] if "event" in name else cell)


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        page = book.create_sheet()
        for row in rows:
            page.append(row)
    book.save(stream)
    return stream.getvalue()


FORMS = {
    "plain": text,
    "tabs": lambda r: text(r, delimiter="\t"),
    "semicolons": lambda r: text(r, delimiter=";"),
    "semicolons, decimal commas": lambda r: text(commas(r), delimiter=";"),
    "tabs, decimal commas": lambda r: text(commas(r), delimiter="\t"),
    "quoted decimal commas": lambda r: text(commas(r)),
    "thousands": lambda r: text(cells(r, lambda _, c: f"{c:,}" if isinstance(c, float) else c)),
    "all quoted": lambda r: text(r, quoting=csv.QUOTE_ALL),
    "CRLF": lambda r: text(r, lineterminator="\r\n"),
    "CR": lambda r: text(r, lineterminator="\r"),
    "no last newline": lambda r: text(r).rstrip(),
    "sep= line": lambda r: "sep=;\n" + text(r, delimiter=";"),
    **{
        name: lambda r, name=name: text(r).encode(name)
        for name in ("utf-8-sig", "utf-16", "cp1252")
    },
    "header case and padding": lambda r: text([[f" {name.upper()} " for name in r[0]], *r[1:]]),
    "padded cells": lambda r: text(cells(r, lambda _, cell: f" {cell} ")),
    "title": lambda r: "Trial results, 2024; final\n\n" + text(r),
    "empty rows": lambda r: text([r[0], [], r[1], [""] * 6, *r[2:], [], []]),
    "trailing delimiters": lambda r: text([[*row, ""] for row in r]),
    "R write.csv": lambda r: text(
        [[i or "", *row] for i, row in enumerate(r)], quoting=csv.QUOTE_NONNUMERIC
    ),
    "R write.table": lambda r: text(
        [r[0], *([str(i), *row] for i, row in enumerate(r[1:], 1))],
        delimiter=" ",
        quoting=csv.QUOTE_NONNUMERIC,
    ),
    "R write.table with commas": lambda r: text(
        [r[0], *([str(i), *row] for i, row in enumerate(r[1:], 1))], quoting=csv.QUOTE_NONNUMERIC
    ),
    "TRUE/FALSE": lambda r: text(flags(r, "FALSE", "TRUE")),
    "yes/no": lambda r: text(flags(r, "No", "yes")),
    "1.0/0.0": lambda r: text(flags(r, 0.0, 1.0)),
    "Excel": workbook,
    "Excel with a title and notes": lambda r: workbook(
        [["Notes"]], [["Trial"], [], *flags(r, False, True)]
    ),
    "Excel with numbers as text": lambda r: workbook(commas(r)),
}


@pytest.mark.parametrize("rows", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, rows, form):
    data = read(FORMS[form](rows))
    assert np.array_equal(data.bounds, BOUNDS)
    (dose,), (site,) = data.covariates.select(["dose", "site"]).values()
    assert (list(dose), list(site)) == ([0.5, 2, 1], ["Zürich", "Bern", "Bern"])


def test_named_columns_and_event_values(read):
    rows = [["a", "b", "c", "d", "dose", "site"], *flags(WIDE, "alive", "Dead")[1:]]
    assert np.array_equal(
        read(text(rows), t1="A", event1="b", t2="c", event2="d", event_value="dead").bounds, BOUNDS
    )
    assert np.array_equal(read(text(flags(WIDE, 1, 2)), event_value=2).bounds, BOUNDS)
    assert np.array_equal(read(text(flags(WIDE, 1, 0)), event_value=0).bounds, BOUNDS)
    assert read(text(WIDE), censored="left").lower1[1] == -np.inf


def test_censored_values_and_open_bounds(read):
    assert np.array_equal(
        read("t1;t2\n<0,01;>60\n2,5;7+\n").bounds,
        [[-np.inf, 2.5], [0.01, 2.5], [60, 7], [np.inf, np.inf]],
    )
    assert np.array_equal(
        read("lower1,upper1,lower2,upper2\n1,Inf,,2\n3,,0,NA\n").bounds,
        [[1, 3], [np.inf] * 2, [-np.inf, 0], [2, np.inf]],
    )


HEAD = "t1,event1,t2,event2\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEAD, "no rows"),
        ("Title\n" + HEAD + "1,1,2,1\n\n1,1,x2,1\n", r"'t2' is not a number \('x2'\) in line 5"),
        (HEAD + "1,1,,1\n", "'t2' is missing .* in line 2"),
        (HEAD + "1,1,2,1\n-1,1,2,1\n", "'t1' is negative in line 3"),
        (HEAD + "1,1,2,\n", "'event2' is missing in line 2"),
        (
            HEAD + "1,2,2,1\n1,1,2,2\n",
            "'event1' has the unexpected value 2 in line 2.*event_value=2",
        ),
        (HEAD + "1,dead,2,alive\n", "unexpected value dead"),
        (HEAD + ">1,1,2,1\n", "'t1' contradicts 'event1' in line 2"),
        (HEAD + "1,5,1,2,5,1\n", "Line 2 has 6 cells.*decimals"),
        ("unit," + HEAD + "1,3,5,1,2,1\n2,4,25,0,7,1\n", "Line 2 has 6 cells.*decimals"),
        (HEAD + "1,1,2,1\n1,1,2\n", "Line 3 has 3 cells"),
        (HEAD + '1,1,2,"1\n1,1,2,1\n1,1,2,1\n', "Line 2 cannot be split"),
        (HEAD + '"1,200",1,2,1\n', "may mark decimals or thousands, in line 2"),
        ("t1;t2\n45.000;3\n", "may mark decimals or thousands"),
        ("t1;t2\n1,5;3\n1.250;4\n", r"not a number \('1.250'\) in line 3"),
        ("t1,cens1,t2,cens2\n1,1,2,0\n", "no column event1, event2; it may be among cens1, cens2"),
        ("t1,T1,t2\n1,1,2\n", "could each be t1"),
        ("t1,event1,tt2,event2\n1,1,2,1\n", "Unknown column 't2'. Did you mean 'tt2'"),
        ("id,time,event\na,1,1\na,2,1\nb,1,0\n", "only one member for id b, in line 4"),
        ("lower1,upper1,lower2,upper2\n1,2,,\n", "both empty in line 2"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as .xlsx"),
        (b"PK\x03\x04 broken", "not an .xlsx"),
        (workbook(WIDE, WIDE), "Choose one with sheet="),
        (workbook([WIDE[0][:4], [1, 1, "=1+1", 1]]), r"not a number \('=1\+1'\) in row 2"),
    ],
    ids=lambda value: repr(value)[:30] if isinstance(value, str) else "bytes",
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(jb.InputError, match=message):
        read(content)


def test_a_stated_decimal_mark_settles_the_doubt(read):
    assert [read("t1\tt2\n1,200\t3\n", decimal=mark).lower1[0] for mark in ".,"] == [1200, 1.2]


def test_a_third_value_of_a_flag_must_be_named(read):
    content = HEAD + "1,dead,2,alive\n1,alive,2,alive\n1,lost,2,dead\n1,alive,2,dead\n"
    with pytest.raises(jb.InputError, match="unexpected value lost in line 4"):
        read(content, event_value="dead")
    assert list(read(content, event_value="dead", censored_value=["alive", "lost"]).upper1) == [
        1,
        np.inf,
        np.inf,
        np.inf,
    ]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(10**10)
    with pytest.raises(jb.InputError, match="the limit is 500,000,000"):
        jb.read_pairs(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t1,Time2\n1,2\n1,0\n", "'Time2' has an event at or before time 0 in line 3"),
        ("t1,t2,entry2\n1,2,1\n1,2,3\n", "'entry2' is not before .* in line 3"),
        (
            "id,side,lower,upper\nb,L,1,2\nb,R,3,2\na,L,1,2\na,R,1,2\n",
            "'lower' is above upper2 in line 3",
        ),
        (
            "id,side,time,weights\nb,L,1,-1\nb,R,2,-1\na,L,1,1\na,R,1,1\n",
            "'weights' is not a .* in line 2",
        ),
    ],
)
def test_values_that_disagree_are_named_as_in_the_file(read, content, message):
    with pytest.raises(jb.InputError, match=f"pairs: Column {message}"):
        read(content)
