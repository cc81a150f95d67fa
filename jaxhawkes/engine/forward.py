"""Forward growth of a batch: the window's immigrants, and whatever a start adds to them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import lookup, pick_by_share, running_sums, take
from jaxhawkes.backend.moves import add_seldom
from jaxhawkes.core.streams import Purpose, Stream
from jaxhawkes.engine.growth import Event, Growth, Offspring, Verdict
from jaxhawkes.engine.points import Cells, Points, Quota, poisson_source
from jaxhawkes.engine.pool import Expansion, Pool, Progress, Shape, Source, drain
from jaxhawkes.engine.recorders import Counter, Logger

IMMIGRANT = -1
BEFORE_WINDOW = -2


class Immigration(NamedTuple):
    """Poisson arrivals of every type on (0, length]."""

    sums: Array
    cells: Cells
    length: Array

    @staticmethod
    def of(baseline: Array, length: Array) -> "Immigration":
        sums = running_sums(baseline)
        return Immigration(sums, Cells.covering(sums[-1] * length), length)

    def time_at(self, setting: Array | None, cell: Array, position: Array) -> Array:
        count, mean, length = (lookup(x, setting) for x in (*self.cells, self.length))
        return jnp.minimum((cell + position / mean) * (length / count), length)

    def arrivals(self, setting: Array | None, points: Points) -> tuple[Array, Array]:
        """The times and types of a block of points."""
        types = pick_by_share(self.sums, (setting,), points.stream.uniform(0, Purpose.CHOICE))
        return self.time_at(setting, points.cell, points.position), types


class Window(NamedTuple):
    """A model and a window as tables. In a batch every array has a first axis of settings, or of length 1."""

    offspring: Offspring
    immigration: Immigration
    opens: Array
    closes: Array


class Tally(NamedTuple):
    """The ledger of forward growth."""

    recorded: Any
    work: Array


class Part(NamedTuple):
    """Which part of a batch to draw. A long path is drawn in stretches of cells, the first with the start."""

    n_paths: Array
    first_cell: Array
    end_cell: Array


class Batch(NamedTuple):
    """One run of the engine, as a start sees it."""

    shape: Shape
    streams: Stream
    setting: Array | None
    """For each path, its place on the first axis of the tables; None if all paths share one setting."""
    valid: Array
    """For each setting, whether to draw its paths at all."""
    window: Window
    part: Part
    recorder: Logger | Counter
    progress: Progress

    def setting_of(self, path: Array) -> Array | None:
        return None if self.setting is None else take(self.setting, path)

    def outsider(self, stream: Stream, time: Array, types: Array, path: Array, parent: int) -> Event:
        """A block of events that have no recorded parent."""
        parents = jnp.full_like(path, parent) if self.recorder.genealogy else None
        return Event(stream, time, types, path, (self.setting_of(path),), parents)

    def empty_tally(self) -> Tally:
        return Tally(self.recorder.empty(self.shape.width), jnp.zeros(self.streams.shape, int))

    def start_source(self, cells: Cells, use: Callable[[Pool, Points], Pool]) -> Source:
        """A source of the start's own Poisson points."""
        count = jnp.where(self.part.first_cell == 0, cells.number, 0)
        return self._points(Purpose.START, jnp.int32(0), cells._replace(number=count), use)

    def _points(self, purpose: Purpose, first: Array, cells: Cells, use: Callable[[Pool, Points], Pool]) -> Source:
        count = jnp.where(self.valid, cells.number, 0)
        count, mean = (jnp.atleast_1d(lookup(x, self.setting)) for x in (count, cells.mean))
        return poisson_source(
            self.shape.width, Quota(self.streams, self.part.n_paths, first, count, mean), purpose, use
        )

    def immigrants(self) -> Source:
        immigration = self.window.immigration

        def arrive(pool: Pool, points: Points) -> Pool:
            time, types = immigration.arrivals(self.setting_of(points.path), points)
            event = self.outsider(points.stream, time, types, points.path, IMMIGRANT)
            return self.admit(self.growth(count_work=False), pool, event, points.live)

        count = jnp.minimum(immigration.cells.number, self.part.end_cell) - self.part.first_cell
        return self._points(
            Purpose.IMMIGRANTS, self.part.first_cell, immigration.cells._replace(number=count), arrive
        )

    def growth(self, count_work: bool = True) -> Growth:
        """Ordinary growth: events in the window are recorded, earlier ones are work, later ones are dropped."""

        def judge(tally: Tally, event: Event, delay: Array, live: Array) -> Verdict:
            setting = event.law[0]
            fertile = live & (event.time <= lookup(self.window.closes, setting))
            early = event.time < lookup(self.window.opens, setting)
            recorded, place = self.recorder.record(tally.recorded, event, fertile & ~early)
            work = add_seldom(tally.work, event.owner, live & early) if count_work else tally.work
            if place is not None:
                place = jnp.where(early, BEFORE_WINDOW, place)
            return Verdict(Tally(recorded, work), fertile, live, place)

        return Growth("births", self.window.offspring, (self.setting,), judge, self.recorder.genealogy)

    def admit(self, growth: Growth, pool: Pool, event: Event, live: Array) -> Pool:
        """Take in events that `growth` did not bear itself, and have it grow their descendants."""
        verdict = growth.judge(pool.ledger, event, jnp.zeros_like(event.time), live)
        return growth.plant(pool._replace(ledger=verdict.ledger), event, verdict.fertile, verdict.place)

    def grow(self, sources: Sequence[Source], expansions: Sequence[Expansion] = ()) -> tuple[Tally, Progress]:
        """Grow the immigrants together with a start's stages."""
        stages = [self.immigrants(), *sources], [*expansions, self.growth().expansion()]
        return drain(self.shape, *stages, self.empty_tally(), self.progress)[:2]
