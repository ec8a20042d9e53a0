"""The Python examples of the README and the manual run as written."""

import inspect
import re
from pathlib import Path

import pytest

import kacjax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
@pytest.mark.long(only=["flows.md"])
def test_the_examples_run_and_print_numbers(page, monkeypatch, capsys):
    monkeypatch.setattr(kacjax, "use_all_cores", lambda: None)
    monkeypatch.chdir(ROOT)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and "nan" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_exported_package_has_an_api_page():
    exported = [getattr(kacjax, name) for name in [*kacjax.__all__, "plot"]]
    packages = {thing.__name__ for thing in [kacjax, *exported] if inspect.ismodule(thing)}
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.rst"))
    assert set(re.findall(r"automodule:: (\S+)", pages)) == packages
