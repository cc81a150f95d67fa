"""A run's events in order, in pieces of bounded size."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxhawkes.sampling.run.jobs import Done, Simulation
from jaxhawkes.sampling.run.sorting import Columns

_DRAWS_WORTH_A_BAR = 1e7


class Piece(NamedTuple):
    """The next events of a run, for the consecutive paths from `first_path`."""

    first_path: int
    sizes: np.ndarray
    work: np.ndarray
    times: np.ndarray
    types: np.ndarray
    complete: bool
    """False for a stretch of one long path, which the next piece continues."""
    parents: np.ndarray | None = None
    marks: np.ndarray | None = None


def pieces_of(run: Simulation, first_path: int, n_paths: int, progress: bool | None) -> Iterator[Piece]:
    results = run.results(first_path, n_paths)
    draws = n_paths * (1 + run.checked.events + run.checked.work)
    if progress or (progress is None and draws > _DRAWS_WORTH_A_BAR and _is_watched()):
        results = _with_bar(results, n_paths, run.checked.cells, delay=0 if progress else 1)

    def piece(sizes: Sequence[int] | np.ndarray, work: np.ndarray, events: Columns, complete: bool) -> Piece:
        return Piece(done.job.first_path, np.asarray(sizes), work, *events[:2], complete, *events[2:])

    later: list[Columns] = []
    for done in results:
        complete = done.frontier == np.inf
        if complete and not done.job.first_cell:
            yield piece(done.sizes, done.work, done.events, True)
            continue
        head, tail, later = _merge_stretch(done.events, later, done.frontier)
        if len(head.times):
            yield piece([len(head.times)], np.zeros_like(done.work), head, False)
        yield piece([len(tail.times)], done.work, tail, complete)


def _merge_stretch(
    stretch: Columns, later: list[Columns], frontier: float
) -> tuple[Columns, Columns, list[Columns]]:
    """Merge a stretch with what earlier ones left beyond their ends, and leave what lies beyond `frontier`.

    Only its head is out of order, so its tail is returned apart and is not copied.
    """
    due, left = [], []
    for events in [*later, stretch]:
        cut = np.searchsorted(events.times, events.times.dtype.type(frontier))
        due.append(_rows(events, slice(cut)))
        if cut < len(events.times):
            left.append(_rows(events, np.arange(cut, len(events.times))))
    *carried, own = due
    last_carried = max((run.times[-1] for run in carried if len(run.times)), default=own.times.dtype.type(-1))
    cut = np.searchsorted(own.times, last_carried, side="right")
    head = joined([*carried, _rows(own, slice(cut))])
    # A stable sort merges ascending runs in linear time.
    head = _rows(head, np.argsort(head.times, kind="stable"))
    if len(tied := np.flatnonzero(head.times[1:] == head.times[:-1])):
        places = np.union1d(tied, tied + 1)
        ties = _rows(head, places)
        order = np.lexsort([column for column in ties[::-1] if column is not None])
        for column, values in zip(head, ties, strict=True):
            if column is not None and values is not None:
                column[places] = values[order]
    return head, _rows(own, slice(cut, None)), left


def joined(parts: Sequence[Columns]) -> Columns:
    return Columns(*(None if column[0] is None else np.concatenate(column) for column in zip(*parts, strict=True)))  # type: ignore[arg-type]


def _rows(events: Columns, rows: slice | np.ndarray) -> Columns:
    return Columns(*(None if column is None else column[rows] for column in events))  # type: ignore[arg-type]


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _with_bar(results: Iterable[Done], n_paths: int, cells: int, delay: float) -> Iterator[Done]:
    from tqdm.auto import tqdm  # Slow to import, and seldom needed.

    layout = "sampling {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=n_paths * cells, bar_format=layout, delay=delay, leave=False) as bar:
        for done in results:
            bar.update(done.job.n_paths * (done.job.end_cell - done.job.first_cell))
            yield done
