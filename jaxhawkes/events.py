"""Any number of paths, held flat in NumPy arrays."""

import dataclasses
import math
import operator
import os
import weakref
from collections.abc import Iterator
from typing import Any, Self, SupportsIndex, overload

import numpy as np

from jaxhawkes.clock import Clock
from jaxhawkes.clock.instants import shared_origin
from jaxhawkes.core import npz
from jaxhawkes.core.columns import BEFORE_WINDOW, Columns, payload, rows_of
from jaxhawkes.core.paths import AnyPath, pad_flat
from jaxhawkes.core.picking import path_number, path_numbers, rows_of_paths
from jaxhawkes.core.status import Status
from jaxhawkes.core.tally import Tally
from jaxhawkes.core.text import plural
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.space.projection import unproject
from jaxhawkes.space.regions import contains, region_for


@dataclasses.dataclass(frozen=True, eq=False)
class PathEvents:
    """One path of an `Events`, without padding. Its arrays are views."""

    times: np.ndarray
    types: np.ndarray
    parents: np.ndarray | None
    work: int
    marks: np.ndarray | None = None
    places: np.ndarray | None = None
    extra: Columns | None = None

    @property
    def size(self) -> int:
        """The number of events."""
        return len(self.times)


_NAMED = ("times", "types", "parents", "marks", "places")
"""The columns that are fields. Any other is in `extra`."""


def _as_fields(columns: Columns) -> dict[str, Any]:
    extra = {name: column for name, column in columns.items() if name not in _NAMED}
    return {name: columns.get(name) for name in _NAMED} | {"extra": extra or None}


