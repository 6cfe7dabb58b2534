"""A layer imports only from those below it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import mne_group_inverse

ROOT = Path(mne_group_inverse.__file__).parent
LAYERS = ["_backends", "_solvers", "_operator", "_methods", "_inverse"]


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        package = ".".join(path.parent.relative_to(ROOT.parent).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield resolve_name("." * node.level + (node.module or ""), package)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_imports_go_down():
    for index, layer in enumerate(LAYERS):
        modules = [name.split(".") for name in imports(layer)]
        own = {parts[1] for parts in modules if parts[0] == ROOT.name}
        assert own <= {
            *LAYERS[: index + 1],
            *(["_utils", "_parallel"] if index > 1 else []),
        }
        assert ("mne" in {parts[0] for parts in modules}) == (index > 1)
