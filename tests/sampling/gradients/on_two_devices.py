"""Run by test_transformations.py in a process that has two CPU devices."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from tests.drawing import quick_jit
from tests.sampling.gradients.estimates import estimate, flat, total, two_types

SPLIT = PartitionSpec("batches")


def value(model, seed):
    return estimate(total, model, seed).value


def on_mesh(axis_type):
    mesh = jax.make_mesh((2,), ("batches",), (axis_type,))
    return mesh, jax.device_put(np.arange(2), NamedSharding(mesh, SPLIT))


def main(out):
    model, results = jax.device_get(two_types()), {}

    results["sharded keys"] = quick_jit(jax.vmap(jax.grad(value), (None, 0)))(model, on_mesh(AxisType.Auto)[1])

    mesh, seeds = on_mesh(AxisType.Explicit)
    with jax.set_mesh(mesh):
        summed = jax.grad(lambda model, seeds: jax.vmap(value, (None, 0))(model, seeds).sum())
        results["explicit mesh"] = quick_jit(summed)(model, seeds)

    @jax.shard_map(mesh=mesh, in_specs=(PartitionSpec(), SPLIT), out_specs=PartitionSpec())
    def summed(model, seeds):
        return jax.lax.psum(value(model, seeds[0]), "batches")

    results["shard_map"] = quick_jit(jax.grad(summed))(model, seeds)
    np.savez(out, **{name: flat(gradient) for name, gradient in results.items()})


if __name__ == "__main__":
    main(sys.argv[1])
