"""Write docs/api.md from the docstrings of the public names. Usage: api_reference.py"""

import ast
import dataclasses
import enum
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "api.md"
HEADER = """# API reference

Every public name. `python scripts/api_reference.py` writes this page from the docstrings; `help()`
also shows their examples and the argument types. Equation numbers are those of the paper that each
package's [methods page](guide.md#choose-a-model) names."""


def prose(doc: str | None) -> str:
    """A docstring as Markdown, without its examples."""
    text = re.split(r"^>>> ", inspect.cleandoc(doc or ""), flags=re.M)[0]
    text = re.sub(r":\w+:`~?([^`]+)`", r"`\1`", text).replace("``", "`")

    def listed(block: re.Match[str]) -> str:
        items = re.sub(r"\n {5,}", " ", block[1])
        return re.sub(r"^ {4}([^:\n]+):", r"- `\1`:", items, flags=re.M)

    return re.sub(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", listed, text, flags=re.M).strip()


def definition(thing: Any) -> Any:
    """The syntax tree of a function or class, which reads the same on every Python and JAX."""
    return ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(thing)))).body[0]


def signature(node: ast.FunctionDef, namespace: dict[str, Any]) -> str:
    """The arguments without their types, and with the values of constants that are defaults."""
    arguments = node.args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    for defaults in (arguments.defaults, arguments.kw_defaults):
        for n, default in enumerate(defaults):
            value = namespace.get(default.id) if isinstance(default, ast.Name) else None
            if isinstance(value, int | float):
                defaults[n] = ast.Constant(round(value, 6) if value > 0.1 else value)
            elif isinstance(value, tuple):
                defaults[n] = ast.Name(repr(value))
    return "(" + re.sub(r"^(self|cls)\b,? ?", "", ast.unparse(arguments)) + ")"


def members(kind: type, namespace: dict[str, Any]) -> Iterator[str]:
    """A class's own public fields and methods, as items of a list."""
    node = definition(kind)
    described = re.findall(r"^- `(\w+)`", prose(ast.get_docstring(node)), re.M)
    for item, following in zip(node.body, [*node.body[1:], None], strict=True):
        if isinstance(item, ast.AnnAssign):
            name = label = ast.unparse(item.target)
            doc = following.value.value if isinstance(following, ast.Expr) else None
        elif isinstance(item, ast.FunctionDef):
            name, doc = item.name, ast.get_docstring(item)
            called = inspect.isroutine(getattr(kind, name)) and "property" not in " ".join(
                map(ast.unparse, item.decorator_list)
            )
            label = name + (signature(item, namespace) if called else "")
        else:
            continue
        if name not in described and (name == "__call__" or not name.startswith("_")):
            text = textwrap.indent(prose(doc), "  ").strip()
            yield f"- `{label}`" + (f": {text}" if text else "")
    if issubclass(kind, enum.Enum):
        for member in kind:
            yield f"- `{member.name}`: {getattr(member, 'message', member.value)}"


def entry(name: str, thing: Any) -> Iterator[str]:
    """The paragraphs on one function or class."""
    node, namespace = definition(thing), vars(sys.modules[thing.__module__])
    yield f"### {name}"
    if not inspect.isclass(thing):
        yield f"`{name}{signature(node, namespace)}`"
    elif dataclasses.is_dataclass(thing) and "Args:" in (thing.__doc__ or ""):
        yield f"`{name}({', '.join(f.name for f in dataclasses.fields(thing))})`"
    elif getattr(thing, "_field_defaults", None) or name == "Chain":
        fields = [item for item in node.body if isinstance(item, ast.AnnAssign)]
        given = [[field.target, *filter(None, [field.value])] for field in fields]
        yield f"`{name}({', '.join('='.join(map(ast.unparse, parts)) for parts in given)})`"
    yield prose(ast.get_docstring(node))
    if inspect.isclass(thing) and "fields are private" not in (thing.__doc__ or ""):
        yield "\n".join(members(thing, namespace))


def package(module: ModuleType) -> Iterator[str]:
    """The paragraphs on a package, and then on the packages that it exports."""
    yield f"## {module.__name__}"
    yield prose(module.__doc__)
    exported = {name: getattr(module, name) for name in module.__all__}
    for name, thing in exported.items():
        if not inspect.ismodule(thing):
            yield from entry(name, thing)
    for thing in filter(inspect.ismodule, exported.values()):
        yield from package(thing)


def page() -> str:
    import kacjax

    # kacjax.plot is loaded on demand, so that `from kacjax import *` leaves matplotlib alone.
    return "\n\n".join(filter(None, [HEADER, *package(kacjax), *package(kacjax.plot)])) + "\n"


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT))
    PAGE.write_text(page(), encoding="utf-8")
