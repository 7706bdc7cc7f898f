"""Record a release's public interface and its seeded samples, in release-X.Y/ beside this file.

tests/release holds later code to the record. Run this once, in a checkout of the release:

    python -m tests.formats.record_release

Only the samples that no earlier release has recorded are written. Once a later release is
recorded, delete the earlier interface.json and keep the rest: stored data stay for good.
"""

import json
import re
import warnings

import jaxbiv as jb
from tests.release import cases, interface
from tests.release.support import FORMATS, document, plain, recorded_samples

COMMANDS = ("", "fit", "compare", "simulate", "study", "merge", "sample-size", "report", "models")


def new_samples():
    groups = {"samples": cases.SAMPLES, "bootstraps": cases.BOOTSTRAPS}
    return {
        group: {name: draw() for name, draw in draws.items() if name not in recorded_samples(group)}
        for group, draws in groups.items()
    }


def public_interface():
    listing = document("models")
    return {
        "owners": {name: interface.members(make()) for name, make in interface.OWNERS.items()},
        "documented": sorted(interface.documented()),
        "status": {status.name: status.value for status in jb.Status},
        "commands": {name: interface.command_line(*name.split()) for name in COMMANDS},
        "families": {
            kind: {name: list(about["parameters"]) for name, about in listing[kind].items()}
            for kind in ("laws", "margins")
        },
        "schemes": list(listing["censoring"]),
    }


def text(value):
    """Indented JSON, with each innermost list or object on one line."""
    indented = json.dumps(plain(value), indent=1, allow_nan=False)
    innermost = r"[\[{]\n(?:.*[^\[{\n]\n)*? *[\]}]"
    return re.sub(innermost, lambda part: json.dumps(json.loads(part[0])), indented) + "\n"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.FitWarning)
    folder = FORMATS / f"release-{jb.__version__.rpartition('.')[0]}"
    record = {"interface": public_interface(), "samples": new_samples()}
    folder.mkdir()
    for name, content in record.items():
        (folder / f"{name}.json").write_text(text(content), encoding="utf-8")
