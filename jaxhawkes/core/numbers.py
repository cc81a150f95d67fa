"""Numbers that a user gave for work on the host."""

import numpy as np


def numbers_or_nan(values: object) -> np.ndarray:
    """In float64. NaN breaks every rule, so the caller's own message serves for what is no number too."""
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        return np.array(np.nan)


def are_edges(values: np.ndarray) -> bool:
    """Whether these are two or more finite numbers that rise."""
    return values.ndim == 1 and len(values) > 1 and bool(np.isfinite(values).all() and (np.diff(values) > 0).all())
