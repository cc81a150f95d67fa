"""One batch of paths over several processes, which may be on different machines.

Start it once for each process, with the same coordinator:

    python -m experiments.distributed --coordinator 127.0.0.1:9876 --processes 2 --process 0 &
    python -m experiments.distributed --coordinator 127.0.0.1:9876 --processes 2 --process 1

Each device draws its own share of the keys. Only the mean at the end needs communication.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

import jaxhawkes as jh


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--coordinator", required=True, help="host:port of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True)
    parser.add_argument("--paths-per-device", type=int, default=10_000)
    parser.add_argument("--out", help="an NPZ file for this process's paths")
    options = parser.parse_args()
    # Without a bind address the coordinator would listen on every interface.
    jax.distributed.initialize(
        options.coordinator, options.processes, options.process, coordinator_bind_address=options.coordinator
    )
    model = jh.load_model("paper_5d")

    @jax.jit
    @jax.shard_map(
        mesh=jax.make_mesh((jax.device_count(),), ("paths",)),
        in_specs=(),
        out_specs=(PartitionSpec("paths"), PartitionSpec()),
    )
    def draw() -> tuple[tuple[jax.Array, jh.Path], jax.Array]:
        numbers = jax.lax.axis_index("paths") * options.paths_per_device + jnp.arange(options.paths_per_device)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), numbers)
        paths = jax.vmap(lambda key: jh.sample(key, model, 1.0, capacity=128))(keys)
        return (numbers, paths), jax.lax.pmean(paths.size.mean(), "paths")

    shares, mean = draw()
    numbers, paths = jax.tree.map(lambda x: np.concatenate([part.data for part in x.addressable_shards]), shares)
    if not paths.ok.all():
        raise SystemExit(paths.status.message)
    if options.out:
        np.savez(options.out, numbers=numbers, times=paths.times, types=paths.types)
    theory = jh.stationary_rates(model).sum()
    print(f"process {options.process}: {len(numbers)} paths; mean size over all {mean:.3f}, theory {theory:.3f}")


if __name__ == "__main__":
    main()
