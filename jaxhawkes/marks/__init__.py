"""Laws of marks, one family a file."""

from jaxhawkes.marks.base import Marks
from jaxhawkes.marks.empirical import EmpiricalMarks
from jaxhawkes.marks.gamma import GammaMarks
from jaxhawkes.marks.magnitudes import GutenbergRichter, ParetoMarks

FAMILIES: dict[str, type[Marks]] = {
    "gutenberg_richter": GutenbergRichter,
    "pareto": ParetoMarks,
    "gamma": GammaMarks,
    "empirical": EmpiricalMarks,
}
"""The built-in laws, by their names in model files, in `fit` and on the command line."""

__all__ = ["EmpiricalMarks", "GammaMarks", "GutenbergRichter", "Marks", "ParetoMarks"]
