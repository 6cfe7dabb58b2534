"""Imports go one way, between files and between folders."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import mne_group_inverse

ROOT = Path(mne_group_inverse.__file__).parent


def list_imports():
    """Yield the dotted names of each file, and of each that it imports, as tuples."""
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or "")
                module = resolve_name(name, ".".join(parts[:-1])).split(".")
                is_folder = ROOT.parent.joinpath(*module).is_dir()
                for alias in node.names:
                    yield parts, (*module, alias.name) if is_folder else tuple(module)


@pytest.mark.parametrize("depth", [2, None], ids=["folders", "files"])
def test_imports_go_one_way(depth):
    graph = defaultdict(set)
    for importer, imported in list_imports():
        if importer[:depth] != imported[:depth]:
            graph[importer[:depth]].add(imported[:depth])
    assert len(list(TopologicalSorter(graph).static_order())) > 10
