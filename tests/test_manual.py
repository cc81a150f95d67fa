"""The code in the README, the manual and the docstrings runs, and the manual's links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxhawkes as jh

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    """The page's Python blocks, on the lines that they have in the page."""
    parts = re.split(r"(?ms)^```python$(.*?)^```$", page.read_text("utf-8"))
    return "".join(part if k % 2 else "\n" * part.count("\n") for k, part in enumerate(parts))


@pytest.fixture
def like_a_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    x64 = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", x64)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.thorough
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page).strip()], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, like_a_script):
    exec(compile(code_of(page), page, "exec"), {"__name__": "__main__"})


@pytest.mark.thorough
def test_the_examples_in_docstrings_hold(like_a_script):
    names = [module.name for module in pkgutil.walk_packages(jh.__path__, "jaxhawkes.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_reference_lists_every_export():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in jh.__all__ if not re.search(rf"`{name}\b", reference)] == []
