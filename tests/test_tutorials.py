"""The tutorials, followed from top to bottom in an empty folder, and the notebook in a kernel."""

import json
import re
import runpy
import shlex
import sys
from importlib.resources import files
from pathlib import Path

import pytest
from matplotlib import image, pyplot

from jaxbiv.cli import main
from tests.support import ROOT, agree

FOLDER = ROOT / "docs" / "tutorials"
PAGES = [FOLDER / f"{name}.md" for name in ("eyes", "progression", "simulation")]
NOTEBOOK = ROOT / "examples" / "eyes.ipynb"


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M)


def follow(language, text, names, monkeypatch):
    """Do with a block what its reader would."""
    if language == "python":
        exec(text, names)
    elif language == "toml":
        Path(re.match(r"# (\S+\.toml)\n", text)[1]).write_text(text)
    elif language == "sh":
        for line in text.splitlines():
            monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
            with pytest.raises(SystemExit) as end:
                main()
            assert end.value.code == 0, line
    else:
        assert language == "text"


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("b1[x]  -0.250  197 pairs, p = 6.9e-05", True),
        ("b1[x] -0.251\n197 pairs, p = 7e-05", True),
        ("b1[x]  -0.252  197 pairs, p = 6.9e-05", False),
        ("b1[x]   0.250  197 pairs, p = 6.9e-05", False),
        ("b2[x]  -0.250  197 pairs, p = 6.9e-05", False),
        ("b1[x]  -0.250  198 pairs, p = 6.9e-05", False),
        ("b1[x]  -0.250  197 pairs, p = 6.9e-06", False),
        ("b1[x]     NaN  197 pairs, p = 6.9e-05", False),
        ("b1[x]  -0.250  197 pairs, p = 6.9e-05 and more", False),
        ("", False),
    ],
)
def test_outputs_may_differ_only_in_spacing_and_a_last_digit(printed, expected):
    assert agree("b1[x]  -0.250  197 pairs, p = 6.9e-05", printed) is expected


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorial_prints_and_draws_what_it_shows(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    request.addfinalizer(lambda: pyplot.close("all"))
    names, printed, unshown = {}, "", False
    for language, text in blocks(page):
        if language == "output":
            assert agree(text, printed), f"The page shows\n{text}\nand prints\n{printed}"
            unshown = False
            continue
        assert not unshown, f"The page does not show\n{printed}"
        follow(language, text, names, monkeypatch)
        printed = capsys.readouterr().out
        unshown = language == "python" and bool(printed)
    assert not unshown, f"The page does not show\n{printed}"

    figures = re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text())
    assert figures
    for name in figures:
        drawn = image.imread(tmp_path / name)
        assert drawn.shape == image.imread(FOLDER / name).shape
        assert drawn[..., :3].std(axis=-1).max() > 0.1, f"{name} has no coloured curve"
    for name in re.findall(r"`([\w/]+\.(?:tex|html))`", page.read_text()):
        assert (tmp_path / name).stat().st_size


@pytest.mark.parametrize(("page", "data"), [(PAGES[0], "diabetic.csv"), (PAGES[1], "colon.csv")])
def test_the_lines_shown_of_a_file_are_its_first(page, data):
    shown = next(text for language, text in blocks(page) if language == "text")
    assert (files("jaxbiv.datasets") / data).read_text().startswith(shown)


@pytest.mark.parametrize("path", [*PAGES, NOTEBOOK], ids=lambda path: path.name)
def test_links_lead_to_files_and_headings(path):
    links = re.findall(r"\]\(([^):#]+)(?:#([^)]+))?\)", path.read_text())
    assert links
    for name, anchor in links:
        assert (path.parent / name).exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", (path.parent / name).read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_notebook_is_the_page():
    made = runpy.run_path(str(FOLDER / "make_notebook.py"))["notebook"](PAGES[0].read_text())
    assert json.loads(NOTEBOOK.read_text()) == made, "Run docs/tutorials/make_notebook.py."


@pytest.mark.slow
def test_the_notebook_shows_tables_and_a_figure(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    # A kernel of this Python, with a reader's backend for figures and nobody's own settings.
    kernel = tmp_path / "kernels" / "python3"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": argv, "language": "python"}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND")

    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 1
    for cell in notebook.cells:
        if cell.cell_type == "code" and (count := cell.source.count("display(")):
            pages = [output.get("data", {}).get("text/html", "") for output in cell.outputs]
            assert sum("<table" in page for page in pages) == count, cell.source
