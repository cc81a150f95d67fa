"""The whole public interface, which `import jaxhawkes` offers."""

from jaxhawkes.core.codings import Coding
from jaxhawkes.core.fields import per_pair, shared
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.core.status import Status
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events, PathEvents
from jaxhawkes.inference.backtesting import Backtest, backtest
from jaxhawkes.inference.checking import Check, check
from jaxhawkes.inference.findings import Finding
from jaxhawkes.inference.fitting import Fit, fit
from jaxhawkes.inference.forecasting import Forecast, forecast
from jaxhawkes.inference.unconstrained import unconstrain
from jaxhawkes.io import load_model, save_model
from jaxhawkes.io.events import as_events, load_events
from jaxhawkes.kernels import (
    Exponential,
    ExponentialMixture,
    Gamma,
    Histogram,
    Inhibition,
    Kernel,
    Mixture,
    PowerLaw,
)
from jaxhawkes.likelihood import compensator, intensity, log_likelihood, residuals
from jaxhawkes.marks import EmpiricalMarks, GammaMarks, GutenbergRichter, Marks, ParetoMarks
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.covariance import count_covariance
from jaxhawkes.moments.rates import spectral_radius, stationary_rates
from jaxhawkes.profiles import Covariates, Periodic, Piecewise, Profile
from jaxhawkes.queues import Queue, Queues, sample_queue, simulate_queue
from jaxhawkes.sampling import Counts, MarkedPath, Path, PlacedPath
from jaxhawkes.sampling.clusters import Cluster, SurvivingClusters, sample_cluster, sample_surviving_clusters
from jaxhawkes.sampling.expectation import Estimate, expectation
from jaxhawkes.sampling.paths import sample, sample_counts
from jaxhawkes.sampling.simulate import simulate
from jaxhawkes.sampling.stepping import NextEvent, advance, initial_state, next_event
from jaxhawkes.space import GaussianSpread, Grid, PowerLawSpread, Smoothed, Space, Spread
from jaxhawkes.space.projection import project, unproject
from jaxhawkes.starts import Ancestral, Empty, History, Tilted
from jaxhawkes.starts.state import State, excite, observe
from jaxhawkes.tilting import birth_cgf, complexity, max_tilt, tilt, tune
from jaxhawkes.tilting.tuning import Tuning

__all__ = [
    "Ancestral",
    "Backtest",
    "Check",
    "Cluster",
    "Coding",
    "Counts",
    "Covariates",
    "EmpiricalMarks",
    "Empty",
    "Estimate",
    "Events",
    "Exponential",
    "ExponentialMixture",
    "Finding",
    "Fit",
    "Forecast",
    "Gamma",
    "GammaMarks",
    "GaussianSpread",
    "Grid",
    "GutenbergRichter",
    "Hawkes",
    "HawkesError",
    "Histogram",
    "History",
    "Inhibition",
    "Kernel",
    "MarkedPath",
    "Marks",
    "Mixture",
    "NextEvent",
    "ParetoMarks",
    "Path",
    "PathEvents",
    "Periodic",
    "Piecewise",
    "PlacedPath",
    "PowerLaw",
    "PowerLawSpread",
    "Profile",
    "Queue",
    "Queues",
    "Smoothed",
    "Space",
    "Sparse",
    "Spread",
    "State",
    "Status",
    "SurvivingClusters",
    "Tilted",
    "Tuning",
    "advance",
    "as_events",
    "backtest",
    "birth_cgf",
    "check",
    "compensator",
    "complexity",
    "count_covariance",
    "excite",
    "expectation",
    "fit",
    "forecast",
    "initial_state",
    "intensity",
    "load_events",
    "load_model",
    "log_likelihood",
    "max_tilt",
    "next_event",
    "observe",
    "per_pair",
    "project",
    "residuals",
    "sample",
    "sample_cluster",
    "sample_counts",
    "sample_queue",
    "sample_surviving_clusters",
    "save_model",
    "shared",
    "simulate",
    "simulate_queue",
    "spectral_radius",
    "stationary_rates",
    "tilt",
    "tune",
    "unconstrain",
    "unproject",
]
