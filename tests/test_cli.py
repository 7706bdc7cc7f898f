import json
import sys
import warnings

import pandas as pd
import pytest

import jaxbiv as jb
from jaxbiv import export
from jaxbiv.cli import main
from tests.support import ROOT, python

STUDY = ROOT / "tests" / "formats" / "study-1.toml"
EYES = ROOT / "jaxbiv" / "datasets" / "diabetic.csv", "--member", "trt"


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxbiv", *map(str, arguments)])
        with warnings.catch_warnings(action="always"), pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run


def test_help_and_version_do_not_import_jax():
    for flag, wanted in (("--help", "simulate"), ("--version", jb.__version__)):
        done = python("-X", "importtime", "-m", "jaxbiv", flag)
        assert done.returncode == 0 and wanted in done.stdout
        assert " jax\n" not in done.stderr and " numpy\n" not in done.stderr


def test_the_commands_take_risks_and_cure(command, tmp_path):
    model = "--margin", "exponential", "--cure", "mixture,none", "--risks", "semi_competing"
    truth = "--truth", "rate1=2,cure1=0.3,rate2=0.4,theta=2", "--fraction", 0.1
    assert (
        command("simulate", *model, *truth, "-n", 200, "--out", file := tmp_path / "a.csv")[0] == 0
    )
    wanted = jb.fit(
        jb.model("clayton", "exponential", cure=("mixture", None)),
        jb.read_pairs(file, risks="semi_competing"),
    )
    code, out, err = command("fit", file, *model, "--plot", tmp_path / "a.png")
    assert (code, out.strip(), err) == (0, str(wanted), "") and (tmp_path / "a.png").exists()
    assert (
        f"{wanted.aic:.1f}"[:-1] in command("compare", file, "--dependence", "clayton", *model)[1]
    )
    assert command("fit", file, *model[:4])[1] == out
    assert "semi-competing" not in command("fit", file, *model[:4], "--risks", "none")[1]


def test_the_commands_take_cox_margins_and_clusters(command, tmp_path):
    file = ROOT / "jaxbiv" / "datasets" / "kidney.csv"
    model = jb.model("student", formula="sex", df=3)
    wanted = jb.estimators.cox(model, jb.read_pairs(file, from_clusters=True))
    options = "--dependence", "student", "--df", 3, "--formula", "sex", "--from-clusters", "--cox"
    code, out, _ = command("fit", file, *options, "--plot", tmp_path / "a.png")
    assert (code, out.strip()) == (0, str(wanted)) and (tmp_path / "a.png").exists()
    assert json.loads(command("fit", file, *options, "--json")[1])["params"] == wanted.params
    assert "Breslow's ties" in command("fit", file, *options, "--ties", "breslow")[1]
    assert "in 4 clusters" in command("fit", file, "--cluster", "disease", "--row-order")[1]
    assert (
        "rate21"
        in command("fit", file, "--margin", "piecewise", "--cuts", "20,90", "--row-order")[1]
    )
    assert command("fit", file, "--baseline", "common")[0] == 2


