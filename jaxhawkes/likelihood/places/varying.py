"""The expected number of events with places, under a branching that may change in steps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.combinations import refuse_conflicts
from jaxhawkes.core.shapes import ByEvent, Numbers, Scalar
from jaxhawkes.likelihood.blocks import anywhere_in_batch, varying_like
from jaxhawkes.likelihood.inputs import Windows
from jaxhawkes.likelihood.places import region
from jaxhawkes.likelihood.places.pairs import Located
from jaxhawkes.likelihood.stretches import stretches_of
from jaxhawkes.model import Hawkes


def known_cuts(model: Hawkes, windows: Windows) -> np.ndarray | None:
    """The `cuts` of `expected_count`. A window with fewer stretches than others repeats its end."""
    if model.branching_profile is None:
        return None
    stretches = stretches_of(model.branching_factors, windows)
    ranks = np.arange(len(stretches.paths)) - stretches.firsts[stretches.paths]
    cuts = np.tile(windows.ends, (ranks.max() + 2, 1))
    cuts[ranks, stretches.paths] = stretches.begins
    return cuts


def expected_count(
    model: Hawkes,
    events: Located,
    impacts: ByEvent,
    windows: Windows,
    cuts: Numbers | None,
    shares: Array | float = 1.0,
) -> Scalar:
    """That of `region`. A branching profile needs `cuts[k, window]`: the begin, its edges in order, the end."""
    if cuts is None:
        return region.expected_count(model, events, impacts, windows, shares)
    refuse_conflicts(
        "the likelihood of places", "a branching profile of lines" * (not model.branching_factors.has_steps)
    )
    childbearing = model._replace(baseline=0 * model.baseline, profile=None)
    zero = varying_like(jnp.zeros((), impacts.dtype), model, events, cuts)

    def children(begins: Array, ends: Array) -> Scalar:
        steps = model.branching_factors.rates((begins + ends) / 2 + windows.phases)
        own = steps[:1] if events.paths is None else steps.at[events.paths].get(mode="clip")
        return region.expected_count(
            childbearing, events, impacts, Windows(begins, ends, windows.phases), shares * own.T
        )

    @jax.checkpoint
    def unless_empty(stretch: tuple[Array, Array]) -> Scalar:
        return jax.lax.cond(
            anywhere_in_batch((stretch[0] != stretch[1]).any()), children, lambda *_: zero, *stretch
        )

    return model.immigrants.total(*windows).sum() + jax.lax.map(unless_empty, (cuts[:-1], cuts[1:])).sum()
