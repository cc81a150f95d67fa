"""The samplers that users call, and the planning, limits and jobs behind them."""

from jaxhawkes.sampling.results import Counts, MarkedPath, Path, PlacedPath

__all__ = ["Counts", "MarkedPath", "Path", "PlacedPath"]
