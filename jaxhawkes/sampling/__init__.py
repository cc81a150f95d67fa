"""The samplers that users call, and the planning, limits and jobs behind them."""

from jaxhawkes.sampling.paths import Counts, Path

__all__ = ["Counts", "Path"]
