"""Exactly stationary paths of multivariate Hawkes processes, in JAX."""

from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Exponential, Kernel
from jaxhawkes.model import Hawkes
from jaxhawkes.moments import spectral_radius, stationary_rates

__all__ = [
    "Exponential",
    "Hawkes",
    "HawkesError",
    "Kernel",
    "spectral_radius",
    "stationary_rates",
]
