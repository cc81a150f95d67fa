"""Cutting a run into jobs of a fixed size, and running them on all cores and devices."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, cycle
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, Device

from jaxhawkes.backend.bits import words_on_host
from jaxhawkes.backend.host import usable_cores
from jaxhawkes.backend.settings import config
from jaxhawkes.backend.targets import target_of
from jaxhawkes.core.columns import Columns
from jaxhawkes.core.pytrees import evaluate_now
from jaxhawkes.core.status import Code, failure
from jaxhawkes.engine.draws import folded_keys, is_threefry, key_words
from jaxhawkes.engine.recorders import type_bits
from jaxhawkes.engine.sizing import FILL, power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.sampling.plan.planning import Checked
from jaxhawkes.sampling.plan.plans import MOST_ENTRIES, Plan
from jaxhawkes.sampling.run.shared_program import Output, Variant, drawn, prepare, variant_for
from jaxhawkes.sampling.run.sorting import in_order
from jaxhawkes.sampling.run.threads import MOST_THREADS, in_parallel
from jaxhawkes.starts import Start

MOST_PENDING = 2**27
_WORK_FOR_ROOM = 64
"""A job's work is at most this many times its room, so that progress shows and Ctrl-C is heard."""


class Job(NamedTuple):
    """Whole paths, or the clusters of one path whose immigrants lie in a stretch of cells."""

    first_path: int
    n_paths: int
    first_cell: int
    end_cell: int


class Done(NamedTuple):
    """A job's events, in the order of path and time."""

    job: Job
    events: Columns
    sizes: np.ndarray
    work: np.ndarray
    frontier: float
    """No later job adds an event before this time to these paths; `inf` if they are complete."""


class Simulation(NamedTuple):
    key: Array
    checked: Checked
    genealogy: bool
    folded: bool = True
    """Whether path i has the key `fold_in(key, i)`. Otherwise there is one path, with the key itself."""

    def results(self, first_path: int, n_paths: int) -> Iterable[Done]:
        """All jobs' results in order, with a bounded number drawn ahead."""
        if not n_paths:
            return ()
        devices, checked = _devices(), self.checked
        target = target_of(devices[0].platform)
        variant = variant_for(checked.kind, checked.n_types, target, n_paths, checked.events, self.genealogy)
        worker = _Worker(self, checked.plan, variant)
        if n_paths * (checked.events + checked.work) <= variant.events / 4 and n_paths <= variant.paths:
            return worker.draw(Job(first_path, n_paths, 0, checked.cells))
        threads = max(len(devices), min(usable_cores(), MOST_THREADS) if devices[0].platform == "cpu" else 1)
        jobs = self._jobs(first_path, n_paths, variant, threads)
        if threads == 1:
            return chain.from_iterable(map(worker.draw, jobs))
        workers = [worker] if len(devices) == 1 else [evaluate_now(worker.on, device) for device in devices]
        return in_parallel((partial(each.draw, job) for each, job in zip(cycle(workers), jobs)), threads)

    def _jobs(self, first_path: int, n_paths: int, variant: Variant, threads: int) -> Iterator[Job]:
        cells, load = self.checked.cells, self.checked.events / (FILL * variant.events)
        if load > 1 and not self.genealogy:
            stretches = min(_multiple_above(load, threads), cells)
            for path in range(first_path, first_path + n_paths):
                for first, end in _even_cuts(cells, stretches):
                    yield Job(path, 1, first, end)
            return
        load = max(load, self.checked.work / (_WORK_FOR_ROOM * variant.events))
        count = _multiple_above(n_paths / max(int(1 / max(load, 1 / variant.paths)), 1), threads)
        for first, end in _even_cuts(n_paths, min(count, n_paths)):
            yield Job(first_path + first, end - first, 0, cells)


def look_ahead(key: Array, start: Start, genealogy: bool, plan: Plan) -> None:
    """Compile the engine while the plan, of these shapes, is compiled; unless its values may decide how."""
    (device, *others), kind = _devices(), type(start)
    if device.platform == "cpu" and not others and is_threefry(key):
        prepare(variant_for(kind, plan.window.n_types, target_of("cpu"), 1, 0, genealogy), kind, plan)


