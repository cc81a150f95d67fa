"""The samplers that users call, and the planning, limits and jobs behind them."""

import importlib

from jaxhawkes.sampling.results import Counts, MarkedPath, Path, PlacedPath

__all__ = ["Counts", "MarkedPath", "Path", "PlacedPath"]


def __getattr__(name: str) -> object:
    """The first release had the pure samplers here."""
    if name in ("sample", "sample_counts"):
        return getattr(importlib.import_module("jaxhawkes.sampling.paths"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
