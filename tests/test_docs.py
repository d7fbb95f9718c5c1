"""The code in the README, the manual and the docstrings runs."""

import doctest
import inspect
import re

import pytest

import botorch_ehvi3d
from botorch_ehvi3d import functional, hype, reference
from botorch_ehvi3d.geometry import boxes
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            slugs = [
                re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
            ]
            assert anchor in slugs, target


@pytest.mark.parametrize("module", [functional, hype, reference, boxes])
def test_docstring_examples_give_what_they_show(module):
    results = doctest.testmod(module)
    assert results.attempted > 0
    assert results.failed == 0


def test_the_api_page_names_every_public_name_and_argument():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    for module in (botorch_ehvi3d, functional, hype, reference):
        for name in module.__all__:
            assert name in words
            member = getattr(module, name)
            if callable(member) and name != "Boxes":
                assert set(inspect.signature(member).parameters) - {"kwargs"} <= words
