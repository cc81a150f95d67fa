"""A model set against given events."""

from jaxhawkes.likelihood.functions import compensator, intensity, log_likelihood, residuals

__all__ = ["compensator", "intensity", "log_likelihood", "residuals"]
