"""Holding a path to its limits. No formula gives its expected events, so they are foreseen from its pace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.shapes import Scalar
from jaxhawkes.core.status import Code, first_failure, unless
from jaxhawkes.sampling.thinning.tables import Tables

_FIRST_LOOK = 2.0**19
_WARNINGS = 3
"""A path fails early if, at so many looks in a row, it has not slowed down and is on course to pass a limit."""


class Watch(NamedTuple):
    """The last look at a path. The next comes when its work has doubled."""

    time: Scalar
    size: Scalar
    work: Scalar
    span: Scalar
    """The time since the look before."""
    warnings: Array

    @staticmethod
    def at(time: Scalar, work: Scalar) -> "Watch":
        return Watch(time, 0 * work, work, 0 * work, jnp.int32(0))

    def updated(self, time: Scalar, size: Array, work: Scalar, tables: Tables) -> tuple["Watch", Array]:
        """The watch, and the code of a limit that the path has passed or is about to."""
        (max_events, max_work), size = tables.limits, size.astype(work.dtype)
        span = jnp.maximum(time - self.time, np.finfo(work.dtype).eps * abs(time))
        spans_left = (tables.horizon - time) / span
        # At a steady pace each span is twice the last. In an explosion they are alike, and each doubles the path.
        repeats = jnp.where(span < 1.2 * self.span, jnp.exp2(jnp.minimum(spans_left, 64)) - 1, spans_left)
        too_many, too_hard = (
            size + repeats * (size - self.size) > max_events,
            work + repeats * (work - self.work) > max_work,
        )
        warnings = jnp.where((span < 2.2 * self.span) & (too_many | too_hard), self.warnings + 1, 0)
        is_due = (work >= jnp.maximum(2 * self.work, _FIRST_LOOK)) & (time < tables.horizon)
        watch = jax.tree.map(
            lambda new, old: jnp.where(is_due, new, old), Watch(time, size, work, span, warnings), self
        )
        hopeless = watch.warnings >= _WARNINGS
        return watch, first_failure(
            unless((size <= max_events) & ~(hopeless & too_many), Code.MAX_EVENTS),
            unless((work <= max_work) & ~hopeless, Code.MAX_WORK),
        )
