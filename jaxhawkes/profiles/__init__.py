"""Factors on the baseline or the branching that vary with time."""

from jaxhawkes.profiles.base import Profile
from jaxhawkes.profiles.baseline import Baseline
from jaxhawkes.profiles.covariates import Covariates
from jaxhawkes.profiles.shapes import Periodic, Piecewise
from jaxhawkes.profiles.tables import ProfileTables

FAMILIES: dict[str, type[Profile]] = {"periodic": Periodic, "piecewise": Piecewise, "covariates": Covariates}
"""By their names in model files."""

__all__ = ["Baseline", "Covariates", "Periodic", "Piecewise", "Profile", "ProfileTables"]
