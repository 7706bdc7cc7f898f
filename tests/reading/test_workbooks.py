"""A workbook is read as its sheet shows it, or refused by cell."""

import datetime
import re

import numpy as np
import pytest

import jaxbiv as jb
from tests.reading.books import edited, workbook

HEAD = ["lower1", "upper1", "lower2", "upper2", "site"]
ROW = [1, 2, 3, 4, "a"]
ERRORS = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#NV"]


def with_result(content, result, kind=""):
    """Give each formula a stored result."""
    pattern, cell = r'<c (r="\w+")>(<f>.*?</f>)<v ?(?:/>|></v>)', rf"<c \1{kind}>\2<v>{result}</v>"
    return edited(content, lambda xml: re.sub(pattern, cell, xml))


@pytest.mark.parametrize("hidden", [None, 99])
def test_a_merged_value_holds_for_every_cell_under_it(read, hidden):
    rows = [HEAD, [1, 5, 3, hidden, "a"], [2, hidden, 3, 4, hidden]]
    data = read(workbook(rows, "B2:B3", "C2:D2", "E2:E3"))
    assert np.array_equal(data.bounds, [[1, 2], [5, 5], [3, 3], [3, 4]])
    assert list(data.covariates["site"]) == ["a", "a"]


def test_a_pair_s_id_and_weight_may_be_merged_over_its_rows(read):
    rows = [["id", "time", "event", "weights"], ["p", 1, 1, 3], [None, 2, 0, None]]
    data = read(workbook(rows, "A2:A3", "D2:D3"), row_order=True)
    assert np.array_equal([*data.bounds, data.weights], [[1], [1], [2], [np.inf], [3]])


def test_a_record_merged_over_two_rows_is_one_pair(read):
    assert read(workbook([HEAD, ROW, [], ROW], *(f"{c}2:{c}3" for c in "ABCDE"))).n == 2


def test_a_name_merged_down_belongs_to_a_header_of_two_rows(read):
    rows = [["weights", "Left", None, "Right"], [None, *HEAD], [7, *ROW]]
    assert read(workbook(rows, "A1:A2", "B1:C1", "D1:E1")).weights == [7]
    assert read(workbook([HEAD, [], ROW], *(f"{c}1:{c}2" for c in "ABCDE"))).n == 1


def test_a_name_merged_across_takes_the_value_under_any_part(read):
    rows = [HEAD[:4], [1, 2, 3, 4], [1, 2, 3, None, 5], [1, 2, 3, 6]]
    assert list(read(workbook(rows, "D1:E1", "D4:E4")).upper2) == [4, 5, 6]


def test_a_merged_title_and_comment_are_skipped(read):
    rows = [["Trial"], HEAD, ["# First centre"], ROW]
    assert read(workbook(rows, "A1:E1", "A3:E3")).n == 1


@pytest.mark.parametrize(
    ("rows", "merges", "message"),
    [
        ([HEAD, [2020], ROW], ["A2:D2"], "A2:D2 are merged"),
        ([HEAD, [1, 2, None, 4]], ["B2:C2"], "B2:C2 are merged"),
        ([HEAD, ROW, [None] * 4 + ["b"]], [f"{c}2:{c}3" for c in "ABCD"], "times of row 3"),
        ([HEAD[:4], ROW], ["D1:E1"], "'upper2' is merged across D1:E1.* in row 2"),
        ([HEAD, [1, True, 3, 4]], [], "'upper1' is TRUE or FALSE in row 2"),
        ([HEAD, [1, datetime.date(2020, 1, 2), 3, 4]], [], "'upper1' is not a number.* in row 2"),
        ([HEAD, [1, datetime.time(2, 30), 3, 4]], [], "'upper1' is not a number.* in row 2"),
        ([HEAD, [1, "=A2+1", 3, 4]], [], "'upper1' .* in row 2. .*recalculate"),
        ([[*HEAD, '="weights"'], ROW], [], "header in row 1 .*recalculate"),
        ([["id", "time"], ["=1", 1], ["=1", 2]], [], "'id' .* in row 2, 3. .*recalculate"),
    ],
)
def test_what_is_in_doubt_is_refused(read, rows, merges, message):
    with pytest.raises(jb.InputError, match=message):
        read(workbook(rows, *merges))


