"""Imports point down the layers of docs/development.md, and never across one."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "kacjax"
LAYERS = [
    {"core"},
    {"cache"},
    {"sampling", "closure", "stats"},
    {"kac", "jump", "diffusion", "dsmc", "moments"},
    {"ensemble"},
    {"results"},
    {"io"},
    {"plot"},
    {"sweeps"},
    {"studies"},
    {"loading", "papers"},
    {"cli"},
]
HEIGHT = {name: n for n, layer in enumerate(LAYERS) for name in layer}
METHODS = LAYERS[1]
"""The one layer whose packages may use each other, though not in a circle."""
PACKAGES = sorted(p.name for p in PACKAGE.iterdir() if p.is_dir() and any(p.rglob("*.py")))


def dotted_names(source, package):
    """Every name that a module of `package` imports, wherever the import stands."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (f"{x.name}.*" if x.asname else x.name for x in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            module = [*start, *filter(None, [node.module])]
            yield from (".".join([*module, alias.name]) for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "kacjax":
            yield f"kacjax.{node.attr}"
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (x.value for x in node.args[:1] if isinstance(x, ast.Constant))


def packages_used(source, package):
    """What kacjax itself exports may come from any layer, so it counts as the top one."""
    names = [name.split(".") for name in dotted_names(source, package)]
    inside = {name[1] for name in names if name[0] == "kacjax" and name[1:]}
    return {name if name in HEIGHT else "cli" for name in inside if not name.startswith("__")}


def uses(name):
    """Each other package that this one imports, with a file that does so."""
    return {
        other: str(path.relative_to(PACKAGE))
        for path in (PACKAGE / name).rglob("*.py")
        for other in packages_used(path.read_text(), path.relative_to(PACKAGE.parent).parts[:-1])
        if other != name
    }


@pytest.mark.parametrize("name", PACKAGES)
def test_imports_point_downward(name):
    assert name in HEIGHT, "give the package a place in LAYERS and in docs/development.md"
    allowed = set().union(*LAYERS[: HEIGHT[name]], METHODS if name in METHODS else ())
    assert {other: file for other, file in uses(name).items() if other not in allowed} == {}


def test_the_methods_do_not_use_each_other_in_a_circle():
    graphlib.TopologicalSorter({name: uses(name) for name in METHODS}).prepare()


@pytest.mark.parametrize(
    ("source", "used"),
    [
        ("def f():\n    from kacjax.studies.base import Study", {"studies"}),
        ("if TYPE_CHECKING:\n    import kacjax.studies.base", {"studies"}),
        ("from kacjax import studies, core", {"studies", "core"}),
        ("from ...studies import base", {"studies"}),
        ("from .. import text", {"io"}),
        ("importlib.import_module('kacjax.papers')", {"papers"}),
        ("from kacjax import sweep", {"cli"}),
        ("import kacjax\nkacjax.sweep", {"cli"}),
        ("import kacjax as kj", {"cli"}),
        ("import kacjax, numpy\nkacjax.__version__", set()),
    ],
)
def test_every_way_to_import_is_seen(source, used):
    assert packages_used(source, ("kacjax", "io", "sbml")) == used
