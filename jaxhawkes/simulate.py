"""The host side: any number of paths of any length, in NumPy arrays without padding."""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.jobs import Drawn, Run
from jaxhawkes.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.model import Hawkes
from jaxhawkes.planning import as_key, as_start, make_plan
from jaxhawkes.pytrees import as_count, as_duration, float_dtype, is_concrete
from jaxhawkes.starts import Start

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
    expected = n_paths * float(run.plan.events)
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
        horizon=float(run.plan.window.closes),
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
    draws = n_paths * (1 + float(run.plan.events) + float(run.plan.work))
    if progress or (progress is None and draws > _DRAWS_WORTH_A_BAR and _is_watched()):
        results = _with_bar(results, n_paths, run.cells, delay=0 if progress else 1)
    later: list[tuple[np.ndarray, np.ndarray]] = []
    for drawn in results:
        times, types, sizes = drawn.times, drawn.types, drawn.sizes
        complete = drawn.frontier == np.inf
        if drawn.job.first_cell or not complete:
            times, types, later = _merge_stretch(times, types, later, drawn.frontier)
            sizes = np.array([len(times)])
        yield Piece(drawn.job.first_path, sizes, drawn.work, times, types, complete, drawn.parents)


def _merge_stretch(
    times: np.ndarray, types: np.ndarray, later: list[tuple[np.ndarray, np.ndarray]], frontier: float
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Merge a stretch with what earlier ones left beyond their ends, and leave what lies beyond `frontier`."""
    due, left = [], []
    for run_times, run_types in [*later, (times, types)]:
        cut = np.searchsorted(run_times, run_times.dtype.type(frontier))
        due.append((run_times[:cut], run_types[:cut]))
        if cut < len(run_times):
            left.append((run_times[cut:].copy(), run_types[cut:].copy()))
    last_carried = max((run_times[-1] for run_times, _ in due[:-1] if len(run_times)), default=None)
    times, types = (np.concatenate(column) for column in zip(*due, strict=True))
    if last_carried is not None:
        # Only the beginning is out of order. Complex numbers sort by time and then by type.
        mixed = len(times) - len(due[-1][0]) + np.searchsorted(due[-1][0], last_carried, side="right")
        merged = np.sort(times[:mixed] + 1j * types[:mixed], kind="stable")
        times[:mixed], types[:mixed] = merged.real, merged.imag
    return times, types, left


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _with_bar(results: Iterator[Drawn], n_paths: int, cells: int, delay: float) -> Iterator[Drawn]:
    from tqdm.auto import tqdm  # Slow to import, and seldom needed.

    layout = "sampling {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=n_paths * cells, bar_format=layout, delay=delay, leave=False) as bar:
        for drawn in results:
            bar.update(drawn.job.n_paths * (drawn.job.end_cell - drawn.job.first_cell))
            yield drawn
