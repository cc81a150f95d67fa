"""Compiles the samplers, `tune` and the likelihood's gradient for an A100, and counts what the GPU would run.

    pip install ".[gpu-compiler]"
    python -m experiments.gpu

It needs no GPU. Nothing is run, so this says nothing of speed. A kernel is a fused operation; copies, sorts and
calls to libraries are the other launches. The GPU waits for the host at each conditional, and at each turn of a
loop whose number of turns depends on the data. The step is the engine's loop of that name, or else the deepest.

The arrays of a sort are counted before compiling, as XLA can choose its radix sort only with a GPU present.
"""

import argparse
import dataclasses
import importlib.util
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

import jaxhawkes as jh

# The figures of XLA's specification a100_sxm_80.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2_039_040_000_000,
    "device_memory_size": 85_100_068_864,
    "cuda_compute_capability": "{ major: 8 }",
}
OTHER_LAUNCHES = ("copy", "sort", "custom-call")
CONTROL = ("while", "conditional", "call", "async-start")
CALLEES = re.compile(r"(?:body|condition|to_apply|calls|_computations?)=(\{[^}]*\}|%[\w.-]+)")


class Operation(NamedTuple):
    code: str
    line: str

    @property
    def callees(self) -> list[str]:
        found = CALLEES.findall(self.line) if self.code in CONTROL else []
        return re.findall(r"%([\w.-]+)", " ".join(found))

    @property
    def waits(self) -> bool:
        return self.code == "conditional" or (self.code == "while" and "known_trip_count" not in self.line)


class Module:
    """The text of an optimised HLO module, as operations by computation."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Operation]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
                body = self.computations.setdefault("ENTRY" if head[1] else head[2], [])
            elif operation := re.match(r" +(?:ROOT )?%[\w.-]+ = .*? ([a-z][\w-]*)\(", line):
                body.append(Operation(operation[1], line))

    def run_by(self, *names: str) -> Iterator[Operation]:
        """What these computations launch, loops and branches included, and not the insides of kernels."""
        for name in names:
            for operation in self.computations[name]:
                yield operation
                yield from self.run_by(*operation.callees)

    def loops(self, *names: str, depth: int = 0) -> Iterator[tuple[int, Operation, list[Operation]]]:
        """Each loop with its depth and all that it holds."""
        for operation in (operation for name in names for operation in self.computations[name]):
            if is_loop := operation.code == "while":
                yield depth, operation, list(self.run_by(*operation.callees))
            yield from self.loops(*operation.callees, depth=depth + is_loop)


def widest_sort(lowered: str) -> int:
    return max((found.count("%") for found in re.findall(r'stablehlo\.sort"?\(([^)]*)\)', lowered)), default=0)


def count(operations: list[Operation], *codes: str) -> int:
    return sum(operation.code in codes for operation in operations)


def waits_in_a_turn(loop: Operation, inside: list[Operation]) -> int:
    return sum(operation.waits for operation in (loop, *inside))


def figures(module: Module, lowered: str, memory: Any) -> list[Any]:
    everything = list(module.run_by("ENTRY"))
    _, loop, step = max(module.loops("ENTRY"), key=lambda found: ('steps/while"' in found[1].line, found[0]))
    counts = (count(everything, *codes) for codes in (["fusion"], OTHER_LAUNCHES, ["while"], ["conditional"]))
    megabytes = (f"{size / 1e6:,.0f}" for size in (memory.output_size_in_bytes, memory.temp_size_in_bytes))
    return [*counts, widest_sort(lowered), count(step, "fusion"), waits_in_a_turn(loop, step), *megabytes]


def outline(module: Module) -> Iterator[str]:
    for depth, loop, inside in module.loops("ENTRY"):
        name = loop.line.partition('op_name="')[2].partition('"')[0]
        turns = "turns depend on the data" if loop.waits else "fixed turns"
        kernels, waits = count(inside, "fusion"), waits_in_a_turn(loop, inside)
        yield f"{'  ' * depth}{turns}, {kernels} kernels, {waits} waits: {name}"


def a100() -> jax.sharding.Sharding:
    # These are read when JAX starts its back ends. Tuning kernels would need the device itself.
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    wheels = importlib.util.find_spec("nvidia")
    found = [
        file
        for at in (wheels and wheels.submodule_search_locations) or []
        for file in Path(at).glob("*/bin/ptxas")
    ]
    if not found:
        raise SystemExit('The GPU compiler is missing; install it with: pip install ".[gpu-compiler]"')
    os.environ["PATH"] = os.pathsep.join([str(found[0].parent), os.environ.get("PATH", "")])
    device = " ".join(f"{field}: {value}" for field, value in A100.items())
    target = f'gpu_device_info {{ {device} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def programs(model: jh.Hawkes, n_paths: int) -> dict[str, Callable[[], tuple[Callable[..., Any], Any]]]:
    """By name, what makes each function and its argument."""
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), n_paths))

    def batch(start: Any = None, **parts: Any) -> tuple[Callable[..., Any], Any]:
        richer = dataclasses.replace(model, **parts)
        return jax.vmap(lambda key: jh.sample(key, richer, 1.0, capacity=128, start=start)), keys

    def gradient() -> tuple[Callable[..., Any], Any]:
        events = jax.ShapeDtypeStruct((n_paths,), model.baseline.dtype), jax.ShapeDtypeStruct((n_paths,), "int32")
        return lambda given: jax.grad(jh.log_likelihood)(*given, float(n_paths)), (model, *events)

    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    return {
        "Ancestral": lambda: batch(jh.Ancestral()),
        "Tilted": lambda: batch(jh.Tilted(jh.tune(model).eta)),
        "places": lambda: batch(space=jh.Space(square, jh.PowerLawSpread(0.01, 0.7))),
        "inhibition": lambda: batch(inhibition=jh.Inhibition(model.branching.T / 2)),
        "tune": lambda: (jh.tune, model),
        "likelihood": gradient,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.gpu", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--only", choices=("Ancestral", "Tilted", "places", "inhibition", "tune", "likelihood"))
    parser.add_argument("--model", default="paper_5d")
    parser.add_argument("--paths", type=int, default=2**20)
    parser.add_argument("--loops", action="store_true", help="list the loops under each row")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write each optimised module there")
    options = parser.parse_args()
    gpu = a100()
    model = jh.load_model(options.model)
    print(f"jax {jax.__version__}, {model.baseline.dtype}, {options.model}")
    print(f"jit(vmap(sample)) of {options.paths:,} paths with horizon 1 and capacity 128; tune;")
    print(f"and the gradient of log_likelihood for {options.paths:,} events\n")
    print(
        "| program | kernels | other launches | loops | conditionals | arrays in the widest sort "
        "| kernels in a step | waits in a step | result (MB) | scratch (MB) |\n|---|" + "---:|" * 9
    )
    for name, make in programs(model, options.paths).items():
        if options.only in (None, name):
            function, argument = make()
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=gpu), argument)
            compiled = (lowered := jax.jit(function).lower(shapes)).compile()
            module = Module(text := compiled.as_text())
            cells = f"`{name}`", *figures(module, lowered.as_text(), compiled.memory_analysis())
            print(
                f"| {' | '.join(map(str, cells))} |",
                *(outline(module) if options.loops else ()),
                sep="\n",
                flush=True,
            )
            if options.save:
                options.save.mkdir(parents=True, exist_ok=True)
                (options.save / f"{name}.hlo").write_text(text)


if __name__ == "__main__":
    main()
