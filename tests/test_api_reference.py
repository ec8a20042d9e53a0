"""docs/api.md is what the docstrings give."""

import runpy
from pathlib import Path

SCRIPT = runpy.run_path(str(Path(__file__).parent.parent / "scripts" / "api_reference.py"))


def test_the_page_is_current():
    current = SCRIPT["PAGE"].read_text(encoding="utf-8") == SCRIPT["page"]()
    assert current, "run python scripts/api_reference.py"


def test_arguments_become_a_list_and_examples_are_dropped():
    doc = "See :func:`f`.\n\nArgs:\n    n: How many, as\n        ``1e6``.\n\n>>> f(1)\n2"
    assert SCRIPT["prose"](doc) == "See `f`.\n\n- `n`: How many, as `1e6`."
