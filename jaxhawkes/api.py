"""The whole public interface, which `import jaxhawkes` offers."""

from jaxhawkes.diagnostics import compensator, count_covariance, intensity, log_likelihood, residuals
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.io import load_model, save_model
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Kernel, Mixture, PowerLaw
from jaxhawkes.model import Hawkes
from jaxhawkes.moments import spectral_radius, stationary_rates
from jaxhawkes.sampling.clusters import sample_cluster, sample_surviving_clusters
from jaxhawkes.sampling import Counts, MarkedPath, Path
from jaxhawkes.sampling.paths import sample, sample_counts
from jaxhawkes.sampling.simulate import simulate
from jaxhawkes.starts import Ancestral, Empty, History, Tilted
from jaxhawkes.tilting import birth_cgf, complexity, max_tilt, tilt, tune

__all__ = [
    "Ancestral",
    "Counts",
    "Empty",
    "Events",
    "Exponential",
    "ExponentialMixture",
    "Gamma",
    "Hawkes",
    "HawkesError",
    "Histogram",
    "History",
    "Kernel",
    "MarkedPath",
    "Mixture",
    "Path",
    "PowerLaw",
    "Tilted",
    "birth_cgf",
    "compensator",
    "complexity",
    "count_covariance",
    "intensity",
    "load_model",
    "log_likelihood",
    "max_tilt",
    "residuals",
    "sample",
    "sample_cluster",
    "sample_counts",
    "sample_surviving_clusters",
    "save_model",
    "simulate",
    "spectral_radius",
    "stationary_rates",
    "tilt",
    "tune",
]
