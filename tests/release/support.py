"""What the tests of past releases share with the script that records one.

Everything in this folder uses the public interface only, so that it holds for any later release.
"""

import io
import json
import runpy
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

ROOT = Path(__file__).parents[2]
FORMATS = ROOT / "tests" / "formats"


def recorded(release, name):
    return json.loads((FORMATS / f"release-{release}" / f"{name}.json").read_text(encoding="utf-8"))


def recorded_samples(group):
    """Every release's "samples" or "bootstraps", by name."""
    releases = sorted(folder.name.removeprefix("release-") for folder in FORMATS.glob("release-*"))
    return {k: v for release in releases for k, v in recorded(release, "samples")[group].items()}


def plain(value):
    """`value` as JSON holds it, with "nan", "inf" and "-inf" as text. A table is its columns."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if hasattr(value, "items"):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def differences(found, wanted, rtol=1e-9, atol=0.0, place=""):
    """Where `found` departs from what was recorded. It may have more keys or columns."""
    found = plain(found)
    if isinstance(wanted, dict) and isinstance(found, dict):
        parts = [(key, found.get(key, "<absent>"), item) for key, item in wanted.items()]
    elif isinstance(wanted, list) and isinstance(found, list) and len(found) == len(wanted):
        parts = zip(range(len(found)), found, wanted, strict=True)
    else:
        numbers = isinstance(wanted, float) and isinstance(found, int | float)
        same = abs(found - wanted) <= atol + rtol * abs(wanted) if numbers else found == wanted
        return [] if same else [f"{place}: {found!r}, and not {wanted!r}"]
    return [d for key, a, b in parts for d in differences(a, b, rtol, atol, f"{place}/{key}")]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def run(*arguments):
    """`python -m jaxbiv`, in this process so that compiled code is shared."""
    with (
        patch.object(sys, "argv", ["jaxbiv", *map(str, arguments)]),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        warnings.catch_warnings(action="always"),
    ):
        try:
            runpy.run_module("jaxbiv", run_name="__main__")
            code = 0
        except SystemExit as end:
            code = end.code or 0
    return Outcome(code, out.getvalue(), err.getvalue())


def output(*arguments):
    """What a command that succeeds prints."""
    code, out, err = run(*arguments)
    assert code == 0, err
    return out


def document(*arguments):
    return json.loads(output(*arguments, "--json"))
