"""The host side: any number of paths of any length, in NumPy arrays without padding."""

from collections.abc import Iterator

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.host import refuse_after_fork
from jaxhawkes.core.columns import Columns, blank_columns
from jaxhawkes.core.pytrees import as_count, as_duration, float_dtype, is_concrete
from jaxhawkes.engine.tables import carried_widths
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.pieces import Piece
from jaxhawkes.sampling.planning import make_plan
from jaxhawkes.sampling.request import as_key, as_start, check_foldable, spend
from jaxhawkes.sampling.sampler import Sampler
from jaxhawkes.starts import Start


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
    genealogy = bool(genealogy)
    key, plan, paths = _prepare(key, model, horizon, n_paths, start, genealogy, first_path, max_events, max_work)
    pieces = plan.run(key, paths, True, genealogy, progress)
    collected = _collect(pieces, paths, plan.blanks(genealogy), len(paths) * plan.known_events, model.n_types)
    return _events_of(model, plan.horizon, *collected)


def no_events(model: Hawkes, horizon: float) -> Events:
    """What `simulate` gives for no paths: the model's columns, names, clock and projection."""
    blanks = blank_columns(carried_widths(model), False, float_dtype())
    return _events_of(model, horizon, blanks, np.zeros(1, np.int64), np.zeros(0, np.int64))


def _events_of(model: Hawkes, horizon: float, columns: Columns, offsets: np.ndarray, work: np.ndarray) -> Events:
    return Events.from_columns(
        columns,
        offsets=offsets,
        work=work,
        n_types=model.n_types,
        horizon=horizon,
        names=model.names,
        **model.clock.as_fields(),
        centre=model.space and model.space.centre,
    )


def _collect(
    pieces: Iterator[Piece], paths: range, blanks: Columns, expected: float, n_types: int
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """The columns, the offsets and the work."""
    offsets, work = np.zeros(len(paths) + 1, np.int64), np.zeros(len(paths), np.int64)
    room, filled = int(min(1.05 * expected + 64, MAX_EVENTS)), 0
    # With one type the types are zeros, which cost nothing until they are read.
    written = {name: x for name, x in blanks.items() if n_types > 1 or name != "types"}
    columns = {name: np.empty((room, *x.shape[1:]), x.dtype) for name, x in written.items()}
    for piece in pieces:
        first, end = piece.first_path - paths.start, filled + len(piece.times)
        offsets[first + 1 : first + 1 + len(piece.sizes)] += piece.sizes
        work[first : first + len(piece.work)] += piece.work
        for name, column in columns.items():
            if end > len(column):
                column.resize((end + end // 4, *column.shape[1:]), refcheck=False)
            column[filled:end] = piece.columns[name]
        filled = end
    for column in columns.values():
        column.resize((filled, *column.shape[1:]), refcheck=False)
    if n_types == 1:
        columns["types"] = np.zeros(filled, np.int32)
    return columns, np.cumsum(offsets, out=offsets), work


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
    key, plan, paths = _prepare(key, model, horizon, n_paths, start, False, first_path, max_events, max_work)
    return plan.run(key, paths, True, False, progress)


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
) -> tuple[Array, Sampler, range]:
    if not is_concrete(key, model, horizon, start):
        raise HawkesError("simulate runs on the host and cannot be traced; under jit or vmap, use sample.")
    refuse_after_fork()
    n_paths, first_path = as_count("n_paths", n_paths, least=0), as_count("first_path", first_path, least=0)
    key, start = as_key(key), as_start(start)
    check_foldable(key)
    if first_path + n_paths > 2**32:
        raise HawkesError(
            f"`first_path` + `n_paths` is {first_path + n_paths}; one key has 2³² paths. "
            "Use another `key` for more."
        )
    plan = make_plan(model, as_duration("horizon", horizon), start, max_events, max_work, n_paths, key, genealogy)
    plan.admit(n_paths)
    if not first_path:  # Continuing a run is no second use of its key.
        spend(key)
    return key, plan, range(first_path, first_path + n_paths)
