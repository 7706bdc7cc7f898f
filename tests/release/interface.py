"""The public interface as plain data, and whether one version accepts another's calls."""

import inspect
import re
from functools import cache

import numpy as np

import jaxbiv as jb
from tests.release import cases
from tests.release.support import ROOT, output, plain
from tests.release.tables import DATA, RATES, N

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
#: Stands for a default that is not plain data.
OPAQUE = "<object>"
#: Classes that only the package builds or raises, so that their constructors are not recorded.
NOT_BUILT = (
    *("Pairs", "Model", "BatchFit", "Fit", "Posterior", "StudyResult", "Law", "Margin", "Time"),
    *("Status", "InputError", "FitWarning"),
)
MODEL = jb.model("independent", "exponential")


@cache
def fit():
    return jb.fit(MODEL, DATA)


@cache
def posterior():
    return jb.posterior(MODEL, DATA, draws=200, chains=2, warmup=150, progress=False)


MODULES = ("bayes", "censoring", "datasets", "estimators", "laws", "margins", "nonparametric")
#: All that has public names, as a user comes by it. So a private class may change its name.
OWNERS = {
    "jaxbiv": lambda: jb,
    **{name: lambda name=name: getattr(jb, name) for name in (*MODULES, "plots", "studies")},
    "Pairs": lambda: DATA,
    "Model": lambda: MODEL,
    "Law": jb.Law,
    "Margin": jb.Margin,
    "Parameter": lambda: jb.Parameter("rate"),
    "Fit": fit,
    "BatchFit": lambda: jb.fit_batch(MODEL, DATA.take([np.arange(N)] * 2)),
    "StudyResult": lambda: jb.load_study(cases.STUDY),
    "marginal": lambda: MODEL.marginal(RATES, 1),
    "estimator": lambda: jb.estimators.working_independence(MODEL, DATA),
    "cox": lambda: jb.estimators.cox(jb.model("independent", formula="x"), DATA),
    "test": lambda: fit().wald_test({"rate1": 1.0}),
    "bootstrap": lambda: fit().bootstrap(4),
    "forward_selection": lambda: jb.forward_selection(MODEL, DATA, ["x"]),
    "sensitivity": lambda: jb.sensitivity(jb.model("fgm", "exponential"), DATA, [0.1]),
    "Posterior": posterior,
    "waic": lambda: posterior().waic,
    "sample_size": lambda: jb.sample_size(
        MODEL, RATES, width=1.0, parameter="rate1", replicates=50
    ),
}


def documented():
    """The names in the tables of docs/api.md."""
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    return set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|.*", text, re.M))))


def members(owner):
    """The signature of each function that `dir` shows, and None for each other name."""
    found = {}
    for name in dir(owner):
        if not name.startswith("_"):
            # A property is not evaluated, since it may be slow or need other data.
            member = getattr(owner if inspect.ismodule(owner) else type(owner), name, None)
            is_called = callable(member) and name not in NOT_BUILT
            found[name] = signature(member) if is_called else None
    return found


def signature(function):
    """Each argument's name, kind and, if it has one, default."""
    found = []
    for p in inspect.signature(function).parameters.values():
        entry = {"name": p.name, "kind": p.kind.name}
        if p.default is not p.empty:
            simple = isinstance(p.default, int | float | str | tuple | list | None)
            entry["default"] = plain(p.default) if simple else OPAQUE
        found += [entry] * (p.name != "self")
    return found


def broken_calls(old, new):
    """The ways in which a call of the signature `old` fails, or means something else, in `new`.

    Named keywords may replace `**options`: test_options.py makes those calls.
    """
    faults, now = [], {p["name"]: p for p in new}
    order = [p["name"] for p in new if p["kind"] in POSITIONAL]
    for i, p in enumerate(old):
        name = p["name"]
        if p["kind"] == "VAR_POSITIONAL" and all(q["kind"] != p["kind"] for q in new):
            faults.append(f"*{name} is gone")
        if p["kind"] in VARIADIC:
            continue
        if name not in now:
            faults.append(f"{name} is gone")
            continue
        if now[name]["kind"] not in (p["kind"], "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is now {now[name]['kind']}")
        elif p["kind"] in POSITIONAL and order.index(name) != i:
            faults.append(f"{name} has moved")
        if "default" in p and "default" not in now[name]:
            faults.append(f"{name} is now required")
        elif p.get("default", OPAQUE) not in (OPAQUE, now[name].get("default")):
            faults.append(f"{name} has another default")
    known = {p["name"] for p in old}
    required = [p["name"] for p in new if "default" not in p and p["kind"] not in VARIADIC]
    return faults + [f"{name} is new and required" for name in required if name not in known]


def command_line(*command):
    """A command's positional arguments, and its options by flag, as its help gives them."""
    text = output(*command, "--help")
    usage = re.search(r"\[OPTIONS\](.*)", text)[1]
    section = text.partition("\nOptions:\n")[2].partition("\n\n")[0]
    options = {}
    for entry in re.split(r"^  (?=-)", section, flags=re.M)[1:]:
        head, words = re.split(r"  |\n", entry)[0].replace(",", " ").split(), entry.split()
        default = re.search(r"\[default: ([^;\]]*)", " ".join(words))
        about = {
            "takes_value": not head[-1].startswith("-"),
            "required": any(word.strip("[") == "required]" for word in words),
            "default": default and default[1],
        }
        options |= {flag: about for flag in head if flag.startswith("-")}
    return {"arguments": re.findall(r"\w+", usage.lower()), "options": options}
