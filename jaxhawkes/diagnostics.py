"""Where earlier releases had these functions."""

import sys

from jaxhawkes import likelihood
from jaxhawkes.likelihood import compensator, intensity, log_likelihood, residuals
from jaxhawkes.moments import count_covariance, covariance

__all__ = ["compensator", "count_covariance", "intensity", "log_likelihood", "residuals"]

sys.modules.update({f"{__name__}.covariance": covariance, f"{__name__}.likelihood": likelihood})
