"""Write release-0.1/: the files, the samples and the interface of jaxbiv 0.1.0.

Run this against that release (commit dc92af1) only, never against later code: tests/release holds
later code to what is recorded here. From the top of a checkout that has the release's jaxbiv/ and
docs/:

    python -m tests.formats.write_0_1 [fits] [study] [samples] [interface]

The cases are in tests/release/cases.py. release-0.1/study.toml is an input.
"""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jaxbiv as jb
from tests.release import cases
from tests.release.interface import command_line, documented, resolve, signature
from tests.release.support import FOLDER, ROOT, document, plain

RELEASE = "dc92af1"
COMMANDS = ("fit", "compare", "simulate", "study", "report", "models")
#: Classes that only the package builds or raises, so that their constructors are not recorded.
NOT_BUILT = (
    *("Pairs", "Model", "BatchFit", "Fit", "Posterior", "StudyResult", "Law", "Margin"),
    *("Status", "InputError", "FitWarning"),
)
#: What the manual names outside the table of docs/api.md.
ELSEWHERE = (
    *("margins.Spline", "Fit.model"),
    *(f"Law.{name}" for name in ("log_sf", "log_conditional", "draw", "near_tau", "kendall_tau")),
    *(f"Margin.{name}" for name in ("log_cumulative", "log_slope", "inverse", "start", "units")),
)


def fits():
    found = {}
    for name, case in cases.FITS.items():
        with warnings.catch_warnings(action="error" if name in cases.CONVERGED else "ignore"):
            jb.fit(case.model(), case.data()).save(cases.fit_path(name))
        fit = jb.load_fit(cases.fit_path(name))
        assert fit.converged == (name in cases.CONVERGED), name
        found[name] = {"estimates": cases.estimates(fit)}
        if name in cases.INTERIOR:
            found[name]["predictions"] = cases.predictions(name, fit)
    return found


def study():
    shutil.rmtree(cases.STUDY, ignore_errors=True)
    document("study", cases.STUDY_FILE, "--out", cases.STUDY, "--quiet")
    (cases.STUDY / ".lock").unlink(missing_ok=True)
    result = jb.load_study(cases.STUDY)
    with tempfile.TemporaryDirectory() as fresh:
        added = cases.added(cases.study(fresh, **cases.EXTENSION))
    sample = cases.with_x(result.sample(1, 5))
    return {"tables": cases.tables(result), "sample": sample, "added": added}


def samples():
    groups = {"samples": cases.SAMPLES, "bootstraps": cases.BOOTSTRAPS}
    return {key: {name: draw() for name, draw in own.items()} for key, own in groups.items()}


def interface():
    table, paths = documented(), list(ELSEWHERE)
    for heads, names in table:
        paths += heads
        owner = resolve(heads[0])
        if len(heads) == 1 and not inspect.isfunction(owner):
            paths += [f"{heads[0]}.{name}" for name in names]
    paths += [path.removeprefix("Batch") for path in paths if path.startswith("BatchFit.")]
    found = {"names": [], "attributes": [], "signatures": {}}
    for path in sorted(set(paths)):
        owner, _, name = path.rpartition(".")
        value = getattr(resolve(owner), name, None) if owner else resolve(path)
        if callable(value) and path not in NOT_BUILT:
            found["signatures"][path] = signature(value)
        else:
            found["attributes" if owner else "names"].append(path)
    listing = document("models")
    return found | {
        "documented": table,
        "status": {status.name: status.value for status in jb.Status},
        "commands": {"": command_line()} | {name: command_line(name) for name in COMMANDS},
        "families": {
            kind: {name: list(about["parameters"]) for name, about in listing[kind].items()}
            for kind in ("laws", "margins")
        },
        "schemes": listing["censoring"],
    }


def text(value):
    """Indented JSON, with each innermost list or object on one line."""
    indented = json.dumps(plain(value), indent=1, allow_nan=False)
    innermost = r"[\[{]\n(?:.*[^\[{\n]\n)*? *[\]}]"
    return re.sub(innermost, lambda part: json.dumps(json.loads(part[0])), indented) + "\n"


def main():
    unchanged = ["git", "diff", "--quiet", RELEASE, "--", "jaxbiv", "docs/api.md"]
    if Path(jb.__file__).parents[1] != ROOT or subprocess.run(unchanged, cwd=ROOT).returncode:
        sys.exit(f"This records commit {RELEASE}, and the jaxbiv that was imported is another.")
    parts = {part.__name__: part for part in (fits, study, samples, interface)}
    for name in sys.argv[1:] or parts:
        (FOLDER / f"{name}.json").write_text(text(parts[name]()), encoding="utf-8")
        print(f"Wrote {name}.json", flush=True)


if __name__ == "__main__":
    main()
