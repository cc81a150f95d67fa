"""Exactly stationary paths of multivariate Hawkes processes, in JAX.

A name is imported when it is first used, so that the command can answer `--help` without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxhawkes.core import moved

if TYPE_CHECKING:
    from jaxhawkes.api import *  # noqa: F403

_MODULES = (
    *("backend", "clusters", "core", "diagnostics", "engine", "errors", "events", "fitting", "inference"),
    *("interop", "io", "kernels", "likelihood", "marks", "model", "moments", "profiles", "sampling", "space"),
    *("starts", "status", "tilting"),
)

moved.register(__name__)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    # `from jaxhawkes import cli` asks here first.
    if name not in ("api", "cli") and (name == "__all__" or not name.startswith("__")):
        api = importlib.import_module(f"{__name__}.api")
        globals().update({export: getattr(api, export) for export in api.__all__}, __all__=api.__all__)
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
