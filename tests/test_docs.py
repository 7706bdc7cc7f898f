"""The code in the README, the manual and the examples."""

import re
import runpy
import shlex
import sys

import pytest

import jaxbiv as jb
from jaxbiv.cli import main, study_file
from jaxbiv.designs.guard import SAFE_TRANSFORMS
from jaxbiv.simulation.simulate import Source
from tests.support import NUMBER, ROOT, agree

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore:.*draws diverged")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run_and_print_what_is_shown(page, capsys, request):
    if page.name == "bayes.md":
        request.getfixturevalue("optimised")
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    assert "nan" not in printed.lower()
    if shown := blocks(page, "output"):
        assert "".join(shown).split() == printed.split()
    elif printed:
        # A posterior's numbers change with the compiler's rounding, so only its words are kept.
        printed = NUMBER.sub("#", printed) if page.name == "bayes.md" else printed
        record = ROOT / "tests" / "printed" / f"{page.stem}.txt"
        if request.config.getoption("--record-printed"):
            record.write_text(printed, encoding="utf-8")
        assert agree(record.read_text(encoding="utf-8"), printed), printed


def test_shell_blocks_run(monkeypatch):
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    assert lines
    for line in lines:
        monkeypatch.setattr(sys, "argv", shlex.split(line))
        with pytest.raises(SystemExit) as end:
            main()
        assert end.value.code == 0, line


def test_study_files_are_valid(tmp_path):
    (shown := tmp_path / "shown.toml").write_text(blocks(ROOT / "docs" / "studies.md", "toml")[0])
    assert study_file.read(shown).describe()["fits"] == 64_000
    for path in ROOT.glob("examples/studies/*.toml"):
        design = study_file.read(path)
        for cell in (design.cells[0], design.cells[-1]):
            assert Source.of(cell.model, cell.truth, cell.n, None, design.covariates).n == cell.n


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/**/*.py")), ids=lambda p: p.name)
def test_examples_run(path, monkeypatch, capsys, tmp_path, request):
    if "numpyro" in path.read_text():
        request.getfixturevalue("optimised")
    monkeypatch.setattr(sys, "argv", [path.name, "--quick"])
    names = runpy.run_path(str(path))
    assert capsys.readouterr().out or (tmp_path / "retinopathy.png").exists()
    if "truth" in names and "fit" in names:
        fit = names["fit"]
        assert all(abs(fit.params[k] - v) < 4 * fit.stderr[k] for k, v in names["truth"].items())
    if "run" in names:
        draws = names["run"].get_samples()
        assert all(abs(draws[k].mean() - v) < 4 * draws[k].std() for k, v in names["truth"].items())


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text())
    ]
    assert links
    assert not [link for page, link in links if not (page.parent / link).exists()]


def test_the_manual_lists_every_public_name_family_and_transform():
    for page, names in (
        ("api", jb.__all__),
        ("models", [*jb.laws.LAWS, *jb.margins.MARGINS]),
        ("fitting", SAFE_TRANSFORMS),
    ):
        text = (ROOT / "docs" / f"{page}.md").read_text()
        assert not [name for name in names if f"`{name}`" not in text]
    assert all(getattr(jb, name) for name in jb.__all__)
