"""Progress bars, on a terminal and in a real Jupyter kernel."""

import sys

import pytest

import jaxbiv as jb
from jaxbiv.progress import progress_bar
from tests.support import ROOT, python

SETUP = """
import sys, threading, time
sys.modules["ipywidgets"] = None
import jaxbiv as jb
from jaxbiv import progress
progress.PATIENCE = 600
model, truth = jb.model("independent", "exponential"), {"rate1": 1, "rate2": 2}
"""
CELLS = [
    """
with progress.progress_bar("Steps", 5000, None) as tick:
    time.sleep(0.3)
    other = threading.Thread(target=tick, args=(2000,))
    other.start()
    other.join()
""",
    "_ = jb.study(model, truth, 20, replicates=40)",
    "_ = jb.study(model, truth, 20, replicates=40, progress=False)",
]


@pytest.mark.parametrize("watched", [True, False])
@pytest.mark.parametrize("show", [True, False, None])
def test_a_bar_shows_on_standard_error_where_asked_or_watched(monkeypatch, capsys, show, watched):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    with progress_bar("Steps", 40, show) as tick:
        tick(1)
    out, err = capsys.readouterr()
    assert not out and ("0/40" in err) == (watched if show is None else show)


def test_the_flag_is_a_bool():
    with pytest.raises(jb.InputError, match="True or False"), progress_bar("Steps", 40, "no"):
        pass


def test_a_bar_leaves_multiprocessing_s_start_method_to_the_user():
    code = """
import multiprocessing, threading
from jaxbiv.progress import progress_bar
with progress_bar("Steps", 1, True):
    print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""
    assert python("-c", code).stdout.split() == ["None", "1"]


@pytest.mark.slow
def test_a_notebook_shows_a_bar_with_no_widgets():
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    cells = [nbformat.v4.new_code_cell(source) for source in (SETUP, *CELLS)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": ROOT}}).execute()
    steps, studied, quiet = (cell.outputs for cell in notebook.cells[1:])
    assert {output.name for output in steps + studied} == {"stderr"}
    assert "2000/5000" in "".join(output.text for output in steps)
    assert "\rReplicates" in studied[0].text and not quiet
