"""The families that `fit` can start from by name. The command lists them without importing JAX.

`kernels.FAMILIES` and `marks.FAMILIES` give each family's class.
"""

FITTED_KERNELS = ("exponential", "exponential_mixture", "power_law", "tapered_power_law", "gamma", "histogram")
FITTED_MARKS = ("gutenberg_richter", "pareto", "gamma")
FITTED_SPREADS = ("power_law", "gaussian")
FITTED_BACKGROUNDS = ("uniform", "smoothed")
