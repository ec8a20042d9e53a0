"""Imports point down the layers of docs/development.md, and no model imports another."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "kacjax"
LAYERS = [
    {"core"},
    {"sampling", "closure", "stats"},
    MODELS := {"kac", "jump", "diffusion", "dsmc", "moments"},
    {"ensemble"},
    {"cli", "plot", "io", "studies"},
]
HEIGHT = {name: n for n, layer in enumerate(LAYERS) for name in layer}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                top, below, *_ = [*name.split("."), "cli"]
                if top == "kacjax":
                    yield below if below in HEIGHT else "cli"


@pytest.mark.parametrize("name", sorted(p.parent.name for p in PACKAGE.glob("*/__init__.py")))
def test_imports_point_downward(name):
    used = {other for path in (PACKAGE / name).glob("*.py") for other in imported(path)} - {name}
    assert all(HEIGHT[other] <= HEIGHT[name] for other in used)
    assert not (name in MODELS and used & MODELS)
