"""The manual cannot rot: its code runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import dto
from dto.planning.methods import METHODS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```", re.DOTALL)


def name(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(2))  # a traceback then shows the page's own line
        code = compile(padding + block[2], str(page), "exec")
        if not block[1]:
            exec(code, namespace)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_public_name_method_and_model_is_in_the_manual():
    """As a whole name, and as code: `div` is not found in "divide", nor `heat` in `heat-2d` or in prose."""
    code = re.findall(r"```.*?```|`[^`]*`", "".join(page.read_text() for page in PAGES), flags=re.DOTALL)
    names = {name for each in code for name in re.findall(r"\w+(?:-\w+)*", each)}
    assert [each for each in (*dto.__all__, *METHODS, *dto.catalogue) if each not in names] == []
