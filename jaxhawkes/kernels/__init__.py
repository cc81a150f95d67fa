"""Delay densities, one family a file."""

from jaxhawkes.kernels.base import Kernel
from jaxhawkes.kernels.exponential import Exponential
from jaxhawkes.kernels.exponential_mixture import ExponentialMixture
from jaxhawkes.kernels.gamma import Gamma
from jaxhawkes.kernels.histogram import Histogram
from jaxhawkes.kernels.inhibition import Inhibition
from jaxhawkes.kernels.mixture import Mixture
from jaxhawkes.kernels.power_law import PowerLaw

FAMILIES: dict[str, type[Kernel]] = {
    "exponential": Exponential,
    "exponential_mixture": ExponentialMixture,
    "gamma": Gamma,
    "power_law": PowerLaw,
    "histogram": Histogram,
    "mixture": Mixture,
}
"""The built-in kernels, by their names in model files, in `fit` and on the command line."""

__all__ = [
    "Exponential",
    "ExponentialMixture",
    "Gamma",
    "Histogram",
    "Inhibition",
    "Kernel",
    "Mixture",
    "PowerLaw",
]
