"""The commands' options and help. Nothing here imports JAX: `commands` does the work."""

import inspect
import os
import re
import sys
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbiv.cli.terminal import say
from jaxbiv.errors import InputError
from jaxbiv.runtime.threads import exit_at_once
from jaxbiv.version import __version__

FAILED, BAD_INPUT, SYSTEM_ERROR, INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(
    help="Fit and simulate pairs of dependent, censored lifetimes.",
    epilog="Exit codes: 0 done, 1 the fit failed, 2 bad input, 3 a system error, 130 interrupted.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, **more)


Text = str | None
Texts = list[str] | None
File = Annotated[Path, typer.Argument(help="A CSV, TSV or Excel file, wide or long.")]
Json = Annotated[bool, _option("Print JSON.", "--json")]
Dependence = Annotated[str, _option("The law. `jaxbiv models` lists them.")]
Margin = Annotated[str, _option("The margin, or two with a comma between.")]
Formula = Annotated[Text, _option('Covariates, such as "age + C(laser)".')]
ParameterFormulas = Annotated[
    Texts, _option('Covariates of any parameter, as "shape1=age + sex". Repeatable.')
]
Effect = Annotated[str, _option("How covariates act: aft, ph or po.")]
Shared = Annotated[bool, _option("One set of coefficients for both sides.", "--shared")]
Ratio = Annotated[float | None, _option("The linear law's constant: t2 >= ratio t1.")]
Df = Annotated[int | None, _option("The student law's degrees of freedom; by default 4.")]
Cuts = Annotated[Text, _option("A piecewise margin's cuts, with commas between.")]
Seed = Annotated[int, _option("The random seed.", min=0)]
Force = Annotated[bool, _option("Replace a file that is not an earlier output.", "--force")]
Quiet = Annotated[bool, _option("Show no progress.", "--quiet")]
Truth = Annotated[list[str], _option("The parameters, as NAME=VALUE,NAME=VALUE.")]
Censoring = Annotated[str, _option("The scheme. `jaxbiv models` lists them.")]
Fraction = Annotated[float, _option("The share of times to censor.")]
Cure = Annotated[Text, _option("mixture or promotion, or one for each side, as mixture,none.")]
Risks = Annotated[Text, _option("semi_competing (side 2 censors side 1) or competing.")]
WideColumn = Annotated[Text, _option("A wide table's column for this.", metavar="COLUMN")]
LongColumn = Annotated[Text, _option("A long table's column for this.", metavar="COLUMN")]


def reading(
    t1: WideColumn = None,
    event1: WideColumn = None,
    t2: WideColumn = None,
    event2: WideColumn = None,
    lower1: WideColumn = None,
    upper1: WideColumn = None,
    lower2: WideColumn = None,
    upper2: WideColumn = None,
    entry1: WideColumn = None,
    entry2: WideColumn = None,
    id: LongColumn = None,
    member: LongColumn = None,
    time: LongColumn = None,
    event: LongColumn = None,
    lower: LongColumn = None,
    upper: LongColumn = None,
    entry: LongColumn = None,
    weights: Annotated[Text, _option("The column of case weights.", metavar="COLUMN")] = None,
    cause: Annotated[
        Text, _option("Beside --time, the column of causes: 1, 2 or 0.", metavar="COLUMN")
    ] = None,
    risks: Annotated[
        Text, _option("semi_competing (side 2 censors side 1), competing or none.")
    ] = None,
    cluster: Annotated[
        Text, _option("A column that groups dependent pairs.", metavar="COLUMN")
    ] = None,
    from_clusters: Annotated[
        bool, _option("An id may have any number of rows.", "--from-clusters")
    ] = False,
    row_order: Annotated[
        bool, _option("The first row of each id is side 1, and the second side 2.", "--row-order")
    ] = False,
    covariates: Annotated[
        Texts, _option("The columns to keep as covariates, with commas between; by default all.")
    ] = None,
    event_value: Annotated[Texts, _option("The flag that means an event. Repeatable.")] = None,
    censored_value: Annotated[Texts, _option("The flag that means censored. Repeatable.")] = None,
    censored: Annotated[str, _option("Which way the flags censor: right or left.")] = "right",
    complete: Annotated[bool, _option("No time is censored.", "--complete")] = False,
    signed: Annotated[bool, _option("Allow times <= 0.", "--signed")] = False,
    sheet: Annotated[Text, _option("The Excel sheet.")] = None,
    delimiter: Annotated[Text, _option("The delimiter, if it is not detected.")] = None,
    decimal: Annotated[Text, _option("The decimal mark, if it is ambiguous.")] = None,
    encoding: Annotated[Text, _option("The text encoding, such as cp1250.")] = None,
    max_bytes: Annotated[int | None, _option("The size of the largest file to read.")] = None,
) -> None:
    """The options of every command that reads a data file."""


def _reads_a_file(command: Any) -> Any:
    """Put the options of `reading` in the place of the command's `**columns`."""
    own, extra = inspect.signature(command), inspect.signature(reading).parameters
    kept = [p for p in own.parameters.values() if p.kind is not p.VAR_KEYWORD]
    command.__signature__ = own.replace(parameters=[*kept, *extra.values()])
    command.__annotations__ |= {name: p.annotation for name, p in extra.items()}
    return command


def _with_flags(message: str, options: Container[str]) -> str:
    """The message, with the flag for each Python argument that it names and the command has."""
    names = re.findall(r"\b\w+(?==[^=]|=$)|(?<= )[a-z]+_[a-z_]+\b", message)
    flags = {name: f"--{name.replace('_', '-')}" for name in names}
    hints = [f"{n} is {flag}" for n, flag in flags.items() if n in options and flag not in message]
    return f"{message} In the shell, {' and '.join(hints)}." if hints else message


def _run(name: str, arguments: dict[str, Any]) -> None:
    from jaxbiv.cli import commands

    try:
        outcome = getattr(commands, name)(**arguments)
    except InputError as error:
        options = {*arguments, *arguments.get("columns", ())} - {"columns", "file", "folder"}
        raise InputError(_with_flags(str(error), options)) from error
    if outcome is False:
        raise typer.Exit(FAILED)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxbiv {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, _option("Print the version.", "--version", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
@_reads_a_file
def fit(
    file: File,
    dependence: Dependence = "clayton",
    margin: Margin = "weibull",
    cure: Cure = None,
    formula: Formula = None,
    effect: Effect = "aft",
    shared: Shared = False,
    dependence_formula: Annotated[Text, _option("Covariates of the dependence.")] = None,
    parameter_formula: ParameterFormulas = None,
    fixed: Annotated[Texts, _option("A known value, as NAME=VALUE. Repeatable.")] = None,
    equal: Annotated[Texts, _option("Equal parameters, as NAME,NAME. Repeatable.")] = None,
    ratio: Ratio = None,
    df: Df = None,
    cuts: Cuts = None,
    ties: Annotated[
        Text, _option("For freund and dprh: refuse or average. With --cox: efron or breslow.")
    ] = None,
    tie_tolerance: Annotated[
        float | None, _option("Under a law with one clock, times this close (relatively) tie.")
    ] = None,
    interval: Annotated[
        str, _option("auto, wald, transformed, profile, sandwich or bootstrap.")
    ] = "auto",
    level: Annotated[float, _option("The intervals' level.")] = 0.95,
    cox: Annotated[
        bool, _option("Two stages, with Cox margins in place of --margin.", "--cox")
    ] = False,
    baseline: Annotated[Text, _option("With --cox: separate or common.")] = None,
    bayes: Annotated[bool, _option("Sample the posterior with NUTS.", "--bayes")] = False,
    prior: Annotated[Texts, _option('With --bayes: "NAME=gamma(1,1)". Repeatable.')] = None,
    draws: Annotated[int, _option("With --bayes: draws for each chain.")] = 1000,
    chains: Annotated[int, _option("With --bayes: the number of chains.")] = 4,
    seed: Seed = 0,
    save: Annotated[Path | None, _option("Save the fit as JSON here.")] = None,
    identifiers: Annotated[
        bool, _option("With --save: keep the clusters' labels.", "--identifiers")
    ] = False,
    plot: Annotated[
        Path | None, _option("Draw the survival or incidence curves in this image.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
    **columns: Any,
) -> None:
    """Fit one model to a data file.

    The columns are t1, event1, t2, event2, or id, time, event, unless options name others.
    """
    _run("fit", locals())


@app.command()
@_reads_a_file
def compare(
    file: File,
    dependence: Annotated[Texts, _option("Laws, with commas between; by default six.")] = None,
    margin: Annotated[Texts, _option("Margins, with commas between; by default three.")] = None,
    cure: Cure = None,
    formula: Formula = None,
    effect: Effect = "aft",
    shared: Shared = False,
    parameter_formula: ParameterFormulas = None,
    latex: Annotated[bool, _option("Print a LaTeX table.", "--latex")] = False,
    as_json: Json = False,
    **columns: Any,
) -> None:
    """Fit every law with every margin, and rank them by AIC."""
    _run("compare", locals())


@app.command()
def simulate(
    truth: Truth,
    n: Annotated[int, _option("The number of pairs.", "--n", "-n")],
    dependence: Dependence = "clayton",
    margin: Margin = "weibull",
    cure: Cure = None,
    ratio: Ratio = None,
    df: Df = None,
    cuts: Cuts = None,
    censoring: Censoring = "exponential",
    fraction: Fraction = 0.0,
    risks: Risks = None,
    replicates: Annotated[int | None, _option("Draw many samples, in one table.")] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, _option("Write here, and not to standard output.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Draw a censored sample, as CSV."""
    _run("simulate", locals())


@app.command()
def study(
    file: Annotated[Path, typer.Argument(help="A study file, in TOML.")],
    out: Annotated[Path | None, _option("The folder for the results and summary.csv.")] = None,
    scheduler: Annotated[Text, _option("A Dask scheduler's address.", metavar="ADDRESS")] = None,
    shard: Annotated[
        Text, _option("Compute only share I of N, counted from 1, for `merge`.", metavar="I/N")
    ] = None,
    dry_run: Annotated[
        bool, _option("Check the file and print the study's size.", "--dry-run")
    ] = False,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Run a Monte Carlo study. The same command resumes one that was interrupted."""
    _run("study", locals())


@app.command()
def merge(
    out: Annotated[Path, typer.Argument(help="The study folder to write.")],
    parts: Annotated[list[Path], typer.Argument(help="The folder of every share.")],
    as_json: Json = False,
) -> None:
    """Join the shares of `study --shard` into an ordinary study folder."""
    _run("merge", locals())


@app.command()
def sample_size(
    truth: Truth,
    power: Annotated[float | None, _option("The power that the test is to have.")] = None,
    test: Annotated[Text, _option("With --power: lr (the default), wald or score.")] = None,
    null: Annotated[
        Texts, _option("With --power: NAME=VALUE or NAME=NAME; by default independence.")
    ] = None,
    width: Annotated[float | None, _option("The mean width that the interval is to have.")] = None,
    parameter: Annotated[Text, _option("With --width: a parameter, or kendall_tau.")] = None,
    interval: Annotated[str, _option("With --width: the interval's method.")] = "auto",
    level: Annotated[float, _option("The interval's level, or 1 less the test's.")] = 0.95,
    dependence: Dependence = "clayton",
    margin: Margin = "weibull",
    cure: Cure = None,
    ratio: Ratio = None,
    df: Df = None,
    cuts: Cuts = None,
    formula: Formula = None,
    effect: Effect = "aft",
    shared: Shared = False,
    covariate: Annotated[
        Texts, _option('How one is drawn: "x=bernoulli(0.5)". Repeatable.')
    ] = None,
    censoring: Censoring = "exponential",
    fraction: Fraction = 0.0,
    risks: Risks = None,
    replicates: Annotated[int, _option("For each size near the answer.")] = 2000,
    max_n: Annotated[int, _option("The largest size to try.")] = 100_000,
    seed: Seed = 0,
    out: Annotated[Path | None, _option("A folder, which a later call reuses.")] = None,
    quiet: Quiet = False,
    as_json: Json = False,
) -> None:
    """Find the number of pairs for a power, or for an interval's width, by simulation."""
    _run("sample_size", locals())


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(help="A study's folder.")],
    out: Annotated[
        Path | None, _option("The page to write; by default FOLDER/report.html.")
    ] = None,
    latex: Annotated[Path | None, _option("Also write the summary as a LaTeX table here.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write one HTML page of a study's tables and plots."""
    _run("report", locals())


@app.command()
def models(as_json: Json = False) -> None:
    """List the laws, margins and censoring schemes, with their parameters."""
    _run("models", locals())


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: say("warning", message)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxbiv")
    except KeyboardInterrupt:
        exit_at_once(INTERRUPTED)
    except SystemExit as stop:
        # Typer turns Ctrl-C into this.
        if stop.code == INTERRUPTED:
            exit_at_once(INTERRUPTED)
        raise
    except Exception as error:
        if os.environ.get("JAXBIV_TRACEBACK"):
            raise
        unusable = FileNotFoundError | IsADirectoryError | NotADirectoryError | FileExistsError
        expected = isinstance(error, InputError | ImportError | OSError)
        say("error", error if expected else f"{error!r}. Set JAXBIV_TRACEBACK=1 to see where.")
        sys.exit(BAD_INPUT if isinstance(error, InputError | unusable) else SYSTEM_ERROR)
