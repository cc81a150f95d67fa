"""A run's events in order, in pieces of bounded size."""

import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxhawkes.core.columns import Columns, joined, rows_of, sorting_keys
from jaxhawkes.sampling.run.jobs import Done, Simulation

_DRAWS_WORTH_A_BAR = 1e7


class Piece(NamedTuple):
    """The next events of a run, for the consecutive paths from `first_path`."""

    first_path: int
    sizes: np.ndarray
    work: np.ndarray
    columns: Columns
    complete: bool
    """False for a stretch of one long path, which the next piece continues."""

    @property
    def times(self) -> np.ndarray:
        return self.columns["times"]

    @property
    def types(self) -> np.ndarray:
        return self.columns["types"]

    @property
    def marks(self) -> np.ndarray | None:
        return self.columns.get("marks")


def pieces_of(run: Simulation, first_path: int, n_paths: int, progress: bool | None) -> Iterator[Piece]:
    results = run.results(first_path, n_paths)
    draws = n_paths * (1 + run.checked.events + run.checked.work)
    if progress or (progress is None and draws > _DRAWS_WORTH_A_BAR and is_watched()):
        results = _with_bar(results, n_paths, run.checked.cells, delay=0 if progress else 1)

    later: list[Columns] = []
    for done in results:
        first, complete = done.job.first_path, done.frontier == np.inf
        if complete and not done.job.first_cell:
            yield Piece(first, done.sizes, done.work, done.events, True)
            continue
        head, tail, later = _merge_stretch(done.events, later, done.frontier)
        if len(head["times"]):
            yield Piece(first, np.array([len(head["times"])]), np.zeros_like(done.work), head, False)
        yield Piece(first, np.array([len(tail["times"])]), done.work, tail, complete)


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


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _with_bar(results: Iterable[Done], n_paths: int, cells: int, delay: float) -> Iterator[Done]:
    from tqdm.auto import tqdm  # Slow to import, and seldom needed.

    layout = "sampling {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=n_paths * cells, bar_format=layout, delay=delay, leave=False) as bar:
        for done in results:
            bar.update(done.job.n_paths * (done.job.end_cell - done.job.first_cell))
            yield done
