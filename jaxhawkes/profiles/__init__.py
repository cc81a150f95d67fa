"""Factors on the baseline that vary with time."""

from jaxhawkes.profiles.base import Profile
from jaxhawkes.profiles.baseline import Baseline
from jaxhawkes.profiles.shapes import Periodic, Piecewise
from jaxhawkes.profiles.tables import ProfileTables

FAMILIES: dict[str, type[Profile]] = {"periodic": Periodic, "piecewise": Piecewise}
"""By their names in model files."""

__all__ = ["Baseline", "Periodic", "Piecewise", "Profile", "ProfileTables"]
