"""The public interface as plain data, and whether one version accepts another's calls."""

import inspect
import re
from functools import reduce

import jaxbiv as jb
from tests.release.support import ROOT, output, plain

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
#: Stands for a default that is not plain data.
OPAQUE = "<object>"


def documented():
    """The table in docs/api.md: for each row, the names on its left and those on its right."""
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`\w+`.*?) \| (.*) \|$", text, re.M)
    return [[re.findall(r"`([^`]+)`", cell) for cell in row] for row in rows]


def resolve(path):
    return reduce(getattr, path.split("."), jb)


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
