"""Where the pickles of earlier releases look for classes that have since moved or gone.

`pickle` imports the module that it names, and asks it for the class. A module in this table, whether it still
exists or not, answers for a class that it lacks.
"""

import functools
import importlib
import sys
import types
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

_DATA = "Data(times types marks paths n_paths begin end counts sources gaps by_path mark_step)"

FORMER_HOMES = {
    "clusters": ["Cluster", "SurvivingClusters"],
    "fitting": [],
    "fitting.data": [_DATA],
    "fitting.result": ["Fit"],
    "inference.fitting.blocks": ["Blocks(rows blocks border corner definite)"],
    "inference.fitting.data": [_DATA],
    "inference.fitting.result": ["Fit", "Compared(family log_likelihood n_parameters aic converged)"],
    "inference.forecast_result": ["Forecast"],
    "inference.futures": ["Futures(key models start horizon scale n_paths max_events mark_step)"],
    "inference.verdicts": ["Finding"],
    "sampling": ["Counts", "Path"],
    "sampling.results": ["MarkedPath", "Path", "PlacedPath"],
    "sampling.run": [],
    "sampling.run.pieces": ["sampling.pieces.Piece"],
    "status": ["Status"],
}
"""Each class by its present name within the package. A named tuple that has gone is listed with its fields, and
loads as a `SimpleNamespace`, which the `__setstate__` of its holder reads."""


def install() -> None:
    sys.meta_path.insert(0, _Finder)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, home = name.partition(".")
        if package != __package__ or home not in FORMER_HOMES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None, is_package=True)
        spec.loader = _Loader(spec.loader, home)  # type: ignore[assignment]
        return spec


class _Loader:
    """The module's own loader, if it has one, after giving the module a `__getattr__`."""

    def __init__(self, own: Any, home: str) -> None:
        self._own, self._home = own, home

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_find_class, self._home)
        if self._own is not None:
            self._own.exec_module(module)


def _find_class(home: str, name: str) -> type:
    for entry in FORMER_HOMES[home]:
        listed, _, fields = entry.removesuffix(")").partition("(")
        new_home, _, own_name = f"jaxhawkes.{listed}".rpartition(".")
        if own_name == name:
            return _stand_in(fields.split()) if fields else getattr(importlib.import_module(new_home), name)
    raise AttributeError(f"module 'jaxhawkes.{home}' has no attribute {name!r}")


def _stand_in(fields: list[str]) -> type:
    def build(_: type, *values: object) -> types.SimpleNamespace:
        return types.SimpleNamespace(**dict(zip(fields, values, strict=False)))

    return type("StandIn", (), {"__new__": build})
