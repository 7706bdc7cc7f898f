"""What `help` and `dir` show: signatures, docstrings and docs/api.md agree, and examples run."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytest
from matplotlib import pyplot

import jaxbiv as jb
from tests.support import ROOT
from tests.surface import Entry, failures_of_example, faults, walk

REFERENCE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
SURFACE = walk(jb)
#: These must have an example.
MAIN = """
    jaxbiv Pairs read_pairs model Model fit fit_batch maximize compare sensitivity posterior
    simulate study sample_size censoring nonparametric.kaplan_meier estimators.cox Law Margin
    Fit.predict Fit.bootstrap
"""
#: No module exports these, so only the annotations of what returns them lead the walk there.
RESULTS = """
    BatchPosterior Bootstrap CoxFit Criterion Estimates SampleSize Selection Sensitivity Solution
    TestResult Univariate
"""


def case(entry):
    """A posterior takes seconds to compile."""
    samples = any("jb.posterior" in example.source for example in entry.examples)
    return pytest.param(entry, id=entry.name, marks=[pytest.mark.slow] if samples else [])


@pytest.mark.parametrize("entry", SURFACE, ids=lambda entry: entry.name)
def test_help_is_complete(entry):
    if found := faults(entry, REFERENCE):
        pytest.fail(f"{entry.name}: {'; '.join(found)}", pytrace=False)


@pytest.mark.parametrize("entry", [case(entry) for entry in SURFACE if entry.examples])
def test_example_prints_what_it_shows(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = failures_of_example(entry, {"jb": jb, "np": np})
    pyplot.close("all")
    if report:
        pytest.fail(report, pytrace=False)


def test_the_main_names_have_examples():
    with_examples = {entry.name for entry in SURFACE if entry.examples}
    assert [name for name in MAIN.split() if name not in with_examples] == []


def test_the_walk_reaches_the_results():
    assert not set(RESULTS.split()) - {entry.name for entry in SURFACE}


def test_a_ranking_adds_only_documented_names_to_a_data_frame(clayton):
    ranking = jb.compare([clayton])
    added = {name: own for name, own in vars(type(ranking)).items() if name[0] != "_"}
    assert set(added) - set(dir(type(ranking).__base__)) == {"to_frame"}
    for name in ("to_frame", "to_latex"):
        assert faults(Entry(name, added[name], is_method=True), REFERENCE) == []


GOOD = "Add.\n\nArgs:\n    a, b: Numbers.\n    **rest:\n        More.\n\nReturns:\n    The sum."


@pytest.mark.parametrize(
    ("doc", "wanted"),
    [
        (GOOD, []),
        (None, ["no docstring", "Args lacks a", "Args lacks b", "Args lacks rest", "no Returns"]),
        (GOOD.replace("a, b", "a"), ["Args lacks b"]),
        (GOOD.replace("a, b", "a, b, c"), ["Args has c, which it does not take"]),
        (GOOD.replace("a, b", "a, b, a"), ["Args repeats a"]),
        (GOOD.replace("\n        More.", ""), ["Args lacks rest"]),
        (GOOD.replace("Returns", "Gives"), ["no Returns"]),
        (GOOD + "\n\n>>> 1\n1", ["its example is not under Example"]),
    ],
)
def test_the_checker_finds_a_function_s_faults(doc, wanted):
    def add(a, b=0, **rest) -> float: ...

    add.__doc__ = doc
    assert faults(Entry("add", add), "") == wanted


@dataclass
class Careless:
    value: float

    @property
    def twice(self):
        self.leaked = 2 * self.value
        return self.leaked


def test_the_checker_finds_the_faults_of_a_module_and_of_its_results():
    def make() -> list[Careless]:
        """Make some.

        Returns:
            Them.
        """

    module = ModuleType("toy", "A toy.")
    vars(module).update(__all__=["make"], make=make, np=np)
    assert {entry.name: faults(entry, "`make` `value` `twice`") for entry in walk(module)} == {
        "toy": ["shows np, which is not in docs/api.md", "dir and __all__ differ in np"],
        "make": [],
        "Careless": [
            "no docstring",
            "shows leaked, which is not in docs/api.md",
            "Attributes lacks leaked",
            "Attributes lacks value",
        ],
        "Careless.twice": ["no docstring"],
    }


@pytest.mark.parametrize(("shown", "passes"), [("0.33...", True), ("0.5", False)])
def test_an_example_can_fail(shown, passes):
    module = ModuleType("toy", f"A toy.\n\nExample:\n    >>> 1 / 3\n    {shown}")
    assert (not failures_of_example(Entry("toy", module), {})) == passes
