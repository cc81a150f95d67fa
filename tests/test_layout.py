"""The package needs only what it says that it needs. `lint-imports` checks its layers."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = sorted((ROOT / "jaxhawkes").rglob("*.py"))


def imports_of(node):
    """The full name of all that is imported, within functions too, but not only for a type checker."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "Imports are absolute."
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    else:
        for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
        for child in node.orelse if for_types else ast.iter_child_nodes(node):
            yield from imports_of(child)


def part_of(file):
    return file.relative_to(ROOT / "jaxhawkes").with_suffix("").parts[0]


@pytest.fixture(scope="module")
def imports():
    return [(file, name) for file in FILES for name in imports_of(ast.parse(file.read_text("utf-8")))]


def test_only_the_backend_uses_what_jax_does_not_promise(imports):
    unpromised = ("jax._src", "jax.experimental", "jax.extend", "jax.interpreters", "jaxlib")
    found = [
        (str(file), name) for file, name in imports if name.startswith(unpromised) and part_of(file) != "backend"
    ]
    assert found == []


def test_the_dependencies_are_what_is_imported(imports):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    required = [*project["dependencies"], *extras["plot"], *extras["numpyro"]]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in required}
    imported = {name.partition(".")[0] for _, name in imports} - sys.stdlib_module_names - {"jaxhawkes", "jaxlib"}
    assert imported == declared


def test_the_public_names_import_no_slow_library_but_jax():
    code = "import sys, jaxhawkes.api; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True, text=True)
    assert [
        name for name in loaded.stdout.split() if name in ("scipy", "optax", "pandas", "pyarrow", "matplotlib")
    ] == []


def test_a_name_imports_only_what_it_needs_and_leaves_nothing_in_a_trace():
    code = """import sys, jax, jaxhawkes as jh
def use(x):
    jh.simulate, jh.Hawkes, jh.load_model
    assert not [name for name in sys.modules if name.startswith("jaxhawkes.inference")]
    found = [getattr(jh, name) for name in jh.__all__]
    assert jh.__all__ == sorted(jh.api.__all__) and found == [getattr(jh.api, name) for name in jh.__all__]
    return x
assert not jax.make_jaxpr(use)(0.0).eqns"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
