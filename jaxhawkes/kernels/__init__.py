"""Delay densities, one family a file."""

from jaxhawkes.kernels.base import Kernel
from jaxhawkes.kernels.exponential import Exponential

__all__ = ["Exponential", "Kernel"]
