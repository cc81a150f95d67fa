"""Exactly stationary paths of multivariate Hawkes processes, in JAX.

A name is imported when it is first used, so that the command can answer `--help` without importing JAX.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from jaxhawkes.former_homes import install as _install

if TYPE_CHECKING:
    from jaxhawkes.api import *  # noqa: F403

_install()


def __getattr__(name: str) -> Any:
    # `from jaxhawkes import cli` asks here first, and must not import JAX.
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    if name == "__all__" or not name.startswith("__"):
        api = importlib.import_module(f"{__name__}.api")
        globals().update({export: getattr(api, export) for export in api.__all__}, __all__=api.__all__)
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
