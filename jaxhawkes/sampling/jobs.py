"""Cutting a run into jobs of a fixed size, and running them on all cores and devices."""

import math
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import chain, cycle, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import lane_numbers, write_block
from jaxhawkes.backend.moves import for_range
from jaxhawkes.core.pytrees import float_dtype, value_of
from jaxhawkes.core.status import Code, explain
from jaxhawkes.core.streams import Stream
from jaxhawkes.engine.forward import Part
from jaxhawkes.engine.ordering import Ordered, order
from jaxhawkes.engine.recorders import Logger
from jaxhawkes.engine.sizing import FILL, backend, power_of_two, shape_for
from jaxhawkes.errors import HawkesError
from jaxhawkes.sampling.paths import MOST_ENTRIES, MOST_PENDING
from jaxhawkes.sampling.planning import Plan, run_plan
from jaxhawkes.starts import Start

_WORK_FOR_ROOM = 64
"""A job's work is at most this many times its room, so that progress shows and Ctrl-C is heard."""


class Job(NamedTuple):
    """Whole paths, or the clusters of one path whose immigrants lie in a stretch of cells."""

    first_path: int
    n_paths: int
    first_cell: int
    end_cell: int


class Buffers(NamedTuple):
    """The static sizes of a job. Nearly all runs use one of two, so they share compiled code."""

    paths: int
    events: int
    pending: int | None = None


_SMALL = Buffers(paths=64, events=2048, pending=2048)


def _large() -> Buffers:
    return Buffers(backend().chunk_paths, backend().chunk_events)


class Drawn(NamedTuple):
    """A job's events, in the order of path and time."""

    job: Job
    times: np.ndarray
    types: np.ndarray
    parents: np.ndarray | None
    sizes: np.ndarray
    work: np.ndarray
    frontier: float
    """No later job adds an event before this time to these paths; `inf` if they are complete."""


class Run(NamedTuple):
    key: Array
    kind: type[Start]
    plan: Plan
    genealogy: bool

    @property
    def cells(self) -> int:
        return value_of(self.plan.window.immigration.cells.number)

    def results(self, first_path: int, n_paths: int) -> Iterator[Drawn]:
        """All jobs' results in order, with a bounded number drawn ahead."""
        events, work = value_of(self.plan.events), value_of(self.plan.work)
        if n_paths <= _SMALL.paths and n_paths * (4 * events + work / 8) <= _SMALL.events:
            yield from self._draw(Job(first_path, n_paths, 0, self.cells), _SMALL) if n_paths else ()
            return
        devices = jax.local_devices()
        workers = max(len(devices), _cores()) if devices[0].platform == "cpu" else len(devices)
        buffers = _large()
        if self.genealogy:  # Parents are indices into the whole path, so it is not cut into stretches.
            buffers = buffers._replace(events=max(buffers.events, min(power_of_two(events / FILL), MOST_ENTRIES)))
        jobs = self._jobs(first_path, n_paths, buffers, workers)
        first_two = list(islice(jobs, 2))
        if workers == 1 or len(first_two) < 2:
            for job in chain(first_two, jobs):
                yield from self._draw(job, buffers)
        else:
            yield from self._in_parallel(chain(first_two, jobs), buffers, devices, workers)

    def _jobs(self, first_path: int, n_paths: int, buffers: Buffers, workers: int) -> Iterator[Job]:
        events, work = value_of(self.plan.events), value_of(self.plan.work)
        load = events / (FILL * buffers.events)
        if load > 1 and not self.genealogy:
            stretches = min(_multiple_above(load, workers), self.cells)
            for path in range(first_path, first_path + n_paths):
                for first, end in _even_cuts(self.cells, stretches):
                    yield Job(path, 1, first, end)
            return
        load = max(load, work / (_WORK_FOR_ROOM * buffers.events))
        count = math.ceil(n_paths / max(int(1 / max(load, 1 / buffers.paths)), 1))
        if n_paths * (events + work) > buffers.events / 4:
            count = _multiple_above(count, workers)
        for first, end in _even_cuts(n_paths, min(count, n_paths)):
            yield Job(first_path + first, end - first, 0, self.cells)

    def _in_parallel(
        self, jobs: Iterator[Job], buffers: Buffers, devices: list[Any], workers: int
    ) -> Iterator[Drawn]:
        runs = [self]
        if len(devices) > 1:
            copies = (jax.device_put((self.key, self.plan), device) for device in devices)
            runs = [self._replace(key=key, plan=plan) for key, plan in copies]
        x64 = float_dtype() == np.float64

        def work(run: Run, job: Job) -> list[Drawn]:
            with jax.enable_x64(x64):  # The caller's setting may be local to its thread.
                return run._draw(job, buffers)

        ahead: deque[Future[list[Drawn]]] = deque()
        threads = ThreadPoolExecutor(workers, thread_name_prefix="jaxhawkes")
        try:
            for run, job in zip(cycle(runs), jobs):
                ahead.append(threads.submit(work, run, job))
                if len(ahead) > 2 * workers:
                    yield from ahead.popleft().result()
            while ahead:
                yield from ahead.popleft().result()
        finally:
            threads.shutdown(cancel_futures=True)

    def _draw(self, job: Job, buffers: Buffers) -> list[Drawn]:
        """What does not fit is drawn again from the same keys, in halves or with more room."""
        output = _draw_job(self.key, self.plan, np.array(job, np.uint32), self.kind, buffers, self.genealogy)
        events, sizes, work, code, frontier = jax.tree.map(np.asarray, output)
        sizes, work = sizes[: job.n_paths], work[: job.n_paths]
        total = int(sizes.sum(dtype=np.int64))
        if buffers == _SMALL and (code == Code.MAX_PENDING or total > buffers.events):
            return self._draw(job, _large())
        if code == Code.MAX_PENDING and (buffers.pending or 0) < MOST_PENDING:
            return self._draw(job, buffers._replace(pending=8 * (buffers.pending or 2**18)))
        if code != Code.OK:
            raise HawkesError(explain(int(code)))
        if total > buffers.events:
            return self._draw_again(job, buffers, total)
        parents = None
        if events.parents is not None:
            parents = events.parents[:total]
            parents = np.where(parents < 0, parents, parents - np.repeat(events.starts[: job.n_paths], sizes))
        return [Drawn(job, events.times[:total], events.types[:total], parents, sizes, work, float(frontier))]

    def _draw_again(self, job: Job, buffers: Buffers, total: int) -> list[Drawn]:
        cells = job.end_cell - job.first_cell
        parts = math.ceil(total / (FILL * buffers.events))
        if job.n_paths > 1:
            cuts = _even_cuts(job.n_paths, min(parts, job.n_paths))
            smaller = [job._replace(first_path=job.first_path + a, n_paths=b - a) for a, b in cuts]
        elif cells > 1 and not self.genealogy:
            cuts = _even_cuts(cells, min(parts, cells))
            smaller = [job._replace(first_cell=job.first_cell + a, end_cell=job.first_cell + b) for a, b in cuts]
        elif total > MOST_ENTRIES:
            raise HawkesError(f"{total} events have to be held at once, and 2³⁰ is the most; shorten the horizon.")
        else:
            return self._draw(job, buffers._replace(events=power_of_two(total)))
        return [drawn for part in smaller for drawn in self._draw(part, buffers)]


