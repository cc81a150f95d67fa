"""Recognising arguments that were seen before, by their values."""

from collections.abc import Hashable

import jax
import numpy as np

from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import float_dtype

_MOST_NUMBERS = 2**12
"""For larger arrays, comparing saves little, and what is remembered would hold much memory."""


def fingerprint(tree: object, *others: object) -> Hashable | None:
    """A value that is equal for two trees only if computing with them gives the same; or None, if in doubt.

    `others` are further leaves.
    """
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    leaves, structure = jax.tree.flatten(tree)
    traits: list[Hashable] = [structure, float_dtype(), config.jax_default_device]
    for leaf in (*leaves, *others):
        if type(leaf) in (int, float, bool):
            traits.append((leaf, type(leaf) is bool))
        elif _is_small_array(leaf):
            values = np.asarray(leaf)
            place = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
            traits.append((values.shape, values.dtype, values.tobytes(), place))
        else:
            return None
    return tuple(traits)


def _is_small_array(leaf: object) -> bool:
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, np.ndarray | jax.Array):
        return False
    return leaf.size <= _MOST_NUMBERS and isinstance(leaf.dtype, np.dtype)
