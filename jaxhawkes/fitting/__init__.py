"""Maximum likelihood: starting values, the search and standard errors."""

from jaxhawkes.fitting.estimate import fit
from jaxhawkes.fitting.result import Fit

__all__ = ["Fit", "fit"]
