"""The samplers that users call, and the planning, limits and jobs behind them."""

from jaxhawkes.core.paths import MarkedPath, Path, PlacedPath
from jaxhawkes.sampling.results import Counts

__all__ = ["Counts", "MarkedPath", "Path", "PlacedPath"]
