"""The host side: any number of paths of any length, in NumPy arrays without padding."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.host import refuse_after_fork
from jaxhawkes.core.pytrees import as_count, as_duration, float_dtype, is_concrete
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.plan.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.plan.planning import as_key, as_start, check_foldable, make_plan, spend
from jaxhawkes.sampling.run.jobs import Simulation, look_ahead
from jaxhawkes.sampling.run.pieces import Piece, pieces_of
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
    run, n_paths, first_path = _prepare(
        key, model, horizon, n_paths, start, genealogy, first_path, max_events, max_work
    )
    offsets, work = np.zeros(n_paths + 1, np.int64), np.zeros(n_paths, np.int64)
    dtypes = {"times": float_dtype(), "types": np.dtype(np.int32)}
    if genealogy:
        dtypes["parents"] = np.dtype(np.int32)
    if model.marks is not None:
        dtypes["marks"] = float_dtype()
    expected = n_paths * run.checked.events
    columns = {name: np.empty(int(min(1.05 * expected + 64, MAX_EVENTS)), dtype) for name, dtype in dtypes.items()}
    filled = 0
    for piece in pieces_of(run, first_path, n_paths, progress):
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
        marks=columns.get("marks"),
        offsets=np.cumsum(offsets, out=offsets),
        work=work,
        n_types=model.n_types,
        horizon=run.checked.horizon,
        names=model.names,
        unit=model.unit,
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
    return pieces_of(run, first_path, n_paths, progress)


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
) -> tuple[Simulation, int, int]:
    if not is_concrete(key, model, horizon, start):
        raise HawkesError("simulate runs on the host and cannot be traced; under jit or vmap, use sample.")
    refuse_after_fork()
    n_paths, first_path = as_count("n_paths", n_paths, least=0), as_count("first_path", first_path, least=0)
    key, start = as_key(key), as_start(start)
    check_foldable(key)
    ahead, horizon = partial(look_ahead, key, start, bool(genealogy)), as_duration("horizon", horizon)
    checked = make_plan(model, horizon, start, max_events, max_work, n_paths, meanwhile=ahead).admit(n_paths)
    if first_path + n_paths > 2**32:
        raise HawkesError(
            f"first_path + n_paths is {first_path + n_paths}; one key has 2³² paths. Use another key for more."
        )
    if not first_path:  # Continuing a run is no second use of its key.
        spend(key)
    return Simulation(key, checked, bool(genealogy)), n_paths, first_path
