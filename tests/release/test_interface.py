"""Today's names, arguments and flags accept every call that release 0.1 did."""

import pytest

import jaxbiv as jb
from tests.release import cases
from tests.release.interface import broken_calls, command_line, documented, resolve, signature
from tests.release.support import document, recorded

RELEASED = recorded("interface")


def test_signatures_accept_the_released_calls():
    faults = {
        path: broken_calls(old, signature(resolve(path)))
        for path, old in RELEASED["signatures"].items()
    }
    assert not {path: found for path, found in faults.items() if found}


def test_names_and_attributes_remain():
    assert not [name for name in RELEASED["names"] if not hasattr(jb, name)]
    fit = jb.load_fit(cases.fit_path("one-clock"))
    # test_options.py has the batch and the posterior. robust_cov compiles: test_saved_fits.py.
    owners = {
        "Pairs": jb.datasets.dmba(),
        "Model": fit.model,
        "Fit": fit,
        "StudyResult": jb.load_study(cases.STUDY),
    }
    for path in RELEASED["attributes"]:
        owner, name = path.split(".")
        if owner not in ("BatchFit", "Posterior") and name != "robust_cov":
            assert not callable(getattr(owners[owner], name)), path


def test_statuses_keep_their_numbers_and_errors_their_kinds():
    assert {name: int(jb.Status[name]) for name in RELEASED["status"]} == RELEASED["status"]
    assert issubclass(jb.InputError, ValueError) and issubclass(jb.FitWarning, UserWarning)


@pytest.mark.parametrize("command", RELEASED["commands"], ids=lambda name: name or "jaxbiv")
def test_commands_keep_their_options_and_defaults(command):
    old, new = RELEASED["commands"][command], command_line(*command.split())
    assert new["arguments"] == old["arguments"]
    for flag, was in old["options"].items():
        now = new["options"][flag]
        assert now["takes_value"] == was["takes_value"], flag
        assert now["required"] <= was["required"], flag
        # The help may come to state a default that it left out.
        assert was["default"] in (None, now["default"]), flag
    assert {flag for flag, now in new["options"].items() if now["required"]} <= set(old["options"])


def test_families_keep_their_names_and_parameters():
    listing = document("models")
    for kind, families in RELEASED["families"].items():
        assert {name: list(listing[kind][name]["parameters"]) for name in families} == families
    assert set(RELEASED["schemes"]) <= set(listing["censoring"])


def test_the_record_covers_every_name_in_the_released_reference():
    signatures = RELEASED["signatures"]
    paths = {*RELEASED["names"], *RELEASED["attributes"], *signatures}
    assert len(RELEASED["documented"]) == 22
    for heads, names in RELEASED["documented"]:
        assert set(heads) <= paths
        arguments = {p["name"] for head in heads for p in signatures.get(head, ())}
        for name in names:
            assert f"{heads[0]}.{name}" in paths or name in paths | arguments, (heads, name)


def test_the_reference_still_lists_those_names():
    def names(table):
        return {name for row in table for cell in row for name in cell}

    assert names(RELEASED["documented"]) <= names(documented())


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (lambda a, b=1, *, c=2, **options: 0, True),
        (lambda a, b=1, d=0, *, c=2, named=None: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, b=None, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_the_comparison_tells_additions_from_breaks(new, accepted):
    old = signature(lambda a, b=1, *, c=2, **options: 0)
    assert (not broken_calls(old, signature(new))) == accepted
