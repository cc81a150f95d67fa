"""Fresh processes of either checkout, pinned to cores, and races between them.

A workload is a function that returns calls by name. It runs in a process of its own, which lives through a whole
race, so that two checkouts can take turns. A call that returns an `int` says how many paths or events it drew.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from experiments.benchmark.worker import megabytes

T = TypeVar("T")
Calls = dict[str, Callable[[], Any]]

ROOT = Path(__file__).resolve().parents[2]
CAN_PIN = hasattr(os, "sched_setaffinity")
CORES = sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))
_SERVE = "import sys; from experiments.benchmark.worker import serve; serve(sys.argv[1])"
_UNSET = ("JAXHAWKES_", "JAX_COMPILATION_CACHE", "JAX_ENABLE_COMPILATION_CACHE", "PYTHONDONTWRITEBYTECODE")


class Failed(Exception):
    """A process has ended with an error, which it has printed."""


class Settings(NamedTuple):
    checkouts: list[Path]
    """This one, and then the earlier one if there is any."""
    quick: bool
    models: list[str] | None
    catalogue: Path | None
    figure: Path

    def size(self, full: float) -> int:
        return max(1, int(full / 100 if self.quick else full))

    def rounds(self, full: int) -> int:
        return 1 if self.quick else full


class Timing(NamedTuple):
    seconds: float
    units: int
    peak: float
    """Of the process so far, in MB."""
    age: float
    """Seconds from the launch of the process to the end of the call."""
    rounds: tuple[float, ...] = ()
    """If this is their median, `each` of every round."""

    @property
    def each(self) -> float:
        return self.seconds / self.units


@dataclass(eq=False)
class Worker:
    checkout: Path
    workload: Callable[..., Calls]
    arguments: tuple[Any, ...] = ()
    warm: Sequence[str] = ()
    """The calls to make at the start. Their timings are in `first`."""
    all_cores: bool = False
    x64: bool = True
    variables: dict[str, str] = field(default_factory=dict)
    """More of the environment."""
    cache: str | None = None
    """The folder for compiled programs; by default an empty one."""
    first: dict[str, Timing] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self._undo = contextlib.ExitStack()

    def start(self, core: int = CORES[0]) -> None:
        cache = self.cache or self._undo.enter_context(tempfile.TemporaryDirectory())
        variables = _variables(cache, self.x64) | self.variables
        self._launched = time.perf_counter()
        with _inheriting(CORES if self.all_cores else [core]):
            command = [sys.executable, "-c", _SERVE, str(self.checkout)]
            self._process = subprocess.Popen(
                command, cwd=ROOT, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
            )
        self._undo.enter_context(self._process)
        self._undo.callback(self._process.kill)
        pickle.dump((self.workload.__module__, self.workload.__name__, self.arguments), self._process.stdin)
        self.first = {name: self.run(name) for name in self.warm}

    def run(self, name: str) -> Timing:
        try:
            pickle.dump(name, self._process.stdin)
            return Timing(*pickle.load(self._process.stdout), time.perf_counter() - self._launched)
        except (EOFError, BrokenPipeError):
            raise Failed(f'"{name}" of {self.workload.__name__} failed in {self.checkout}') from None

    def pin(self, cores: Sequence[int]) -> None:
        for thread in os.listdir(f"/proc/{self._process.pid}/task") if CAN_PIN else ():
            with contextlib.suppress(ProcessLookupError):  # A thread of the last call has just ended.
                os.sched_setaffinity(int(thread), cores)

    def stop(self) -> None:
        self._undo.close()

    def once(self, core: int = CORES[0]) -> dict[str, Timing]:
        """The timings of the warming calls, from a process that then ends."""
        try:
            self.start(core)
        finally:
            self.stop()
        return self.first


@contextlib.contextmanager
def started(workers: Sequence[Worker], together: bool = True) -> Iterator[None]:
    """The workers, warmed up and on one core. If `together`, two warm up at a time."""
    with contextlib.ExitStack() as undo:
        for worker in workers:
            undo.callback(worker.stop)
        slowest_first = sorted(workers, key=lambda worker: worker.checkout == ROOT)
        side_by_side([worker.start for worker in slowest_first], 2 if together else 1)
        for worker in workers:
            if not worker.all_cores:
                worker.pin(CORES[:1])
        yield


def side_by_side(tasks: Iterable[Callable[[int], T]], lanes: int = 2) -> list[T]:
    """The result of each task, which is given a core that no other is using."""
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in CORES[:lanes]:
        free.put(core)

    def run(task: Callable[[int], T]) -> T:
        core = free.get()
        try:
            return task(core)
        finally:
            free.put(core)

    with ThreadPoolExecutor(len(CORES[:lanes])) as pool:
        return list(pool.map(run, tasks))


def race(workers: Sequence[Worker], names: Sequence[str], rounds: int) -> list[dict[str, Timing]]:
    """For each worker, the median timing of each call. They take turns, so a slow spell falls on all alike."""
    return median_of(rounds, lambda: _one_round(workers, names))


def _one_round(workers: Sequence[Worker], names: Sequence[str]) -> list[dict[str, Timing]]:
    timings: list[dict[str, Timing]] = [{} for _ in workers]
    for name in names:
        for worker, own in zip(workers, timings, strict=True):
            own[name] = worker.run(name)
    return timings


def median_of(rounds: int, measure: Callable[[], list[dict[str, Timing]]]) -> list[dict[str, Timing]]:
    """Of an even number of rounds, the quicker of the middle two."""

    def median(timings: list[Timing]) -> Timing:
        middle = sorted(timings, key=lambda timing: timing.each)[(rounds - 1) // 2]
        return middle._replace(rounds=tuple(timing.each for timing in timings))

    return [
        {name: median([one[name] for one in side]) for name in side[0]}
        for side in zip(*(measure() for _ in range(rounds)), strict=True)
    ]


def command(checkout: Path, arguments: Sequence[str], cache: str) -> Timing:
    """One run of the checkout's `jaxhawkes` command, on all cores."""
    line, launched = [sys.executable, "-m", "jaxhawkes", *arguments], time.perf_counter()
    variables = _variables(cache, True) | {"XDG_CACHE_HOME": cache}  # Where the first release's command looks.
    with subprocess.Popen(line, cwd=checkout, env=variables, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise Failed(f'"jaxhawkes {" ".join(arguments)}" failed in {checkout}')
    seconds = time.perf_counter() - launched
    return Timing(seconds, 1, megabytes(usage), seconds)


def _variables(cache: str, x64: bool) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(_UNSET)}
    # On a GPU, several workers have to share its memory.
    sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return sharing | inherited | {"JAXHAWKES_CACHE_DIR": cache, "JAX_ENABLE_X64": str(int(x64))}


@contextlib.contextmanager
def _inheriting(cores: Sequence[int]) -> Iterator[None]:
    """A process has the cores of the thread that starts it, and JAX sizes its pools of threads by them."""
    if CAN_PIN:
        os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        if CAN_PIN:
            os.sched_setaffinity(0, CORES)