def test_fit_prints_a_table_or_json_and_saves(command, clayton, tmp_path):
    clayton.data.to_frame().to_csv(file := tmp_path / "eyes.csv", index=False)
    code, out, err = command(
        "fit",
        file,
        "--dependence",
        "clayton",
        "--margin",
        "weibull",
        "--json",
        "--save",
        tmp_path / "fit.json",
    )
    found = json.loads(out)
    assert (code, err, found["status"]) == (0, "", 0)
    assert (found["params"], found["aic"]) == (
        pytest.approx(clayton.params),
        pytest.approx(clayton.aic),
    )
    assert jb.load_fit(tmp_path / "fit.json").stderr == found["stderr"]
    out = command("fit", *EYES, "--plot", tmp_path / "fit.png")[1]
    assert all(
        part in out
        for part in (
            "H(t) = (t/scale)^shape",
            "exact/right 63",
            "lower 95%",
            "BIC",
            "Kendall's tau 0.309",
        )
    )
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_exit_codes_and_errors_without_tracebacks(command, tmp_path):
    (file := tmp_path / "pairs.csv").write_text("t1,event1,t2,event2\n1,1,2,0\n3,1,4,0\n")
    code, out, err = command("fit", file, "--json")
    assert (code, json.loads(out)["params"]["theta"]) == (1, None)
    assert err.startswith("warning: The fit failed (NO_EVENTS)")
    for arguments, message in (
        ([tmp_path / "absent.csv"], "No such file"),
        ([file, "--t1", "[red]\x1b[2Jx"], r"'[red]\x1b[2Jx'"),
        ([file, "--fixed", "theta"], "NAME=VALUE"),
        ([file, "--fixed", "theta=1,theta=2"], "each name once"),
        ([*EYES, "--covariates", "laser,eye", "--formula", "age"], "laser, eye."),
        ([file, "--max-bytes", 10], "--max-bytes"),
    ):
        code, out, err = command("fit", *arguments)
        assert (code, out) == (2, "") and err.startswith("error: ") and message in err


def test_fit_with_bayes(command, tmp_path, optimised):
    (file := tmp_path / "pairs.csv").write_text(
        "t1,event1,t2,event2\n1,1,5,0\n2,1,6,1\n3,0,7,0\n4,1,8,0\n"
    )
    code, out, _ = command(
        "fit",
        file,
        "--dependence",
        "independent",
        "--margin",
        "exponential",
        "--bayes",
        "--prior",
        "rate1=gamma(2, 1),rate2=gamma(3,20)",
        "--json",
    )
    assert (code, json.loads(out)["params"]) == (
        0,
        pytest.approx({"rate1": 5 / 11, "rate2": 4 / 46}, rel=0.05),
    )


def test_compare(command):
    code, out, _ = command(
        "compare", *EYES, "--dependence", "independent,clayton,dprh", "--margin", "weibull"
    )
    assert code == 0
    assert out.index("clayton") < out.index("independent") < out.index("dprh / weibull: unsuitable")


def test_simulate_writes_what_fit_reads(command, tmp_path):
    truth = "rate1=1,rate2=2,phi=0.5"
    code, out, _ = command(
        "simulate",
        "--dependence",
        "fgm",
        "--margin",
        "exponential",
        "--truth",
        truth,
        "--n",
        60,
        "--fraction",
        0.3,
    )
    (tmp_path / "drawn.csv").write_text(out)
    wanted = jb.simulate(
        0,
        jb.model("fgm", "exponential"),
        {"rate1": 1, "rate2": 2, "phi": 0.5},
        60,
        censoring=jb.censoring.Exponential(fraction=0.3),
    )
    assert code == 0 and jb.read_pairs(tmp_path / "drawn.csv").same_times(wanted)


def test_study_and_report_keep_labels_as_text(command, tmp_path):
    label = "=<b>[red]$x_1$ & 5%"
    (file := tmp_path / "study.toml").write_text(
        f'{STUDY.read_text()}[estimators]\n"{label}" = "mle"\nother = "mle"\n'
    )
    assert "= 320 fits" in command("study", file, "--dry-run")[1]
    code, out, err = command("study", file, "--out", folder := tmp_path / "out")
    assert code == 0 and label in out and "/160" in err
    assert pd.read_csv(folder / "summary.csv")["estimator"][0] == f"'{label}"
    assert command("report", folder, "--latex", tmp_path / "table.tex")[0] == 0
    page = (folder / "report.html").read_text()
    assert "&lt;b&gt;[red]" in page and "<b>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 6
    assert (
        r"\textless{}b\textgreater{}{[}red{]}\$x\_1\$ \& 5\%"
        in (tmp_path / "table.tex").read_text()
    )


def test_models_lists_every_family(command):
    assert json.loads(command("models", "--json")[1])["laws"]["downton"]["parameters"] == {
        "rho": "[0, 1)"
    }
    assert all(name in command("models")[1] for name in ("modified_weibull", "periodic"))


