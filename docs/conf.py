"""Sphinx's settings for `make docs`.

The site's source folder is the top of the repository, so that the links between the README, the
manual and the notebooks are the same in both places.
"""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring

import kacjax

project = "kacjax"
release = kacjax.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # puts MathJax in the site, which can then be read offline
]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"

autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_inherit_docstrings = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"kacjax {release}"
html_show_copyright = False
html_copy_source = False

CONTENTS = {
    "Using kacjax": [
        "docs/guide",
        "docs/driver",
        "docs/sweeps",
        "docs/clusters",
        "docs/command-line",
        "docs/flows",
        "docs/flow-files",
    ],
    "Methods": [
        "docs/methods/kac",
        "docs/methods/sampling",
        "docs/methods/jump",
        "docs/methods/sbml",
        "docs/methods/diffusion",
        "docs/methods/closure",
        "docs/methods/moments",
        "docs/methods/dsmc",
        "docs/methods/dsmc-plane",
        "docs/methods/dsmc-weights",
        "docs/methods/dsmc-derivatives",
    ],
    "Notebooks": ["notebooks/kac_first_steps", "notebooks/*"],
    "Reference": ["docs/api", "docs/performance", "docs/reproduce"],
    "Developing": ["docs/adding-a-model", "docs/development"],
}
"""The sidebar. A page that is missing from it fails the build."""


def toctree(pages: list[str], option: str) -> str:
    return "\n".join(["\n```{toctree}", ":glob:", option, "", *pages, "```\n"])


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Append Sphinx's tables of contents, which would show as raw text in the repository."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += toctree(pages, f":hidden:\n:caption: {caption}")
    elif page == "docs/api":
        source[0] += toctree(["api/kacjax", "api/*"], ":maxdepth: 1")


def escape_bars(line: str) -> str:
    """In a docstring's prose |v| is an absolute value, and not reStructuredText's substitution."""
    return re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line)


def as_rst(app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """Turn a docstring into reStructuredText."""
    if thing is kacjax.Status:
        lines += ["", *(f"- ``{status.name}``: {status.message}" for status in thing), ""]
    if lines and lines[0].startswith("Alias for field number"):  # Python's own, for a named tuple
        lines.clear()
    examples = next((n for n, line in enumerate(lines) if line.startswith(">>>")), len(lines))
    lines[:examples] = map(escape_bars, lines[:examples])
    # Napoleon reads "Args:". It is kept from fields, where it takes any colon to follow a type.
    if what in ("function", "method", "class"):
        lines[:] = GoogleDocstring(lines, Config(napoleon_use_ivar=True)).lines()


def tuple_signature(
    app: Sphinx, what: str, name: str, thing: Any, *rest: Any
) -> tuple[str, None] | None:
    """Keep the name of a default such as Wall(), which Sphinx would print as a bare tuple."""
    if what != "class" or not hasattr(thing, "_fields"):
        return None
    defaults = {field: f"={value!r}" for field, value in thing._field_defaults.items()}
    return f"({', '.join(field + defaults.get(field, '') for field in thing._fields)})", None


def skip_packages(
    app: Sphinx, what: str, name: str, thing: Any, skip: bool, options: Any
) -> bool | None:
    """An exported package has a page of its own."""
    return True if inspect.ismodule(thing) else None


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Make the README the page that a web server opens first."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", as_rst)
    app.connect("autodoc-process-signature", tuple_signature)
    app.connect("autodoc-skip-member", skip_packages)
    app.connect("build-finished", add_index)
