"""The one program that untraced calls share: it draws a job, whatever its size, its horizon and its start."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.lanes import write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.programs import kept
from jaxhawkes.backend.targets import Target, trace_for
from jaxhawkes.core.pytrees import float_dtype, lenient
from jaxhawkes.engine.batch import Batch, Paths, Space, space_for
from jaxhawkes.engine.loop import run_batch
from jaxhawkes.engine.ordering import Ordered, order
from jaxhawkes.engine.recorders import Logger, type_bits
from jaxhawkes.engine.sizing import SIZES, Shape, shape_for
from jaxhawkes.sampling.plans import Plan
from jaxhawkes.starts import Ancestral, Empty, History, Start

_SHARING: tuple[type[Start], ...] = (Ancestral, Empty, History)
_MOST_SPARE_SPACES = 4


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

    def logger(self, plan: Plan) -> Logger:
        return Logger(self.events, plan.window.n_types, self.genealogy, plan.window.marks is not None)


class Output(NamedTuple):
    space: Space
    code: Array
    span: Array
    """Where the job's cells begin and end."""
    ordered: Ordered | None
    """On a CPU the host orders the log, which is quicker and leaves less to compile."""


def with_all_starts(plan: Plan, kind: type[Start]) -> tuple[Plan, tuple[type[Start], ...]]:
    """The plan with tables for every start that shares the program, and those starts."""
    if kind not in _SHARING:
        return plan._replace(tables=(plan.tables,)), (kind,)
    blanks = _blanks(plan.window.n_types, float_dtype(), jax.config.jax_default_device)
    tables = tuple(plan.tables if start is kind else blank for start, blank in zip(_SHARING, blanks, strict=True))
    return plan._replace(tables=tables), _SHARING


@functools.lru_cache(2)
def _blanks(n_types: int, *_: Any) -> tuple[Any, ...]:
    return jax.device_put(tuple(start._blank(n_types) for start in _SHARING))


_spare: list[tuple[Any, Space]] = []
_lock = threading.Lock()


@contextmanager
def drawn(variant: Variant, plan: Plan, keys: np.ndarray, job: np.ndarray, device: Any) -> Iterator[Output]:
    """The output for a job: its first path, paths, first and end cell, start, and whether the key is folded.

    Its arrays are used again afterwards, since clearing new ones takes longer than a short path.
    """
    kind = variant, plan.window.marks is None, float_dtype(), device
    output = _draw(_space_of(kind, plan), plan, keys, job, variant)
    yield output
    if variant.pending is None and variant.events <= SIZES[Target.PLAIN_CPU].chunk_events:
        with _lock:
            _spare.append((kind, output.space))
            del _spare[:-_MOST_SPARE_SPACES]


def _space_of(kind: tuple[Any, ...], plan: Plan) -> Space:
    variant, *_, device = kind
    with _lock:
        for k, (other, _) in enumerate(_spare):
            if other == kind:
                return _spare.pop(k)[1]
    shapes = space_for(variant.shape, plan.window, variant.logger(plan), own_settings=False)
    numpy: Any = jnp if variant.target is Target.ACCELERATOR else np
    return jax.device_put(jax.tree.map(lambda x: numpy.zeros(x.shape, x.dtype), shapes), device)


@kept(static_argnums=4, donate_argnums=0, compiler_options=for_the_engine)
def _draw(space: Space, plan: Plan, keys: Array, job: Array, variant: Variant) -> Output:
    return trace_for(variant.target, lambda: _draw_job(space, plan, keys, job, variant))


@lenient
def _draw_job(space: Space, plan: Plan, keys: Array, job: Array, variant: Variant) -> Output:
    count, first_cell, end_cell, which, folded = (job[k].astype(jnp.int32) for k in range(1, 6))
    paths, shape, logger = (
        Paths(keys, count, first_cell, end_cell, job[0], folded != 0),
        variant.shape,
        variant.logger(plan),
    )
    window, proposals, tables = jax.tree.map(lambda x: x[None], (plan.window, plan.proposals, plan.tables))
    several = len(variant.starts) > 1
    batch = Batch(
        shape,
        paths,
        None,
        window,
        proposals,
        variant.starts,
        tables,
        which if several else None,
        logger,
        plan.budget,
    )

    blank = jnp.zeros(2 * shape.width, space.ledger.dtype)
    ledger = for_range(2 * count, len(blank), lambda k, ledger: write_block(ledger, blank, k), space.ledger)
    run = run_batch(batch, space._replace(ledger=ledger))

    span = window.time_at(None, jnp.stack([first_cell, end_cell]) * window.immigration.width)
    ordered = None
    if variant.target is Target.ACCELERATOR:
        sizes = run.space.ledger[1 : 2 * shape.paths : 2].astype(jnp.int32)
        ordered = order(run.space.records, run.recorded, type_bits(window.n_types), sizes, window.closes)
    return Output(run.space, run.fault, span, ordered)
