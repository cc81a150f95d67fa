"""Exactly stationary paths of multivariate Hawkes processes, in JAX.

A name is imported when it is first used, with only the modules that it needs. So the command answers `--help`
without JAX, and a program that samples never imports what fits.
"""

import ast
import functools
import importlib
import importlib.util
import pathlib
from typing import TYPE_CHECKING, Any

from jaxhawkes.former_homes import install as _install

if TYPE_CHECKING:
    from jaxhawkes.api import *  # noqa: F403

_install()


@functools.cache
def _homes() -> dict[str, str]:
    """The module that `api.py` takes each public name from."""
    statements = ast.parse(pathlib.Path(__file__).with_name("api.py").read_bytes()).body
    imports = [statement for statement in statements if isinstance(statement, ast.ImportFrom)]
    return {alias.name: str(found.module) for found in imports for alias in found.names}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if name in _homes():
        return globals().setdefault(name, getattr(importlib.import_module(_homes()[name]), name))
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_homes())
