"""The code in the README, the manual and the docstrings runs, and the manual's links lead somewhere.

If the comment after a `print` begins with a value, that is what is printed: every number in order, right to the
digits shown, or to 5% after "near" or "about". "both" stands for the numbers twice, and "..." for any text.
"""

import ast
import doctest
import importlib
import io
import pkgutil
import re
import sys
import tokenize
from decimal import Decimal
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxhawkes as jh

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"(?<![\w.])-?(?:\d+\.?\d*(?:e[-+]?\d+)?|nan|inf|True|False)(?!\w)"


def code_of(page):
    """The page's Python blocks, on the lines that they have in the page."""
    parts = re.split(r"(?ms)^```python$(.*?)^```$", page.read_text("utf-8"))
    return "".join(part if k % 2 else "\n" * part.count("\n") for k, part in enumerate(parts))


def claims_of(code):
    """The comments that begin with a value, by the line on which their `print` begins."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {token.start[0]: token.string[1:].strip() for token in tokens if token.type == tokenize.COMMENT}
    calls = [node for node in ast.walk(ast.parse(code)) if getattr(getattr(node, "func", 0), "id", 0) == "print"]
    claims = {call.lineno: comments.get(call.end_lineno, "") for call in calls}
    begins = rf"\.\.\.|(both )?(near |about )?[\[(\s]*{NUMBER}"
    return {line: claim for line, claim in claims.items() if re.match(begins, claim)}


def holds(claim, printed):
    if claim.startswith("..."):
        return all(part.strip() in " ".join(printed.split()) for part in claim.split("..."))
    exact, *rough = re.split(r"\b(?:near|about)\b", claim)
    wanted = [
        (x, share) for text, share in [(exact, 0), (" ".join(rough), 0.05)] for x in re.findall(NUMBER, text)
    ]
    wanted, found = wanted * (2 if claim.startswith("both") else 1), re.findall(NUMBER, printed)
    return len(wanted) == len(found) and all(agrees(*one, x) for one, x in zip(wanted, found, strict=True))


def agrees(wanted, share, found):
    if wanted[-1].isalpha() or found[-1].isalpha():
        return wanted == found
    last_digit = 10.0 ** Decimal(wanted).as_tuple().exponent
    return abs(float(found) - float(wanted)) <= (share * abs(float(wanted)) or 0.5001 * last_digit)


@pytest.mark.parametrize(
    ("claim", "right", "wrong"),
    [
        ("[nan, 0.56, 1.10]", "[nan 0.5649 1.0951]", "[nan 0.5651 1.1]"),
        ("(1024, 128), and near 3.35", "(1024, 128) 3.4", "(1024, 129) 3.4"),
        ("both near [1.25]", "[1.27] [1.25]", "[1.27] [1.35]"),
        ("-6.48", "-6.4812", "-6.4812 3"),
        ("... is good ...", "The fit is\ngood.", "The fit is poor."),
    ],
)
def test_a_wrong_value_in_a_comment_is_found(claim, right, wrong):
    assert claims_of(f"print(\n    x\n)  # {claim}\nprint(x)  # Of 6 or more.\n") == {1: claim}
    assert holds(claim, right) and not holds(claim, wrong)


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
    printed = {}

    def record(*values, **options):
        printed[sys._getframe(1).f_lineno] = " ".join(map(str, values))
        print(*values, **options)

    exec(compile(code_of(page), page, "exec"), {"__name__": "__main__", "print": record})
    claims = claims_of(code_of(page)).items()
    assert [
        (line, claim, printed.get(line)) for line, claim in claims if not holds(claim, printed.get(line, ""))
    ] == []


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
