"""Slips in text files and frames that could pass for data."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import jaxbiv as jb

HEAD = "t1,event1,t2,event2,x\n"
TIMES = {"t1": [1, 2], "event1": [1, 1], "t2": [3, 4], "event2": [1, 0]}


def apart(text):
    return unicodedata.normalize("NFD", text)


def with_x(*cells):
    return HEAD + "".join(f"1,1,2,1,{cell}\n" for cell in cells)


@pytest.mark.parametrize("note", ["a, b, c,\nd, e, f, g", 'say ""a"",\n\nb,c,d,e,f\n', "\n,,,,,,,"])
def test_a_quoted_note_may_hold_lines_and_commas(read, note):
    data = read(with_x(f'"{note}"', "b"))
    assert list(data.covariates["x"]) == [note.replace('""', '"').strip(), "b"]


def test_a_stray_quote_that_closes_inside_a_cell_is_refused(read):
    with pytest.raises(jb.InputError, match="Line 2 cannot be split"):
        read(with_x('"a', '5" disc', "b"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('unit,t1,t2\n"1",3,5,2\n"2",4,25,7\n', "Line 2 has 4 cells.*decimals"),
        ('"unit","t1","t2"\n"1",3,5,2\n"2",4,7,25\n', "Line 2 has 4 cells.*decimals"),
        ('"unit","t1","t2"\n"a",3,5,2\n"b",4,7,25\n', "Line 2 has 4 cells.*decimals"),
        ("t1;t2\n1;2;70\n2;3;55\n", "Line 2 has 3 cells.*name the last column"),
        (HEAD + "1,1,2,1,\n1,1,1,1,0,\n", "Line 3 has 6 cells.*decimals"),
        (with_x("a", "b\0"), "line 3 has a zero byte"),
    ],
    ids=range(6),
)
def test_cells_that_may_have_shifted_are_refused(read, content, message):
    with pytest.raises(jb.InputError, match=message):
        read(content)


def test_row_names_are_read_where_nothing_else_fits(read):
    assert list(read('"t1","t2"\n"1",3,5\n"2",4,7\n', decimal=".").lower1) == [3, 4]
    assert list(read("t1\tevent1\tt2\tevent2\n1\t3\t1\t5\t0\n2\t4\t1\t7\t1\n").lower1) == [3, 4]


def test_names_ids_members_and_flags_are_one_in_either_unicode_form(read):
    rows = ["durée,id,côté,état,région", "1,é,à,décès,Évry", apart("2,é,è,décès,Évry")]
    rows += [apart("3,ü,à,décès,Nîmes"), "4,ü,è,vie,Nîmes"]
    options = {"time": apart("durée"), "member": "côté", "event": "état", "event_value": "décès"}
    frame = pd.DataFrame([row.split(",") for row in rows[1:]], columns=apart(rows[0]).split(","))
    for data in (
        read("\n".join(rows), covariates=[apart("région")], **options),
        jb.read_pairs(frame, **options),
        jb.read_pairs(frame.astype("category"), **options),
        jb.Pairs.from_long(frame.astype("string"), **options),
    ):
        assert np.array_equal(data.bounds, [[1, 3], [1, 3], [2, 4], [2, np.inf]])
        assert list(data.covariates["région"]) == ["Évry", "Nîmes"]
        assert list(data.covariates[apart("région")]) == ["Évry", "Nîmes"]


def test_an_invisible_character_does_not_hide_a_role(read):
    assert read("t1,t2,weights\u200b,\u200eentry1\n1,2,3,0.5\n").weights == [3]


@pytest.mark.parametrize(
    "other", ["north pole", "North Pole.", "North  Pole", "North\u00a0Pole", "North Pole\u200b"]
)
def test_labels_that_look_alike_are_left_to_a_formula_that_uses_them(read, other):
    assert read(with_x("North Pole", other, " North Pole ")).covariates["x"][1] == other


@pytest.mark.parametrize(
    "cells", [["A+", "A-", "A"], ["<50", "50-60", ">60"], ["(1)", "(2)"], ["#1", "#2", "a#"]]
)
def test_ordinary_levels_pass_in_silence(read, cells):
    assert list(read(with_x(*cells)).covariates["x"]) == cells


@pytest.mark.parametrize(
    ("cells", "lines"),
    [
        (["1.5", "(0.4)", "2"], "3"),
        (["(1.5)", "(0.4)", "2"], "2, 3"),
        (["1.5-", "0.4-"], "2, 3"),
        (["1.5%", "2.5%", "4%"], "2, 3, 4"),
        (["41", "5o", "63"], "3"),
        ([*range(8), *["ND"] * 9], "10, 11"),
    ],
)
def test_numbers_do_not_become_a_factor_in_silence(read, cells, lines):
    with pytest.warns(jb.FitWarning, match=f"'x' is text among numbers in line {lines}"):
        data = read(with_x(*cells))
    with pytest.raises(jb.InputError, match=r"'x' is text among numbers in row .*C\(x\)"):
        jb.fit(jb.model("independent", formula="x"), data)
    assert read(with_x(*cells), covariates=[]).covariates is None


def test_an_error_shows_the_character_that_cannot_be_seen(read):
    with pytest.raises(jb.InputError, match=r"one member for id p1, 'p1\\u200b', in line 2, 3"):
        read("id,time,event\np1,1,1\np1\u200b,2,1\n")


def test_a_misspelt_event_is_not_taken_for_censoring(read):
    with pytest.raises(jb.InputError, match="unexpected value dead. in line 3"):
        read("t1,event1,t2,event2\n1,dead,2,dead\n1,dead.,2,dead\n", event_value="dead")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t1": [True, True]}, "'t1' is TRUE or FALSE"),
        ({"t1": np.array([1.0, np.timedelta64(5, "ns")], object)}, "'t1' is not a number"),
        ({"t1": np.array([1, 10**400], object)}, "'t1' is not a number"),
        ({"t1": pd.Series([[1], [2]])}, "'t1' is not a number"),
        ({"t1": np.ma.array([1, 2], mask=[0, 1])}, "'t1' is missing"),
        ({"t1": 1}, r"'t1' has the shape \(\)"),
        ({"t1": [[1], [2, 3]]}, "lists of different lengths"),
    ],
)
def test_a_frame_s_odd_cells_are_refused(change, message):
    with pytest.raises(jb.InputError, match=message):
        jb.read_pairs(TIMES | change)


def test_a_frame_keeps_both_columns_of_one_name():
    frame = pd.concat([pd.DataFrame(TIMES | {"x": [5, 6]}), pd.DataFrame({"x": [7, 8]})], axis=1)
    assert list(jb.read_pairs(frame).covariates) == ["x (column 5)", "x (column 6)"]


def test_a_masked_covariate_is_missing():
    data = jb.Pairs.complete([1, 2], [1, 2], {"x": np.ma.array([5, -99], mask=[0, 1])})
    assert np.array_equal(data.covariates["x"], [5, np.nan], equal_nan=True)


def test_one_entry_column_in_a_wide_table_is_not_passed_over(read):
    content = "t1,event1,t2,event2,Entry\n1,1,2,1,0.5\n2,1,3,1,1.5\n4,1,3,0,2.5\n"
    for data in (read(content), read(content, entry="entry")):
        assert list(data.entry1) == list(data.entry2) == [0.5, 1.5, 2.5]


def test_a_warning_points_at_the_caller(tmp_path):
    (path := tmp_path / "pairs.csv").write_text(with_x("41", "5o", "63"))
    with pytest.warns(jb.FitWarning) as caught:
        jb.read_pairs(path)
    assert caught[0].filename == __file__