class _Ends:
    """Ends that all paths share are not stored, so they follow the `horizon` and the paths of a changed copy."""

    @overload
    def __get__(self, events: None, owner: type) -> None: ...
    @overload
    def __get__(self, events: "Events", owner: type) -> np.ndarray: ...
    def __get__(self, events: "Events | None", owner: type) -> np.ndarray | None:
        if events is None:
            return None
        ends = vars(events).get("ends")
        return np.broadcast_to(np.float64(events.horizon), len(events)) if ends is None else ends

    def __set__(self, events: "Events", ends: np.ndarray | None) -> None:
        differ = ends is not None and np.size(ends) and np.ptp(ends) != 0
        vars(events)["ends"] = np.asarray(ends, np.float64) if differ else None


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Events:
    """Path i is `times[offsets[i]:offsets[i + 1]]`, ascending; the other columns run alongside.

    Types and paths count from 0. A parent is an index within the event's own path, -1 for an immigrant, or -2
    for a parent before time 0. `work[i]` is what the start of path i cost. Path i was observed on `[0, ends[i]]`,
    and `horizon` is the greatest of the `ends`. With a `resolution` r, an event at t happened in `[t, t + r)`.
    `places` has the shape `(n, 2)`; with a `centre`, a longitude and latitude, they are km east and north of it.

    Events that were read from a file or a table keep its `clock`: time t is `origin + t * unit` there. For dates,
    `origin` is a `numpy.datetime64` and `unit` is text such as "day"; otherwise both are numbers. If the paths
    start at different times, `origin` is an array with one for each. Dates that had a zone are kept in UTC, and
    `utc_offset` is how many seconds their own clock was most often ahead of it. `zone` is that clock's IANA name.

    >>> events = Events(
    ...     times=np.array([0.1, 0.7, 0.4]), types=np.array([1, 0, 1]), offsets=np.array([0, 2, 2, 3]),
    ...     work=np.zeros(3, int), n_types=2, horizon=1.0,
    ... )
    >>> events
    Events(3 paths, 3 events, 2 types, horizon 1)
    >>> events[-1].times
    array([0.4])
    >>> events.counts().tolist()
    [[1, 1], [0, 0], [0, 1]]
    """

    times: np.ndarray
    types: np.ndarray
    offsets: np.ndarray
    work: np.ndarray
    n_types: int
    horizon: float
    parents: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    marks: np.ndarray | None = None
    origin: float | np.datetime64 | np.ndarray | None = None
    unit: float | str | None = None
    ends: _Ends = _Ends()
    resolution: float | None = None
    places: np.ndarray | None = None
    centre: tuple[float, float] | None = None
    extra: Columns | None = None
    codes: np.ndarray | None = None
    """For a batch of models: why each path failed and so is empty, or 0. None if no path did."""
    utc_offset: int | None = None
    zone: str | None = None
    types_given: bool = True
    """False if they were read without types, so that all are 0."""
    start_given: bool | None = None
    """Whether they were read with one `start` for all paths. Earlier releases did not record it."""
    from_counts: bool = False
    """Whether they were read as a table of counts."""
    _tally: tuple | None = None
    """Weak references to the `times`, `types` and `offsets` of a table of counts, and their `Tally`."""

    @classmethod
    def from_columns(cls, columns: Columns, **fields: Any) -> Self:
        """The events with these `columns`, and the other fields as they are given."""
        return cls(**_as_fields(columns), **fields)

    @property
    def columns(self) -> Columns:
        """Every array that has a row for each event, by its name."""
        named = {name: getattr(self, name) for name in _NAMED}
        return {name: column for name, column in named.items() if column is not None} | (self.extra or {})

    @property
    def clock(self) -> Clock:
        """What the times mean: their `origin`, `unit` and zone."""
        return Clock(self.origin, self.unit, self.zone or self.utc_offset)

    @property
    def has_chosen_start(self) -> bool:
        """Whether the `origin` was chosen for all paths, and is not merely that of an event or a path."""
        if self.start_given is None:
            return not np.ndim(np.asarray(self.origin)) and not (self.times == 0).any()
        return self.start_given

    def with_clock(self, clock: Clock) -> Self:
        """The same times, with another meaning."""
        return dataclasses.replace(self, **clock.as_fields())

    @property
    def paths(self) -> np.ndarray:
        """The number of each event's path."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    @property
    def tally(self) -> Tally:
        """The events as a table of counts. If they were read from one, this takes no time for each event."""
        *arrays, known = self._tally or (None,)
        if known and all(map(operator.is_, (ref() for ref in arrays), (self.times, self.types, self.offsets))):
            return known
        return Tally.of(self.paths, self.times, self.types, None)

    def with_tally(self, paths: np.ndarray, rows: Columns, counts: np.ndarray) -> Self:
        """Remember the table of counts that these events came from, for as long as their arrays stay."""
        tally = Tally.of(paths, rows["times"], rows["types"], counts)
        arrays = map(weakref.ref, (self.times, self.types, self.offsets))
        return dataclasses.replace(self, from_counts=True, _tally=(*arrays, tally))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tally"}

    @property
    def ok(self) -> np.ndarray:
        """Whether each path was drawn. Only one of a batch of models can fail alone."""
        return np.ones(len(self), bool) if self.codes is None else self.codes == 0

    @property
    def status(self) -> Status:
        """Why paths failed."""
        codes: Any = np.zeros(len(self), np.int32) if self.codes is None else self.codes
        return Status(codes, 0 * codes)

    def require_ok(self) -> None:
        """Raise if a path failed, so that it is never taken for a window without events."""
        if self.codes is not None and self.codes.any():
            raise HawkesError(
                f"Some paths have failed. {self.status.message} For the others, take events[events.ok]."
            )

    def __len__(self) -> int:
        """The number of paths."""
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[PathEvents]:
        return map(self._path, range(len(self)))

    @overload
    def __getitem__(self, index: slice | np.ndarray | list[int] | list[bool]) -> Self: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, index: SupportsIndex) -> PathEvents: ...
    def __getitem__(self, index: SupportsIndex | slice | np.ndarray | list[int] | list[bool]) -> PathEvents | Self:
        """One path; or the `Events` of the paths in a slice, an array of indices or a mask."""
        if isinstance(index, slice):
            return self._select(index)
        if isinstance(index, list | range) or getattr(index, "shape", ()) != ():
            return self._select(path_numbers(index, len(self)))
        return self._path(index)

    def __repr__(self) -> str:
        listed = ", ".join(map(plural, (len(self), len(self.times), self.n_types), ("path", "event", "type")))
        marked = f", with {' and '.join(names)}" if (names := payload(self.columns)) else ""
        unit = "" if self.unit in (None, 1) else f", unit {self.unit}"
        origin = "" if self.origin is None or str(self.origin) == "0.0" else f", origin {self.origin}"
        origin = ", an origin for each path" if isinstance(self.origin, np.ndarray) else origin
        return f"Events({listed}{marked}, horizon {self.horizon:g}{unit}{origin})"

    def counts(self) -> np.ndarray:
        """The number of events of each path and type; shape `(n_paths, d)`."""
        cells = np.repeat(np.arange(len(self)) * self.n_types, np.diff(self.offsets))
        cells += self.types
        return np.bincount(cells, minlength=len(self) * self.n_types).reshape(len(self), self.n_types)

    def padded(self, capacity: int | None = None) -> AnyPath:
        """The paths as `vmap(sample)` returns them, in JAX arrays. By default the longest just fits."""
        return pad_flat(self.columns, self.offsets, self.work, self.codes, capacity)

    def timestamps(self, i: SupportsIndex) -> list[np.ndarray]:
        """The times of path `i` as one ascending float64 array for each type, which is tick's layout."""
        path = self._path(i)
        ends = np.cumsum(np.bincount(path.types, minlength=self.n_types))
        return np.split(path.times[np.argsort(path.types, kind="stable")].astype(np.float64), ends[:-1])

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns `path`, `time`, `type` and, where there are any, `mark` and `parent`, for pandas or polars.

        Places are `x` and `y`, or with a `centre`, `longitude` and `latitude`. There is one row for each event, so
        an empty path has none.
        """
        table = {"path": self.paths, "time": self.times, "type": self.types}
        table |= table_columns(self.columns, self.centre)
        return table if self.parents is None else table | {"parent": self.parents}

    def where(self, keep: np.ndarray) -> Self:
        """The events that a mask picks, in the same paths and windows. A parent that is left out becomes -2."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self.times.shape:
            raise HawkesError(
                f"The mask is {quote(keep)}; it needs a boolean for each of {len(self.times):,} events."
            )
        before, columns = np.concatenate([[0], np.cumsum(keep)]), rows_of(self.columns, keep)
        if (parents := columns.get("parents")) is not None:
            first = self.offsets[self.paths[keep]]
            row = first + np.maximum(parents, 0)
            moved = np.where(keep[row], before[row] - before[first], BEFORE_WINDOW)
            columns["parents"] = np.where(parents < 0, parents, moved).astype(parents.dtype)
        return dataclasses.replace(self, offsets=before[self.offsets], **_as_fields(columns))

    def within(self, region: object) -> Self:
        """The events in a polygon or on its outline. Its vertices are in the coordinates of the `places`."""
        if self.places is None:
            raise HawkesError("The events have no places. Read them with place=(first, second), or give places.")
        return self.where(contains(region_for(region, self.places, self.centre), self.places))

    def before(self, time: object) -> Self:
        """The events up to a time or a date, in windows that end there, or with the last whole step before it."""
        ends = np.minimum(self.clock.time_of(time, "time"), self.ends)
        if step := self.resolution:
            anchors = np.zeros(len(self))
            anchors[self.paths] = self.times
            places = (self.times - anchors[self.paths]) / step
            miss = np.abs(places - np.round(places)).max(initial=0)  # Months, and summer time, miss the grid.
            steps = np.floor((ends - anchors) / step + min(2 * miss, 0.15) + 1e-6)
            ends = np.minimum(anchors + step * steps, self.ends)
        if not (ends > 0).any():
            raise HawkesError(f"time is {quote(time)}; it must lie in the events' window, 0 to {self.horizon:g}.")
        kept = self.where(self.times <= ends[self.paths] - (step or 0) / 2)
        return dataclasses.replace(kept, horizon=float(ends.max()), ends=ends.clip(0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an NPZ file under exactly this name. If that fails, an existing file stays as it was."""
        self.require_ok()
        npz.write(path, vars(self), self.columns)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read an NPZ file from `save` or from the command line. Nothing is unpickled."""
        columns, fields = npz.read(path)
        return cls.from_columns(columns, **fields)

    def _path(self, index: SupportsIndex) -> PathEvents:
        i = path_number(index, len(self))
        rows = slice(self.offsets[i], self.offsets[i + 1])
        return PathEvents(work=int(self.work[i]), **_as_fields(rows_of(self.columns, rows)))

    def _select(self, paths: slice | np.ndarray) -> Self:
        rows, offsets = rows_of_paths(self.offsets, paths)
        lengths = vars(self).get("ends")
        return dataclasses.replace(
            self,
            offsets=offsets,
            work=self.work[paths],
            codes=self.codes[paths] if self.codes is not None and self.codes[paths].any() else None,
            ends=None if lengths is None else lengths[paths],
            horizon=self.horizon if lengths is None or len(offsets) == 1 else float(lengths[paths].max()),
            origin=shared_origin(self.origin[paths]) if isinstance(self.origin, np.ndarray) else self.origin,
            **_as_fields(rows_of(self.columns, rows)),
        )


def table_columns(columns: Columns, centre: tuple[float, float] | None = None) -> Columns:
    """The carried columns as a table's: `mark`, and `x` and `y`, or with a `centre` longitude and latitude."""
    table: Columns = {}
    for name, column in payload(columns).items():
        if name == "places" and centre is not None:
            table |= dict(zip(("longitude", "latitude"), unproject(column, centre).T, strict=True))
        elif column.ndim == 1:
            table[name.removesuffix("s")] = column
        else:
            entries = column.reshape(len(column), math.prod(column.shape[1:])).T
            labels = "xy" if name == "places" else [f"{name.removesuffix('s')}_{k}" for k in range(len(entries))]
            table |= dict(zip(labels, entries, strict=True))
    return table
