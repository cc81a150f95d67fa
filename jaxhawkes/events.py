"""Any number of paths, held flat in NumPy arrays."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, Self, SupportsIndex, overload

import numpy as np

from jaxhawkes.errors import HawkesError, shown


@dataclasses.dataclass(frozen=True, eq=False)
class PathEvents:
    """One path of an `Events`, without padding. Its arrays are views."""

    times: np.ndarray
    types: np.ndarray
    parents: np.ndarray | None
    work: int
    marks: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of events."""
        return len(self.times)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Events:
    """Path i is `times[offsets[i]:offsets[i + 1]]`, ascending; `types`, `parents` and `marks` run alongside.

    Types and paths count from 0. A parent is an index within the event's own path, -1 for an immigrant, or -2
    for a parent before time 0. `work[i]` is what the start of path i cost.

    Events that were read from a file or a table keep its clock: time t is `origin + t * unit` there. For dates,
    `origin` is a `numpy.datetime64` and `unit` is text such as "day"; otherwise both are numbers.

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
    origin: float | np.datetime64 | None = None
    unit: float | str | None = None

    def __len__(self) -> int:
        """The number of paths."""
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[PathEvents]:
        return map(self._path, range(len(self)))

    @overload
    def __getitem__(self, index: slice | np.ndarray | list[int] | list[bool]) -> Self: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, index: SupportsIndex) -> PathEvents: ...
    def __getitem__(self, index: Any) -> PathEvents | Self:
        """One path; or the `Events` of the paths in a slice, an array of indices or a mask."""
        if isinstance(index, slice):
            return self._select(index)
        if isinstance(index, list | range) or getattr(index, "shape", ()) != ():
            return self._select(self._indices(index))
        return self._path(index)

    def __repr__(self) -> str:
        sizes = {"path": len(self), "event": len(self.times), "type": self.n_types}
        listed = ", ".join(f"{n:,} {noun}{'' if n == 1 else 's'}" for noun, n in sizes.items())
        marked = "" if self.marks is None else ", with marks"
        unit = "" if self.unit in (None, 1) else f", unit {self.unit}"
        origin = "" if self.origin is None or str(self.origin) == "0.0" else f", origin {self.origin}"
        return f"Events({listed}{marked}, horizon {self.horizon:g}{unit}{origin})"

    def counts(self) -> np.ndarray:
        """The number of events of each path and type; shape `(n_paths, d)`."""
        cells = np.repeat(np.arange(len(self)) * self.n_types, np.diff(self.offsets))
        cells += self.types
        return np.bincount(cells, minlength=len(self) * self.n_types).reshape(len(self), self.n_types)

    def timestamps(self, i: SupportsIndex) -> list[np.ndarray]:
        """The times of path `i` as one ascending float64 array for each type, which is tick's layout."""
        path = self._path(i)
        ends = np.cumsum(np.bincount(path.types, minlength=self.n_types))
        return np.split(path.times[np.argsort(path.types, kind="stable")].astype(np.float64), ends[:-1])

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns `path`, `time`, `type` and, where there are any, `mark` and `parent`, for pandas or polars.

        There is one row for each event, so an empty path has none.
        """
        paths = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        columns = {
            "path": paths,
            "time": self.times,
            "type": self.types,
            "mark": self.marks,
            "parent": self.parents,
        }
        return {name: column for name, column in columns.items() if column is not None}

    def save(self, path: FilePath) -> None:
        """Write an NPZ file under exactly this name. If that fails, an existing file stays as it was."""
        from jaxhawkes.io import npz
        from jaxhawkes.io.atomic import atomic_write

        arrays = npz.header(self.n_types, self.horizon, self.names, self.marks is not None, self.origin, self.unit)
        arrays |= {"times": self.times, "types": self.types, "offsets": self.offsets, "work": self.work}
        optional = {"parents": self.parents, "marks": self.marks}
        arrays |= {name: array for name, array in optional.items() if array is not None}
        with atomic_write(path) as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read an NPZ file from `save` or from the command line. Nothing is unpickled."""
        from jaxhawkes.io import npz

        return cls(**npz.read(path))

    def _path(self, index: SupportsIndex) -> PathEvents:
        try:
            i = range(len(self))[operator.index(index)]
        except TypeError:
            raise HawkesError(_bad_index(index)) from None
        except IndexError:
            raise IndexError(f"There is no path {index} among {len(self)}; paths count from 0.") from None
        rows = slice(self.offsets[i], self.offsets[i + 1])
        parents, marks = _rows(self.parents, rows), _rows(self.marks, rows)
        return PathEvents(self.times[rows], self.types[rows], parents, int(self.work[i]), marks)

    def _indices(self, index: Any) -> np.ndarray:
        """The numbers of the paths that a mask or an array of indices picks."""
        try:
            chosen = np.asarray(index)
        except (TypeError, ValueError):
            raise HawkesError(_bad_index(index)) from None
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "biu"):
            raise HawkesError(_bad_index(index))
        if chosen.dtype.kind == "b":
            if len(chosen) != len(self):
                raise HawkesError(
                    f"The mask has {len(chosen):,} entries for {len(self):,} paths; it needs one for each path. "
                    "To pick single events, index the arrays: events.times[mask]."
                )
            return np.flatnonzero(chosen)
        outside = chosen[(chosen < -len(self)) | (chosen >= len(self))]
        if len(outside):
            raise IndexError(f"There is no path {outside[0]} among {len(self)}; paths count from 0.")
        return chosen.astype(np.intp)

    def _select(self, paths: slice | np.ndarray) -> Self:
        starts, ends = self.offsets[:-1][paths], self.offsets[1:][paths]
        offsets = np.concatenate([[0], np.cumsum(ends - starts)])
        rows: slice | np.ndarray
        if isinstance(paths, slice) and paths.step in (None, 1) and len(starts):
            rows = slice(starts[0], ends[-1])  # Neighbouring paths need no copy.
        else:
            rows = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
        return dataclasses.replace(
            self,
            times=self.times[rows],
            types=self.types[rows],
            offsets=offsets,
            work=self.work[paths],
            parents=_rows(self.parents, rows),
            marks=_rows(self.marks, rows),
        )


def _rows(column: np.ndarray | None, rows: slice | np.ndarray) -> np.ndarray | None:
    return None if column is None else column[rows]


def _bad_index(index: Any) -> str:
    return (
        f"The index is {shown(index)}; it must be the number of a path, a slice, or a flat array of numbers or of "
        "booleans."
    )
