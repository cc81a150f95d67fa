"""What this process may use of the machine."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TypeVar

import jax

from jaxhawkes.backend.settings import config
from jaxhawkes.core.pytrees import evaluate_now
from jaxhawkes.errors import HawkesError

T = TypeVar("T")


def usable_cores() -> int:
    """The cores that this process may run on, or its container's CPU quota, rounded up, if that is less."""
    return max(1, math.ceil(min(visible_cores(), _least_quota())))


def visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_devices() -> list[jax.Device]:
    """The default device if the user has chosen one, and otherwise all local ones."""
    chosen = config.jax_default_device
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def to_cpu(tree: T) -> T:
    """The arrays on a CPU, for a program that would make an accelerator wait for the host at each small step."""
    if next(iter(jax.tree.leaves(tree)[0].devices())).platform != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX was told to start without one.
            return evaluate_now(jax.device_put, tree, jax.local_devices(backend="cpu")[0])
    return tree


@functools.cache
def _least_quota() -> float:
    return min(_quotas(Path("/")), default=math.inf)


def _quotas(root: Path) -> Iterator[float]:
    """In cores, the quota of each control group that holds this process, and of each group above it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        mounts = {controllers, "cpu"} if controllers else {""}
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        # A container often sees its own group at the top of the mount, whatever the group is called.
        inner = PurePosixPath(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / at / up for at in mounts for up in (inner, *inner.parents)):
            numbers = " ".join(_text(folder / file) for file in files).split()
            if len(numbers) == 2 and all(number.isdecimal() and int(number) for number in numbers):
                yield int(numbers[0]) / int(numbers[1])


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def is_alive(tree: object) -> bool:
    """Whether arrays that were remembered can still be used. People delete `jax.live_arrays()` to free memory."""
    return not any(type(leaf).__name__ == "ArrayImpl" and leaf.is_deleted() for leaf in jax.tree.leaves(tree))


def refuse_after_fork() -> None:
    """Raise in a child that was forked after JAX had started, where JAX would wait for ever for its threads."""
    if _lost_threads:
        raise HawkesError(
            "This process was forked after JAX had started, and JAX hangs in such a process. Start workers with"
            ' the spawn method, as in multiprocessing.get_context("spawn").Pool().'
        )


def _jax_has_started() -> bool:
    # Every public way to ask would start it.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _is_only_thread() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def _note_fork() -> None:
    global _lost_threads
    _lost_threads = _jax_has_started()


# The fork may have come before this import.
_lost_threads = _jax_has_started() and _is_only_thread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
