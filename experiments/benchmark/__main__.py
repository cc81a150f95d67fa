"""Prints the tables of docs/performance.md. Run it on an otherwise idle machine."""

import argparse
import importlib.metadata
import importlib.util
import os
import platform

import jax

from experiments.benchmark import against_itself, against_peers

TABLES = {"peers": against_peers.table, "itself": against_itself.table}
PEERS = {"tick": "tick", "hawkes-rs": "hawkes", "intensify": "intensify"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--only", choices=TABLES, help="one of the two tables")
    names = [name for name in TABLES if parser.parse_args().only in (None, name)]
    packages = ["jax", *(PEERS if "peers" in names else ())]
    if missing := [name for name in packages[1:] if importlib.util.find_spec(PEERS[name]) is None]:
        parser.error(f'{", ".join(missing)} missing; install the peers with: pip install ".[benchmark]"')
    # The measurements have processes of their own, and on a GPU this one must leave them its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    print(f"Python {platform.python_version()}, {versions}; {jax.devices()[0].device_kind}")
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process to one core, so jaxhawkes uses all of them.")
    for name in names:
        print()
        for line in TABLES[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
