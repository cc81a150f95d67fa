"""Which parameters have no score: those that move the edge of a support, or any other jump of a density.

The built-in laws know theirs. A user's own are tried out on fixed draws, which also shows a density whose
normaliser is missing.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.loops import varying_with, while_loop
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.kernels import Kernel
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.profiles import Profile
from jaxhawkes.profiles.shapes import Tabulated
from jaxhawkes.profiles.shifted import Shifted

Law = TypeVar("Law", bound=Kernel | Marks | Profile)

_DRAWS_FOR_A_LEAF = 2**11
_NEAREST, _FARTHEST, _HALVINGS = 1e-3, 8.0, 22
"""A parameter is searched for jumps over these ranges of its logarithm."""
_LEAST_JUMP = 0.02
"""As a share of the density."""
_STANDARD_ERRORS, _LEAST_MEAN = 6, 0.01


def scoreless(
    model: Hawkes, horizon: Array, try_kernel: bool, try_marks: bool, try_profile: bool, try_factors: bool
) -> Hawkes:
    """A truth value for each leaf of the model."""
    kernel, marks = model.kernel.find_scoreless(), model.marks and model.marks.find_scoreless()
    if try_kernel:
        tried = partial(_of_own_kernel, model.branching)
        kernel = jax.tree.map(
            lambda part, known: _either(known, tried(part)) if _is_own(part) else known,
            pair_kernel(model),
            kernel,
            is_leaf=_is_own,
        )
    if (
        try_marks
        and marks is not None
        and model.marks is not None
        and type(model.marks).make_tables is Marks.make_tables
    ):
        marks = _either(marks, _of_own_marks(model.marks))
    profile, factors = (
        own and (_of_profile(own, horizon) if tried else own.find_scoreless())
        for own, tried in ((model.profile, try_profile), (model.branching_profile, try_factors))
    )
    parts = {"kernel": kernel, "marks": marks, "profile": profile, "branching_profile": factors}
    return model._replace(baseline=False, branching=False, **parts)


def require_densities(model: Hawkes, of_kernel: bool, of_marks: bool) -> None:
    for part in jax.tree.leaves(model.kernel, _is_own) if of_kernel else ():
        if _is_own(part) and type(part).density is Kernel.density:
            part.raise_missing("density(t)", "A gradient in the kernel", " Or hold it fixed, with stop_gradient.")
    if of_marks and model.marks is not None and not model.marks.defines_method("log_density"):
        model.marks.raise_missing(
            "log_density(m)", "A gradient in the marks", " Or hold them fixed, with stop_gradient."
        )


def _is_own(node: object) -> bool:
    """Whether it is a kernel that is scored by its `density`."""
    return isinstance(node, Kernel) and type(node).log_shape_at is Kernel.log_shape_at


def _either(first: Law, second: Law) -> Law:
    return jax.tree.map(jnp.logical_or, first, second)


def _of_own_kernel(branching: Array, kernel: Kernel) -> Kernel:
    if not jax.tree.leaves(kernel):
        return kernel
    keys, used = _keys(kernel), branching.ravel() > 0
    pairs = jnp.argsort(~used)[jnp.arange(len(keys)) % jnp.maximum(used.sum(), 1)]
    source, target = jnp.divmod(pairs, len(branching))
    lanes = jax.tree.map(lambda x: x[source % x.shape[0], target % x.shape[1]], kernel)
    delays = jax.vmap(type(lanes).sample)(lanes, keys)

    def log_density(kernel: Kernel) -> Array:
        return jnp.log(kernel.density(delays))

    if kernel._shared_fields:  # With its weights scaled up for the search, a network is as steep as a jump.
        return _drifts(lanes, log_density)
    return _either(_jumps(lanes, log_density), _drifts(lanes, log_density))


def _of_own_marks(law: Marks) -> Marks:
    keys = _keys(law)
    lanes = jax.tree.map(lambda x: x[jnp.arange(len(keys)) % len(x)], law.with_type_axis())
    marks = lanes.call_each("sample", keys.shape, keys)

    def log_density(law: Marks) -> Array:
        return law.call_each("log_density", keys.shape, marks)

    def with_impact(law: Marks) -> Array:
        return log_density(law) + jnp.log1p(law.call_each("impact", keys.shape, marks))

    return _either(_jumps(lanes, with_impact), _drifts(lanes, log_density))


def _of_profile(profile: Profile, horizon: Array, origin: Array | float = 0.0) -> Profile:
    """A rate needs no normaliser, so only jumps are looked for: at times in the window, and as far before it."""
    if isinstance(profile, Shifted):
        return profile.around(_of_profile(profile.profile, horizon, profile.own_times(0 * horizon)))
    if isinstance(profile, Tabulated):
        return profile.find_scoreless()
    keys = _keys(profile)
    lanes = profile.for_types(jnp.arange(len(keys)) % profile.count_rows()).in_lanes(keys.shape)
    times = origin + horizon * jax.random.uniform(keys[0], keys.shape, horizon.dtype, minval=-1)
    return _jumps(lanes, lambda lanes: jnp.log(jax.vmap(type(lanes).factor)(lanes, times)))


def _keys(law: Law) -> Array:
    return jax.random.split(jax.random.key(0, impl="threefry2x32"), _DRAWS_FOR_A_LEAF * len(jax.tree.leaves(law)))


def _moved(lanes: Law, distance: Numbers) -> Law:
    """Each leaf has lanes of its own, in which its logarithm moves by `distance`. One of 0 moves off 0."""
    leaves, structure = jax.tree.flatten(lanes)

    def move(leaf: Array, owner: int) -> Array:
        by = jnp.where(np.arange(len(distance)) // _DRAWS_FOR_A_LEAF == owner, distance, 0)
        by = by.reshape(-1, *(1,) * (leaf.ndim - 1))
        return jnp.where(leaf == 0, by * abs(by) ** 3, jnp.where(jnp.isinf(leaf), leaf, leaf * jnp.exp(by)))

    return jax.tree.unflatten(structure, [move(leaf, owner) for owner, leaf in enumerate(leaves)])


def _for_each_leaf(lanes: Law, verdicts: Array) -> Law:
    return jax.tree.unflatten(jax.tree.structure(lanes), list(verdicts))


def _jumps(lanes: Law, log_density: Callable[[Law], Array]) -> Law:
    """Whether some draw's density jumps as the leaf moves. Bisection keeps the half that changes more."""
    here = log_density(lanes)

    def height(distance: Numbers) -> Array:
        """NaN where the parameter has left its domain."""
        there = log_density(_moved(lanes, distance))
        return jnp.where(there < jnp.inf, jax.nn.sigmoid(there - here), jnp.nan)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, near, far = state
        middle = (near[0] + far[0]) / 2
        point = jnp.stack([middle, height(middle)])
        beyond = abs(far[1] - point[1]) > abs(point[1] - near[1])
        return count + 1, jnp.where(beyond, point, near), jnp.where(beyond, far, point)

    # The order is random, so that every pair or type gets all the reaches.
    reaches = np.geomspace([-_NEAREST, _NEAREST], [-_FARTHEST, _FARTHEST], _DRAWS_FOR_A_LEAF // 2).ravel()
    reaches = np.resize(np.random.default_rng(0).permutation(reaches), here.shape).astype(here.dtype)
    ends = jnp.stack([jnp.zeros_like(here), jnp.full_like(here, 0.5)]), jnp.stack([reaches, height(reaches)])
    _, near, far = while_loop(lambda state: state[0] < _HALVINGS, halve, (jnp.int32(0), *ends))
    found = jnp.isfinite(here) & (abs(far[1] - near[1]) > _LEAST_JUMP / 4)
    return _for_each_leaf(lanes, found.reshape(-1, _DRAWS_FOR_A_LEAF).any(1))


def _drifts(lanes: Law, log_density: Callable[[Law], Array]) -> Law:
    """Whether the leaf's score clearly has another mean than 0, which it must have."""
    first = jax.tree.leaves(lanes)[0]
    zeros = varying_with(jnp.zeros(len(first), first.dtype), first)
    scores = jax.grad(lambda distance: log_density(_moved(lanes, distance)).sum())(zeros)
    scores = jnp.where(jnp.isfinite(scores), scores, 0).reshape(-1, _DRAWS_FOR_A_LEAF)
    error = scores.std(1) / np.sqrt(_DRAWS_FOR_A_LEAF)
    return _for_each_leaf(lanes, abs(scores.mean(1)) > _STANDARD_ERRORS * error + _LEAST_MEAN)
