"""A seed gives the sample that it gave in every release."""

import pytest

from tests.release import cases
from tests.release.support import differences, recorded, recorded_samples

RELEASED = {group: recorded_samples(group) for group in ("samples", "bootstraps")}


@pytest.mark.parametrize("name", RELEASED["samples"])
def test_samples(name):
    assert not differences(cases.SAMPLES[name](), RELEASED["samples"][name], rtol=1e-9)


@pytest.mark.parametrize("name", RELEASED["bootstraps"])
def test_bootstraps(name):
    # Refits agree to the solver's tolerance. Another sample would move them by about a tenth.
    assert not differences(cases.BOOTSTRAPS[name](), RELEASED["bootstraps"][name], rtol=1e-4)


def test_every_released_family_and_scheme_has_a_sample():
    released = recorded("0.2", "interface")
    parts = {part for name in RELEASED["samples"] for part in name.partition("/")[2].split("-")}
    parts |= {part.removesuffix(turn) for part in parts for turn in ("90", "180")}
    wanted = {*released["families"]["laws"], *released["families"]["margins"], *released["schemes"]}
    assert wanted <= parts


@pytest.mark.parametrize(
    "found", [{"t": [1.0, 2.00000001]}, {"t": [1.0]}, {"t": [1.0, float("nan")]}, {"u": [1.0, 2.0]}]
)
def test_the_comparison_notices_a_change(found):
    assert differences(found, {"t": [1.0, 2.0]})
