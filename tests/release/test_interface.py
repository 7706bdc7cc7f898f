"""Today's names, arguments and flags accept every call that release 0.2 did."""

import pytest

import jaxbiv as jb
from tests.release.interface import (
    OWNERS,
    broken_calls,
    command_line,
    documented,
    members,
    signature,
)
from tests.release.support import document, recorded

RELEASED = recorded("0.2", "interface")
COMPILED = [pytest.mark.slow, pytest.mark.xdist_group("compiled owners")]


@pytest.mark.parametrize(
    "owner",
    [
        pytest.param(name, marks=COMPILED if name in ("Posterior", "waic", "sample_size") else ())
        for name in RELEASED["owners"]
    ],
)
@pytest.mark.filterwarnings("ignore::jaxbiv.FitWarning")
def test_names_remain_and_accept_the_released_calls(owner):
    today, faults = members(OWNERS[owner]()), {}
    for name, old in RELEASED["owners"][owner].items():
        if name not in today or (old is None) != (today[name] is None):
            faults[name] = "gone, or changed between a function and a value"
        elif old is not None and (broken := broken_calls(old, today[name])):
            faults[name] = broken
    assert not faults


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


def test_the_reference_still_lists_the_released_names():
    assert set(RELEASED["documented"]) <= documented()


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
