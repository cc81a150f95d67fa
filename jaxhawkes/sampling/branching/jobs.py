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
from jaxhawkes.backend.host import default_devices, usable_cores
from jaxhawkes.backend.targets import target_of
from jaxhawkes.core.columns import Columns, joined, rows_of, sorting_keys
from jaxhawkes.core.pytrees import evaluate_now
from jaxhawkes.core.status import Code, failure
from jaxhawkes.engine.draws import folded_keys, is_threefry, key_words
from jaxhawkes.engine.recorders import type_bits
from jaxhawkes.engine.sizing import FILL, power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.sampling.branching.plans import Plan
from jaxhawkes.sampling.branching.shared_program import (
    Output,
    Variant,
    draw_job,
    prepare,
    read_events,
    read_ledger,
    variant_for,
)
from jaxhawkes.sampling.limits import MOST_ENTRIES
from jaxhawkes.sampling.pieces import MOST_THREADS, Piece, in_parallel
from jaxhawkes.sampling.sampler import Sampler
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
    sampler: Sampler
    cells: int
    genealogy: bool
    folded: bool
    """Whether path i has the key `fold_in(key, i)`. Otherwise there is one path, with the key itself."""

    def pieces(self, first_path: int, n_paths: int) -> Iterator[Piece]:
        later: list[Columns] = []
        for done in self._results(first_path, n_paths):
            first, complete = done.job.first_path, done.frontier == np.inf
            if complete and not done.job.first_cell:
                yield Piece(first, done.sizes, done.work, done.events, True)
                continue
            head, tail, later = _merge_stretch(done.events, later, done.frontier)
            if len(head["times"]):
                yield Piece(first, np.array([len(head["times"])]), np.zeros_like(done.work), head, False)
            yield Piece(first, np.array([len(tail["times"])]), done.work, tail, complete)

    def _results(self, first_path: int, n_paths: int) -> Iterable[Done]:
        """All jobs' results in order, with a bounded number drawn ahead."""
        if not n_paths:
            return ()
        devices, plan, (events, work, *_) = default_devices(), self.sampler.tables, self.sampler.expected
        target = target_of(devices[0].platform)
        variant = variant_for(self.sampler.kind, plan.window, target, n_paths, events, self.genealogy)
        if plan.window.is_sparse:  # A start cannot be cut, and that of a large network fills the usual room.
            room = min(power_of_two(min(events, work)), MOST_ENTRIES)
            variant = variant._replace(events=max(variant.events, room))
        worker = _Worker(self, plan, variant)
        if n_paths * (events + work) <= variant.events / 4 and n_paths <= variant.paths:
            return worker.draw(Job(first_path, n_paths, 0, self.cells))
        threads = max(len(devices), min(usable_cores(), MOST_THREADS) if devices[0].platform == "cpu" else 1)
        jobs = self._jobs(first_path, n_paths, variant, threads)
        if threads == 1:
            return chain.from_iterable(map(worker.draw, jobs))
        workers = [worker] if len(devices) == 1 else [evaluate_now(worker.on, device) for device in devices]
        return in_parallel((partial(each.draw, job) for each, job in zip(cycle(workers), jobs)), threads)

    def _jobs(self, first_path: int, n_paths: int, variant: Variant, threads: int) -> Iterator[Job]:
        cells, load = self.cells, self.sampler.expected.events / (FILL * variant.events)
        if load > 1 and not self.genealogy:
            # The first stretch has the start's events too, so a large start gets one of its own.
            alone = int(self.sampler.expected.work > (1 - FILL) * variant.events and cells > 1)
            stretches = min(_multiple_above(load, threads), cells - alone)
            for path in range(first_path, first_path + n_paths):
                yield from [Job(path, 1, 0, 1)] * alone
                for first, end in _even_cuts(cells - alone, stretches):
                    yield Job(path, 1, alone + first, alone + end)
            return
        load = max(load, self.sampler.expected.work / (_WORK_FOR_ROOM * variant.events))
        count = _multiple_above(n_paths / max(int(1 / max(load, 1 / variant.paths)), 1), threads)
        for first, end in _even_cuts(n_paths, min(count, n_paths)):
            yield Job(first_path + first, end - first, 0, cells)


def look_ahead(key: Array, kind: type[Start], genealogy: bool, shapes: tuple[Plan, Array, Array]) -> None:
    """Compile the engine while the plan, of these shapes, is compiled; unless its values may decide how."""
    (device, *others), plan = default_devices(), shapes[0]
    if device.platform == "cpu" and not others and is_threefry(key):
        prepare(variant_for(kind, plan.window, target_of("cpu"), 1, 0, genealogy), kind, plan)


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
        with draw_job(variant, self.run.sampler.kind, self.plan, keys, (*job, folded), self.device) as output:
            code, counts = read_ledger(output.space, job.n_paths, variant.target)
            work, sizes = counts[::2], counts[1::2]
            # NumPy's reductions take as long as the engine does over one short path.
            total, least = (
                (int(sizes[0]), min(counts.tolist())) if job.n_paths == 1 else (int(sizes.sum()), counts.min())
            )
            if code == Code.OK and least < 0:
                code = Code.TOO_LONG
            if code == Code.OK and total <= variant.room:
                return [self._collect(job, output, sizes, work)]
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

    def _collect(self, job: Job, output: Output, sizes: np.ndarray, work: np.ndarray) -> Done:
        cells, begin, end = self.run.cells, 0.0, np.inf
        if job.end_cell - job.first_cell < cells:
            begin, end = np.asarray(output.span).tolist()
        bits, span = type_bits(self.plan.window.n_types), (begin, self.run.sampler.horizon)
        events = read_events(output.space.records, sizes, bits, span, self.variant.target)
        return Done(job, events, sizes, work, end if job.end_cell < cells else np.inf)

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


def _merge_stretch(
    stretch: Columns, later: list[Columns], frontier: float
) -> tuple[Columns, Columns, list[Columns]]:
    """Merge a stretch with what earlier ones left beyond their ends, and leave what lies beyond `frontier`.

    Only its head is out of order, so its tail is returned apart and is not copied.
    """
    due, left, real = [], [], stretch["times"].dtype.type
    for events in [*later, stretch]:
        cut = np.searchsorted(events["times"], real(frontier))
        due.append(rows_of(events, slice(cut)))
        if cut < len(events["times"]):
            left.append(rows_of(events, np.arange(cut, len(events["times"]))))
    *earlier, own = due
    last_earlier = max((run["times"][-1] for run in earlier if len(run["times"])), default=real(-1))
    cut = np.searchsorted(own["times"], last_earlier, side="right")
    head = joined([*earlier, rows_of(own, slice(cut))])
    # A stable sort merges ascending runs in linear time.
    head = rows_of(head, np.argsort(head["times"], kind="stable"))
    if len(tied := np.flatnonzero(head["times"][1:] == head["times"][:-1])):
        places = np.union1d(tied, tied + 1)
        ties = rows_of(head, places)
        for name, values in rows_of(ties, np.lexsort(sorting_keys(ties))).items():
            head[name][places] = values
    return head, rows_of(own, slice(cut, None)), left


@jax.jit
def _folded_words(key: Array, numbers: Array) -> Array:
    return key_words(folded_keys(key, numbers))


def _multiple_above(least: float, factor: int) -> int:
    return factor * math.ceil(least / factor)


def _even_cuts(length: int, parts: int) -> Iterator[tuple[int, int]]:
    return ((k * length // parts, (k + 1) * length // parts) for k in range(parts))
