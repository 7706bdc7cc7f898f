"""A real call with the commands' flags. test_seeds.py has most of those of `simulate`."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxbiv as jb
from tests.release import cases, tables
from tests.release.support import differences, document, output, recorded_samples, run
from tests.release.tables import D1, DATA, LAYOUTS, RATES, T1, WIDE, N

MODEL = jb.model("independent", "exponential")
CHEAP = ("--dependence", "independent", "--margin", "exponential")
#: These hold another kind of data, and so compile.
OTHER_KINDS = ("wide-intervals", "long-intervals", "left", "complete")


@pytest.fixture
def file(tmp_path):
    WIDE.to_csv(path := tmp_path / "pairs.csv", index=False)
    return path


def flags(options):
    """The options of `read_pairs`, as a command takes them."""
    words = []
    for name, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            words += [f"--{name.replace('_', '-')}", *[value] * (value is not True)]
    return words


def assert_both_commands_read(path, options, pairs):
    wanted = jb.fit(MODEL, pairs)
    assert document("fit", path, *CHEAP, *flags(options))["params"] == pytest.approx(wanted.params)
    (row,) = document("compare", path, *CHEAP, *flags(options))
    assert row["loglik"] == pytest.approx(wanted.loglik)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow if n in OTHER_KINDS else ()) for n in LAYOUTS]
)
def test_layouts(name, tmp_path):
    table, options, pairs = LAYOUTS[name]
    table.to_csv(tmp_path / "pairs.csv", index=False)
    assert_both_commands_read(tmp_path / "pairs.csv", options, pairs)


@pytest.mark.parametrize("write", [tables.odd_text, tables.workbook])
def test_files(write, tmp_path):
    assert_both_commands_read(*write(tmp_path), DATA)


def test_version_help_and_exit_codes(file):
    assert output("--version").split() == ["jaxbiv", jb.__version__]
    assert output("-h") == output("--help")
    assert run("fit", file, "--dependence", "no_such_law").code == 2
    WIDE.assign(event2=0).to_csv(file, index=False)
    code, out, _ = run("fit", file, *CHEAP, "--json")
    assert (code, json.loads(out)["status"], json.loads(out)["loglik"]) == (1, 4, None)


def test_fit_interval_level_and_save(file, tmp_path):
    options = ("--interval", "wald", "--level", 0.8, "--save", tmp_path / "fit.json")
    found, saved = document("fit", file, *CHEAP, *options), jb.load_fit(tmp_path / "fit.json")
    assert saved.params == pytest.approx(RATES, rel=1e-4)
    names = ("params", "stderr", "loglik", "aic", "bic", "converged", "message")
    wanted = {name: getattr(saved, name) for name in names} | saved.confint(0.8, "wald").to_dict()
    wanted |= {"status": 0, "status_name": "converged", "on_bound": [], "pairs": N}
    assert not differences(found, wanted | {"model": MODEL.name})


def test_compare_latex(file):
    assert "\\begin{tabular}" in output("compare", file, *CHEAP, "--latex")


def test_simulate_out_and_json(tmp_path):
    line = ("--dependence", "fgm", "--margin", "exponential", "--truth", "rate1=1,rate2=2,phi=0.5")
    assert output("simulate", *line, "-n", cases.ROWS, "--out", tmp_path / "drawn.csv") == ""
    wanted = recorded_samples("samples")["seed/0"]
    wanted = {"t1": wanted["lower1"], "t2": wanted["lower2"]}
    assert not differences(pd.read_csv(tmp_path / "drawn.csv"), wanted)
    assert not differences(document("simulate", *line, "--n", cases.ROWS), wanted)


def test_study_dry_run(tmp_path):
    size = document("study", cases.STUDY_FILE, "--dry-run", "--out", tmp_path / "run")
    assert not differences(size, {"cells": 2, "replicates": 8, "estimators": 2, "fits": 32})
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_fit_plot_and_bootstrap_seed(file, tmp_path):
    options = ("--interval", "bootstrap", "--seed", 3, "--plot", tmp_path / "fit.png")
    wanted = jb.fit(MODEL, DATA).confint(method="bootstrap", seed=3).to_dict()
    assert not differences(document("fit", file, *CHEAP, *options), wanted)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_formulas_and_constraints(file):
    options = {"formula": "x", "effect": "ph", "shared": True}
    (row,) = document("compare", file, *CHEAP, *flags(options))
    wanted = jb.fit(jb.model("independent", "exponential", **options), DATA)
    assert (row["parameters"], row["loglik"]) == (3, pytest.approx(wanted.loglik))
    options |= {"dependence_formula": "x"}
    held = ("--fixed", "theta=0.5", "--fixed", "dep[x]=0.3", "--equal", "rate1,rate2")
    law = ("--dependence", "clayton90", "--margin", "exponential,exponential")
    found = document("fit", file, *law, *flags(options), *held)
    options |= {"fixed": {"theta": 0.5, "dep[x]": 0.3}, "equal": [("rate1", "rate2")]}
    wanted = jb.fit(jb.model("clayton90", "exponential", **options), DATA)
    assert found["params"] == pytest.approx(wanted.params)


@pytest.mark.slow
def test_fit_ratio(file):
    line = ("fit", file, "--dependence", "linear", "--margin", "exponential")
    wanted = jb.fit(jb.model("linear", "exponential", ratio=0.01), DATA)
    assert document(*line, "--ratio", 0.01)["params"] == pytest.approx(wanted.params)


@pytest.mark.slow
def test_signed_times_and_ties(file):
    table = WIDE[["t1", "t2"]] - [1.0, 0.5]
    table.to_csv(file, index=False)
    law = ("--dependence", "dprh", "--margin", "exponentiated_gumbel")
    assert run("compare", file, *law).code == 2
    (row,) = document("compare", file, *law, "--signed")
    assert row["status"] == "converged"
    table.assign(t2=np.r_[table["t1"][0], table["t2"][1:]]).to_csv(file, index=False)
    assert run("fit", file, *law, "--signed", "--ties", "refuse").code == 2
    assert document("fit", file, *law, "--signed", "--ties", "average")["converged"]


@pytest.mark.slow
def test_fit_bayes(file):
    line = ("fit", file, *CHEAP, "--bayes", "--draws", 200, "--chains", 2)
    priors = ("--prior", "rate1=gamma(20,10)", "--prior", "rate2=gamma(20,10)")
    first, second = (document(*line, *priors, "--seed", seed)["params"]["rate1"] for seed in (1, 2))
    assert first != second
    assert [first, second] == pytest.approx([(20 + D1.sum()) / (10 + T1.sum())] * 2, rel=0.06)


@pytest.mark.slow
def test_study_scheduler(tmp_path):
    from distributed import LocalCluster

    (file := tmp_path / "study.toml").write_text(
        f'dependence = "independent"\nmargin = "exponential"\nn = {N}\nreplicates = 4\n'
        "truth = { rate1 = 1.0, rate2 = 2.0 }\n"
    )
    where = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **where) as cluster:
        address = ("--scheduler", cluster.scheduler_address)
        found = document("study", file, "--out", tmp_path / "there", *address)
        assert cluster.scheduler.n_tasks > 0
    here = document("study", file, "--out", tmp_path / "here")
    assert found["computed"] == 4
    assert not differences(found, here, rtol=1e-6)


@pytest.mark.slow
def test_report(tmp_path):
    folder = shutil.copytree(cases.STUDY, tmp_path / "study")
    page, table = tmp_path / "page.html", tmp_path / "table.tex"
    found = document("report", folder, "--out", page, "--latex", table)
    assert found["written"] == [str(page), str(table)]
    assert "both_alive" in page.read_text(encoding="utf-8")
    assert table.read_text(encoding="utf-8") == jb.load_study(folder).to_latex()
