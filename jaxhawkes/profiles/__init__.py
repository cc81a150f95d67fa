"""Factors on the baseline that vary with time."""

from jaxhawkes.profiles.shapes import Periodic, Piecewise, Profile
from jaxhawkes.profiles.tables import ProfileTables

FAMILIES: dict[str, type[Profile]] = {"periodic": Periodic, "piecewise": Piecewise}
"""By their names in model files."""

__all__ = ["Periodic", "Piecewise", "Profile", "ProfileTables"]
