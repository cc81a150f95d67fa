"""Run by test_devices.py in a process that has four CPU devices."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxhawkes as jh
from jaxhawkes.sampling.branching import shared_program
from tests.drawing import asymmetric, keys, quick_jit

N, SPLIT = 64, PartitionSpec("paths")


def on_mesh(axis_type, tree):
    mesh = jax.make_mesh((4,), ("paths",), (axis_type,))
    return mesh, jax.device_put(tree, NamedSharding(mesh, SPLIT))


def run_apart(function, *arguments):
    """The result, after checking that it is sharded and that the devices never communicate."""
    compiled = quick_jit(function).lower(*arguments).compile()
    assert not re.search(r"(all-reduce|all-gather|all-to-all|collective-permute)\(", compiled.as_text())
    result = compiled(*arguments)
    assert result.ok.addressable_shards[0].data.shape == (N // 4,) and np.asarray(result.ok).all()
    return result


def main(out):
    assert jax.device_count() == 4
    model, results = asymmetric(), {}

    draw = jax.vmap(lambda key: jh.sample(key, model, 2.0, capacity=64))
    results["sharded keys"] = run_apart(draw, on_mesh(AxisType.Auto, keys(N))[1]).times

    count = jax.vmap(lambda key, model: jh.sample_counts(key, model, [0, 2.0]))
    models = jax.tree.map(lambda x: np.broadcast_to(x, (N, *x.shape)), model)
    mesh, arguments = on_mesh(AxisType.Explicit, (keys(N), models))
    with jax.set_mesh(mesh):
        results["explicit mesh"] = run_apart(count, *arguments).values

    count = jax.vmap(lambda key: jh.sample_counts(key, model, [0, 2.0], start=jh.Tilted(0.1)))
    mesh, sharded = on_mesh(AxisType.Explicit, keys(N))
    results["shard_map"] = run_apart(
        jax.shard_map(count, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT), sharded
    ).values

    used, program = set(), shared_program._draw
    shared_program._draw = lambda space, *rest: used.update(space.ledger.devices()) or program(space, *rest)
    shared_program._draw.prepare = program.prepare
    with jax.default_device(jax.devices()[2]):
        chosen = jh.simulate(jax.random.key(0), model, 2.0, 50_000, start=jh.Empty()).counts()
        assert used == jh.sample(jax.random.key(0), model, 2.0).times.devices() == {jax.devices()[2]}
    results["simulate"] = jh.simulate(jax.random.key(0), model, 2.0, 50_000, start=jh.Empty()).counts()
    assert len(used) == 4 and np.array_equal(chosen, results["simulate"])

    rich = jh.Hawkes(
        model.baseline,
        model.branching,
        jh.Gamma(2.0, 3.0),
        marks=jh.GammaMarks(2.0, 1.0),
        profile=jh.Periodic([0, 1, 2], [1, 3]),
    )
    draw = jax.vmap(lambda key, model: jh.sample(key, model, 2.0, capacity=256), (0, None))
    mapped = jax.shard_map(draw, mesh=mesh, in_specs=(SPLIT, PartitionSpec()), out_specs=SPLIT)
    paths = jax.tree.map(np.asarray, run_apart(mapped, sharded, rich))
    np.testing.assert_allclose(
        paths.marks[paths.types >= 0], jh.simulate(jax.random.key(0), rich, 2.0, N).marks, 1e-4
    )
    np.savez(out, **results)


if __name__ == "__main__":
    main(sys.argv[1])
