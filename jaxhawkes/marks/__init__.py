"""Laws of marks, one family a file."""

from jaxhawkes.marks.base import Marks
from jaxhawkes.marks.empirical import EmpiricalMarks
from jaxhawkes.marks.gamma import GammaMarks
from jaxhawkes.marks.magnitudes import GutenbergRichter, ParetoMarks

__all__ = ["EmpiricalMarks", "GammaMarks", "GutenbergRichter", "Marks", "ParetoMarks"]
