"""A layer imports only from those below it, and only what they offer."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import mne_group_inverse
from mne_group_inverse._methods import METHODS

ROOT = Path(mne_group_inverse.__file__).parent
ARRAYS_ONLY = ["_caching", "_backends", "_solvers"]
HELPERS = [
    "_version",
    "_steps",
    "_limits",
    "_utils",
    "_units",
    "_findings",
    "_containers",
    "_resources",
    "_parallel",
    "_hdf5",
    "_fsaverage",
    "_head",
    "_cluster",
]
UPPER = [
    "_operator",
    "_anatomy",
    "_prepare",
    "_methods",
    "_inverse",
    "_waveforms",
    "simulation",
    "datasets",
    "metrics",
    "stats",
    "_account",
    "viz",
    "_cli",
    "__main__",
]
LAYERS = ARRAYS_ONLY + HELPERS + UPPER


def files(*layers):
    for layer in layers:
        yield from [*ROOT.glob(f"{layer}.py"), *(ROOT / layer).rglob("*.py")]


def nodes(path, kind):
    tree = ast.parse(path.read_text("utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def imports(path):
    """List the dotted name of everything that a file imports."""
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in nodes(path, ast.Import | ast.ImportFrom):
        prefix = ""
        if isinstance(node, ast.ImportFrom):
            prefix = resolve_name("." * node.level + (node.module or ""), package) + "."
        yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_every_file_is_in_a_layer():
    assert set(files(*LAYERS, "__init__")) == set(ROOT.rglob("*.py"))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_down(layer):
    names = [name for path in files(layer) for name in imports(path)]
    used = {name[1] for name in names if name[0] == ROOT.name}
    assert used <= {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    if layer in ARRAYS_ONLY:
        assert "mne" not in {name[0] for name in names}


@pytest.mark.parametrize("layer", UPPER[1:])
def test_the_operator_is_used_through_its_interface(layer):
    interface = {name[-1] for name in imports(ROOT / "_operator/__init__.py")}
    for path in files(layer):
        for name in imports(path):
            if name[:2] == [ROOT.name, "_operator"]:
                assert len(name) == 3 and name[2] in interface, path
        for node in nodes(path, ast.Attribute):
            is_of_model = "model" in ast.unparse(node.value)
            assert node.attr != "lead_field", path
            assert node.attr != "sensors" or not is_of_model, path


def test_methods_see_only_the_problem():
    for path in files("_methods"):
        if path.parent.name != "base":
            assert not any("_operator" in name for name in imports(path)), path
            for node in nodes(path, ast.Attribute):
                is_private = re.match("_[a-z]", node.attr)
                assert not is_private or ast.unparse(node.value) == "self", path


def test_no_method_is_known_by_name_outside_its_layer():
    for path in files("_operator", "_methods/base", "_inverse", "viz"):
        for node in nodes(path, ast.Compare):
            texts = {getattr(part, "value", None) for part in ast.walk(node)}
            assert not texts & METHODS.keys(), path


def test_no_import_waits_in_a_function():
    """That is how circles hide. Only optional libraries are imported late."""
    for path in ROOT.rglob("*.py"):
        for node in nodes(path, ast.ImportFrom):
            assert not (node.level and node.col_offset), path


def test_the_package_needs_no_test_tools():
    used = {name[0] for path in ROOT.rglob("*.py") for name in imports(path)}
    assert not used & {"unittest", "pytest"}


def test_private_keys_of_mne_are_in_one_file():
    users = [p.name for p in ROOT.rglob("*.py") if "_orig_s" in p.read_text("utf-8")]
    assert users == ["for_mne.py"]
