"""Stability, and the mean and covariance of counts."""

from jaxhawkes.moments.covariance import count_covariance
from jaxhawkes.moments.rates import spectral_radius, stationary_rates

__all__ = ["count_covariance", "spectral_radius", "stationary_rates"]
