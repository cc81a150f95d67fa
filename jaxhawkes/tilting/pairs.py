"""The pairs of types that a cluster can use, and the kernel's c.g.f. and tilted form on those alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.kernels.base import BuiltInKernel, Kernel
from jaxhawkes.model import Hawkes, pair_kernel

_CGF_ROUNDING = 1e-5
"""How far to the wrong side of 0 rounding may take a c.g.f. near η = 0."""


def reachable(model: Hawkes) -> Array:
    """`[root, type]`: whether a cluster with that root can hold that type. It holds its root."""
    reach = (model.branching > 0) | jnp.eye(model.n_types, dtype=bool)
    for _ in range(max(model.n_types - 2, 0).bit_length()):
        paths = reach.astype(jnp.float32)
        reach = paths @ paths > 0
    return reach


def pairs_from(model: Hawkes, sources: Array) -> Array:
    """`[source, target]`: the pairs with branching whose source is one of `sources`."""
    return sources[:, None] & (model.branching > 0)


def proposing(model: Hawkes) -> Array:
    """The types whose clusters can start before 0 and last beyond it."""
    return (model.immigrants.bound() > 0) & (model.branching > 0).any(1)


def kernel_limit(model: Hawkes, pairs: Array) -> Array:
    """The η beyond which the kernel is known to have no c.g.f. on one of `pairs`."""
    return jnp.where(pairs, pair_kernel(model).find_tilt_limit(), jnp.inf).min()


def delay_cgf(model: Hawkes, pairs: Array, eta: Array) -> tuple[Array, Array]:
    """ψ_f(η) on `pairs`, and whether it exists on them all. It is 0 elsewhere and where it does not."""
    kernel = pair_kernel(model)
    etas = _eta_by_pair(kernel, pairs, eta)
    if own_kernels(kernel):
        # A formula may go on past its pole, as log (β / (β - η))² does. A true c.g.f. rises through 0.
        cgf, slope = jax.jvp(kernel.cgf, (etas,), (jnp.ones_like(etas),))
        exists = (cgf * jnp.sign(eta) > -_CGF_ROUNDING) & ~((slope < 0) & (abs(cgf) > _CGF_ROUNDING))
    else:
        cgf, exists = kernel.cgf(etas), jnp.array(True)
    exists &= jnp.isfinite(cgf) & (eta <= kernel.find_tilt_limit())
    return jnp.where(pairs & exists, cgf, 0).astype(eta.dtype), (exists | ~pairs).all()


def tilted_kernel(model: Hawkes, pairs: Array, eta: Array) -> tuple[Kernel, Array]:
    """The kernel tilted on `pairs`, in the form of `pair_kernel`, and whether it is valid on them all."""
    kernel = pair_kernel(model)
    tilted = kernel.tilt(_eta_by_pair(kernel, pairs, eta))
    return pair_kernel(model._replace(kernel=tilted)), (tilted.obeys_rules() | ~pairs).all()


def own_kernels(kernel: Kernel) -> list[Kernel]:
    """The kernels of the user's own: `kernel` itself, or parts of a mixture."""

    def is_own(node: object) -> bool:
        return isinstance(node, Kernel) and not isinstance(node, BuiltInKernel)

    return [node for node in jax.tree.leaves(kernel, is_leaf=is_own) if is_own(node)]


def _eta_by_pair(kernel: Kernel, pairs: Array, eta: Array) -> Array:
    """η on `pairs` and 0 elsewhere. Pairs that share parameters share an entry: a c.g.f. may be dear."""
    corners = jax.tree.leaves(kernel.map_pairs(lambda x, _: np.broadcast_to(0, x.shape[:2])))
    shape = np.broadcast_shapes((1, 1), *(corner.shape for corner in corners))
    shared = tuple(axis for axis in (0, 1) if shape[axis] == 1)
    return jnp.where(pairs.any(shared, keepdims=True), eta, 0)