def test_a_missing_extra_says_what_to_install(command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, err = command("study", STUDY, "--out", tmp_path, "--scheduler", "tcp://127.0.0.1:1")
    assert code == 3 and 'pip install ".[dask]"' in err


def test_values_are_rounded_to_their_errors():
    assert [
        export.with_error(*pair)
        for pair in ((0.12345, 0.0123), (1234.5, 56.0), (float("nan"), 1.0))
    ] == ["0.123 (0.012)", "1234 (56)", "-"]


def test_a_formula_on_a_parameter_in_a_command_and_in_a_study_file(command, tmp_path):
    options = ("--dependence", "clayton", "--margin", "weibull", "--json")
    formulas = ("--parameter-formula", "shape1=age", "--parameter-formula", "theta=I(age >= 20)")
    model = jb.model("clayton", parameter_formulas={"shape1": "age", "theta": "I(age >= 20)"})
    fit = jb.fit(model, jb.read_pairs(EYES[0], member="trt"))
    found = json.loads(command("fit", *EYES, *options, *formulas)[1])
    assert found["params"] == pytest.approx(fit.params)
    assert f"{fit.aic:.6f}"[:-1] in command("compare", *EYES, *options, *formulas)[1]
    code, _, err = command("fit", *EYES, "--parameter-formula", "age")
    assert code == 2 and "NAME=FORMULA" in err

    (path := tmp_path / "study.toml").write_text(
        'dependence = "independent"\nmargin = "exponential"\nn = 200\nreplicates = 64\n'
        'parameter_formulas = { rate1 = "x" }\ncovariates = { x = "normal(0, 1)" }\n'
        'truth = { rate1 = 1, rate2 = 2, "rate1[x]" = 0.5 }\n'
    )
    assert command("study", path, "--out", tmp_path / "out")[0] == 0
    row = jb.load_study(tmp_path / "out").summary().set_index("parameter").loc["rate1[x]"]
    assert row["truth"] == 0.5 and abs(row["bias"]) < 4 * row["bias_mcse"]


@pytest.mark.parametrize(
    ("line", "encoding", "named"),
    [
        ("level =\u00a00.9", "utf-8", "Line 2 has U+00A0 NO-BREAK SPACE in column 8"),
        ("level = 0.9\u200b", "utf-8", "ZERO WIDTH SPACE"),
        ("level = \u22120.9", "utf-8", "MINUS SIGN"),
        ("effect = \u201cph\u201d", "utf-8", "LEFT DOUBLE QUOTATION MARK"),
        ('effect = "ph\u201d', "utf-8", "RIGHT DOUBLE QUOTATION MARK"),
        ('effect = "ph\u00a0"', "utf-8", "Line 2 has U+00A0 NO-BREAK SPACE in column 13"),
        ("level =\u00a00.9", "cp1252", "NO-BREAK SPACE"),
    ],
)
def test_a_character_that_misleads_in_a_study_file_is_named(
    command, tmp_path, line, encoding, named
):
    text = f"# A comment may hold\u00a0anything.\n{line}\n{STUDY.read_text()}"
    (file := tmp_path / "study.toml").write_text(text, encoding)
    code, _, err = command("study", file, "--dry-run")
    assert code == 2 and named in err


def test_a_missing_argument_gives_usage(command):
    code, _, err = command("report")
    assert code == 2 and err.startswith("Usage: jaxbiv report")


def test_an_error_that_names_a_python_argument_gives_its_flag(command, tmp_path):
    (file := tmp_path / "a.csv").write_text("id,time,event\n1,1,a\n1,2,a\n2,3,b\n2,5,a\n")
    line = "fit", file, "--dependence", "independent", "--margin", "exponential", "--row-order"
    code, _, err = command(*line)
    assert code == 2 and "--event-value" in err
    found = json.loads(command(*line, "--event-value", "a", "--json")[1])
    assert found["params"] == pytest.approx({"rate1": 1 / 4, "rate2": 2 / 7}, rel=1e-4)
