"""The one program that untraced calls share: it draws a job, whatever its size, its horizon and its start."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.host import is_alive
from jaxhawkes.backend.lanes import write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.settings import config
from jaxhawkes.backend.targets import Target, trace_for, tracing_for
from jaxhawkes.backend.transfers import fetch
from jaxhawkes.core.columns import Columns
from jaxhawkes.core.pytrees import evaluate_now, standard_promotion
from jaxhawkes.engine.batch import Batch, Paths, Workspace, space_for
from jaxhawkes.engine.loop import run_batch
from jaxhawkes.engine.ordering import order, order_on_host
from jaxhawkes.engine.recorders import Log, Logger
from jaxhawkes.engine.sizing import FILL, SIZES, Shape, most_paths, power_of_two, shape_for
from jaxhawkes.engine.tables import Window
from jaxhawkes.sampling.branching.plans import Plan
from jaxhawkes.sampling.limits import MOST_ENTRIES
from jaxhawkes.starts import Ancestral, Empty, History, Start

_SHARING: tuple[type[Start], ...] = (Ancestral, Empty, History)
_MOST_SPARE_SPACES = 4
_LEAST_COPIED = 2**14
"""From an accelerator. Each larger power of two needs a small program."""
_SMALLEST_ON_ACCELERATOR = 2**15


class Variant(NamedTuple):
    """All that the program is compiled for, besides the shapes of the plan. On a CPU nearly all runs have one."""

    target: Target
    starts: tuple[type[Start], ...]
    genealogy: bool
    paths: int
    events: int
    pending: int | None = None

    @property
    def shape(self) -> Shape:
        return shape_for(SIZES[self.target], self.paths, self.events, self.pending)

    @property
    def room(self) -> int:
        """Of the log. An accelerator sorts and copies only what is filled, so spare room saves drawing twice."""
        return min(2 * self.events, MOST_ENTRIES) if self.target is Target.ACCELERATOR else self.events

    def logger(self, window: Window) -> Logger:
        return Logger(self.room, window.n_types, self.genealogy, window.widths)


class Output(NamedTuple):
    space: Workspace
    """The last entry of its ledger is the run's fault."""
    span: Array
    """Where the job's cells begin and end."""


def variant_for(
    kind: type[Start], window: Window, target: Target, n_paths: int, events: float, genealogy: bool
) -> Variant:
    """For a run whose paths expect so many events each."""
    room, paths = SIZES[target].chunk_events, SIZES[target].chunk_paths
    # On an accelerator the block of lanes and the room follow the run, in steps of eight.
    needed = max(_SMALLEST_ON_ACCELERATOR, n_paths * max(events / FILL, 8))
    while target is Target.ACCELERATOR and room // 8 >= needed:
        room, paths = room // 8, room // 64
    if genealogy:  # Parents are indices into the whole path, so it is not cut into stretches.
        room = max(room, min(power_of_two(events / FILL), MOST_ENTRIES))
    starts = _SHARING if kind in _SHARING and not window.is_sparse else (kind,)
    return Variant(target, starts, genealogy, most_paths(window.n_types, paths), room)


@functools.lru_cache(2)
def _blanks(n_types: int, observed: tuple[tuple[str, int], ...], *_: object) -> tuple[object, ...]:
    return evaluate_now(jax.device_put, tuple(start.blank_tables(n_types, dict(observed)) for start in _SHARING))


_spare: list[tuple[object, Workspace]] = []
_lock = threading.Lock()


@contextmanager
def draw_job(
    variant: Variant, kind: type[Start], plan: Plan, keys: np.ndarray, job: tuple[int, ...], device: Device | None
) -> Iterator[Output]:
    """The output for a job: its first path, paths, first and end cell, and whether the key is folded.

    Its arrays are used again afterwards, since clearing new ones takes longer than a short path.
    """
    place = plan.budget.dtype, device or config.jax_default_device
    # Each array that goes to the device costs as much as some steps, so the keys ride along.
    numbers = np.empty(6 + keys.size, np.uint32)
    numbers[:6], numbers[6:] = (*job, variant.starts.index(kind)), keys.ravel()
    purpose = variant, plan.window.widths, list(plan.window.inherited), place
    space = _take_spare(purpose) or evaluate_now(_new_space, variant, plan.window, device)
    output = _draw(space, _for_all_starts(plan, kind, variant, place), numbers, variant)
    yield output
    if variant.pending is None and variant.events <= SIZES[Target.PLAIN_CPU].chunk_events:
        with _lock:
            _spare.append((purpose, output.space))
            del _spare[:-_MOST_SPARE_SPACES]


