"""The manual's Python examples run, page by page, and its links lead somewhere."""

import re
from pathlib import Path

import matplotlib
import pytest

import jaxvam

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})


def test_links_lead_somewhere():
    links = [
        (p, link) for p in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", p.read_text())
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_api_page_lists_the_public_surface():
    page = (ROOT / "docs" / "api.md").read_text()
    fit = jaxvam.load(ROOT / "tests" / "fixtures" / "fit-v1-paper.jaxvam")
    names = [
        name for name in [*jaxvam.__all__, *dir(fit), *fit.options] if not name.startswith("_")
    ]
    assert [name for name in names if not re.search(rf"`(jaxvam\.)?{name}\b", page)] == []


def test_the_method_page_names_functions_that_exist():
    named = re.findall(r"`([\w/]+\.py): (\w+)`", (ROOT / "docs" / "method.md").read_text())
    sources = {path: (ROOT / "jaxvam" / path).read_text() for path, _ in named}
    assert len(named) > 10
    assert [name for path, name in named if f"def {name}(" not in sources[path]] == []
