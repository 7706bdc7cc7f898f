"""A command's output replaces only an earlier output of its own kind."""

import gzip
import io
import json
import os
import shutil
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

import jaxbiv as jb
from jaxbiv.cli import outputs
from jaxbiv.plots import report
from tests.support import ROOT
from tests.test_cli import command  # noqa: F401

MODEL = "--dependence", "independent", "--margin", "exponential"
FIT = "fit", "trial.csv", *MODEL
SIMULATE = "simulate", *MODEL, "--truth", "rate1=1,rate2=2e5", "-n", 20
TIMES = np.random.default_rng(0).exponential(size=(2, 20))


@pytest.fixture
def run(request, tmp_path, monkeypatch):
    """Runs a command beside a table of data and a study."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_plots", lambda _: [])
    jb.Pairs.complete(*TIMES).to_frame().to_csv("trial.csv", index=False)
    shutil.copytree(ROOT / "tests" / "formats" / "study-1", "run")
    return request.getfixturevalue("command")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(run, message, *arguments):
    before = contents()
    code, out, err = run(*arguments)
    assert (code, out) == (2, "") and message in err
    assert contents() == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs links")
@pytest.mark.parametrize("name", ["trial.csv", "run/../trial.csv", "soft", "hard"])
def test_an_input_is_never_replaced(run, name):
    os.symlink("trial.csv", "soft")
    os.link("trial.csv", "hard")
    assert_refused(run, "this command's input", *FIT, "--save", name, "--force")


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("input", ("report", "run", "--out", "run/study.json", "--force")),
        ("input", ("report", "run", "--latex", "run/summary.csv")),
        ("one file", ("report", "run", "--latex", "run/report.html")),
        ("one file", (*FIT, "--save", "a.png", "--plot", "a")),
        ("No such file", (*FIT, "--save", "a.json", "--plot", "absent/a.png")),
        ("Is a directory", (*FIT, "--save", "run")),
        ("image format 'csv'", (*FIT, "--save", "a.json", "--plot", "a.csv")),
        ("--force", (*SIMULATE, "--out", "trial.csv")),
    ],
)
def test_a_refusal_comes_before_any_output(run, message, arguments):
    assert_refused(run, message, *arguments)


@pytest.mark.parametrize(
    ("arguments", "name", "own"),
    [
        ((*FIT, "--save"), "a.json", '{"params": {}}'),
        ((*FIT, "--plot"), "a.svg", "<svg></svg>"),
        ((*SIMULATE, "--out"), "a.csv", "t1,event1,t2,event2\n1,1,2,1\n"),
        ((*SIMULATE, "--json", "--out"), "a.json", '{"t1": [1.5]}'),
        (("report", "run", "--out"), "a.html", "<!doctype html>\n<title>Monte Carlo study: mine"),
        (("report", "run", "--latex"), "a.tex", jb.to_latex({"bias": 1.0})),
    ],
)
def test_a_users_file_needs_force_and_an_earlier_output_does_not(run, arguments, name, own):
    Path(name).write_text(own)
    assert_refused(run, "--force", *arguments, name)
    assert run(*arguments, name, "--force")[0] == 0 and Path(name).read_text() != own
    assert run(*arguments, name)[0] == 0


def test_a_sample_keeps_its_values_and_is_replaced_until_it_is_edited(run):
    Path("a.csv").write_bytes((plain := run(*SIMULATE)[1]).encode())
    assert_refused(run, "--force", *SIMULATE, "--seed", 1, "--out", "a.csv")
    assert run(*SIMULATE, "--out", "a.csv")[0] == 0
    wanted = pd.read_csv(io.StringIO(plain))
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), wanted, check_exact=True)
    assert jb.read_pairs("a.csv").lower2 == pytest.approx(wanted["t2"].to_numpy(), rel=1e-12)
    other = *SIMULATE, "--replicates", 100, "--json"
    assert run(*other, "--out", "a.csv")[0] == 0
    assert json.loads(Path("a.csv").read_text()) == json.loads(run(*other)[1])
    assert run(*SIMULATE, "--seed", 1, "--out", "a.csv")[0] == 0
    Path("a.csv").write_bytes(Path("a.csv").read_bytes() + b"1.5,1,2.5,0\n")
    assert_refused(run, "--force", *SIMULATE, "--out", "a.csv")


@pytest.mark.parametrize("format", ["png", "jpg", "tif", "webp", "svg", "svgz", "pdf"])
def test_a_marked_plot_is_the_same_image_and_is_told_from_a_users(format):
    Figure((1, 1), facecolor="red").savefig(drawn := io.BytesIO(), format=format)
    plain = drawn.getvalue()
    marked = outputs.marked_plot(plain, format)
    assert outputs.is_plot(marked, format)
    for other in (plain, b"edited" + marked):
        assert not outputs.is_plot(other, format)
    if format.startswith("svg"):
        ElementTree.fromstring(marked if format == "svg" else gzip.decompress(marked))
    elif format != "pdf":
        Image.open(io.BytesIO(marked)).verify()
        assert Image.open(io.BytesIO(marked)).tobytes() == Image.open(drawn).tobytes()


def test_an_unmarked_plot_is_replaced_only_by_the_same_picture(run):
    fit = jb.fit(jb.model("independent", "exponential"), jb.read_pairs("trial.csv"))
    jb.plots.survival(fit, ax=jb.plots.figure().subplots()).figure.savefig("a.png", dpi=200)
    before = contents()
    assert run(*FIT, "--level", 0.5, "--save", "a.json", "--plot", "a.png")[0] == 2
    assert contents() == before
    assert run(*FIT, "--plot", "a.png")[0] == 0


def test_a_failed_fit_leaves_a_good_one_and_exits_as_failed(run):
    run(*FIT, "--save", "a.json")
    Path("trial.csv").write_text("t1,event1,t2,event2\n1,1,2,0\n3,1,4,0\n")
    code, _, err = run(*FIT, "--save", "a.json")
    assert code == 1 and "a.json exists" in err
    assert jb.load_fit("a.json").params["rate1"] == pytest.approx(1 / TIMES[0].mean())


def test_the_clusters_labels_are_saved_only_when_asked(run):
    pd.read_csv("trial.csv").assign(ward=["East", "West", "Top", "Low"] * 5).to_csv(
        "trial.csv", index=False
    )
    for flags, kept in (((), False), (("--identifiers",), True)):
        assert run(*FIT, "--cluster", "ward", "--save", "a.json", *flags)[0] == 0
        assert ("East" in Path("a.json").read_text()) == kept


def test_a_report_of_fewer_replicates_leaves_that_of_more(run):
    run("report", "run")
    next(Path("run").glob("blocks/*/*.npz")).unlink()
    assert_refused(run, "replicates or fewer", "report", "run", "--latex", "a.tex")
    assert run("report", "run", "--force")[0] == 0


def test_a_report_holds_no_row_of_a_table_of_covariates(run):
    table = pd.DataFrame({"x": 48570.25 + np.arange(8), "name": [f"PAT-{i}" for i in range(8)]})
    model = jb.model("independent", "exponential", formula="x", shared=True)
    truth = {"rate1": 1, "rate2": 2, "b[x]": 0}
    page = report.page(jb.study(model, truth, 8, replicates=2, covariates=table))
    assert "PAT-" not in page and "48570.25" not in page
