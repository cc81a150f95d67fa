"""Which parameters move the edge of a support, or a jump of a density. A score misses their derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.programs import kept
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.kernels import Kernel
from jaxhawkes.marks import Marks
from jaxhawkes.marks.base import in_lanes
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.sampling.scores import Scored

_N_DRAWS = 2**14
_STEP = 0.004
_LEAST_JUMP, _OVER_THE_TYPICAL = 0.02, 100


def scoreless(model: Hawkes, scored: Scored) -> Hawkes:
    """A truth value for each leaf. The built-in laws know theirs, and a user's own are tried out."""
    parts = {name: part._scoreless() for name in Scored._fields if (part := getattr(model, name)) is not None}
    if scored.kernel and own_kernels(model.kernel):
        parts["kernel"] = jax.tree.map(jnp.logical_or, parts["kernel"], _of_kernel(model))
    if scored.marks and type(model.marks)._tables is Marks._tables:  # type: ignore[union-attr]
        parts["marks"] = _of_marks(model.marks)
    return model._replace(baseline=False, branching=False, **parts)


def own_kernels(kernel: Kernel) -> list[Kernel]:
    """Those of the kernel and its components that are scored by their `density`."""

    def is_own(node: Any) -> bool:
        return isinstance(node, Kernel) and type(node)._log_shape is Kernel._log_shape

    return list(filter(is_own, jax.tree.leaves(kernel, is_own)))


@kept
@lenient
def _of_kernel(model: Hawkes) -> Kernel:
    pairs = jnp.argsort(model.branching.ravel() == 0)[
        jnp.arange(_N_DRAWS) % jnp.maximum((model.branching > 0).sum(), 1)
    ]
    source, target = jnp.divmod(pairs, model.n_types)
    lanes = jax.tree.map(lambda x: x[source % x.shape[0], target % x.shape[1]], pair_kernel(model))
    delays = jax.vmap(type(lanes).sample)(lanes, _keys())
    return _jumps(lanes, lambda kernel: kernel._log_shape(delays))


@kept
@lenient
def _of_marks(law: Marks) -> Marks:
    lanes = jax.tree.map(lambda x: x[jnp.arange(_N_DRAWS) % len(x)], law._with_type_axis())
    marks = in_lanes(lanes, "sample", _keys())
    of_density = _jumps(lanes, lambda law: jnp.maximum(in_lanes(law, "log_density", marks), -1e30))
    return jax.tree.map(
        jnp.logical_or, of_density, _jumps(lanes, lambda law: jnp.log1p(in_lanes(law, "impact", marks)))
    )


def _keys() -> Array:
    return jax.random.split(jax.random.key(0, impl="threefry2x32"), _N_DRAWS)


def _jumps(lanes: Any, log_density: Callable[[Any], Array]) -> Any:
    """For each leaf, whether a small step bends the log density of a few draws far more than that of the rest."""
    leaves, structure = jax.tree.flatten(lanes)
    here = log_density(lanes)

    def bend(k: int, step: Array) -> Array:
        ends = (
            jax.tree.unflatten(structure, [*leaves[:k], leaves[k] + x, *leaves[k + 1 :]]) for x in (step, -step)
        )
        return jnp.nan_to_num(abs(sum(map(log_density, ends)) - 2 * here), nan=jnp.inf)

    def jumps(k: int) -> Array:
        step = _STEP * jnp.where(leaves[k] == 0, 1, abs(leaves[k]))
        bends = bend(k, jnp.where(step < jnp.inf, step, 0))
        # A step may leave the parameter's domain, and then most of the draws are affected.
        large = bends > jnp.maximum(_LEAST_JUMP, _OVER_THE_TYPICAL * jnp.quantile(jnp.minimum(bends, 1e30), 0.9))
        return (large & jnp.isfinite(here)).any()

    return jax.tree.unflatten(structure, [jumps(k) for k in range(len(leaves))])
