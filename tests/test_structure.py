"""The layers that docs/architecture.md describes."""

import ast
import graphlib
import importlib
import re
from types import ModuleType

import pytest

import jaxbiv as jb
from tests.support import ROOT

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("jaxbiv/**/*.py")
}
TREES = {name: ast.parse(path.read_text()) for name, path in FILES.items()}


def imports(name):
    """The package's modules that one imports anywhere, even for annotations only."""
    found = set()
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.ImportFrom) and node.module in FILES:
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {member if member in FILES else node.module for member in members}
    return found


def test_no_files_import_each_other_even_through_others():
    graph = {name: imports(name) for name in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_imports_point_down_the_manual_s_list_of_folders():
    page = (ROOT / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\| ((?:`\w+/`(?:, )?)+) \|", page, re.M)
    depth = {folder: i for i, row in enumerate(rows) for folder in re.findall(r"\w+", row)}
    assert set(depth) == {path.parent.name for path in ROOT.glob("jaxbiv/*/__init__.py")}
    folders = {name: name.split(".")[1] for name in FILES if name != "jaxbiv"}
    upward = [
        (name, other)
        for name, folder in folders.items()
        for other in imports(name)
        if depth.get(folders.get(other), len(rows)) < depth.get(folder, 0)
    ]
    assert not upward


def test_no_file_reads_a_private_field_of_another():
    foreign = []
    for name, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name)}
        own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store}
        for node in nodes:
            if isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr):
                is_self = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
                of_python = node.attr in (
                    "_replace",
                    "_asdict",
                    "_fields",
                    "_make",
                    "_getframe",
                    "_exit",
                )
                if not (is_self or of_python or node.attr in own):
                    foreign.append((name, node.attr))
    assert not foreign


@pytest.mark.parametrize("name", [n for n in jb.__all__ if isinstance(getattr(jb, n), ModuleType)])
def test_a_public_submodule_can_be_imported_from(name):
    module = importlib.import_module(f"jaxbiv.{name}")
    assert module is getattr(jb, name)
    assert module.__all__
    exec(f"from jaxbiv.{name} import {', '.join(module.__all__)}", {})