class _Worker(NamedTuple):
    run: Simulation
    plan: Plan
    variant: Variant
    device: Device | None = None

    def on(self, device: Device) -> "_Worker":
        return self._replace(plan=jax.device_put(self.plan, device), device=device)

    def draw(self, job: Job) -> list[Done]:
        """What does not fit is drawn again from the same keys, in parts or with more room."""
        variant, (keys, folded) = self.variant, self._keys(job)
        with drawn(variant, self.run.checked.kind, self.plan, keys, (*job, folded), self.device) as output:
            ledger = np.asarray(output.space.ledger)
            code, counts = int(ledger[-1]), ledger[: 2 * job.n_paths].astype(np.int64)
            work, sizes = counts[::2], counts[1::2]
            # NumPy's reductions take as long as the engine does over one short path.
            total, least = (
                (int(sizes[0]), min(counts.tolist())) if job.n_paths == 1 else (int(sizes.sum()), counts.min())
            )
            if code == Code.OK and least < 0:
                code = Code.TOO_LONG
            if code == Code.OK and total <= variant.events:
                return [self._collected(job, output, sizes, work, total)]
        if code == Code.MAX_PENDING and (variant.pending or 0) < MOST_PENDING:
            return self._replace(variant=variant._replace(pending=8 * (variant.pending or 2**18))).draw(job)
        if code != Code.OK:
            raise failure(code)
        return self._draw_again(job, total)

    def _keys(self, job: Job) -> tuple[np.ndarray, bool]:
        """The program folds Threefry keys itself."""
        key = self.run.key
        if is_threefry(key):
            return words_on_host(key)[None], self.run.folded
        if not self.run.folded:
            return np.asarray(evaluate_now(key_words, key))[None], False
        numbers = (job.first_path + np.arange(power_of_two(max(job.n_paths, 256)))).astype(np.uint32)
        return np.resize(np.asarray(evaluate_now(_folded_words, key, numbers)), (self.variant.paths, 2)), False

    def _collected(self, job: Job, output: Output, sizes: np.ndarray, work: np.ndarray, total: int) -> Done:
        checked, begin, end = self.run.checked, 0.0, np.inf
        if job.end_cell - job.first_cell < checked.cells:
            begin, end = np.asarray(output.span).tolist()
        if output.ordered is None:
            log = jax.tree.map(lambda x: np.asarray(x)[:total], output.space.records)
            events = in_order(log, type_bits(checked.n_types), sizes, begin, checked.horizon)
        else:
            events = {name: np.asarray(x)[:total] for name, x in output.ordered.columns.items()}
        return Done(job, events, sizes, work, end if job.end_cell < checked.cells else np.inf)

    def _draw_again(self, job: Job, total: int) -> list[Done]:
        cells = job.end_cell - job.first_cell
        parts = math.ceil(total / (FILL * self.variant.events))
        if job.n_paths > 1:
            cuts = _even_cuts(job.n_paths, min(parts, job.n_paths))
            smaller = [job._replace(first_path=job.first_path + a, n_paths=b - a) for a, b in cuts]
        elif cells > 1 and not self.run.genealogy:
            cuts = _even_cuts(cells, min(parts, cells))
            smaller = [job._replace(first_cell=job.first_cell + a, end_cell=job.first_cell + b) for a, b in cuts]
        elif total > MOST_ENTRIES:
            raise HawkesError(f"{total} events have to be held at once, and 2³⁰ is the most; shorten the horizon.")
        else:
            return self._replace(variant=self.variant._replace(events=power_of_two(total))).draw(job)
        return [done for part in smaller for done in self.draw(part)]


def _devices() -> list[Device]:
    """The default device if the user has chosen one, and otherwise all local ones."""
    chosen = config.jax_default_device
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


@jax.jit
def _folded_words(key: Array, numbers: Array) -> Array:
    return key_words(folded_keys(key, numbers))


def _multiple_above(least: float, factor: int) -> int:
    return factor * math.ceil(least / factor)


def _even_cuts(length: int, parts: int) -> Iterator[tuple[int, int]]:
    return ((k * length // parts, (k + 1) * length // parts) for k in range(parts))
