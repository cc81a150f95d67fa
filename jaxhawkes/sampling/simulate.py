"""The host side: any number of paths of any length, in NumPy arrays without padding."""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.pytrees import as_count, as_duration, float_dtype, is_concrete, value_of
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.jobs import Drawn, Run
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.planning import as_key, as_start, make_plan
from jaxhawkes.starts import Start

_DRAWS_WORTH_A_BAR = 1e7

_Ascending = tuple[np.ndarray, np.ndarray]
"""Times and their types."""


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


def simulate(
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    n_paths: int = 1,
    *,
    start: Start | None = None,
    genealogy: bool = False,
    first_path: int = 0,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
) -> Events:
    """Independent paths on `[0, horizon]`; exactly stationary under the default start, `Ancestral()`.

    Path i is `sample(jax.random.fold_in(key, first_path + i), ...)`, so `first_path` continues a run. It uses
    all cores and local devices, finds the room that the paths need, and cannot be traced. `max_events` and
    `max_work` limit what may be expected of the whole run. By default a long run shows a progress bar in a
    terminal or a notebook.

    >>> import jax, jaxhawkes as jh
    >>> simulate(jax.random.key(0), jh.load_model("paper_5d"), 1.0, 1000).counts().shape
    (1000, 5)
    """
    run, n_paths, first_path = _prepare(
        key, model, horizon, n_paths, start, genealogy, first_path, max_events, max_work
    )
    offsets, work = np.zeros(n_paths + 1, np.int64), np.zeros(n_paths, np.int64)
    dtypes = {"times": float_dtype(), "types": np.dtype(np.int32)}
    if genealogy:
        dtypes["parents"] = np.dtype(np.int32)
    expected = n_paths * value_of(run.plan.events)
    columns = {name: np.empty(int(min(1.05 * expected + 64, MAX_EVENTS)), dtype) for name, dtype in dtypes.items()}
    filled = 0
    for piece in _pieces(run, first_path, n_paths, progress):
        first, end = piece.first_path - first_path, filled + len(piece.times)
        offsets[first + 1 : first + 1 + len(piece.sizes)] += piece.sizes
        work[first : first + len(piece.work)] += piece.work
        for name, column in columns.items():
            if end > len(column):
                column.resize(end + end // 4, refcheck=False)
            column[filled:end] = getattr(piece, name)
        filled = end
    for column in columns.values():
        column.resize(filled, refcheck=False)
    return Events(
        times=columns["times"],
        types=columns["types"],
        parents=columns.get("parents"),
        offsets=np.cumsum(offsets, out=offsets),
        work=work,
        n_types=model.n_types,
        horizon=value_of(run.plan.window.closes),
        names=model.names,
    )


def stream(
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    n_paths: int = 1,
    *,
    start: Start | None = None,
    first_path: int = 0,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
) -> Iterator[Piece]:
    """The events of `simulate` in pieces of bounded size. The arguments are checked at the call."""
    run, n_paths, first_path = _prepare(
        key, model, horizon, n_paths, start, False, first_path, max_events, max_work
    )
    return _pieces(run, first_path, n_paths, progress)


def _prepare(
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    n_paths: int,
    start: Start | None,
    genealogy: bool,
    first_path: int,
    max_events: float,
    max_work: float,
) -> tuple[Run, int, int]:
    if not is_concrete(key, model, horizon, start):
        raise HawkesError("simulate runs on the host and cannot be traced; under jit or vmap, use sample.")
    n_paths, first_path = as_count("n_paths", n_paths, least=0), as_count("first_path", first_path, least=0)
    key, start = as_key(key), as_start(start)
    plan = make_plan(model, as_duration("horizon", horizon), start, max_events, max_work, n_paths)
    if first_path + n_paths > 2**32:
        raise HawkesError(
            f"first_path + n_paths is {first_path + n_paths}; one key has 2³² paths. Use another key for more."
        )
    return Run(key, type(start), plan, bool(genealogy)), n_paths, first_path


def _pieces(run: Run, first_path: int, n_paths: int, progress: bool | None) -> Iterator[Piece]:
    results = run.results(first_path, n_paths)
    draws = n_paths * (1 + value_of(run.plan.events) + value_of(run.plan.work))
    if progress or (progress is None and draws > _DRAWS_WORTH_A_BAR and _is_watched()):
        results = _with_bar(results, n_paths, run.cells, delay=0 if progress else 1)
    later: list[_Ascending] = []
    for drawn in results:
        (path, _, first_cell, _), complete = drawn.job, drawn.frontier == np.inf
        if complete and not first_cell:
            yield Piece(path, drawn.sizes, drawn.work, drawn.times, drawn.types, True, drawn.parents)
            continue
        head, tail, later = _merge_stretch((drawn.times, drawn.types), later, drawn.frontier)
        if len(head[0]):
            yield Piece(path, np.array([len(head[0])]), np.zeros_like(drawn.work), *head, False)
        yield Piece(path, np.array([len(tail[0])]), drawn.work, *tail, complete)


def _merge_stretch(
    stretch: _Ascending, later: list[_Ascending], frontier: float
) -> tuple[_Ascending, _Ascending, list[_Ascending]]:
    """Merge a stretch with what earlier ones left beyond their ends, and leave what lies beyond `frontier`.

    Only its head is out of order, so its tail is returned apart and is not copied.
    """
    due, left = [], []
    for times, types in [*later, stretch]:
        cut = np.searchsorted(times, times.dtype.type(frontier))
        due.append((times[:cut], types[:cut]))
        if cut < len(times):
            left.append((times[cut:].copy(), types[cut:].copy()))
    *carried, (times, types) = due
    last_carried = max((run[0][-1] for run in carried if len(run[0])), default=times.dtype.type(-1))
    cut = np.searchsorted(times, last_carried, side="right")
    # Complex numbers sort by time and then by type.
    head = np.concatenate([run[0] + 1j * run[1] for run in [*carried, (times[:cut], types[:cut])]])
    head.sort(kind="stable")
    return (head.real.astype(times.dtype), head.imag.astype(types.dtype)), (times[cut:], types[cut:]), left


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _with_bar(results: Iterator[Drawn], n_paths: int, cells: int, delay: float) -> Iterator[Drawn]:
    from tqdm.auto import tqdm  # Slow to import, and seldom needed.

    layout = "sampling {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=n_paths * cells, bar_format=layout, delay=delay, leave=False) as bar:
        for drawn in results:
            bar.update(drawn.job.n_paths * (drawn.job.end_cell - drawn.job.first_cell))
            yield drawn
