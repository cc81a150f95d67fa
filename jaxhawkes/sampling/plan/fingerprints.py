"""Recognising arguments that were seen before, by their values."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import float_dtype

_MOST_NUMBERS = 2**12
"""For larger arrays, comparing saves little, and what is remembered would hold much memory."""


def fingerprint(tree: Any) -> Hashable | None:
    """A value that is equal for two trees only if computing with them gives the same; or None, if in doubt."""
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    leaves, structure = jax.tree.flatten(tree)
    marks: list[Hashable] = [structure, float_dtype(), config.jax_default_device]
    for leaf in leaves:
        if type(leaf) in (int, float):
            marks.append(leaf)
        elif _is_small_array(leaf):
            values = np.asarray(leaf)
            place = leaf.sharding if getattr(leaf, "committed", False) else None
            marks.append((values.shape, values.dtype, values.tobytes(), place))
        else:
            return None
    return tuple(marks)


def _is_small_array(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, np.ndarray | jax.Array):
        return False
    return leaf.size <= _MOST_NUMBERS and isinstance(leaf.dtype, np.dtype)
