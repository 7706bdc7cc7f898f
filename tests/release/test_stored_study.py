"""A study that release 0.1 ran opens, and where its results still hold, resumes and extends."""

import shutil

import pytest

import jaxbiv as jb
from tests.release import cases
from tests.release.support import differences, document, recorded

RELEASED = recorded("0.1", "study")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(cases.STUDY, tmp_path / "study")


def blocks(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.npz")}


def assert_same_tables(result):
    assert not differences(cases.tables(result), RELEASED["tables"], atol=1e-14)


def test_it_opens_with_the_same_tables(folder):
    result = jb.load_study(folder)
    assert_same_tables(result)
    assert (result.design["seed"], result.design["level"]) == (11, 0.9)
    assert "tabular" in result.to_latex()


def test_it_rebuilds_a_sample(folder):
    assert not differences(cases.with_x(jb.load_study(folder).sample(1, 5)), RELEASED["sample"])


def test_errors_that_have_been_corrected_are_not_mixed_with_the_stored_ones(folder):
    with pytest.raises(jb.InputError, match="by 'apart' was.*load_study opens it"):
        cases.study(folder)
    assert blocks(folder) == blocks(cases.STUDY)
    assert_same_tables(jb.load_study(folder))


@pytest.mark.usefixtures("no_sample_is_small")
def test_its_file_resumes_with_nothing_computed(folder):
    found = document("study", cases.STUDY_FILE, "--out", folder, "--quiet")
    assert found["computed"] == 0
    assert blocks(folder) == blocks(cases.STUDY)
    assert_same_tables(jb.load_study(folder))


@pytest.mark.usefixtures("no_sample_is_small")
def test_the_same_call_resumes_with_nothing_computed(folder):
    assert_same_tables(cases.study(folder))
    assert blocks(folder) == blocks(cases.STUDY)


@pytest.mark.slow
@pytest.mark.usefixtures("no_sample_is_small")
def test_it_extends_to_what_the_release_gives_in_one_run(folder):
    wider = folder.with_name("wider.toml")
    text = cases.STUDY_FILE.read_text()
    text = text.replace("n = [40, 48]", f"n = {cases.EXTENSION['n']}")
    wider.write_text(
        text.replace("replicates = 8", f"replicates = {cases.EXTENSION['replicates']}")
    )
    assert document("study", wider, "--out", folder, "--quiet")["computed"] == 3 * 10 - 2 * 8
    assert blocks(cases.STUDY).items() < blocks(folder).items()
    # These are new fits, which agree to the solver's tolerance.
    assert not differences(cases.added(jb.load_study(folder)), RELEASED["added"], 1e-3, 1e-4)