@partial(jax.jit, static_argnums=(3, 4, 5))
def _draw_job(
    key: Array, plan: Plan, job: Array, kind: type[Start], buffers: Buffers, genealogy: bool
) -> tuple[Ordered, Array, Array, Array, Array]:
    part = Part(*job[1:].astype(jnp.int32))
    streams = _streams_of(key, job[0], part.n_paths, buffers.paths)
    plans = jax.tree.map(lambda x: x[None], plan)
    logger = Logger(buffers.paths, buffers.events, genealogy)
    tally, code = run_plan(kind, plans, streams, None, shape_for(buffers.events, buffers.pending), logger, part)

    immigration = plans.window.immigration
    begin, end = (immigration.time_at(None, cell, jnp.zeros(())) for cell in (part.first_cell, part.end_cell))
    # The clusters of a stretch run on beyond its end.
    latest = jnp.minimum(end + (end - begin) / 4, plan.window.closes)
    log = tally.recorded
    fits = log.path_sizes.sum(dtype=jnp.uint32) <= buffers.events
    events = order(log._replace(size=fits * log.size), fits * log.path_sizes, begin[None], latest[None])
    frontier = jnp.where(part.end_cell < immigration.cells.number[0], end, jnp.inf)
    return events, log.path_sizes, tally.work, code[0], frontier


def _streams_of(key: Array, first_path: Array, n_paths: Array, room: int) -> Stream:
    """The streams of `fold_in(key, path)` for the job's paths, which may be far fewer than there is room for."""
    width = max(room // 16, _SMALL.paths)

    def fold_in(start: Array, streams: Stream) -> Stream:
        paths = first_path + start + lane_numbers(width).astype(jnp.uint32)
        if jax.random.key_impl(key) == "threefry2x32":
            return write_block(streams, Stream.of_keys(key).child(paths), start)  # The same, vectorised.
        return write_block(streams, Stream.of_keys(jax.lax.map(partial(jax.random.fold_in, key), paths)), start)

    return for_range(n_paths, width, fold_in, Stream(*[jnp.zeros(room, jnp.uint32)] * 2), like=n_paths)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _multiple_above(least: float, factor: int) -> int:
    return factor * math.ceil(least / factor)


def _even_cuts(length: int, parts: int) -> Iterator[tuple[int, int]]:
    return ((k * length // parts, (k + 1) * length // parts) for k in range(parts))
