"""Tilting clusters by their total birth time: ψ_B, its domain, the cost X(η) and its minimum."""

from jaxhawkes.tilting.birth_time import birth_cgf, max_tilt, tilt
from jaxhawkes.tilting.proposals import complexity
from jaxhawkes.tilting.tuning import Tuning, tune

__all__ = ["Tuning", "birth_cgf", "complexity", "max_tilt", "tilt", "tune"]
