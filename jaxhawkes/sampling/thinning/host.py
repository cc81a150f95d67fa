"""Runs of concrete arguments: any number of paths of any length, from one kept program, on all cores."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.host import usable_cores
from jaxhawkes.backend.options import for_the_engine, quick_to_compile
from jaxhawkes.core.columns import Columns, blank_columns, rows_of
from jaxhawkes.core.pytrees import evaluate_now, float_dtype, lenient
from jaxhawkes.core.status import Code, Failed, explain
from jaxhawkes.engine.draws import folded_keys, key_words
from jaxhawkes.errors import warn_caller
from jaxhawkes.moments.rates import spectral_radius
from jaxhawkes.sampling.plan.rounding import rounding_warning
from jaxhawkes.sampling.run.pieces import Piece, is_watched
from jaxhawkes.sampling.run.threads import MOST_THREADS, in_parallel
from jaxhawkes.sampling.thinning.requests import BURN_IN
from jaxhawkes.sampling.thinning.sinks import EventLog
from jaxhawkes.sampling.thinning.tables import Tables, ThinningRequest, dominating, tables_of
from jaxhawkes.sampling.thinning.walk import LEG, Tour, Walker, walked

ROOMS = (2**16, 2**20, 2**24)
"""For the events that one path must hold at once. Each needs a program of its own."""
_PATHS = 2**12
_EVENTS = 2**16
_WORK = 2**22
"""A call pauses after so many paths or events, or so much work, so that progress shows and Ctrl-C is heard."""
_FIRST_PATHS = 16
"""These show how many paths make a job, and whether the run is within its limits."""


@cached_jit(compiler_options=quick_to_compile)
@lenient
def planned(request: ThinningRequest) -> Tables:
    return jax.tree.map(lambda x: x[None], tables_of(request))


@cached_jit(static_argnums=1, compiler_options=quick_to_compile)
def _blank(tables: Tables, room: int) -> Walker:
    return Walker.blank(tables, room)


@cached_jit(compiler_options=for_the_engine)
@lenient
def _keys(key: Array, first: Array, folded: Array) -> Array:
    return jnp.where(
        folded, key_words(folded_keys(key, first + jnp.arange(_PATHS, dtype=jnp.uint32))), key_words(key)
    )


@cached_jit(static_argnums=4, compiler_options=for_the_engine)
@lenient
def _go_on(tables: Tables, keys: Array, paths: Array, walker: Walker, room: int) -> Tour[EventLog]:
    """From path `paths[0]` towards `paths[1]`. The log has room for a start and a leg beyond the pause."""
    log = EventLog.blank(_EVENTS + LEG + (0 if tables.coupling is None else room) + 1, tables.marks is not None)

    def pauses(tour: Tour[EventLog]) -> Array:
        return (tour.sink.filled >= _EVENTS) | (tour.spent >= _WORK) | (tour.walker.code != 0)

    return walked(Tour.of(_PATHS, paths[0], walker, log), tables, keys, None, paths[1], room, pauses)


class Thinning(NamedTuple):
    """A run that has passed its checks."""

    key: Array
    request: ThinningRequest
    tables: Tables
    rooms: tuple[int, ...] = ROOMS
    folded: bool = True
    """Whether path i has the key `fold_in(key, i)`. Otherwise there is one path, with the key itself."""

    @property
    def horizon(self) -> float:
        return float(self.request.horizon)

    def blanks(self) -> Columns:
        """The columns of no events."""
        return blank_columns({} if self.tables.marks is None else {"marks": 1}, False, float_dtype())

    def pieces(self, first_path: int, n_paths: int, progress: bool | None) -> Iterator[Piece]:
        """All events in order. The run fails as soon as its pace shows that it would pass a limit."""
        from tqdm.auto import tqdm  # Slow to import.

        layout, shown = (
            "sampling {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
            progress or (progress is None and is_watched()),
        )
        totals, limits = np.zeros(2), np.asarray(self.request.limits, np.float64)
        with tqdm(
            total=n_paths, bar_format=layout, delay=0 if progress else 1, leave=False, disable=not shown
        ) as bar:
            for piece in self._in_order(first_path, n_paths):
                totals += len(piece.times), piece.work.sum()
                done = piece.first_path - first_path + len(piece.sizes) - (not piece.complete)
                foreseen = totals * (n_paths / done if piece.complete and done >= _FIRST_PATHS else 1)
                # A first few paths may be unusual, so what is only foreseen must be far beyond the limit.
                for beyond in np.flatnonzero((totals > limits) | (foreseen > 2 * limits))[:1]:
                    raise self._failure((Code.MAX_EVENTS, Code.MAX_WORK)[beyond], foreseen[beyond])
                bar.update(done + (0 if piece.complete else float(piece.times[-1]) / self.horizon) - bar.n)
                yield piece
        warn_caller(rounding_warning(self.horizon, totals[0] / max(n_paths, 1), 0, None))

    def _in_order(self, first_path: int, n_paths: int) -> Iterator[Piece]:
        end, events, work = first_path + n_paths, 1, 1
        for piece in self._job(first_path, min(n_paths, _FIRST_PATHS)):
            events, work = events + len(piece.times), work + int(piece.work.sum())
            yield piece
        count = int(np.clip(_FIRST_PATHS * min(0.9 * _EVENTS / events, _WORK / work), 1, _PATHS))
        jobs = ((first, min(count, end - first)) for first in range(first_path + _FIRST_PATHS, end, count))
        threads = min(usable_cores(), MOST_THREADS)
        # A job of a thread is held whole, so very long paths take their turns.
        if threads == 1 or n_paths <= _FIRST_PATHS + count or events > 16 * _EVENTS * _FIRST_PATHS:
            for job in jobs:
                yield from self._job(*job)
            return
        yield from in_parallel((partial(list, self._job(*job)) for job in jobs), threads)

    def _job(self, first: int, count: int) -> Iterator[Piece]:
        """A path that outgrows its room is drawn again from its key, and goes on where it had got to."""
        if not count:
            return
        keys, path, given = evaluate_now(_keys, self.key, np.uint32(first), np.bool_(self.folded)), 0, 0
        for room in self.rooms:
            # Of the path under way, `drawn` events came from this walker, and `given` have been passed on.
            walker, drawn, code = evaluate_now(_blank, self.tables, room), 0, int(Code.OK)
            while path < count and not code:
                tour = evaluate_now(_go_on, self.tables, keys, np.array([path, count], np.int32), walker, room)
                walker, code = tour.walker, int(np.asarray(tour.walker.code))
                end, sizes = int(np.asarray(tour.path)) - bool(code), np.asarray(tour.sizes).astype(np.int64)
                log = {name: np.asarray(column) for name, column in tour.sink.columns.items()}
                place = 0
                if end > path:
                    place, own = int(sizes[path:end].sum()) - drawn, sizes[path:end].copy()
                    own[0] -= given
                    work = np.asarray(tour.work)[path:end].astype(np.int64)
                    yield Piece(first + path, own, work, rows_of(log, slice(given - drawn, place)), True)
                    path, drawn, given = end, 0, 0
                if path < count and not code:
                    if (size := int(sizes[path])) > given:
                        events = rows_of(log, slice(place + given - drawn, place + size - drawn))
                        yield Piece(first + path, np.array([size - given]), np.zeros(1, np.int64), events, False)
                    drawn, given = size, max(given, size)
            if not code:
                return
            if code != Code.MAX_PENDING:
                break
        raise self._failure(Code(code))

    def _failure(self, code: Code, foreseen: float | None = None) -> Failed:
        (max_events, max_work), text = np.asarray(self.request.limits).tolist(), explain(code)
        amount = "more" if foreseen is None else f"about {foreseen:.3g}, which is more"
        if code in (Code.MAX_EVENTS, Code.MAX_WORK):
            what, limit = ("events", max_events) if code == Code.MAX_EVENTS else ("work", max_work)
            text = (
                f"The run's {what} would come to {amount} than max_{what} = {limit:g}. "
                f"Ask for a shorter horizon or fewer paths, or raise max_{what}."
            )
        elif code == Code.MAX_PENDING:
            text = f"A path has to hold more than {self.rooms[-1]:,} events at once."
        if code in (Code.MAX_WORK, Code.MAX_PENDING) and self.tables.coupling is not None:
            text += (
                f" The stationary start is slow to settle if inhibition is strong and events are dense. {BURN_IN}"
            )
        if code in (Code.MAX_EVENTS, Code.MAX_WORK, Code.MAX_PENDING, Code.INVALID_MODEL):
            radius = spectral_radius(dominating(jax.tree.map(np.asarray, self.request.model)))
            if radius >= 1:
                text += f" The model may explode: without its inhibition it has spectral radius {radius:.4g}."
        error = Failed(text)
        error.code = code
        return error
