"""What is printed or typeset has the digits that tell an estimate from its limits, 0 and 1."""

import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv import display, export
from tests.test_display import cells


def number(latex):
    return float(re.sub(r" \\times 10\^\{(.*)\}", r"e\1", latex.strip("$")))


def shown(table):
    """The numbers of a table's first row: printed, in a notebook, and typeset."""
    printed = display.as_text([table]).splitlines()[1].split()
    in_html = re.findall("<td>(.*?)</td>", display.as_html([table]))
    typeset = cells(jb.to_latex(table))[1]
    return np.array([list(map(number, own)) for own in (printed, in_html, typeset)])


@settings(max_examples=25)
@given(st.floats(-12, 12), st.floats(-9, 0), st.sampled_from([1, -1]))
@pytest.mark.parametrize(
    "names",
    [
        ["estimate", "stderr", "lower 95%", "upper 95%"],
        ["mean", "sd", "hdi_lower", "hdi_upper"],
        ["Hazard ratio", "SE", "2.5%", "97.5%"],
    ],
)
def test_an_estimate_and_its_limits_differ_at_any_size(names, power, precision, sign):
    value, error = sign * 10**power, 10 ** (power + precision)
    row = [value, error, value - 2 * error, value + 2 * error]
    assert_allclose(shown(pd.DataFrame([row], columns=names)), [row] * 3, 0, 0.26 * error)


def test_a_precise_fit_prints_its_limits_apart():
    times = np.exp(np.random.default_rng(0).normal(11.5, 0.005, (2, 200)))
    fit = jb.fit(jb.model("independent", "lognormal"), jb.Pairs.complete(*times))
    logs = np.log(times[0])
    wanted = logs.mean() + np.array([0, -1.96, 1.96]) * logs.std() / np.sqrt(200)
    name = next(iter(fit.params))
    printed = next(line for line in str(fit).splitlines() if line.startswith(name)).split()
    for row in (printed, cells(fit.to_latex())[1]):
        assert_allclose([number(row[i]) for i in (1, 3, 4)], wanted, 0, 2e-5)
    limits = cells(jb.to_latex(fit.confint().loc[name]))[1:]
    assert_allclose([number(row[1]) for row in limits], wanted[1:], 0, 1e-4)


def test_ordinary_numbers_have_the_usual_digits():
    table = pd.DataFrame({"estimate": [15.5912], "lower": [9.57321], "upper": [25.3861]})
    assert shown(table).tolist() == [[15.59, 9.573, 25.39]] * 2 + [[15.591, 9.573, 25.386]]
    assert cells(jb.to_latex({"a": 12_345_678.9, "b": 0.5}, 4))[1][1] == r"$1.2346 \times 10^{7}$"


@pytest.mark.parametrize("value", [0.9999, -0.999996, 0.00004, 3e-9])
def test_no_number_passes_for_0_or_1(value):
    assert shown(pd.DataFrame({"q": [value]})).tolist() == [[value]] * 3
    assert float(export.fixed_text(value)) == value


def test_a_measure_keeps_the_digits_of_its_monte_carlo_error():
    assert export.with_error(1_234_567_890.0, 2e5) == "1.23457e+09 (2e+05)"


def test_rows_at_close_times_have_different_labels():
    table = pd.DataFrame({"t": [2.0001, 2.0002], "estimate": [0.5, 0.25]})
    for own in (table, table.set_index("t")):
        assert [row[0] for row in cells(jb.to_latex(own))[1:]] == ["$2.0001$", "$2.0002$"]


def test_stacked_tables_keep_their_labels_in_any_order():
    plain = pd.DataFrame({"estimate": [0.5]})
    named = pd.DataFrame({"estimate": [1.5]}, pd.Index(["theta"], name="parameter"))
    index = pd.MultiIndex.from_tuples([(3, "rate")], names=["replicate", "parameter"])
    both = pd.DataFrame({"estimate": [2.5]}, index)
    assert cells(jb.to_latex({"a": plain, "b": named, "c": both})) == [
        ["", "parameter", "replicate", "estimate"],
        ["a", "--", "--", "$0.500$"],
        ["b", "theta", "--", "$1.500$"],
        ["c", "rate", "$3$", "$2.500$"],
    ]
    assert cells(jb.to_latex([plain, named]))[1:] == [["--", "$0.500$"], ["theta", "$1.500$"]]
    assert cells(jb.to_latex({50: {"x": plain, "y": named}}))[2] == [
        "$50$",
        "y",
        "theta",
        "$1.500$",
    ]
    assert jb.to_latex(pa.table(plain)) == jb.to_latex(plain)


@pytest.mark.parametrize("rename", [str, str.title])
@pytest.mark.parametrize("kind", ["csv", "json", "excel", "parquet", "feather"])
def test_a_ranking_is_written_without_its_fits(clayton, kind, rename):
    ranking, stream = jb.compare([clayton]).rename(columns=rename), io.BytesIO()
    getattr(ranking, f"to_{kind}")(stream)
    stream.seek(0)
    found = getattr(pd, f"read_{kind}")(stream)
    assert rename("fit") not in found and rename("fit") in ranking
    assert found[rename("aic")].tolist() == pytest.approx([clayton.aic])


def test_a_ranking_s_text_has_no_fits_and_runs_no_formula(clayton):
    ranking = jb.compare([clayton]).assign(model="=a_b")
    for text in (ranking.to_string(), ranking.to_html(), ranking.style.to_html()):
        assert "=a_b" in text and "Law" not in text
    assert ranking.to_csv(index=False).splitlines()[1].startswith("'=a_b,")
    assert r"=a\_b" in ranking.to_latex(index=False)


def test_large_criteria_keep_their_decimals():
    text = jb.to_latex(pd.DataFrame({"aic": [45120001.25, 45120003.25]}), decimals=2)
    assert "4.512000125" in text and "4.512000325" in text
