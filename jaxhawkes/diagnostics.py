"""Where earlier releases had these functions."""

from jaxhawkes.likelihood import compensator, intensity, log_likelihood, residuals
from jaxhawkes.moments import count_covariance

__all__ = ["compensator", "count_covariance", "intensity", "log_likelihood", "residuals"]
