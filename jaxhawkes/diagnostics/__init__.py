"""A model set against given events, and the covariance of its counts."""

from jaxhawkes.diagnostics.covariance import count_covariance
from jaxhawkes.diagnostics.likelihood import compensator, intensity, log_likelihood, residuals

__all__ = ["compensator", "count_covariance", "intensity", "log_likelihood", "residuals"]
