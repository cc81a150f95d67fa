"""Any number of paths, held flat in NumPy arrays."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Self, SupportsIndex, overload

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.formats import npz
from jaxhawkes.formats.atomic import FilePath, atomic_write


@dataclasses.dataclass(frozen=True, eq=False)
class PathEvents:
    """One path of an `Events`, without padding. Its arrays are views."""

    times: np.ndarray
    types: np.ndarray
    parents: np.ndarray | None
    work: int

    @property
    def size(self) -> int:
        """The number of events."""
        return len(self.times)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Events:
    """Path i is `times[offsets[i]:offsets[i + 1]]`, ascending; `types` and `parents` run alongside.

    Types and paths count from 0. A parent is an index within the event's own path, -1 for an immigrant, or -2
    for a parent before time 0. `work[i]` is what the start of path i cost.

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

    def __len__(self) -> int:
        """The number of paths."""
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[PathEvents]:
        return map(self._path, range(len(self)))

    @overload
    def __getitem__(self, index: SupportsIndex) -> PathEvents: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: SupportsIndex | slice) -> PathEvents | Self:
        """One path, or for a slice the `Events` of those paths."""
        return self._slice(index) if isinstance(index, slice) else self._path(index)

    def __repr__(self) -> str:
        sizes = {"path": len(self), "event": len(self.times), "type": self.n_types}
        listed = ", ".join(f"{n:,} {noun}{'' if n == 1 else 's'}" for noun, n in sizes.items())
        return f"Events({listed}, horizon {self.horizon:g})"

    def counts(self) -> np.ndarray:
        """The number of events of each path and type; shape `(n_paths, d)`."""
        cells = np.repeat(np.arange(len(self)) * self.n_types, np.diff(self.offsets))
        cells += self.types
        return np.bincount(cells, minlength=len(self) * self.n_types).reshape(len(self), self.n_types)

    def timestamps(self, i: SupportsIndex) -> list[np.ndarray]:
        """The times of path `i` as one ascending array for each type, which is tick's layout."""
        path = self._path(i)
        ends = np.cumsum(np.bincount(path.types, minlength=self.n_types))
        return np.split(path.times[np.argsort(path.types, kind="stable")], ends[:-1])

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns `path`, `time`, `type` and, with a genealogy, `parent`, for pandas or polars.

        There is one row for each event, so an empty path has none.
        """
        paths = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        columns = {"path": paths, "time": self.times, "type": self.types}
        return columns if self.parents is None else columns | {"parent": self.parents}

    def save(self, path: FilePath) -> None:
        """Write an NPZ file under exactly this name. If that fails, an existing file stays as it was."""
        arrays = npz.header(self.n_types, self.horizon, self.names)
        arrays |= {"times": self.times, "types": self.types, "offsets": self.offsets, "work": self.work}
        if self.parents is not None:
            arrays["parents"] = self.parents
        with atomic_write(path) as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read an NPZ file from `save` or from the command line. Nothing is unpickled."""
        return cls(**npz.read(path))

    def _path(self, index: SupportsIndex) -> PathEvents:
        try:
            i = range(len(self))[operator.index(index)]
        except TypeError:
            raise HawkesError(f"The index is {index!r:.80}; it must be the number of a path.") from None
        except IndexError:
            raise IndexError(f"There is no path {index} among {len(self)}; paths count from 0.") from None
        rows = slice(self.offsets[i], self.offsets[i + 1])
        parents = None if self.parents is None else self.parents[rows]
        return PathEvents(self.times[rows], self.types[rows], parents, int(self.work[i]))

    def _slice(self, paths: slice) -> Self:
        starts, ends = self.offsets[:-1][paths], self.offsets[1:][paths]
        offsets = np.concatenate([[0], np.cumsum(ends - starts)])
        rows: slice | np.ndarray
        if paths.step in (None, 1) and len(starts):
            rows = slice(starts[0], ends[-1])  # Neighbouring paths need no copy.
        else:
            rows = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
        return dataclasses.replace(
            self,
            times=self.times[rows],
            types=self.types[rows],
            offsets=offsets,
            work=self.work[paths],
            parents=None if self.parents is None else self.parents[rows],
        )
