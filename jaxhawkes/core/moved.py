"""Modules of earlier releases whose contents now lie elsewhere. Programs and pickles still name them."""

import importlib
import sys
import types

_NEW_HOMES = {
    "clusters": "sampling.clusters",
    "simulate": "sampling.simulate",
    "status": "core.status",
}


class _Forwarding(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        # Tools that walk through `sys.modules` ask for such names, and must not import JAX by that.
        if name.startswith("__"):
            raise AttributeError(name)
        package, _, old = self.__name__.partition(".")
        return getattr(importlib.import_module(f"{package}.{_NEW_HOMES[old]}"), name)


def register(package: str) -> None:
    """Make them importable. A file `simulate.py` would, once imported, hide the function of that name."""
    for old in _NEW_HOMES:
        sys.modules.setdefault(f"{package}.{old}", _Forwarding(f"{package}.{old}"))