@pytest.mark.parametrize("error", ERRORS)
def test_an_error_is_no_open_bound(read, error):
    message = f"'upper1' has the error {re.escape(error)} in (row|line) 3"
    rows = [HEAD, ROW, [1, error, 3, 4, "a"]]
    for content in (workbook(rows), "\n".join(",".join(map(str, row)) for row in rows)):
        with pytest.raises(jb.InputError, match=message):
            read(content)
    with pytest.raises(jb.InputError, match="'upper1' has the error .* 1. "):
        jb.read_pairs(dict(zip(HEAD, zip(*rows[1:], strict=True), strict=True)))


@pytest.mark.parametrize("column", range(5))
def test_an_error_is_no_id_member_flag_or_weight(read, column):
    rows = [["id", "member", "time", "event", "weights"], ["p", "L", 1, "dead", 1]]
    rows.append(
        [*["p", "R", 1, "dead", 1][:column], "#REF!", *["p", "R", 1, "dead", 1][column + 1 :]]
    )
    with pytest.raises(jb.InputError, match=f"'{rows[0][column]}' has the error #REF! in row 3"):
        read(workbook(rows), event_value="dead")


def test_an_error_in_a_covariate_is_named_and_is_no_level(read):
    with pytest.warns(jb.FitWarning, match="'site' has the error #REF! in row 3"):
        data = read(workbook([HEAD, ROW, [*ROW[:4], "#REF!"]]))
    with pytest.raises(jb.InputError, match="'site' has the spreadsheet error #REF! in row 1"):
        jb.fit(jb.model("independent", formula="C(site)"), data)


def test_a_formula_whose_result_is_empty_text_is_an_empty_cell(read):
    empty = '=IF(A2>0,"",1)'
    content = workbook([HEAD, ROW, [1, empty, 3, 4, empty], [empty] * 5])
    data = read(with_result(content, "", ' t="str"'))
    assert (list(data.upper1), list(data.covariates["site"])) == ([2, np.inf], ["a", None])


def test_a_formula_without_a_result_is_no_level(read):
    with pytest.warns(jb.FitWarning, match="'site' is taken as missing in row 3. .*recalculate"):
        data = read(workbook([HEAD, ROW, [*ROW[:4], "=E2"]]))
    assert list(data.covariates["site"]) == ["a", None]


def test_zeros_that_stand_for_results_yet_to_come_are_not_flags(read):
    content = with_result(workbook([["t1", "event1", "t2", "event2"], [1, "=1*1", 2, 1]]), 0)
    with pytest.raises(jb.InputError, match="'event1' .* in row 2. .*recalculate"):
        read(content)
    saved = edited(content, lambda xml: xml.replace('fullCalcOnLoad="1"', ""), "xl/workbook.xml")
    assert read(saved).upper1 == [np.inf]


def test_a_truth_value_among_numbers_is_not_1(read):
    with pytest.warns(jb.FitWarning, match="'site' is text among numbers in row 4"):
        data = read(workbook([HEAD, *([*ROW[:4], value] for value in (1, 57, True))]))
    assert list(data.covariates["site"]) == ["1", "57", "True"]


@pytest.mark.parametrize("number", [1, 2_000_000_000])
def test_a_row_with_an_impossible_number_is_not_dropped_or_waited_for(read, number):
    content = edited(workbook([HEAD, ROW, ROW]), lambda x: x.replace('r="3"', f'r="{number}"'))
    with pytest.raises(jb.InputError, match=f"row {number} follows row 2"):
        read(content)
