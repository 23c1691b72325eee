"""The manual's code runs, its links lead somewhere, and the API reference is current."""

import importlib.util
import re
from pathlib import Path

import pytest

from docs import build_api

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", filter(code_blocks, PAGES), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(code_blocks(page), start=1):
        if re.search(r"(import|from) \S*trieste", block) and not importlib.util.find_spec(
            "trieste"
        ):
            pytest.skip(f"from block {number} on, the page needs the trieste extra")
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([\w./-]+\.\w+)[#)]", page.read_text("utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_api_reference_matches_the_docstrings():
    assert build_api.PAGE.read_text("utf-8") == build_api.render(), "run python docs/build_api.py"
