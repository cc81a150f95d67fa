"""Maximum likelihood: starting values, the search and standard errors."""

from jaxhawkes.inference.fitting.pipeline import fit
from jaxhawkes.inference.fitting.result import Fit

__all__ = ["Fit", "fit"]
