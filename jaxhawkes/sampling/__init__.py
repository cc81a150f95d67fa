"""The samplers that users call, and the planning, limits and jobs behind them."""

from jaxhawkes.sampling.results import Counts, MarkedPath, Path

__all__ = ["Counts", "MarkedPath", "Path"]
