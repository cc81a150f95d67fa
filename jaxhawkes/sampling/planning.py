"""The one place that chooses a sampler, and the plans that it makes of a call's arguments."""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.host import is_alive
from jaxhawkes.backend.options import quick_to_compile
from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import evaluate_now, float_dtype, is_concrete
from jaxhawkes.errors import warn_caller
from jaxhawkes.model import Hawkes, inhibits
from jaxhawkes.sampling.branching.sampler import ClusterSampler
from jaxhawkes.sampling.limits import rounding_warning, share_of_unresolved_delays
from jaxhawkes.sampling.request import Request, make_request
from jaxhawkes.sampling.sampler import Sampler
from jaxhawkes.sampling.thinning.sampler import ThinningSampler
from jaxhawkes.starts import Start

_MOST_NUMBERS = 2**12
"""A larger array is not compared. It is known by its identity, and its plan is dropped when it is."""

_latest: tuple[Hashable, Sampler, list[weakref.ref]] | None = None
_unresolved = cached_jit(share_of_unresolved_delays, compiler_options=quick_to_compile)


def sampler_for(model: Hawkes) -> type[Sampler]:
    return ThinningSampler if inhibits(model) else ClusterSampler


def stationary_refusal(model: Hawkes) -> str | None:
    """Why the default start cannot draw this model, and the way out; or None if it can."""
    return sampler_for(model).stationary_refusal(model)


def stability_radius(model: Hawkes) -> float:
    """Below 1, the model is stable. From 1 on a linear one is not, and one with inhibition may be."""
    return sampler_for(model).stability_radius(model)


def make_plan(
    model: Hawkes,
    horizon: Array,
    start: Start,
    max_events: float,
    max_work: float,
    n_paths: int = 1,
    key: Array | None = None,
    genealogy: bool = False,
) -> Sampler:
    """`Sampler.plan` of concrete arguments, which is yet to `admit` the run.

    The last one is kept, since checking and planning take longer than a short path.
    """
    global _latest
    seen, latest = _fingerprint((model, start), horizon, max_events, max_work, key is None, genealogy), _latest
    if latest is not None and seen == latest[0] and is_alive((plan := latest[1]).tables.code):  # noqa: SIM102
        if not (plan.expected.is_loose and plan.passes_limits(n_paths)):
            return plan
    request = evaluate_now(make_request, model, horizon, start, max_events, max_work, genealogy)
    plan = sampler_for(model).plan(request, n_paths, key, genealogy)
    large = [leaf for leaf in jax.tree.leaves((model, start)) if _is_large_array(leaf)]
    _latest = None if seen is None else (seen, plan, [weakref.ref(leaf, _forget_plan) for leaf in large])
    return plan


def _forget_plan(_: object) -> None:
    global _latest
    _latest = None


def tables_or_request(request: Request, edges: np.ndarray | None = None) -> Any:
    """For traced code. It raises for any fault that is known now; traced values fail later, through a `code`."""
    sampler = sampler_for(request.model)
    if is_concrete(request):
        return sampler.plan(request, 1, None, False).admit(1, edges).tables
    sampler.check(request)
    if is_concrete(request.horizon):
        known = is_concrete(request.model) and request.horizon.dtype == np.float32
        unresolved = evaluate_now(_unresolved, request.model, request.horizon) if known else 0
        warn_caller(rounding_warning(float(request.horizon), 0, float(unresolved), edges))
    return request


def _fingerprint(tree: object, *others: object) -> Hashable | None:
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
        elif _is_large_array(leaf):
            traits.append(id(leaf))
        else:
            return None
    return tuple(traits)


def _is_large_array(leaf: object) -> bool:
    """Unlike one of NumPy, it cannot change."""
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.size > _MOST_NUMBERS


def _is_small_array(leaf: object) -> bool:
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, np.ndarray | jax.Array):
        return False
    return leaf.size <= _MOST_NUMBERS and isinstance(leaf.dtype, np.dtype)
