"""Where events lie: a region, the immigrants' density in it, and the steps from parents to children."""

from jaxhawkes.space.backgrounds import Background, Grid, Smoothed
from jaxhawkes.space.base import Space
from jaxhawkes.space.spreads import GaussianSpread, PowerLawSpread, Spread

__all__ = ["Background", "GaussianSpread", "Grid", "PowerLawSpread", "Smoothed", "Space", "Spread"]
