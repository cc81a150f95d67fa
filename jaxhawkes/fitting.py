"""Where earlier releases had `fit`, and where their pickles look for a `Fit` and its events."""

import sys

from jaxhawkes.inference.fitting import Fit, data, estimate, fit, result

__all__ = ["Fit", "fit"]

sys.modules.update({f"{__name__}.data": data, f"{__name__}.estimate": estimate, f"{__name__}.result": result})
