"""Results as text, as HTML for a notebook, as data frames and as LaTeX."""

import pickle
import re
import shutil
import subprocess
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxbiv as jb
from tests.support import ROOT

DIABETIC = ROOT / "jaxbiv" / "datasets" / "diabetic.csv"
MARKUP = "<script>a&b$1$_%"


def page(result):
    """The parser is strict, so this also shows that every element is closed."""
    return ElementTree.fromstring(result._repr_html_().replace("<br>", "\n"))


def rows(result):
    return [["".join(cell.itertext()) for cell in row] for row in page(result).iter("tr")]


@pytest.fixture(scope="module")
def marked():
    """A regression with markup in the names of its sides and of a level."""
    table = pd.read_csv(DIABETIC)
    table["group"] = np.where(table["age"] < 20, "#no", MARKUP)
    table["trt"] = np.where(table["trt"], MARKUP, "#no")
    return jb.fit(jb.model("clayton", formula="group"), jb.Pairs.from_long(table, member="trt"))


RESULTS = {
    "fit": lambda fit: fit,
    "pairs": lambda fit: fit.data,
    "batch": lambda fit: fit.data.take(np.arange(20).reshape(2, 10)),
    "model": lambda fit: fit.model,
    "two_stage": lambda fit: jb.estimators.two_stage(fit.model, fit.data),
    "cox": lambda fit: jb.estimators.cox(fit.model, fit.data),
    "bootstrap": lambda fit: fit.bootstrap(4),
    "sensitivity": lambda fit: jb.sensitivity(fit.model, fit.data, [0.2]),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_notebook_shows_tables_in_which_users_text_stays_text(kind, marked):
    result = RESULTS[kind](marked)
    assert not list(page(result).iter("script"))
    assert any(MARKUP in cell for row in rows(result) for cell in row)
    assert all(text.count("$") < 2 for text in page(result).itertext())


def test_a_notebook_shows_the_printed_numbers(regression):
    printed = [line.split() for line in str(regression).splitlines()]
    shown = [" ".join(row).split() for row in rows(regression)]
    assert len(shown) == 11 and all(row in printed for row in shown)
    test = regression.wald_test(["b1[adult]"])
    assert float(rows(test)[1][2]) == pytest.approx(test.pvalue, rel=1e-3)


def test_a_fit_says_which_member_each_side_is(tmp_path):
    table = pd.read_csv(DIABETIC)[::-1]
    data = jb.Pairs.from_long(table, member="eye")
    assert_allclose(data.lower1, table.query("eye == 'left'").sort_values("id")["time"])
    jb.fit(jb.model("clayton"), data.take(np.arange(150))).save(tmp_path / "fit.json")
    assert "Side 1 is eye = left, and side 2 is eye = right." in str(
        jb.load_fit(tmp_path / "fit.json")
    )
    assert (
        jb.load_fit(ROOT / "tests" / "formats" / "fit-2-members.json").data.members == data.members
    )
    assert jb.read_pairs(DIABETIC, member="trt").members == ("trt = 0", "trt = 1")
    assert jb.Pairs.from_long(table, row_order=True).members[0] == "the first row of each id"
    assert jb.Pairs.from_clusters(table).members is None


def test_labels_do_not_stop_samples_from_being_stacked():
    long = jb.Pairs.from_long({"id": [1, 1], "time": [2.0, 3.0], "status": [1, 0]}, row_order=True)
    wide = jb.Pairs.right_censored([4.0], [1], [5.0], [0])
    assert jax.tree.map(lambda *both: np.stack(both), long, wide).shape == (2, 1)


def test_a_comparison_shows_its_ranking_and_keeps_its_fits(eyes, clayton):
    table = jb.compare(eyes, ["independent", "dprh", "clayton"], ["weibull"])
    lines = str(table).splitlines()
    assert "clayton / weibull" in lines[1] and f"{clayton.aic:.3f}" in lines[1]
    assert lines[3].startswith("dprh / weibull: unsuitable") and max(map(len, lines)) <= 90
    assert rows(table)[1][3] == f"{clayton.aic:.3f}"
    assert table["fit"][0].loglik == pytest.approx(clayton.loglik)
    assert rows(table.sort_values("parameters"))[1][:2] == ["1", "independent / weibull"]
    assert "Law" not in str(table[["aic", "fit"]]) + jb.to_latex(table[:2])
    assert table.to_latex(decimals=1) == jb.to_latex(table, 1) != table.to_latex()
    assert "delta\\_aic" in table.to_latex() and "Law" not in table.to_latex(index=False)
    assert str(pickle.loads(pickle.dumps(table.assign(fit=None)))) == str(table)


def test_ratios_are_the_exponentials_of_the_coefficients(regression, clayton, eyes):
    table, names = regression.ratios(0.9), ["b1[adult]", "b2[adult]"]
    b, error = (np.array([own[n] for n in names]) for own in (regression.params, regression.stderr))
    assert list(table.index) == names and set(table["kind"]) == {"time ratio"}
    assert_allclose(np.log(table[["lower", "upper"]].T), stats.norm.interval(0.9, b, error))
    assert_allclose(table[["ratio", "pvalue"]].T, [np.exp(b), 2 * stats.norm.sf(abs(b) / error)])
    batch = jb.fit_batch(regression.model, eyes.take(np.tile(np.arange(eyes.n), (2, 1))))
    assert_allclose(batch.ratios().loc[1]["ratio"], table["ratio"], 1e-5)
    assert len(batch.wald_test(names).to_frame()) == 2
    with pytest.raises(jb.InputError, match="no free coefficients"):
        clayton.ratios()


def test_a_bootstrap_s_table_is_that_of_the_summary(clayton):
    table = clayton.bootstrap(20).to_frame(0.8)
    summary = clayton.summary(0.8, "bootstrap", replicates=20)
    assert_allclose(table[["stderr", "lower", "upper"]], summary[["stderr", "lower", "upper"]])


def cells(latex):
    return [line.removesuffix(r" \\").split(" & ") for line in latex.splitlines() if "\\\\" in line]


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_latex_keeps_two_digits_of_any_number(value):
    text = cells(jb.to_latex({"a": value, "b": 0.5}))[1][1]
    shown = float(re.sub(r" \\times 10\^\{(.*)\}", r"e\1", text.strip("$")))
    assert shown == pytest.approx(value, rel=0.051, abs=1e-322)


def test_latex_of_tests_and_of_awkward_cells(regression):
    tests = {"a_b": regression.independence_test(), "c": regression.wald_test(["b1[adult]"])}
    head, first, second = cells(jb.to_latex(tests))
    assert head == ["", "method", "statistic", "df", "pvalue", "reference"]
    assert (first[0], first[3], first[4]) == (r"a\_b", "$1$", "$<0.001$")
    assert second[4] == f"${tests['c'].pvalue:.3f}$"
    odd = pd.DataFrame({"x": [np.nan, -np.inf, -1.25], "n": [1.0, np.nan, 3.0]})
    assert cells(jb.to_latex(odd, 2))[1:] == [
        ["--", "$1$"],
        [r"$-\infty$", "--"],
        ["$-1.25$", "$3$"],
    ]
    assert regression.to_latex() == jb.to_latex(regression.summary())
    with pytest.raises(jb.InputError, match="not str"):
        jb.to_latex("fit")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(marked, tmp_path):
    tables = [marked, marked.ratios(), marked.cov, marked.independence_test(), marked.params]
    body = "\n".join(map(jb.to_latex, [*tables, {"≥65 β-blocker, café": 1.5}]))
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_a_comparison_tells_a_formula_on_the_dependence_from_one_on_the_margins(regression, eyes):
    both = jb.model("clayton", formula="adult", dependence_formula="adult")
    labels = set(jb.compare([regression, jb.fit(both, eyes)])["model"])
    assert labels == {"clayton / weibull ~ adult", "clayton / weibull ~ adult; theta ~ adult"}


def test_a_comparison_tells_models_apart_by_the_settings_that_differ(regression, eyes):
    held = jb.fit(jb.model("clayton", formula="adult", effect="ph", fixed={"theta": 1}), eyes)
    table = jb.compare([regression, held])
    endings = {label.removeprefix("clayton / weibull ~ adult; ") for label in table["model"]}
    assert endings == {"effect = aft", "effect = ph; theta = 1"}
    assert f"{held.aic:.6f}" in table[["model", "aic"]]._repr_html_()
    assert rows(table.round(1))[1][3] == f"{held.aic:.1f}"
    assert [row[0] for row in cells(jb.to_latex([regression, held]))[1::7]] == ["$1$", "$2$"]


def test_a_ratio_near_1_keeps_its_digits(eyes):
    fit = jb.fit(jb.model("clayton", formula="I(age * 365)", shared=True), eyes)
    ratio, lower, upper = fit.ratios().iloc[0, :3]
    printed = [float(text) for text in rows(fit)[-1][1:4]]
    typeset = [float(text.strip("$")) for text in cells(jb.to_latex(fit.ratios()))[1][1:4]]
    assert_allclose([printed, typeset], [[ratio, lower, upper]] * 2, 0, (upper - lower) / 10)


def test_a_batch_shows_the_spread_of_its_estimates(eyes):
    batch = jb.fit_batch(jb.model("clayton"), eyes.take(np.arange(195).reshape(3, 65)))
    theta = batch.params["theta"]
    wanted = [theta.mean(), np.median(theta), theta.std(ddof=1)]
    assert_allclose([float(text) for text in rows(batch)[-1][1:]], wanted, 1e-3)


def test_a_notebook_says_that_members_come_in_no_order():
    data = jb.Pairs.from_clusters(pd.read_csv(DIABETIC))
    assert "no order" in data._repr_html_()
