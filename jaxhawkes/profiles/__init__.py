"""Factors on the baseline that vary with time."""

from jaxhawkes.profiles.shapes import Periodic, Piecewise, Profile
from jaxhawkes.profiles.tables import ProfileTables

__all__ = ["Periodic", "Piecewise", "Profile", "ProfileTables"]