def prepare(variant: Variant, kind: type[Start], plan: Plan) -> None:
    """Begin to compile the program for a plan of these shapes."""
    plan = _for_all_starts(plan, kind, variant, (plan.budget.dtype, config.jax_default_device))
    _draw.prepare(_shapes_of_space(variant, plan.window), plan, np.zeros(8, np.uint32), variant)


def _for_all_starts(plan: Plan, kind: type[Start], variant: Variant, place: tuple[np.dtype, object]) -> Plan:
    observed = tuple(plan.window.widths.items()) if plan.window.inherited else ()
    blanks = _blanks(plan.window.n_types, observed, *place) if len(variant.starts) > 1 else (None,)
    if not is_alive(blanks[0]):
        _blanks.cache_clear()
        blanks = _blanks(plan.window.n_types, observed, *place)
    which = variant.starts.index(kind)
    return plan._replace(tables=(*blanks[:which], plan.tables, *blanks[which + 1 :]))


def _take_spare(purpose: object) -> Workspace | None:
    with _lock:
        space = next((_spare.pop(k)[1] for k, (other, _) in enumerate(_spare) if other == purpose), None)
    return space if space is not None and is_alive(space.ledger) else None


def _shapes_of_space(variant: Variant, window: Window) -> Workspace:
    with tracing_for(variant.target):
        return space_for(variant.shape, window, variant.logger(window), None)


def _new_space(variant: Variant, window: Window, device: Device | None) -> Workspace:
    shapes = _shapes_of_space(variant, window)
    zeros = jnp.zeros if variant.target is Target.ACCELERATOR else np.zeros
    return jax.device_put(jax.tree.map(lambda x: zeros(x.shape, x.dtype), shapes), device)


@cached_jit(static_argnums=3, donate_argnums=0, compiler_options=for_the_engine)
def _draw(space: Workspace, plan: Plan, numbers: Array, variant: Variant) -> Output:
    return trace_for(variant.target, lambda: _run_job(space, plan, numbers, variant))


@standard_promotion
def _run_job(space: Workspace, plan: Plan, numbers: Array, variant: Variant) -> Output:
    count, first_cell, end_cell, folded, which = numbers[1:6].astype(jnp.int32)
    paths = Paths(numbers[6:].reshape(-1, 2), count, first_cell, end_cell, numbers[0], folded != 0)
    shape, logger = variant.shape, variant.logger(plan.window)
    window, proposals, tables = jax.tree.map(lambda x: x[None], (plan.window, plan.proposals, plan.tables))
    meant = which if len(variant.starts) > 1 else None
    batch = Batch(shape, paths, None, window, proposals, variant.starts, tables, meant, logger, plan.budget)

    blank = jnp.zeros(2 * shape.width, space.ledger.dtype)
    ledger = for_range(2 * count, len(blank), lambda k, ledger: write_block(ledger, blank, k), space.ledger)
    run = run_batch(batch, space._replace(ledger=ledger))

    span = window.time_at(None, jnp.stack([first_cell, end_cell]) * window.immigration.width)
    return Output(run.space._replace(ledger=run.space.ledger.at[-1].set(run.fault)), span)


def read_ledger(space: Workspace, n_paths: int, target: Target) -> tuple[int, np.ndarray]:
    """The job's fault; and the work and the size of each path in turn."""
    ledger = space.ledger
    if target is Target.ACCELERATOR:
        ledger = fetch(_ends_of(ledger, min(power_of_two(max(2 * n_paths, _LEAST_COPIED)), len(ledger))))
    on_host = np.asarray(ledger)
    return int(on_host[-1]), on_host[: 2 * n_paths].astype(np.int64)


def read_events(log: Log, sizes: np.ndarray, bits: int, span: tuple[float, float], target: Target) -> Columns:
    """In order. On a CPU the host sorts them, which is quicker and leaves less to compile."""
    total = int(sizes[0] if len(sizes) == 1 else sizes.sum())
    if target is not Target.ACCELERATOR:
        return order_on_host(jax.tree.map(lambda x: np.asarray(x)[:total], log), bits, sizes, *span)
    padded = np.zeros(power_of_two(max(len(sizes), _LEAST_COPIED)), np.int32)
    padded[: len(sizes)] = sizes
    columns = _order_head(log, padded, bits, power_of_two(max(total, _LEAST_COPIED)))
    return {name: np.asarray(column)[:total] for name, column in fetch(columns).items()}


@cached_jit(static_argnums=1)
def _ends_of(ledger: Array, length: int) -> Array:
    return jnp.concatenate([ledger[:length], ledger[-1:]])


@cached_jit(static_argnums=(2, 3))
@standard_promotion
def _order_head(log: Log, sizes: Array, bits: int, length: int) -> dict[str, Array]:
    head = jax.tree.map(lambda x: x[:length], log)
    return order(head, sizes.sum(dtype=jnp.int32), bits, sizes, jnp.zeros(1)).columns
